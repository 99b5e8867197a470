package config

import "time"

// CallLog bounds the record of calls.
type CallLog struct {
	Retention Duration `json:"retention"`
	MaxCalls  int      `json:"max_calls"`
}

func (c *CallLog) setDefaults() { c.Retention, c.MaxCalls = Duration(7*24*time.Hour), 1_000_000 }

func (l *loader) checkCallLog() { l.positive("call_log/retention", l.cfg.CallLog.Retention) }
