package bridge

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"strings"
	"sync/atomic"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/mcp/handover"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/secret"
)

// Options say how to reach one server.
type Options struct {
	Settings *config.Server
	// Binding changes with the server's URL, since a session at one URL means nothing at another.
	Binding      string
	MessageBytes int64
	Log          *slog.Logger
	// Exchange adds the server's credential and the caller's identity, and sends the request.
	Exchange func(ctx context.Context, out *relay.Outgoing) (*http.Response, error)
	// Identity returns what a process is told of the caller, or "".
	Identity func(who *caller.Caller) (string, error)
	// Own returns the settings with the caller's secrets in them, and a stamp that changes with those.
	Own func(ctx context.Context, who *caller.Caller) (own *config.Server, stamp string, err error)
	// Audience differs for two requests if what the server is told of their callers does.
	Audience func(who *caller.Caller, h http.Header) string
}

// Server is one real server, of any era and transport.
type Server struct {
	bridge    *Bridge
	name      string
	stateMark string
	pool      *pool
	stateless *stateless                 // nil unless the transport is streamable HTTP
	eras      [2]atomic.Pointer[finding] // for legacy clients, then for modern ones
}

// NewServer starts and sends nothing yet.
func (b *Bridge) NewServer(o Options) *Server {
	name := o.Settings.Slug
	s := &Server{bridge: b, name: name, stateMark: statePrefix + secret.Hash(b.fleet + name)[:12] + "~", pool: newPool(b, o)}
	w := &wire{name, o.Exchange, o.MessageBytes}
	switch o.Settings.Transport {
	case config.TransportStdio:
		s.pool.dial = b.processDialer(o)
	case config.TransportSSE:
		s.pool.dial = w.dialSSE
	default:
		s.pool.wire, s.stateless = w, &stateless{w, o.Binding, b.mirrors}
	}
	return s
}

// Call is the server's Backend. It goes to the replica that has the caller's connection or parked call, if there is one.
func (s *Server) Call(ctx context.Context, r *Request, out Sink) (rpc.Object, error) {
	replica := s.resumesAt(r)
	switch {
	case replica != "" && replica != s.bridge.db.Replica():
		result, err := s.handOver(ctx, replica, r, out)
		if errors.Is(err, handover.ErrNoAnswer) {
			err = errStaleState()
		}
		return result, err
	case replica == "" && s.stateless == nil && s.bridge.db.Shared():
		return s.callOwner(ctx, r, out)
	}
	return s.CallHere(ctx, r, out)
}

// CallHere is Call on this replica.
func (s *Server) CallHere(ctx context.Context, r *Request, out Sink) (result rpc.Object, err error) {
	if s.Resumes(r) {
		return s.resume(ctx, r, out)
	}
	modern := false
	if s.stateless != nil {
		if modern, err = s.era(ctx, r); err != nil {
			return nil, err
		}
	}
	switch {
	case modern:
		result, err = s.stateless.call(ctx, r, out)
	case r.Client.Modern && mayNeedInput(r.Method):
		result, err = s.callParkable(ctx, r, out)
	default:
		result, err = s.pool.call(ctx, r, out)
	}
	if suggestsOtherEra(err) {
		s.finding(r.Client.Modern).Store(nil)
	}
	return result, err
}

// Resumes reports whether a request goes on with a parked call. Given to Call, such a request starts nothing new.
func (s *Server) Resumes(r *Request) bool { return s.resumesAt(r) != "" }

func (s *Server) resumesAt(r *Request) (replica string) {
	if !r.Client.Modern {
		return ""
	} else if rest, ok := strings.CutPrefix(r.Params.String("requestState"), s.stateMark); ok {
		if replica, _, _ = strings.Cut(rest, "~"); len(replica) != len(s.bridge.db.Replica()) {
			return s.bridge.db.Replica() // where it is not found
		}
	}
	return replica
}

// Beside returns a Backend for inquiries beside a relayed request: in its era, and in the server's session that it has, if any.
func (s *Server) Beside(session string) Backend {
	return func(ctx context.Context, r *Request, out Sink) (rpc.Object, error) {
		switch {
		case r.Method == rpc.Discover:
			return rpc.Object{}, nil
		case r.Client.Modern:
			return s.stateless.call(ctx, r, out)
		}
		link := &httpLink{wire: s.pool.wire, id: session, version: r.Header.Get(rpc.HeaderVersion)}
		answer, err := link.send(ctx, r, &rpc.Message{ID: rpc.Quote(questionPrefix + secret.Random()[:12]), Method: r.Method, Params: r.Params}, Deaf)
		if errors.Is(err, errSessionLost) {
			return nil, relay.UnknownSession()
		} else if err != nil {
			return nil, err
		}
		if session != "" {
			answer.Result = answer.Result.With(Private, rpc.Raw(true))
		}
		return answer.Answer()
	}
}

// Retire takes no new sessions, ends each once its calls are done or ctx has ended, and waits until all are gone.
func (s *Server) Retire(ctx context.Context) {
	defer context.AfterFunc(ctx, func() { s.pool.kill(errClosed) })()
	s.pool.mu.Lock()
	s.pool.closed = true
	s.pool.mu.Unlock()
	s.pool.each(func(x *session) { s.pool.doom(x, errClosed) })
	s.pool.workers.Wait()
}

// Evict ends the sessions of a person, or of everyone, whose account at the server has changed. A process holds the old
// secrets, so it is not left to finish its calls.
func (s *Server) Evict(person string) {
	s.pool.each(func(x *session) {
		switch {
		case x.owner != person && person != "":
		case s.pool.process:
			x.end(errEnded)
		default:
			s.pool.doom(x, errEnded)
		}
	})
}

// Sweep ends the idle sessions whose latest caller may no longer use the server, since they go on in that caller's name.
// One that is in the store stays there, for when its client may come back.
func (s *Server) Sweep(barred func(who *caller.Caller, server string) bool) {
	s.pool.each(func(x *session) {
		switch {
		case x.owner == "" || !barred(x.latest.Load().Caller, s.name):
		case x.client != "" && s.stateless != nil:
			s.pool.doom(x, errClosed)
		default:
			s.pool.endIfIdle(x, 0)
		}
	})
}
