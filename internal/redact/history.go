package redact

import (
	"slices"
	"sync"
	"sync/atomic"
)

// History is some fixed secrets and the latest of those that come and go. A server may quote a token after that was renewed,
// or on a stream that was opened before.
type History struct {
	fixed   []string
	earlier int

	mu     sync.Mutex
	latest atomic.Pointer[known]
}

type known struct {
	values []string // the newest first
	set    *Set     // of those and the fixed ones
}

func (k *known) has(values []string) bool {
	return !slices.ContainsFunc(values, func(v string) bool { return !slices.Contains(k.values, v) })
}

// NewHistory returns a history that remembers this many earlier secrets beside those that were noted last.
func NewHistory(fixed []string, earlier int) *History {
	h := &History{fixed: fixed, earlier: earlier}
	h.latest.Store(&known{set: New(fixed...)})
	return h
}

// Secrets returns the secrets as they are now.
func (h *History) Secrets() *Set { return h.latest.Load().set }

// Note adds the secrets of a request that is about to be sent, and returns what its reply is to be cleared of.
func (h *History) Note(own ...string) Watch {
	if !h.latest.Load().has(own) {
		h.mu.Lock()
		defer h.mu.Unlock()
		earlier := slices.DeleteFunc(slices.Clone(h.latest.Load().values), func(v string) bool { return slices.Contains(own, v) })
		values := slices.Concat(own, earlier[:min(len(earlier), h.earlier)])
		h.latest.Store(&known{values, New(slices.Concat(values, h.fixed)...)})
	}
	return Watch{history: h, own: own}
}

// Watch follows a history for one reply. The secrets of its own request count however many have been noted since.
type Watch struct {
	history *History
	own     []string
	seen    *known
	set     *Set
}

// Secrets returns the secrets as they are now.
func (w *Watch) Secrets() *Set {
	if latest := w.history.latest.Load(); latest != w.seen {
		if w.seen, w.set = latest, latest.set; !latest.has(w.own) {
			w.set = w.With(nil)
		}
	}
	return w.set
}

// With returns the secrets as they are now, and more.
func (w *Watch) With(more []string) *Set {
	return New(slices.Concat(more, w.own, w.history.latest.Load().values, w.history.fixed)...)
}
