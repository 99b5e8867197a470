package gateway

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"runtime"
	"slices"
	"sync/atomic"

	"github.com/mcpgw/mcpgw/internal/access/policy"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/memory"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// stream is a server's reply to a request that only listens. It can last for days, so it holds nothing of the request.
type stream struct {
	ctx  context.Context
	slug string
	head *http.Response
}

func (s *stream) pass(w *relay.Writer) error {
	body := s.head.Body
	defer body.Close()
	s.head = nil
	return replyFailure(s.ctx, s.slug, w.Stream(body))
}

// relay sends the caller's bytes on, and passes the reply back, unless that is a stream that only listens. If the server turns
// out not to be able to answer, and cannot have run anything, it returns the backend through which the bridge is to answer.
func (g *Gateway) relay(ctx context.Context, w *relay.Writer, d *destination, m *message) (open *stream, instead bridge.Backend, err error) {
	if m.listens && d.server.Connects() { // the stream must not outlast the account that opened it
		ctx = d.snap.connect.Until(ctx, d.caller, d.slug)
	}
	h := d.request.Header
	resp, err := d.server.client.Exchange(ctx, &relay.Outgoing{Method: d.request.Method, Header: h, Session: d.session.ID, Body: m.body, Caller: d.caller})
	switch {
	case refusal.Is(err, refusal.NotConnected) && d.tool != "": // it may have begun to run, so it is not sent again
		return nil, d.snap.connect.Wrap(d.slug, bridge.Failing(err)), nil
	case refusal.Is(err, refusal.NotConnected):
		return nil, d.backend(), nil
	case err != nil:
		return nil, nil, err
	}
	defer func() {
		if open == nil {
			_ = resp.Body.Close() // which a filter may have replaced
		}
	}()
	if resp.StatusCode/100 == 4 && d.server.Bridge && d.session.ID == "" && d.server.bridged.Refused(ctx, inquiry(d.admission, m)) {
		return nil, d.backend(), nil
	}
	if id := rpc.First(resp.Header, rpc.HeaderSession); id != "" && id == d.session.ID {
		resp.Header[rpc.HeaderSession] = h[rpc.HeaderSession]
	} else if id != "" {
		resp.Header.Set(rpc.HeaderSession, g.sessions.Bind(relay.Session{ID: id}, d.server.binding, d.caller.PersonID))
	}
	keep := d.filter(ctx, m)
	err = d.sift(ctx, resp, keep, m.Method == rpc.ToolsList, d.request.Method == http.MethodGet)
	switch m.body, m.Params, m.Meta = nil, nil, slices.Clone(m.Meta); { // the reply can take long
	case err != nil:
	case m.listens && resp.StatusCode == http.StatusOK && rpc.IsEventStream(rpc.ContentType(resp.Header)):
		return &stream{ctx, d.slug, resp}, nil, nil
	default:
		err = w.Pass(ctx, resp, int64(d.snap.cfg.Limits.MessageBytes), func(lastEvent string) (*http.Response, error) { return d.resume(ctx, lastEvent, keep) })
	}
	return nil, nil, replyFailure(ctx, d.slug, err)
}

// replyFailure words an error, if there is one, that came up while a reply was passed on.
func replyFailure(ctx context.Context, slug string, err error) error {
	switch {
	case err == nil || errors.Is(err, relay.ErrClientGone):
		return err
	case errors.Is(err, rpc.ErrTooLarge) || errors.Is(err, policy.ErrUnreadable):
		return refusal.Newf(refusal.UpstreamProtocol, "The reply of the server %q cannot be checked: %v", slug, err)
	}
	return relay.Failure(ctx, slug, err)
}

// sift has keep, which may be nil, applied to the tool lists in a response.
func (d *destination) sift(ctx context.Context, resp *http.Response, keep policy.Keep, expected, resumed bool) error {
	if keep == nil {
		return nil
	}
	return policy.Reply{
		Expected: expected, Resumed: resumed, InSession: d.session.ID != "", Wary: d.server.PinTools == config.PinBlock, Limit: int64(d.snap.cfg.Limits.MessageBytes),
	}.Filter(ctx, resp, keep)
}

// resume asks for the rest of a stream, in place of a client that takes none.
func (d *destination) resume(ctx context.Context, lastEvent string, keep policy.Keep) (*http.Response, error) {
	h := d.request.Header.Clone()
	h.Set("Last-Event-Id", lastEvent)
	resp, err := d.server.client.Exchange(ctx, &relay.Outgoing{Method: http.MethodGet, Header: h, Session: d.session.ID, Caller: d.caller})
	if err == nil {
		if err = d.sift(ctx, resp, keep, false, true); err != nil {
			_ = resp.Body.Close()
		}
	}
	return resp, err
}

// translate has the bridge answer in the client's own era: from backend or, if that is nil, from the server.
func (g *Gateway) translate(ctx context.Context, w *relay.Writer, d *destination, m *message, backend bridge.Backend) (err error) {
	if d.turn == nil {
		if d.turn, err = g.open(ctx, d, m); err != nil {
			return err
		}
	}
	if backend == nil {
		backend = d.backend()
	}
	// What is renamed or filtered is a copy. The server's own result is kept while that is written, since that is what counts.
	var original atomic.Pointer[rpc.Object]
	defer runtime.KeepAlive(&original)
	server := d.Items.Guard(backend)
	backend = func(ctx context.Context, r *bridge.Request, out bridge.Sink) (rpc.Object, error) {
		result, err := server(ctx, r, out)
		if result.Size() > memory.Small {
			original.Store(new(maps.Clone(result)))
		}
		return result, err
	}
	if d.through != nil {
		backend = d.through(backend)
	} else if keep := d.filter(ctx, m); keep != nil && m.Method == rpc.ToolsList {
		backend = policy.Filtered(backend, keep)
	}
	return d.turn.Serve(ctx, w, backend)
}

// backend returns the server, with the gateway answering wherever the user's consent is missing.
func (a *admission) backend() bridge.Backend {
	if a.server.Connects() {
		return a.snap.connect.Wrap(a.slug, a.server.bridged.Call)
	}
	return a.server.bridged.Call
}
