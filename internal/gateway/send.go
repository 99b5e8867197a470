package gateway

import (
	"context"
	"errors"
	"net/http"

	"github.com/mcpgw/mcpgw/internal/access/policy"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

func (c *call) outgoing() *relay.Outgoing {
	return &relay.Outgoing{Method: c.request.Method, Header: c.request.Header, Session: c.session.ID, Body: c.body, Caller: c.caller}
}

// vet prepares a response for this caller: it binds the session id, and filters tool lists.
func (g *Gateway) vet(ctx context.Context, c *call, resp *http.Response) error {
	if ids := resp.Header[rpc.HeaderSession]; len(ids) > 0 && ids[0] == c.session.ID && ids[0] != "" {
		resp.Header[rpc.HeaderSession] = c.request.Header[rpc.HeaderSession]
	} else if len(ids) > 0 && ids[0] != "" {
		resp.Header.Set(rpc.HeaderSession, g.sessions.Bind(relay.Session{ID: ids[0], Own: c.translated}, c.server.binding, c.caller.PersonID))
	}
	return c.upstreamError(ctx, g.filterLists(ctx, c, resp))
}

// upstreamError words an error from reading a response.
func (c *call) upstreamError(ctx context.Context, err error) error {
	switch {
	case err == nil || errors.Is(err, relay.ErrClientGone):
		return err
	case errors.Is(err, rpc.ErrTooLarge) || errors.Is(err, policy.ErrUnreadable):
		return refusal.Newf(refusal.UpstreamProtocol, "The reply of the server %q cannot be checked: %v", c.slug, err)
	}
	return relay.Failure(ctx, c.slug, err)
}
