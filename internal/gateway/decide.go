package gateway

import (
	"cmp"
	"context"
	"net/http"

	"github.com/mcpgw/mcpgw/internal/access/limits"
	"github.com/mcpgw/mcpgw/internal/access/rules"
	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/operate/diagnosis"
	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// verdict is the leave to go on with a request.
type verdict struct {
	// instead is set if the gateway answers in the server's place, or must see to the call itself.
	instead bridge.Backend
	bill    *limits.Bill // nil if no limit applies
	unpaid  int64        // bytes of the request
}

// decide applies the rules for tools, and then spends from the limits. That comes after every check that could refuse the call.
func (g *Gateway) decide(ctx context.Context, x *telemetry.Exchange, d *destination, m *message, v *verdict) (err error) {
	if m.Method == rpc.ToolsList && d.guard != nil {
		_, err = d.guard.Record(ctx)
	}
	if d.tool == "" || err != nil {
		return cmp.Or(err, context.Cause(ctx))
	}
	if v.instead, err = g.allow(ctx, d); v.instead != nil || err != nil {
		return err
	}
	if d.turn != nil && d.server.bridged.Resumes(&d.turn.Request) { // it was judged and paid for when it began, all but these bytes
		v.bill, v.unpaid = d.bill(len(m.body)), int64(len(m.body))
		return context.Cause(ctx)
	}
	if named := d.Tools.Deciding(d.tool); named != nil {
		return (&ruled{g: g, x: x, d: d, m: m, v: v, named: named}).decide(ctx)
	}
	return g.spend(ctx, d, m, v)
}

// spend is the last step before a call is sent. It pays for it, and remembers it if a rule asks about such calls.
func (g *Gateway) spend(ctx context.Context, d *destination, m *message, v *verdict) (err error) {
	if bill := d.bill(len(m.body)); bill != nil {
		if err = d.server.client.Ready(ctx, d.caller); err == nil {
			err = bill.Pay(ctx, g.db.Backend)
		}
		if err != nil {
			return err
		}
		v.bill = bill
	}
	return cmp.Or(rules.History{Config: d.snap.cfg, DB: g.db}.Note(ctx, d.caller, d.slug, d.tool), context.Cause(ctx))
}

// allow checks a call to a tool. It returns the backend that answers it, if the user has yet to connect the server.
func (g *Gateway) allow(ctx context.Context, d *destination) (instead bridge.Backend, err error) {
	if err := g.switches.Check(d.caller, d.slug, d.tool); err != nil {
		return nil, err
	}
	if d.server.Connects() {
		if d.tool == rpc.ConnectTool && d.isOwnConnectTool(ctx) {
			return d.snap.connect.ToolBackend(d.slug), nil
		} else if d.Tools.Check(d.tool) == nil {
			_, err = d.server.client.Source.Credential(ctx, d.caller)
		}
	}
	if err == nil {
		err = d.guard.Allow(ctx, d.tool)
	}
	if refusal.Is(err, refusal.NotConnected) { // nothing is charged, so the call must not run even if the user connects this instant
		return d.snap.connect.Wrap(d.slug, bridge.Failing(err)), nil
	}
	return nil, err
}

// isOwnConnectTool tells the gateway's connect tool from one of the server's that has the same name.
func (d *destination) isOwnConnectTool(ctx context.Context) bool {
	if d.snap.connect.Needed(ctx, d.caller, d.slug) {
		return true
	}
	definition, _ := d.guard.Definition(ctx, rpc.ConnectTool) // a server that cannot list has none
	return definition == nil
}

func (d *destination) bill(requestBytes int) *limits.Bill {
	return limits.Prepare(&limits.Call{
		Caller: d.caller, Workspace: d.snap.cfg.Workspaces[d.caller.Workspace], Server: d.server.Server, Tool: d.tool,
		Metadata: d.Metadata, RequestBytes: requestBytes, Replay: d.snap.cfg.ReplayProtection,
	})
}

func (g *Gateway) settle(ctx context.Context, v *verdict, w *relay.Writer, requestID string) {
	if v.bill == nil {
		return
	}
	if err := v.bill.Settle(context.WithoutCancel(ctx), g.db.Backend, v.unpaid+w.Bytes); err != nil {
		g.log.Warn("a reply could not be counted against its token limits", "request_id", requestID, "error", err)
	}
}

// rehearse takes a request down the path for explain, as far as the last step before anything is spent or sent.
func (g *Gateway) rehearse(snap *snapshot, r *http.Request, q *diagnosis.Question) diagnosis.Rehearsal {
	slug, tool := q.Server, q.Tool
	a, err := g.admit(r.Context(), snap, target{request: r, route: slug, slug: slug}, "")
	rehearsal := diagnosis.Rehearsal{Caller: a.caller, Admitted: err, Items: a.Items}
	if err == nil && tool != "" {
		d := &destination{admission: a, tool: tool}
		d.guard = &g.member(a, &bridge.Request{Header: r.Header, Route: slug}).guard
		instead, err := g.allow(r.Context(), d)
		if rehearsal.Allowed, rehearsal.Rules = err, d.Tools.Deciding(tool); err == nil && instead == nil && rehearsal.Rules != nil && q.Arguments != nil {
			_, rehearsal.Verdicts, rehearsal.Allowed = g.judge(r.Context(), d, rehearsal.Rules, q.Arguments)
		}
		rehearsal.Bill = d.bill(0)
	}
	return rehearsal
}
