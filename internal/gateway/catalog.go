package gateway

import (
	"context"
	"net/http"
	"time"

	"github.com/mcpgw/mcpgw/internal/access/policy"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
)

const (
	maxCatalogs     = 1000
	catalogMaxAge   = 30 * time.Second
	maxCatalogPages = 100
)

// catalog is the tools that a server showed one person.
type catalog struct {
	tools   []policy.Tool
	fetched time.Time
}

func (c *catalog) find(name string) policy.Tool {
	for _, t := range c.tools {
		if t.Name == name {
			return t
		}
	}
	return policy.Tool{}
}

// definition returns what the server says of a tool, or a zero Tool if it does not list it.
func (g *Gateway) definition(ctx context.Context, c *call, tool string) (policy.Tool, error) {
	if known, ok := c.server.catalogs.Get(c.caller.PersonID); ok {
		if t, age := known.find(tool), time.Since(known.fetched); age < catalogMaxAge && (t.Name != "" || age < time.Second) {
			return t, nil
		}
	}
	fresh, err := g.fetchCatalog(ctx, c)
	if err != nil {
		return policy.Tool{}, err
	}
	return fresh.find(tool), nil
}

// fetchCatalog asks for the whole list in the caller's session, since a caller need not list before it calls.
func (g *Gateway) fetchCatalog(ctx context.Context, c *call) (*catalog, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, min(c.timeout, time.Minute),
		refusal.Newf(refusal.UpstreamTimeout, "The server %q did not list its tools in time", c.slug))
	defer cancel()
	fresh := &catalog{fetched: time.Now()}
	params := rpc.Object{}.With("_meta", c.envelope.Meta).WithMeta("progressToken", nil)
	size := 0
	for range maxCatalogPages {
		result, err := g.listPage(ctx, c, params)
		if err != nil {
			return nil, err
		}
		if size += len(result["tools"]); size > int(c.snap.cfg.Limits.MessageBytes) {
			return nil, c.upstreamError(ctx, rpc.ErrTooLarge)
		}
		if fresh.tools = append(fresh.tools, policy.ParseTools(result)...); result.String("nextCursor") == "" {
			break
		}
		params = params.With("cursor", result["nextCursor"])
	}
	if c.pinned() {
		if err := g.pins.Begin(ctx, c.slug, fresh.tools); err != nil {
			return nil, err
		}
		if _, err := g.pins.Observe(ctx, c.slug, fresh.tools); err != nil {
			return nil, err
		}
	}
	c.server.catalogs.Add(c.caller.PersonID, fresh)
	return fresh, nil
}

func (g *Gateway) listPage(ctx context.Context, c *call, params rpc.Object) (rpc.Object, error) {
	request := &rpc.Message{ID: rpc.Raw("mcpgw-" + secret.Random()[:12]), Method: rpc.ToolsList, Params: params}
	list := &call{
		snap: c.snap, request: c.request.Clone(ctx), visit: c.visit, slug: c.slug, resource: c.resource, server: c.server, caller: c.caller, session: c.session,
		inquiry: true, timeout: c.timeout, body: request.Bytes(), envelope: rpc.Envelope{ID: request.ID, Method: rpc.ToolsList, Version: c.envelope.Version},
	}
	rpc.Remirror(list.request.Header, rpc.ToolsList)
	resp, err := g.send(ctx, list)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	if resp.StatusCode == http.StatusNotFound && c.session.ID != "" {
		return nil, relay.UnknownSession()
	}
	var result rpc.Object
	err = rpc.ReadMessages(resp.Header.Get("Content-Type"), resp.Body, int64(c.snap.cfg.Limits.MessageBytes), func(m *rpc.Message) bool {
		result = m.Result
		return m.Method != ""
	})
	if err == nil && result == nil {
		err = refusal.Newf(refusal.UpstreamProtocol, "The server %q did not list its tools, so this call cannot be checked", c.slug)
	}
	return result, c.upstreamError(ctx, err)
}
