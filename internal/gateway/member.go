package gateway

import (
	"context"

	"github.com/mcpgw/mcpgw/internal/access/policy"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/mcp/aggregate"
	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/catalog"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// member is a server as one client reaches it: what the catalogue and the aggregate need of an admission.
type member struct {
	aggregate.Member
	g       *Gateway
	a       *admission
	guard   policy.Guard
	request bridge.Request
}

func (g *Gateway) member(a *admission, r *bridge.Request) *member {
	m := &member{g: g, a: a, request: *r}
	m.request.Caller, m.request.Timeout, m.request.Method, m.request.Params = a.caller, a.Timeout, "", nil
	m.Source = catalog.Source{
		Server: a.slug, Settings: a.server.fingerprint, Holder: catalog.HolderOf(&m.request), Apart: a.server.ProcessPer == config.PerClient,
		Backend: a.backend(), Request: &m.request, MaxBytes: int64(a.snap.cfg.Limits.MessageBytes), Stored: a.route == config.AllServers, Policy: m,
	}
	m.Local, m.Access = a.server.Transport == config.TransportStdio, m
	m.guard = g.guard(a, func() *catalog.Source { return &m.Source })
	return m
}

// sourceBeside returns the server for a request that is relayed, whose client the gateway knows only by its session.
func (g *Gateway) sourceBeside(d *destination, m *message) *catalog.Source {
	r := inquiry(d.admission, m)
	r.Client.Profile, r.Session = r.Client.Profile+" relayed", d.session.ID
	src := &g.member(d.admission, r).Source
	src.Backend, src.Apart = d.server.bridged.Beside(d.session.ID), d.session.ID != ""
	return src
}

// Audience implements catalog.Policy.
func (m *member) Audience() string { return m.a.server.client.Audience(m.a.caller, m.request.Header) }

// Observe implements catalog.Policy.
func (m *member) Observe(ctx context.Context, tools []*catalog.Item) error {
	if m.a.snap.connect.IsOnlyTool(m.Server, tools) {
		return nil
	}
	return m.guard.Observe(ctx, tools, true)
}

// Visible implements aggregate.Access.
func (m *member) Visible(ctx context.Context, method string, items []*catalog.Item) ([]*catalog.Item, error) {
	if method != rpc.ToolsList {
		return m.a.Items.Visible(method, items), nil
	}
	return m.a.visible(ctx, &m.guard, items, true)
}

// MayRead implements aggregate.Access.
func (m *member) MayRead(uri string) bool { return m.a.Items.Resource(uri) == nil }

// Listen implements aggregate.Access. The stream is watched as one at the server's own URL is.
func (m *member) Listen(ctx context.Context, filter bridge.Filter, out bridge.Sink) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	watch, err := m.g.calls.add(m.a, cancel, 1)
	if err != nil {
		return err
	}
	defer m.g.calls.remove(watch)
	if err := m.g.describe(watch, m.a, "", true); err != nil {
		return err
	}
	return m.a.Items.Guard(m.Backend).Listen(ctx, &m.request, filter, out)
}
