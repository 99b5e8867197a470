package gateway

import (
	"bytes"
	"cmp"
	"context"
	"net/http"
	"net/url"

	"golang.org/x/sync/errgroup"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/inbound/grants"
	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/catalog"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/operate/console"
	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
)

// consoleClient implements console.Client. It is an MCP client like any other, whose credential is the browser's pass.
type consoleClient struct {
	g    *Gateway
	snap *snapshot
}

func consoleMeta() rpc.Object {
	return rpc.Object{
		rpc.MetaVersion: rpc.Quote(rpc.ModernVersion), rpc.MetaCapabilities: []byte("{}"),
		rpc.MetaClientInfo: bridge.GatewayInfo().With("name", rpc.Quote("mcpgw-console")).Raw(),
	}
}

// request returns one for a server's own URL. It has none of the browser's headers, so none of them can be forwarded.
func (c consoleClient) request(ctx context.Context, who *caller.Caller, s *config.Server, body []byte) (target, error) {
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, "/"+url.PathEscape(s.Slug)+"/mcp", bytes.NewReader(body))
	if err != nil {
		return target{}, err
	}
	r.Header = http.Header{"Content-Type": {"application/json"}, "Accept": {"application/json"}, rpc.HeaderVersion: {rpc.ModernVersion}}
	if c.snap.cfg.TenantBinding == "required" {
		r.Header.Set("X-Tenant-Id", cmp.Or(who.Tenant, who.Organisation))
	}
	if !s.Accepts(config.AcceptAnonymous) || grants.InConsole(who).MayUse(rights.Place{Server: s}) == nil {
		var pass string
		pass, err = c.snap.auth.Grants.Pass(who, s.Slug)
		r.Header.Set("Authorization", "Bearer "+pass)
	}
	return target{request: r, route: s.Slug, slug: s.Slug}, err
}

// Lists reads the catalogue, as /mcp does.
func (c consoleClient) Lists(ctx context.Context, who *caller.Caller, s *config.Server, methods ...string) ([][]*catalog.Item, error) {
	at, err := c.request(ctx, who, s, nil)
	if err != nil {
		return nil, err
	}
	a, err := c.g.admit(ctx, c.snap, at, "")
	if err != nil {
		return nil, err
	}
	ctx = c.g.budget.For(a.caller.Payer()).Attach(ctx)
	m := c.g.member(a, &bridge.Request{Header: at.request.Header, Route: s.Slug, Client: bridge.ModernClient(consoleMeta())})
	need := catalog.Need{MaxAge: c.snap.cfg.Limits.ListMaxAge.Std(), Live: true, Patience: c.snap.cfg.Limits.ListTimeout.Std()}
	lists := make([][]*catalog.Item, len(methods))
	var group errgroup.Group
	for i, method := range methods {
		group.Go(func() (err error) {
			defer bridge.Contain(&err)
			list, err := c.g.catalog.Get(ctx, &m.Source, method, need)
			if err == nil {
				lists[i], err = m.Visible(ctx, method, list.Items)
			}
			return err
		})
	}
	return lists, group.Wait()
}

// Call takes a call down the request path, which logs and counts it as a request of its own.
func (c consoleClient) Call(ctx context.Context, who *caller.Caller, s *config.Server, tool string, arguments []byte) (*console.Reply, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, grants.PassLifetime,
		refusal.Newf(refusal.UpstreamTimeout, "The console waits %s for a call, which may have run", grants.PassLifetime))
	defer cancel()
	params := rpc.Object{"name": rpc.Quote(tool), "arguments": arguments, "_meta": consoleMeta().Raw()}
	at, err := c.request(ctx, who, s, (&rpc.Message{ID: []byte("1"), Method: rpc.ToolsCall, Params: params}).Bytes())
	if err != nil {
		return nil, err
	}
	at.request.Header.Set(rpc.HeaderMethod, rpc.ToolsCall)
	at.request.Header.Set(rpc.HeaderName, rpc.EncodeHeader(tool))
	reply := console.NewReply()
	x := telemetry.NewExchange(reply, at.request, httpapi.VisitOf(ctx).Address)
	c.g.serveMCP(x, c.snap, at)
	reply.Refusal, reply.Interrupted = x.Refusal, x.Interrupted
	if x.Refusal == nil && ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	return reply, nil
}
