package relay

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptrace"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/mcpgw/mcpgw/internal/refusal"
)

const (
	tripAfter = 5
	minPause  = 250 * time.Millisecond
	maxPause  = 5 * time.Second
)

// Breaker is a Transport that fails at once while its server cannot be reached. Only failures to connect count.
// Nothing in a request can cause one, so no caller can trip it for the others.
type Breaker struct {
	Transport
	Server string

	failures atomic.Int32 // in a row
	mu       sync.Mutex
	retryAt  time.Time
	last     error
}

// RoundTrip implements http.RoundTripper.
func (b *Breaker) RoundTrip(r *http.Request) (*http.Response, error) {
	if b.failures.Load() >= tripAfter {
		if err := b.admit(); err != nil {
			return nil, err
		}
		// A connection is proof enough. Waiting for the reply would let one slow call keep everyone else out.
		r = r.WithContext(httptrace.WithClientTrace(r.Context(), &httptrace.ClientTrace{GotConn: func(httptrace.GotConnInfo) { b.failures.Store(0) }}))
	}
	resp, err := b.Transport.RoundTrip(r)
	switch {
	case err == nil:
		if b.failures.Load() != 0 {
			b.failures.Store(0)
		}
	case r.Context().Err() == nil && Layer(err) != "" && !isLocalShortage(err):
		b.mu.Lock()
		defer b.mu.Unlock()
		if b.last = err; b.failures.Add(1) == tripAfter {
			b.retryAt = time.Now().Add(minPause)
		}
	}
	return resp, err
}

// isLocalShortage reports whether the gateway, and not the server, has run out of descriptors or ports.
func isLocalShortage(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) || errors.Is(err, syscall.EADDRNOTAVAIL)
}

// admit lets one request try after each pause. The pauses grow with the failures.
func (b *Breaker) admit() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if wait := time.Until(b.retryAt); wait > 0 {
		return refusal.New(refusal.UpstreamUnreachable, fmt.Sprintf("The server %q is unreachable: %s", b.Server, Layer(b.last)),
			fmt.Errorf("not tried, after repeated failures: %w", b.last)).After(wait)
	}
	b.retryAt = time.Now().Add(min(minPause<<min(max(b.failures.Load()-tripAfter, 0), 8), maxPause))
	return nil
}
