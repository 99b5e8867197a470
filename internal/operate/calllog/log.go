package calllog

import (
	"cmp"
	"context"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
	"github.com/mcpgw/mcpgw/internal/store"
)

// maxProblem bounds the description of a refusal, and maxUser a user's name.
const maxProblem, maxUser = 500, 200

// Log records and lists calls.
type Log struct {
	db       *store.DB
	segments store.Table[segment]
	payloads store.Table[payload]
	metrics  *telemetry.Metrics // whose latest calls stand in for a log that is off
	settings atomic.Pointer[config.CallLog]
	queue    queue
	ready    chan struct{}
	changed  atomic.Bool // the settings or the hour have, since the last trim

	writing sync.Mutex
	writer  writer
	// room is what may be written before the next trim. It is guarded by writing.
	room load
}

// New returns a log. Its owner calls Run, and Flush once that has returned.
func New(db *store.DB, settings config.CallLog, metrics *telemetry.Metrics) *Log {
	l := &Log{
		db: db, segments: store.NewTable[segment](db, store.Calls), payloads: store.NewTable[payload](db, store.Payloads),
		metrics: metrics, ready: make(chan struct{}, 1), writer: writer{name: db.Replica()},
	}
	l.settings.Store(&settings)
	return l
}

// Configure applies the settings of a new config.
func (l *Log) Configure(settings config.CallLog) {
	if *l.settings.Swap(&settings) != settings {
		l.changed.Store(true)
	}
}

func limitOf(settings *config.CallLog) load {
	return load{settings.MaxCalls, int(settings.PayloadBytes)}
}

// Record queues a call, with its payload unless that is nil. It never waits for the store.
func (l *Log) Record(c *telemetry.Call, from *httpapi.Visit, p *telemetry.Payload) {
	if l.settings.Load().Off {
		return
	}
	w := waiting{rowOf(c), p}
	// These two may be parts of the request's first line, all of which they would keep in memory.
	w.text[server], w.text[method] = strings.Clone(c.Server), strings.Clone(c.Method)
	w.text[user], w.text[email], w.text[problem] = audit.Clip(c.User, maxUser), audit.Clip(c.Email, maxUser), audit.Clip(c.Error, maxProblem)
	if p != nil {
		w.payloadBytes = payloadOverhead + len(p.Arguments) + len(p.Result)
	}
	dropped, ready := l.queue.add(&w, from)
	if dropped > 0 {
		l.metrics.CallsDropped.Add(float64(dropped))
	}
	if ready {
		select {
		case l.ready <- struct{}{}:
		default:
		}
	}
}

// Run writes calls as they come, and keeps the store within the settings, until ctx ends. One goroutine does both, so
// calls cannot reach the store faster than they are trimmed.
func (l *Log) Run(ctx context.Context, log *slog.Logger) {
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	hourly := time.NewTicker(time.Hour) // for calls that were written under a longer retention
	defer hourly.Stop()
	for failing := false; ; {
		ready := l.ready
		if failing {
			ready = nil
		}
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		case <-ready:
		case <-hourly.C:
			l.changed.Store(true)
		}
		err := l.Flush(ctx)
		if l.trimIsDue() { // even after a failure, since a full Redis still deletes
			err = cmp.Or(l.Trim(ctx), err)
		}
		if err != nil && !failing && ctx.Err() == nil {
			log.Error("the call log cannot be written or trimmed; calls that are not written wait in memory", "error", err)
		}
		failing = err != nil
	}
}
