package telemetry

import (
	"maps"
	"slices"
	"time"

	"github.com/mcpgw/mcpgw/internal/refusal"
)

// Minutes is how far back a server's history goes.
const Minutes = 60

const ringSize = 200

// Call is one finished MCP request.
type Call struct {
	ID         string         `json:"id"` // in the call log
	Time       time.Time      `json:"time"`
	Server     string         `json:"server"`
	Method     string         `json:"method,omitempty"`
	Tool       string         `json:"tool,omitempty"`
	User       string         `json:"user,omitempty"`
	Email      string         `json:"email,omitempty"` // the user's, unless it is known not to be verified
	Workspace  string         `json:"workspace,omitempty"`
	Outcome    Outcome        `json:"outcome"`
	Status     int            `json:"status"`
	DurationMS float64        `json:"duration_ms"`
	Reason     refusal.Reason `json:"reason,omitempty"`
	Error      string         `json:"error,omitempty"` // why it was refused, or what kind of failure it was
	RequestID  string         `json:"request_id"`
	HasPayload bool           `json:"has_payload,omitzero"`
}

// Minute is one minute of a server's history.
type Minute struct {
	Start   time.Time `json:"start"`
	Calls   int       `json:"calls"`
	Errors  int       `json:"errors"`
	TotalMS float64   `json:"total_ms"`
}

// Health is how the latest request that reached a server went.
type Health struct {
	State string    `json:"state"` // unused, ok or failing
	At    time.Time `json:"at,omitzero"`
	Error string    `json:"error,omitempty"`
}

type ring struct {
	calls [ringSize]Call
	added int
}

func (r *ring) add(c *Call) {
	r.calls[r.added%ringSize] = *c
	r.added++
}

func (s *Server) remember(c *Call, listens bool) {
	switch {
	case c.Reason == refusal.UpstreamUnreachable || c.Reason == refusal.UpstreamAuth || c.Reason == refusal.UpstreamProtocol || c.Reason == refusal.UpstreamTimeout:
		s.health = Health{"failing", c.Time, c.Error}
	case c.Reason == "" && c.Status < 300 && !listens:
		s.health = Health{State: "ok", At: c.Time}
	}
	if c.Reason != "" {
		s.metrics.refused.add(c)
	} else {
		s.metrics.calls.add(c)
	}
	if listens {
		return
	}
	if s.minutes == nil {
		s.minutes = new([Minutes]Minute)
	}
	index := c.Time.Unix() / 60
	minute := &s.minutes[index%Minutes]
	if minute.Start.Unix() != index*60 {
		*minute = Minute{Start: time.Unix(index*60, 0).UTC()}
	}
	minute.Calls++
	if minute.TotalMS += c.DurationMS; c.Reason != "" || c.Status >= 500 {
		minute.Errors++
	}
}

// History returns the server's health and its last Minutes minutes, oldest first.
func (s *Server) History() (Health, []Minute) {
	s.metrics.mu.Lock()
	defer s.metrics.mu.Unlock()
	history, now := make([]Minute, Minutes), time.Now().Unix()/60
	for i := range history {
		index := now - Minutes + 1 + int64(i)
		if history[i].Start = time.Unix(index*60, 0).UTC(); s.minutes != nil && s.minutes[index%Minutes].Start.Equal(history[i].Start) {
			history[i] = s.minutes[index%Minutes]
		}
	}
	if s.health.State == "" {
		return Health{State: "unused"}, history
	}
	return s.health, history
}

// Recent returns the latest requests that were served and that were refused, in no order.
func (m *Metrics) Recent() []Call {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Concat(m.calls.calls[:min(m.calls.added, ringSize)], m.refused.calls[:min(m.refused.added, ringSize)])
}

// Refusals returns how often each reason has occurred.
func (m *Metrics) Refusals() map[refusal.Reason]int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return maps.Clone(m.byReason)
}
