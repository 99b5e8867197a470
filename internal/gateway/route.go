package gateway

import (
	"context"
	"errors"

	"github.com/mcpgw/mcpgw/internal/access/policy"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/mcp/aggregate"
	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/catalog"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// destination is where a request goes, and how.
type destination struct {
	*admission
	tool    string // by the server's own name for it; empty unless one is called
	session relay.Session
	// turn is nil if the request's bytes can be relayed.
	turn *bridge.Turn
	// through is set on /mcp. It puts the names there around the server's backend, or answers in its place.
	through func(server bridge.Backend) bridge.Backend
	guard   *policy.Guard
	cancel  context.CancelCauseFunc
	// unknown is set if a tool on /mcp belongs to no server that the caller may use.
	unknown *refusal.Refusal
}

// route finds the server of a request: in the URL, or on /mcp by the name in the message.
func (g *Gateway) route(ctx context.Context, cancel context.CancelCauseFunc, a *admission, m *message, requestID string) (d *destination, err error) {
	d = &destination{admission: a, tool: m.tool(), cancel: cancel}
	if id := rpc.First(a.request.Header, rpc.HeaderSession); id != "" {
		if d.session, err = g.sessions.Open(id, a.server.binding, a.caller.PersonID); err != nil {
			return nil, err
		}
	}
	relays, err := g.relays(ctx, d, m)
	if relays {
		d.guard = new(g.guard(a, func() *catalog.Source { return g.sourceBeside(d, m) }))
		return d, nil
	} else if err != nil && !refusal.Is(err, refusal.NotConnected) {
		return nil, err
	}
	if d.turn, err = g.open(ctx, d, m); err != nil {
		return nil, err
	}
	if a.slug == config.AllServers {
		return g.routeByName(ctx, d, &members{g, a, requestID, !m.listens})
	}
	d.guard = &g.member(a, &d.turn.Request).guard
	return d, nil
}

// relays reports whether the client and the server have an era and a transport in common, with nothing to rename.
func (g *Gateway) relays(ctx context.Context, d *destination, m *message) (bool, error) {
	switch {
	case d.server.Transport != config.TransportHTTP || d.session.Own || d.caller.InConsole:
		return false, nil
	case d.Items.Restricts() && d.session.ID != "": // the session is from before the policy, which only the bridge applies
		return false, relay.UnknownSession()
	case d.Items.Restricts():
		return false, nil
	case d.session.ID != "" || !d.server.Bridge || !m.IsRequest() && m.modern:
		return true, nil
	}
	return d.server.bridged.Relays(ctx, m.modern, func() *bridge.Request { return inquiry(d.admission, m) })
}

// inquiry returns the basis for the gateway's own requests beside one that is relayed.
func inquiry(a *admission, m *message) *bridge.Request {
	r := &bridge.Request{Caller: a.caller, Header: a.request.Header, Method: m.Method, Timeout: a.Timeout}
	if m.modern {
		r.Client = bridge.ModernClient(rpc.ParseObject(m.Meta))
	}
	return r
}

func (g *Gateway) open(ctx context.Context, d *destination, m *message) (*bridge.Turn, error) {
	return g.bridge.Open(ctx, bridge.Incoming{
		Method: d.request.Method, Header: d.request.Header, Body: m.body, Envelope: &m.Envelope, Modern: m.modern,
		Caller: d.caller, Route: d.route, Binding: d.server.binding, Session: d.session, Timeout: d.Timeout, Cancel: d.cancel,
	})
}

// routeByName admits the caller to the server that a request to /mcp names. What names none is the aggregate's to answer.
func (g *Gateway) routeByName(ctx context.Context, d *destination, servers *members) (*destination, error) {
	for _, slug := range named(d.request) {
		if d.snap.servers[slug] == nil {
			return nil, refusal.NoServer(slug)
		}
	}
	view := &aggregate.View{Members: servers, Catalog: g.catalog, Links: g.links, Limits: &d.snap.cfg.Limits}
	route, err := view.Route(ctx, &d.turn.Request)
	var a *admission
	if route != nil && err == nil {
		if a, err = servers.admit(ctx, route.Server); a == nil && err == nil {
			err = route.Unknown()
		}
	}
	if _, answered := errors.AsType[*rpc.Error](err); answered || route == nil {
		answer := view.Call
		if err != nil && d.tool != "" {
			d.unknown = refusal.Newf(refusal.ForbiddenTool, "Unknown tool, or not allowed for this caller")
		}
		if d.tool = ""; err != nil {
			answer = bridge.Failing(err)
		}
		d.through = func(bridge.Backend) bridge.Backend { return answer }
		return d, nil
	} else if err != nil {
		return nil, err
	}
	member := g.member(a, &d.turn.Request)
	d.through = func(server bridge.Backend) bridge.Backend { return view.Through(route, &member.Member, server) }
	if d.admission, d.guard, d.tool = a, &member.guard, ""; d.turn.Method == rpc.ToolsCall {
		d.tool = route.Name
	}
	return d, nil
}
