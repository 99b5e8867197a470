package config

import (
	"maps"
	"slices"
	"time"
)

// CallLog bounds the record of calls. In the file, true or false may stand for the block.
type CallLog struct {
	Off          bool     `json:"off,omitzero" config:"-"`
	Retention    Duration `json:"retention"`     // how long a call is kept
	MaxCalls     int      `json:"max_calls"`     // the most calls that are kept
	PayloadBytes Bytes    `json:"payload_bytes"` // the room for all the arguments and results of log_payloads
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
