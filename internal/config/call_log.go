package config

import (
	"maps"
	"slices"
	"time"
)

// CallLog bounds the record of calls. In the file, true or false may stand for the block.
type CallLog struct {
	Off          bool     `json:"off,omitzero" config:"-"`
	Retention    Duration `json:"retention"`
	MaxCalls     int      `json:"max_calls"`
	PayloadBytes Bytes    `json:"payload_bytes"` // of all the arguments and results that log_payloads keeps
}

func (c *CallLog) setDefaults() {
	c.Retention, c.MaxCalls, c.PayloadBytes = Duration(7*24*time.Hour), 1_000_000, 64<<20
}

func (l *loader) checkCallLog() {
	l.positive("call_log/retention", l.cfg.CallLog.Retention)
	for _, slug := range slices.Sorted(maps.Keys(l.cfg.Servers)) {
		if l.cfg.CallLog.Off && l.cfg.Servers[slug].LogPayloads {
			l.warnf(childPath(childPath("servers", slug), "log_payloads"), "log_payloads keeps nothing while call_log is false")
		}
	}
}
