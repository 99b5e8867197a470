package connect

import (
	"context"
	"strings"
	"sync"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/store"
)

// Watcher tells those who wait when a connection changes, on any replica.
type Watcher struct {
	mu      sync.Mutex
	waiting map[string]map[chan struct{}]struct{}
}

// NewWatcher returns a watcher. It calls forget with the person and the server before it wakes anyone,
// and with neither if changes may have been missed.
func NewWatcher(db *store.DB, forget func(personID, server string)) *Watcher {
	w := &Watcher{waiting: map[string]map[chan struct{}]struct{}{}}
	db.On(store.Missed, func(string) { forget("", "") })
	db.On(store.ConnectionChanged, func(id string) {
		person, server, _ := strings.Cut(id, "/")
		forget(person, server)
		w.mu.Lock()
		defer w.mu.Unlock()
		for changed := range w.waiting[id] {
			bridge.Offer(changed, struct{}{})
		}
	})
	return w
}

// Until returns a context that ends when the caller's connection to the server changes. It is watched until ctx ends.
func (s *Service) Until(ctx context.Context, c *caller.Caller, server string) context.Context {
	changed, stop := s.watch(c, server)
	ctx, cancel := context.WithCancelCause(ctx)
	go func() {
		defer stop()
		select {
		case <-changed:
			cancel(refusal.Newf(refusal.Busy, "The account at the server %q has changed; open the stream again", server))
		case <-ctx.Done():
		}
	}()
	return ctx
}

func (s *Service) watch(c *caller.Caller, server string) (changed chan struct{}, stop func()) {
	return s.Watcher.watch(store.ConnectionID(s.Sources[server].Book().Owner(c), server))
}

func (w *Watcher) watch(id string) (changed chan struct{}, stop func()) {
	changed = make(chan struct{}, 1)
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.waiting[id] == nil {
		w.waiting[id] = map[chan struct{}]struct{}{}
	}
	w.waiting[id][changed] = struct{}{}
	return changed, func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		if delete(w.waiting[id], changed); len(w.waiting[id]) == 0 {
			delete(w.waiting, id)
		}
	}
}
