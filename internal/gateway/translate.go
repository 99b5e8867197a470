package gateway

import (
	"context"
	"net/http"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/serverauth"
)

// send passes the call on to its server: as bytes where it can, and through the bridge where it must.
func (g *Gateway) send(ctx context.Context, c *call) (*http.Response, error) {
	if c.unconnected { // nothing was charged, so the call must not run even if the user has connected this instant
		return g.serveFront(ctx, c, c.snap.connect.StandIn(c.slug, serverauth.Unconnected{}, false))
	}
	if c.slug == allServers {
		return g.serveAll(ctx, c)
	}
	translate, err := c.mustTranslate(ctx)
	var resp *http.Response
	if !translate && err == nil {
		if resp, err = c.server.client.Exchange(ctx, c.outgoing()); err == nil && c.refusedForEra(ctx, resp) {
			relay.Discard(resp)
			translate = true
		}
	}
	if refusal.Is(err, refusal.NotConnected) && c.tool() != "" { // it may have begun to run, so it is not sent again
		return g.serveFront(ctx, c, c.snap.connect.StandIn(c.slug, serverauth.Unconnected{Cause: err}, false))
	}
	if translate || refusal.Is(err, refusal.NotConnected) && !c.inquiry {
		return g.translate(ctx, c)
	}
	return resp, err
}

// mustTranslate reports whether it is known before sending that the bytes cannot be relayed.
func (c *call) mustTranslate(ctx context.Context) (bool, error) {
	eras := c.server.eras
	switch {
	case eras == nil || c.session.Own || c.forConnect || c.resumesAt != "":
		return true, nil
	case c.resource == allServers: // /mcp speaks the modern era to its members, and cannot fall back as a client would
		modern, err := eras.Era(ctx, c.probe())
		return !modern && err == nil, err
	}
	return c.server.Bridge && c.session.ID == "" && eras.Lacks(c.modern()), nil
}

// refusedForEra reports whether the server turned the request down because it speaks only the other era.
func (c *call) refusedForEra(ctx context.Context, resp *http.Response) bool {
	if !c.server.Bridge || c.session.ID != "" || !c.envelope.IsRequest() || !bridge.MayLackEra(resp, c.envelope.Method, c.modern()) {
		return false
	}
	modern, err := c.server.eras.Era(ctx, c.probe())
	return err == nil && modern != c.modern()
}

func (c *call) probe() *bridge.Request {
	return &bridge.Request{Caller: c.caller, Header: c.request.Header, Client: bridge.Client{Modern: c.modern()}}
}

// translate has the gateway answer in the client's own era, and call the server as a client would.
func (g *Gateway) translate(ctx context.Context, c *call) (*http.Response, error) {
	backend := c.server.backend
	if c.server.AuthType == config.AuthOAuthAuto && !c.inquiry {
		backend = c.snap.connect.StandIn(c.slug, backend, c.forConnect)
	}
	return g.serveFront(ctx, c, backend)
}

func (g *Gateway) serveFront(ctx context.Context, c *call, backend bridge.Backend) (*http.Response, error) {
	c.translated = true
	return g.front.Serve(ctx, &bridge.Incoming{
		Method: c.request.Method, Header: c.request.Header, Body: c.body, Modern: c.modern(),
		Caller: c.caller, Server: c.slug, Session: c.session, Patience: c.timeout,
	}, backend)
}

// modern holds for an initialize too if its _meta names the modern revision, which has no such method.
func (c *call) modern() bool {
	return c.envelope.IsModern(c.request.Header) || c.envelope.Version >= rpc.ModernVersion
}

// classify finds the calls that the gateway answers itself. No tool of the server's runs for them, so no limit counts them.
func (g *Gateway) classify(ctx context.Context, c *call) {
	if c.modern() {
		c.resumesAt = g.front.Resumes(c.slug, c.body)
	}
	if c.server.AuthType != config.AuthOAuthAuto || c.tool() != rpc.ConnectTool {
		return
	}
	if c.forConnect = c.snap.connect.Needed(ctx, c.caller, c.slug); !c.forConnect {
		definition, _ := g.definition(ctx, c, rpc.ConnectTool) // the server may have a tool of that name itself
		c.forConnect = definition.Name == ""
	}
}
