package bridge

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

const (
	// probeTimeout is how long server/discover may go unanswered, since some legacy servers ignore what they do not know.
	probeTimeout = 3 * time.Second
	eraMaxAge    = 5 * time.Minute
	// doubtMaxAge is for a server that has answered neither era's greeting. Meanwhile each client is served in its own era.
	doubtMaxAge = 5 * time.Second
)

// finding is the era in which to speak to the server for the clients of one era.
type finding struct {
	modern bool
	until  time.Time
}

func (s *Server) finding(modern bool) *atomic.Pointer[finding] {
	if modern {
		return &s.eras[1]
	}
	return &s.eras[0]
}

// Relays reports whether the bytes of a request outside any session can go to the server as they are. A modern request
// may have an effect, so the server is asked first. A legacy client starts with initialize, which has none: see Refused.
func (s *Server) Relays(ctx context.Context, modern bool, request func() *Request) (bool, error) {
	switch f := s.finding(modern).Load(); {
	case !modern && (f == nil || !f.modern):
		return true, nil
	case f != nil && time.Now().Before(f.until):
		return f.modern == modern, nil
	}
	r := request()
	ctx, cancel := context.WithTimeoutCause(ctx, r.Timeout, relay.Silent(s.name, r.Timeout))
	defer cancel()
	spoken, err := s.era(ctx, r)
	return spoken == modern && err == nil, err
}

// Refused is told that the server turned down a relayed request. It reports whether that was an initialize, and the
// server has only the modern era, in which case the bridge is to answer it. No other request is ever sent again.
func (s *Server) Refused(ctx context.Context, r *Request) bool {
	if r.Client.Modern || r.Method == rpc.Initialize {
		s.finding(r.Client.Modern).Store(nil)
	}
	if r.Client.Modern || r.Method != rpc.Initialize || s.discover(ctx, r) != nil {
		return false
	}
	modern, err := s.era(ctx, r)
	return modern && err == nil
}

// era returns the era in which to speak for this client: its own, if the server has that. It sends only greetings.
func (s *Server) era(ctx context.Context, r *Request) (modern bool, err error) {
	known := s.finding(r.Client.Modern)
	f := known.Load()
	// Of the requests that find an old finding, one asks again, and the others go on with it.
	if f != nil && (time.Now().Before(f.until) || !known.CompareAndSwap(f, &finding{f.modern, time.Now().Add(doubtMaxAge)})) {
		return f.modern, nil
	}
	own, other := s.greet, s.discover
	if modern = r.Client.Modern; modern {
		own, other = other, own
	}
	maxAge := eraMaxAge
	switch err := own(ctx, r); {
	case err == nil:
	case ctx.Err() != nil || !isAnswer(err):
		return modern, err
	case other(ctx, r) != nil:
		maxAge = doubtMaxAge
	case modern || s.greet(ctx, &Request{Caller: r.Caller, Header: r.Header}) != nil:
		// The second greeting is the gateway's own, so that no client's faulty one can change how all are served.
		modern = !modern
	}
	if ctx.Err() == nil {
		known.Store(&finding{modern, time.Now().Add(maxAge)})
	}
	return modern, context.Cause(ctx)
}

// greet opens the client's session at the server.
func (s *Server) greet(ctx context.Context, r *Request) error {
	about, err := Backend(s.pool.call).Describe(ctx, r)
	if err == nil && !about.Has("protocolVersion") {
		return rpc.Errorf(rpc.CodeUnsupportedVersion, "The answer to initialize names no revision")
	}
	return err
}

func (s *Server) discover(ctx context.Context, r *Request) error {
	ctx, cancel := context.WithTimeoutCause(ctx, min(probeTimeout, r.Timeout/2), relay.Silent(s.name, probeTimeout))
	defer cancel()
	_, err := Backend(s.stateless.call).Describe(ctx, &Request{Caller: r.Caller, Header: r.Header})
	return err
}

// isAnswer tells a server's refusal of a greeting, in whatever form, from a failure to reach it or to authorize.
func isAnswer(err error) bool {
	_, answered := errors.AsType[*rpc.Error](err)
	return answered || relay.StatusOf(err) != 0 || refusal.Is(err, refusal.UpstreamProtocol) || refusal.Is(err, refusal.UpstreamTimeout)
}

// suggestsOtherEra reports whether a server may have changed its era since it was asked. -32000 is "no session" in the SDKs.
func suggestsOtherEra(err error) bool {
	return err != nil && (relay.StatusOf(err)/100 == 4 || rpc.HasCode(err, rpc.CodeUnsupportedVersion) || rpc.HasCode(err, -32000))
}
