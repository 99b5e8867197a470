package webhook

import (
	"context"
	"log/slog"
	"net/url"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/egress"
)

// An event is tried this often, with pauses that double. That is about three minutes in all.
const (
	maxAttempts  = 10
	firstPause   = 500 * time.Millisecond
	longestPause = time.Minute
)

// receiver delivers to one webhook, one event at a time.
type receiver struct {
	sender   *Sender
	settings atomic.Pointer[config.Webhook]
	queue    *queue
	refused  atomic.Uint64 // events that found the queue full, and that the log has yet to tell of
	http     *egress.Client
	stop     context.CancelFunc

	log                       *slog.Logger
	failures, losses, crowded rate.Sometimes
}

func (s *Sender) start(hook *config.Webhook) *receiver {
	var host string // the rest of the URL may be a secret
	if u, err := url.Parse(hook.URL); err == nil {
		host = u.Host
	}
	ctx, stop := context.WithCancel(context.Background())
	r := &receiver{sender: s, queue: newQueue(), http: egress.New(egress.Options{URLs: []string{hook.URL}}), stop: stop, log: s.log.With("webhook", host)}
	r.failures.Interval, r.losses.Interval, r.crowded.Interval = time.Minute, time.Minute, time.Minute
	r.settings.Store(hook)
	s.workers.Go(func() { r.run(ctx) })
	return r
}

func (r *receiver) run(ctx context.Context) {
	defer r.finish()
	for closing := false; ctx.Err() == nil; {
		if e := r.queue.pop(); e != nil {
			r.deliver(ctx, e)
			continue
		} else if closing {
			return
		}
		select {
		case <-r.queue.ready:
		case <-r.sender.closing:
			closing = true
		case <-ctx.Done():
		}
	}
}

func (r *receiver) finish() {
	r.stop()
	r.http.Close()
	var left uint64
	for r.queue.pop() != nil {
		left++
	}
	if r.sender.Lost.Add(left); left > 0 {
		r.log.Warn("events for a webhook are lost, since it was removed or the gateway is stopping", "events", left)
	}
	if r.refused.Load() > 0 {
		r.reportCrowding()
	}
}

func (r *receiver) reportCrowding() {
	r.log.Warn("events for a webhook are lost, since its queue is full", "events", r.refused.Swap(0))
}

// deliver tries until the event is taken or given up. A shutdown cuts a pause short, for one last attempt.
func (r *receiver) deliver(ctx context.Context, e *audit.Event) {
	for attempt, pause := 1, firstPause; ; attempt, pause = attempt+1, 2*pause {
		if r.refused.Load() > 0 {
			r.crowded.Do(r.reportCrowding)
		}
		f := post(ctx, r.http, r.settings.Load(), e)
		if f == nil {
			r.sender.Delivered.Add(1)
			return
		} else if f.final || attempt == maxAttempts || ctx.Err() != nil {
			r.sender.Lost.Add(1)
			r.losses.Do(func() { r.log.Warn("an event for a webhook is lost", "event", e.ID, "type", e.Type, "cause", f.cause) })
			return
		}
		r.failures.Do(func() { r.log.Warn("a webhook failed, and will be tried again", "cause", f.cause) })
		select {
		case <-time.After(min(max(pause, f.retryAfter), longestPause)):
		case <-r.sender.closing:
			attempt = maxAttempts - 1
		case <-ctx.Done():
		}
	}
}
