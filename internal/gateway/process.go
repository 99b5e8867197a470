package gateway

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/mcp/stdio"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// metaPrefix starts the keys of _meta that only the gateway may set. The rest of a key is a header's name in lower case.
const metaPrefix = "mcpgw/"

// processConn is a stdio server. It has no headers, so the caller's identity travels in each message's _meta.
type processConn struct {
	*stdio.Process
	upstream *upstream
	shared   bool
	header   string
}

func (g *Gateway) processDialer(cfg *config.Config, s *config.Server, u *upstream) func(context.Context, *bridge.Request) (bridge.Conn, error) {
	return func(_ context.Context, r *bridge.Request) (bridge.Conn, error) {
		log := g.log.With("server", s.Slug)
		if !s.Shared {
			if _, err := u.client.IdentityOf(r.Caller); err != nil { // the process would be of no use to this caller
				return nil, err
			}
			log = log.With("user", r.Caller.Name)
		}
		p, err := g.processes.Start(s, int(cfg.Limits.MessageBytes), log)
		if err != nil {
			return nil, refusal.New(refusal.UpstreamUnreachable, fmt.Sprintf("The server %q is unreachable: its command could not be started", s.Slug), err)
		}
		return &processConn{p, u, s.Shared, cmp.Or(s.Identity, &config.IdentityForwarding{}).HeaderName}, nil
	}
}

func (c *processConn) Send(ctx context.Context, r *bridge.Request, m *rpc.Message) error {
	if m.Method == "" {
		m = &rpc.Message{ID: m.ID, Result: withoutOwnMeta(m.Result), Error: m.Error}
	} else {
		params := withoutOwnMeta(m.Params)
		if m.ID != nil && (!c.shared || m.Method != rpc.Initialize && m.Method != rpc.Discover) { // a shared process is nobody's
			who, err := c.upstream.client.IdentityOf(r.Caller)
			if err != nil {
				return err
			} else if who != "" {
				params = params.WithMeta(metaPrefix+strings.ToLower(c.header), rpc.Raw(who))
			}
		}
		m = &rpc.Message{ID: m.ID, Method: m.Method, Params: params}
	}
	if err := c.Process.Send(ctx, m); err != nil && ctx.Err() == nil {
		return refusal.New(refusal.UpstreamProtocol, fmt.Sprintf("The process of the server %q has ended", c.upstream.name), err)
	}
	return context.Cause(ctx)
}

// withoutOwnMeta removes what a client has put under the gateway's keys, in any spelling that a server might read as one.
func withoutOwnMeta(o rpc.Object) rpc.Object {
	meta := o.Object("_meta")
	before := len(meta)
	maps.DeleteFunc(meta, func(key string, _ jsontext.Value) bool { return strings.HasPrefix(strings.ToLower(key), metaPrefix) })
	if o = maps.Clone(o); len(meta) < before {
		o["_meta"] = rpc.Raw(meta)
	}
	maps.DeleteFunc(o, func(key string, _ jsontext.Value) bool { return key != "_meta" && strings.EqualFold(key, "_meta") })
	return o
}
