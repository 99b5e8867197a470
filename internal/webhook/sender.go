// Package webhook sends audit events to the operator's URLs, signed as Standard Webhooks.
package webhook

import (
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/config"
)

// drainTimeout is how long a shutdown waits for the events that are still queued.
const drainTimeout = 3 * time.Second

// Sender gives each webhook a queue and a goroutine of its own, so that none waits for another.
type Sender struct {
	Delivered, Lost atomic.Uint64

	log     *slog.Logger
	closing chan struct{}
	workers sync.WaitGroup

	mu        sync.Mutex
	receivers []*receiver
}

// NewSender returns a sender that has no webhooks yet.
func NewSender(log *slog.Logger) *Sender { return &Sender{log: log, closing: make(chan struct{})} }

// Configure puts a config's webhooks in force. One whose URL stays keeps its queue, and one that is gone gets nothing more.
func (s *Sender) Configure(hooks []config.Webhook) {
	s.mu.Lock()
	defer s.mu.Unlock()
	old := s.receivers
	s.receivers = nil
	for _, hook := range hooks {
		var r *receiver
		if i := slices.IndexFunc(old, func(r *receiver) bool { return r.settings.Load().URL == hook.URL }); i >= 0 {
			r = old[i]
			r.settings.Store(&hook)
			old = slices.Delete(old, i, i+1)
		} else {
			r = s.start(&hook)
		}
		s.receivers = append(s.receivers, r)
	}
	for _, r := range old {
		r.stop()
	}
}

// Send queues an event for each webhook that wants it. It never waits.
func (s *Sender) Send(e audit.Event) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, r := range s.receivers {
		if r.settings.Load().Wants(e.Type) && !r.queue.push(&e) {
			s.Lost.Add(1)
			r.refused.Add(1)
		}
	}
}

// Close tries once more to deliver what is queued, for a short while. The sender is of no use afterwards.
func (s *Sender) Close() {
	s.mu.Lock()
	receivers := s.receivers
	s.receivers = nil
	s.mu.Unlock()
	close(s.closing)
	defer time.AfterFunc(drainTimeout, func() {
		for _, r := range receivers {
			r.stop()
		}
	}).Stop()
	s.workers.Wait()
}
