package gateway

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/access/policy"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/mcp/aggregate"
	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/catalog"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// newAll returns /mcp as a server. It lets in anyone whom the gateway knows, and has no rules of its own:
// those of each real server apply once a request is routed to it.
func (g *Gateway) newAll(cfg *config.Config) *server {
	timeout := cfg.Limits.ListTimeout + config.Duration(time.Minute) // so that a list's own timeout comes first
	return &server{&config.Server{Slug: config.AllServers, Workspaces: []string{"*"}, PinTools: config.PinOff, Timeout: timeout}, g.all}
}

// selection returns the servers that a request to /mcp asks for, in order. Some may not exist.
func (s *snapshot) selection(r *http.Request) []string {
	if r.URL.RawQuery == "" || !r.URL.Query().Has("servers") {
		return s.slugs
	}
	slugs := strings.Fields(strings.ReplaceAll(strings.Join(r.URL.Query()["servers"], ","), ",", " "))
	slices.Sort(slugs)
	return slices.Compact(slugs)
}

// members implements aggregate.Members for one request. It follows reloads, since a stream can outlast a config.
type members struct {
	g         *Gateway
	outer     *admission // to /mcp
	requestID string
}

func (m *members) Names() []string { return m.g.snapshot.Load().selection(m.outer.request) }

func (m *members) MayWait(slug string) bool {
	return m.g.snapshot.Load().auth.ServerValidator(slug) != nil
}

func (m *members) LeftOut(slug string, cause error) {
	m.g.log.Warn("a server is left out of /mcp", "server", slug, "error", cause, "request_id", m.requestID)
}

// admit runs a server's own admission. It returns neither an admission nor an error if the server is hidden from the caller.
func (m *members) admit(ctx context.Context, slug string) (*admission, error) {
	at, snap := m.outer.target, m.g.snapshot.Load()
	s := snap.servers[slug]
	if s == nil || s.JWTValidation != nil && snap.auth.Foreign(s.Server, at.request.Header, m.outer.caller, snap.selection(at.request)) {
		return nil, nil
	}
	at.slug = slug
	a, err := m.g.admit(ctx, snap, at, "") // the credential has been answered for
	switch {
	case refusal.Is(err, refusal.KillSwitch):
		return a, err
	case err != nil && refusal.From(err).Reason.Kind().Status >= http.StatusInternalServerError:
		return nil, err
	case err != nil, s.AuthType == config.AuthOAuthAuto && a.caller.Person.IsService():
		return nil, nil
	}
	return a, nil
}

func (m *members) Open(ctx context.Context, slug string, r *bridge.Request) (*aggregate.Member, error) {
	a, err := m.admit(ctx, slug)
	if a == nil {
		return nil, err
	}
	member, _ := m.g.member(a, r)
	return member, err
}

func (g *Gateway) member(a *admission, r *bridge.Request) (*aggregate.Member, *policy.Guard) {
	r = r.For("", nil)
	r.Caller, r.Timeout = a.caller, a.Timeout
	member := &aggregate.Member{Source: *g.source(a, r), Local: a.server.Transport == config.TransportStdio}
	guard := g.guard(a, func() *catalog.Source { return &member.Source })
	member.Stored = true
	member.Visible = func(ctx context.Context, tools []*catalog.Item) ([]*catalog.Item, error) {
		return a.visible(ctx, guard, tools, true)
	}
	member.Listen = func(ctx context.Context, filter bridge.Filter, out bridge.Sink) error {
		ctx, cancel := context.WithCancelCause(ctx)
		defer cancel(nil)
		watch, err := g.calls.add(a, cancel) // so that it ends as a stream at the server's own URL would
		if err != nil {
			return err
		}
		defer g.calls.remove(watch)
		g.describe(watch, a, "", true)
		return member.Backend.Listen(ctx, r, filter, out)
	}
	return member, guard
}
