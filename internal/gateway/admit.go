package gateway

import (
	"context"
	"net/http"

	"github.com/mcpgw/mcpgw/internal/access/policy"
	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/authn"
	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
)

// target is what a request asks for.
type target struct {
	request   *http.Request
	workspace string // in the URL, if any
	route     string // the server in the URL, or config.AllServers. An access token must have been issued for it.
	slug      string // the server; on /mcp, config.AllServers until the request is routed
}

// admission is a caller's leave to use a server, under one config.
type admission struct {
	target
	policy.Settings
	snap   *snapshot
	caller *caller.Caller
	server *server
}

// admit authenticates the caller, checks its access to the server, and works out the settings in force. A failure counts
// against address, unless that is empty. Even with an error, the admission has the caller if there is one.
func (g *Gateway) admit(ctx context.Context, snap *snapshot, at target, address string) (a *admission, err error) {
	who, err := snap.authenticate(ctx, at, address)
	if err != nil {
		return &admission{caller: who}, err
	}
	return g.admitCaller(snap, at, who)
}

// admitCaller is admit for a caller who has been authenticated.
func (g *Gateway) admitCaller(snap *snapshot, at target, who *caller.Caller) (a *admission, err error) {
	a = &admission{target: at, snap: snap, caller: who}
	if a.server = snap.server(at.slug); a.server == nil {
		return a, refusal.NoServer(at.slug)
	}
	if err := g.permit(at, a.server.Server, a.caller, ""); err != nil {
		return a, err
	}
	a.Settings, err = policy.SettingsFor(snap.cfg, a.server.Server, a.caller, at.request.Header)
	return a, err
}

// authenticate finds the caller of a request for a server, or for /mcp.
func (s *snapshot) authenticate(ctx context.Context, at target, address string) (*caller.Caller, error) {
	attempt := authn.Attempt{Header: at.request.Header, Server: s.cfg.Servers[at.slug], Route: at.route, Address: address}
	if at.slug == config.AllServers {
		return s.auth.Anywhere(ctx, attempt, s.selection(at.request))
	}
	return s.auth.Authenticate(ctx, attempt)
}

// permit is the part of admit that needs neither the store nor the network.
func (g *Gateway) permit(at target, s *config.Server, who *caller.Caller, tool string) error {
	place := rights.Place{Server: s, Route: at.route, Workspace: at.workspace}
	if at.slug == config.AllServers {
		place.Server = nil
	}
	if err := who.MayUse(place); err != nil {
		return err
	}
	return g.switches.Check(who, at.slug, tool)
}

// admitHanded checks again a request that another replica has handed over.
func (g *Gateway) admitHanded(ctx context.Context, slug string, r *bridge.Request) (*bridge.Server, error) {
	a, err := g.admit(ctx, g.snapshot.Load(), target{request: &http.Request{Header: r.Header}, route: r.Route, slug: slug}, "")
	if err != nil {
		return nil, err
	}
	r.Caller = a.caller
	return a.server.bridged, nil
}
