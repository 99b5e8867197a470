package gateway

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/mcpgw/mcpgw/internal/inbound/lobby"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/memory"
	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// flight is what a request holds until it ends.
type flight struct {
	x      *telemetry.Exchange
	w      relay.Writer
	snap   *snapshot // as it was when the request arrived
	route  string
	cancel context.CancelCauseFunc
	watch  *watch
}

// serveMCP is the path of every MCP request, whatever its route, protocol revision or transport.
func (g *Gateway) serveMCP(x *telemetry.Exchange, snap *snapshot, at target) {
	ctx, cancel := context.WithCancelCause(at.request.Context())
	f := &flight{x: x, w: relay.Writer{W: x}, snap: snap, route: at.route, cancel: cancel}
	x.Server = at.slug
	if s := snap.server(at.slug); s != nil {
		x.Counters = s.counters
	}
	var open *stream
	defer func() {
		if open == nil {
			g.land(f)
		}
	}()
	open, err := g.run(ctx, f, at)
	if err != nil {
		f.fail(ctx, err)
	} else if open != nil {
		g.follow(ctx, f, open)
	}
}

// follow passes on a stream that only listens, for which the handler need not stay.
func (g *Gateway) follow(ctx context.Context, f *flight, s *stream) {
	f.x.Request.Body = http.NoBody // which would hold on to the connection's buffer
	lobby.Continue(f.x.ResponseWriter, func() { f.w.Begin(s.head) }, func() {
		defer g.land(f)
		if err := s.pass(&f.w); err != nil {
			f.fail(ctx, err)
		}
	})
}

// land lets go of a request that has ended, and records it.
func (g *Gateway) land(f *flight) {
	f.w.Finish()
	f.cancel(nil)
	if f.watch != nil {
		defer g.calls.remove(f.watch)
	}
	g.finish(f.x, f.snap)
}

// run answers a request, or returns the stream that a server has opened for it.
func (g *Gateway) run(ctx context.Context, f *flight, at target) (*stream, error) {
	x, w, snap, cancel := f.x, &f.w, f.snap, f.cancel

	// Who is calling, and may they use this URL?
	a, err := g.admit(ctx, snap, at, x.Visit.Address)
	if x.Visit.Caller, x.Metadata = a.caller, a.Metadata; err != nil {
		return nil, err
	}
	// From here on, a revocation, a kill switch or a reload can end the request.
	if f.watch, err = g.calls.add(a, cancel, weight(at.request)); err != nil {
		return nil, err
	}
	// It no longer counts among the strangers, and its messages count against its caller's share of memory.
	lobby.Admit(ctx)
	w.Share = g.budget.For(a.caller.Payer())
	ctx = w.Share.Attach(ctx)

	// What do they want? A slow body must not buy them the rules of a config that has been replaced since.
	m, err := read(ctx, x, at.request, &snap.cfg.Limits)
	x.Envelope, x.Tool, x.Listens = m.Envelope, m.tool(), m.listens
	if m.IsRequest() && !m.listens {
		w.Form = relay.FormOf(at.request.Header["Accept"])
	}
	if now := g.snapshot.Load(); now != snap && err == nil {
		a, err = g.admit(ctx, now, at, x.Visit.Address)
	}
	if err != nil {
		return nil, err
	}
	release, err := memory.Reserve(ctx, memory.Request, int64(m.Members)*rpc.MemberBytes)
	if err != nil {
		return nil, err
	}
	defer release()

	// Which server is it for, and may they use that?
	d, err := g.route(ctx, cancel, a, m, x.Visit.RequestID)
	if err != nil {
		return nil, err
	}
	if err := g.describe(f.watch, d.admission, d.tool, m.listens); err != nil {
		return nil, err
	}
	ctx = g.observe(ctx, x, d)
	slug, timeout := d.slug, d.Timeout // a stopped timer lingers, and must not hold on to the message
	silence := time.AfterFunc(timeout, func() { cancel(relay.Silent(slug, timeout)) })
	defer silence.Stop()

	// May they make this call, and is there room under their limits?
	v := &verdict{}
	if err := g.decide(ctx, x, d, m, v); err != nil {
		return nil, err
	}
	defer g.settle(ctx, v, w, x.Visit.RequestID)

	// Send it on with the server's own credential, and pass the reply back.
	w.Heard = func() { silence.Reset(timeout) }
	var open *stream
	relayed := d.turn == nil && v.instead == nil
	if relayed {
		open, v.instead, err = g.relay(ctx, w, d, m)
	}
	if m.listens { // from here on, it may be silent for days
		silence.Stop()
		w.Heard = nil
	}
	if relayed && v.instead == nil {
		return open, err
	}
	return nil, g.translate(ctx, w, d, m, v.instead)
}

// observe tells the log, the metrics and the trace where the request goes.
func (g *Gateway) observe(ctx context.Context, x *telemetry.Exchange, d *destination) context.Context {
	x.Server, x.Counters, x.Tool, x.Visit.Caller = d.slug, d.server.counters, cmp.Or(d.tool, x.Tool), d.caller
	x.Refusal = d.unknown
	if x.Envelope.Name = cmp.Or(d.tool, x.Envelope.Name); g.recorder.Tracer != nil {
		ctx, x.Span = g.recorder.Tracer.Start(ctx, x.Request, &x.Envelope, x.Began)
	}
	if d.server.LogPayloads && d.tool != "" && !d.snap.cfg.CallLog.Off {
		x.KeepPayload()
	}
	x.Envelope.Params, x.Envelope.Meta = nil, nil // which would hold on to the body
	return ctx
}

// fail tells the client of an error, in whatever way is still open.
func (f *flight) fail(ctx context.Context, err error) {
	x, w := f.x, &f.w
	if !refusal.Is(err, refusal.SlowBody) {
		if x.Request.Context().Err() != nil || errors.Is(err, relay.ErrClientGone) {
			return // nobody is left to tell
		}
		err, x.Interrupted = cmp.Or(context.Cause(ctx), err), ctx.Err() != nil
	}
	r, id := refusal.From(err), x.Envelope.ID
	if malformed, ok := errors.AsType[*rpc.Error](err); ok && r.Reason == refusal.Internal && !w.Started {
		_ = w.Answer(http.StatusBadRequest, &rpc.Message{ID: id, Error: malformed}) // there is no other way to tell
		return
	}
	if !w.Started && w.Form == relay.EventsOnly && r.Reason.Kind().Status == http.StatusOK {
		refusal.Record(x, r)
		_ = w.Answer(http.StatusOK, &rpc.Message{ID: id, Error: rpc.Errorf(r.RPCCode(), "%s", r.Description)}) // there is no other way to tell
		return
	}
	if !w.Started {
		if r.Reason.Kind().Status == http.StatusUnauthorized || r.Reason == refusal.MissingScope {
			x.Header().Set("WWW-Authenticate", f.snap.oauth.Challenge(x.Request, f.route, r))
		}
		refusal.Write(x, r, id)
		return
	}
	if errors.Is(r, errShutdown) {
		w.Postpone(restartTime)
	}
	if !x.Listens || r.Reason != refusal.Busy { // a stream that is only to be opened again has not failed
		refusal.Record(x, r)
	}
	// An error would keep a client from resuming a stream that the upstream dropped.
	var last []byte
	if x.Envelope.IsRequest() && (ctx.Err() != nil || !w.Resumable()) {
		last = r.RPC(id)
	}
	if !w.Interrupt(last) {
		panic(http.ErrAbortHandler)
	}
}
