package gateway

import (
	"net/http"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// usable returns the servers that would admit a request's credential: those on /mcp, or the one that its token was issued for.
func (g *Gateway) usable(snap *snapshot, r *http.Request) (servers []*config.Server, err error) {
	ctx, visit := r.Context(), httpapi.VisitOf(r.Context())
	at := target{request: r, route: config.AllServers, slug: config.AllServers}
	if visit.Caller, err = snap.authenticate(ctx, at, visit.Address); err != nil {
		return nil, err
	}
	slugs := snap.selection(r)
	if who := visit.Caller; who.Way != config.AcceptJWT && snap.servers[who.Resource] != nil {
		at.route, slugs = who.Resource, []string{who.Resource}
	}
	outer, err := g.admitCaller(snap, at, visit.Caller)
	if err != nil {
		return nil, err
	}
	all := &members{g: g, outer: outer, fresh: true}
	for _, slug := range slugs {
		switch a, err := all.admit(ctx, slug); {
		case refusal.Is(err, refusal.StoreUnavailable):
			return nil, err
		case a != nil && err == nil:
			servers = append(servers, a.server.Server)
		}
	}
	return servers, nil
}
