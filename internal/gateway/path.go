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

// serveMCP is the path of every MCP request, whatever its route, protocol revision or transport.
func (g *Gateway) serveMCP(x *telemetry.Exchange, snap *snapshot, at target) {
	ctx, cancel := context.WithCancelCause(at.request.Context())
	defer cancel(nil)
	w := &relay.Writer{W: x}
	defer w.Finish()
	if x.Server = at.slug; snap.server(at.slug) != nil {
		x.Counters = snap.server(at.slug).counters
	}
	if err := g.run(ctx, cancel, x, w, snap, at); err != nil {
		fail(ctx, x, w, snap, at, err)
	}
}

func (g *Gateway) run(ctx context.Context, cancel context.CancelCauseFunc, x *telemetry.Exchange, w *relay.Writer, snap *snapshot, at target) error {
	// Who is calling, and may they use this URL?
	a, err := g.admit(ctx, snap, at, x.Visit.Address)
	if x.Visit.Caller, x.Metadata = a.caller, a.Metadata; err != nil {
		return err
	}
	// From here on, a revocation, a kill switch or a reload can end the request.
	watch, err := g.calls.add(a, cancel, weight(at.request))
	if err != nil {
		return err
	}
	defer g.calls.remove(watch)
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
		return err
	}
	release, err := memory.Reserve(ctx, memory.Request, int64(m.Members)*rpc.MemberBytes)
	if err != nil {
		return err
	}
	defer release()

	// Which server is it for, and may they use that?
	d, err := g.route(ctx, cancel, a, m, x.Visit.RequestID)
	if err != nil {
		return err
	}
	if err := g.describe(watch, d.admission, d.tool, m.listens); err != nil {
		return err
	}
	ctx = g.observe(ctx, x, d)
	slug, timeout := d.slug, d.Timeout // a stopped timer lingers, and must not hold on to the message
	silence := time.AfterFunc(timeout, func() { cancel(relay.Silent(slug, timeout)) })
	defer silence.Stop()

	// May they make this call, and is there room under their limits?
	v := &verdict{}
	if err := g.decide(ctx, x, d, m, v); err != nil {
		return err
	}
	defer g.settle(ctx, v, w, x.Visit.RequestID)

	// Send it on with the server's own credential, and pass the reply back.
	if !m.listens {
		w.Heard = func() { silence.Reset(timeout) }
	}
	if d.turn == nil && v.instead == nil {
		if v.instead, err = g.relay(ctx, w, d, m, silence); v.instead == nil {
			return err
		}
	}
	if m.listens {
		silence.Stop()
	}
	return g.translate(ctx, w, d, m, v.instead)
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
func fail(ctx context.Context, x *telemetry.Exchange, w *relay.Writer, snap *snapshot, at target, err error) {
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
			x.Header().Set("WWW-Authenticate", snap.oauth.Challenge(x.Request, at.route, r))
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
