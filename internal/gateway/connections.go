package gateway

import (
	"context"
	"net/http"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/serverauth"
)

// maxTrials bounds the processes that are started beside a server's max_processes.
const maxTrials = 4

// trySecrets lists the tools of a server whose settings hold a person's secrets, in a session or process that ends with that.
func (g *Gateway) trySecrets(ctx context.Context, who *caller.Caller, s *config.Server) error {
	ctx, cancel := context.WithTimeoutCause(ctx, 90*time.Second, refusal.Newf(refusal.UpstreamTimeout, "The server did not answer"))
	defer cancel()
	select {
	case g.trials <- struct{}{}:
		defer func() { <-g.trials }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	if s.Identity != nil && s.Identity.Method == config.IdentityBearer && who.Token == "" { // a browser has no token to pass on
		s.Identity = nil
	}
	u, err := g.newUpstream(g.Config(), s)
	if err != nil {
		return err
	}
	defer u.client.Close()
	defer u.bridged.Retire(ctx)
	r := &bridge.Request{Caller: who, Header: http.Header{}, Timeout: time.Minute}
	_, err = u.bridged.CallHere(g.budget.For(who.Payer()).Attach(ctx), r.Inquire(rpc.ToolsList, nil), bridge.Deaf)
	if rpc.HasCode(err, rpc.CodeMethodNotFound) { // it has no tools
		return nil
	}
	return err
}

// connectionChanged drops what is held for a person at a server, or the cached tokens of everyone if both are empty.
func (g *Gateway) connectionChanged(personID, slug string) {
	snap := g.snapshot.Load()
	if snap == nil {
		return
	}
	for name, source := range snap.connect.Sources {
		if slug == "" || slug == name {
			source.Book().Changed(personID)
		}
	}
	if personID == serverauth.Everyone.ID() {
		personID = ""
	}
	if s := snap.servers[slug]; s != nil {
		s.bridged.Evict(personID)
		g.catalog.Changed(slug, personID)
	}
}

// sharedConnections gives 1 for each server whose shared account works, and 0 for each whose account does not.
func (g *Gateway) sharedConnections() map[string]float64 {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	up := map[string]float64{}
	for slug, status := range g.snapshot.Load().connect.SharedStatus(ctx) {
		if up[slug] = 0; status == serverauth.StatusConnected {
			up[slug] = 1
		}
	}
	return up
}
