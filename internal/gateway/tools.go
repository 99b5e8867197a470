package gateway

import (
	"bytes"
	"context"
	"slices"
	"time"

	"github.com/mcpgw/mcpgw/internal/access/policy"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/catalog"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// guard returns the rules for the caller's tools, which read the catalogue if they must.
func (g *Gateway) guard(a *admission, source func() *catalog.Source) *policy.Guard {
	return &policy.Guard{
		Tools: a.Tools, Settings: a.server.Server, ReadOnly: a.caller.ReadOnly(), Pins: g.pins,
		List: func(ctx context.Context, maxAge time.Duration) (*catalog.List, error) {
			src, need := source(), catalog.Need{MaxAge: maxAge}
			if list := g.catalog.Peek(src, rpc.ToolsList, need); list != nil {
				return list, nil
			}
			return g.catalog.Get(ctx, src, rpc.ToolsList, need)
		},
	}
}

// source returns the server as the catalogue asks it, in the name of r's client.
func (g *Gateway) source(a *admission, r *bridge.Request) *catalog.Source {
	src := &catalog.Source{
		Server: a.slug, Settings: a.server.fingerprint, Audience: a.server.client.Audience(a.caller, r.Header), Holder: catalog.HolderOf(r),
		Backend: a.backend(), Request: r, MaxBytes: int64(a.snap.cfg.Limits.MessageBytes),
	}
	if src.Apart = a.server.ProcessPer == config.PerClient; src.Apart { // its roots may show in its lists
		src.Audience += a.caller.PersonID
	}
	src.Observe = func(ctx context.Context, tools []*catalog.Item) error {
		if a.snap.connect.IsOnlyTool(a.slug, tools) {
			return nil
		}
		return g.guard(a, nil).Observe(ctx, tools, true)
	}
	return src
}

// sourceBeside is source for a request that is relayed, whose client the gateway knows only by its session.
func (g *Gateway) sourceBeside(d *destination, m *message) *catalog.Source {
	r := inquiry(d.admission, m)
	r.Client.Profile += " relayed"
	src := g.source(d.admission, r)
	src.Backend, src.Holder, src.Apart = d.server.bridged.Beside(d.session.ID), src.Holder+d.session.ID, d.session.ID != ""
	return src
}

// visible returns the tools that the caller may see. A first page may gain the connect tool.
func (a *admission) visible(ctx context.Context, guard *policy.Guard, tools []*catalog.Item, first bool) ([]*catalog.Item, error) {
	connect := a.snap.connect
	if connect.IsOnlyTool(a.slug, tools) {
		return tools, nil
	}
	tools, err := guard.Visible(ctx, tools)
	if err != nil || !first || !connect.WantsCode(ctx, a.caller, a.slug) {
		return tools, err
	}
	tools = slices.DeleteFunc(slices.Clone(tools), func(t *catalog.Item) bool { return t.Key == rpc.ConnectTool })
	return append(tools, connect.Tool(a.slug)), nil
}

// filter returns what is done to a tool list at the server's own URL, or nil if it can pass unread.
func (d *destination) filter(ctx context.Context, m *message) policy.Keep {
	first := m.Method == rpc.ToolsList && !bytes.Contains(m.body, []byte(`"cursor"`))
	if !d.guard.Hides() && (!first || !d.snap.connect.WantsCode(ctx, d.caller, d.slug)) {
		return nil
	}
	return func(tools []*catalog.Item) ([]*catalog.Item, error) {
		if !d.snap.connect.IsOnlyTool(d.slug, tools) {
			if err := d.guard.Observe(ctx, tools, false); err != nil {
				return nil, err
			}
		}
		return d.visible(ctx, d.guard, tools, first)
	}
}
