package bridge

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

const erasMaxAge = 5 * time.Minute

// MaxSessions is how many sessions the gateway itself keeps at one remote server.
const MaxSessions = 10_000

// HTTP is the Backend for a streamable HTTP server of either era. It finds out which by asking.
type HTTP struct {
	*Pool     // for the legacy era
	stateless *Stateless
	flight    singleflight.Group
	known     [2]atomic.Pointer[finding] // for the legacy era, then the modern one
}

type finding struct {
	err error // nil if the server speaks the era
	at  time.Time
}

// NewHTTP returns the backend.
func NewHTTP(options PoolOptions, wire Wire) *HTTP {
	return &HTTP{Pool: newHTTPPool(options, &wire), stateless: NewStateless(wire)}
}

func (h *HTTP) finding(modern bool) *atomic.Pointer[finding] {
	if modern {
		return &h.known[1]
	}
	return &h.known[0]
}

func (h *HTTP) recall(modern bool) *finding {
	if f := h.finding(modern).Load(); f != nil && time.Since(f.at) < erasMaxAge {
		return f
	}
	return nil
}

// Lacks reports whether the server spoke only the other era when it was last asked. It asks nothing.
// An old finding still counts, since a lenient server would take a relayed request and answer it in the wrong era.
func (h *HTTP) Lacks(modern bool) bool {
	own := h.finding(modern).Load()
	return own != nil && own.err != nil
}

// probe uses requests of its own making, so that no client's faulty request can change what all are served.
// An error means that nothing was found out.
func (h *HTTP) probe(ctx context.Context, r *Request, modern bool) (*finding, error) {
	if f := h.recall(modern); f != nil {
		return f, nil
	}
	probe := &Request{Caller: r.Caller, Header: r.Header}
	results := h.flight.DoChan(r.Caller.PersonID+string(rpc.Raw(modern)), func() (any, error) {
		ctx, cancel := context.WithTimeoutCause(context.WithoutCancel(ctx), handshakeTimeout, h.tooSlow())
		defer cancel()
		_, err := h.backend(modern).Describe(ctx, probe)
		_, answered := errors.AsType[*rpc.Error](err)
		if status, ok := errors.AsType[*statusError](err); err != nil && !answered && (!ok || status.status == 403 || status.status == 429) {
			return nil, err
		}
		return &finding{err, time.Now()}, nil
	})
	select {
	case result := <-results:
		f, _ := result.Val.(*finding)
		return f, result.Err
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

func (h *HTTP) backend(modern bool) Backend {
	if modern {
		return h.stateless
	}
	return h.Pool
}

// Era returns the era in which to speak for this client: its own, if the server has it.
// That a server lacks one era is remembered only once it has shown the other.
func (h *HTTP) Era(ctx context.Context, r *Request) (modern bool, err error) {
	modern = r.Client.Modern
	own, err := h.probe(ctx, r, modern)
	if err != nil {
		return modern, err
	}
	if own.err != nil {
		other, err := h.probe(ctx, r, !modern)
		if err != nil {
			return modern, err
		}
		if other.err != nil {
			return modern, refusal.New(refusal.UpstreamProtocol, "The server \""+h.Name+"\" answers neither initialize nor server/discover; check its url", errors.New(own.err.Error()))
		}
		h.finding(!modern).Store(other)
	}
	h.finding(modern).Store(own)
	return modern == (own.err == nil), nil
}

// Describe implements Backend.
func (h *HTTP) Describe(ctx context.Context, r *Request) (*Description, error) {
	modern, err := h.Era(ctx, r)
	if err != nil {
		return nil, err
	}
	return h.backend(modern).Describe(ctx, r)
}

// Call implements Backend.
func (h *HTTP) Call(ctx context.Context, r *Request, peer Peer) (rpc.Object, error) {
	modern, err := h.Era(ctx, r)
	if err != nil {
		return nil, err
	}
	return h.backend(modern).Call(ctx, r, peer)
}

// Listen implements Backend.
func (h *HTTP) Listen(ctx context.Context, r *Request, filter Filter, ready func(), peer Peer) error {
	modern, err := h.Era(ctx, r)
	if err != nil {
		return err
	}
	return h.backend(modern).Listen(ctx, r, filter, ready, peer)
}
