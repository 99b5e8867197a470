package bridge

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"strings"
	"sync"

	"github.com/mcpgw/mcpgw/internal/store"
)

// Signals carries a word to whoever waits for it, on any replica. A legacy client answers a question, cancels a call or
// changes its subscriptions in a POST of its own, which may reach another replica than the request that it concerns.
type Signals struct {
	db      *store.DB
	mu      sync.Mutex
	waiters map[string][]*func(string)
}

func newSignals(db *store.DB) *Signals {
	s := &Signals{db: db, waiters: map[string][]*func(string){}}
	db.On(store.SessionMessage, func(message string) {
		name, payload, _ := strings.Cut(message, " ")
		s.Raise(name, payload)
	})
	return s
}

// signalName always includes the person, so that nobody can signal another's request.
func signalName(person string, parts ...string) string {
	var scratch [512]byte // keeps most off the heap
	text := append(scratch[:0], person...)
	for _, part := range parts {
		text = append(append(text, 0), part...)
	}
	sum := sha256.Sum256(text)
	return string(hex.AppendEncode(scratch[:0], sum[:16]))
}

// Await calls handle, which must not block, for each signal of a name until stop is called.
func (s *Signals) Await(name string, handle func(payload string)) (stop func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.waiters[name] = append(s.waiters[name], &handle)
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if others := slices.DeleteFunc(s.waiters[name], func(h *func(string)) bool { return h == &handle }); len(others) > 0 {
			s.waiters[name] = others
		} else {
			delete(s.waiters, name)
		}
	}
}

// Raise tells the waiters on this replica, and reports whether there were any.
func (s *Signals) Raise(name, payload string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, handle := range s.waiters[name] {
		(*handle)(payload)
	}
	return len(s.waiters[name]) > 0
}

// send tells the waiters on every replica.
func (s *Signals) send(ctx context.Context, name, payload string) error {
	return s.db.Publish(ctx, store.SessionMessage, name+" "+payload)
}

// Offer puts a value in a channel, unless that is full.
func Offer[T any](c chan<- T, value T) {
	select {
	case c <- value:
	default:
	}
}
