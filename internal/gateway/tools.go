package gateway

import (
	"bytes"
	"context"
	"slices"
	"time"

	"github.com/mcpgw/mcpgw/internal/access/policy"
	"github.com/mcpgw/mcpgw/internal/mcp/catalog"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// guard returns the rules for the caller's tools, which read the catalogue if they must.
func (g *Gateway) guard(a *admission, source func() *catalog.Source) policy.Guard {
	return policy.Guard{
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
