package gateway

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/authn"
	"github.com/mcpgw/mcpgw/internal/mcp/aggregate"
	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// newAll returns /mcp as a server. It lets in anyone whom the gateway knows, and has no rules of its own:
// those of each real server apply once a request is routed to it.
func (g *Gateway) newAll(cfg *config.Config) *server {
	timeout := cfg.Limits.ListTimeout + config.Duration(time.Minute) // so that a list's own timeout comes first
	return &server{&config.Server{Slug: config.AllServers, Workspaces: []string{"*"}, PinTools: config.PinOff, Timeout: timeout}, g.all}
}

// named returns the servers to which a request narrows /mcp, in order, or nil if it does not. Some may not exist.
func named(r *http.Request) []string {
	if r.URL.RawQuery == "" || !r.URL.Query().Has("servers") {
		return nil
	}
	slugs := append([]string{}, strings.Fields(strings.ReplaceAll(strings.Join(r.URL.Query()["servers"], ","), ",", " "))...)
	slices.Sort(slugs)
	return slices.Compact(slugs)
}

// selection returns the servers that a request to /mcp asks for.
func (s *snapshot) selection(r *http.Request) []string {
	if slugs := named(r); slugs != nil {
		return slugs
	}
	return s.slugs
}

// members implements aggregate.Members for one request. It follows reloads, since a stream can outlast a config.
type members struct {
	g         *Gateway
	outer     *admission // to /mcp
	requestID string
	fresh     bool // the request is short, so its caller need not be authenticated again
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
	var a *admission
	var err error
	if who := m.outer.caller; m.fresh && snap == m.outer.snap && authn.HoldsAt(s.Server, who) {
		a, err = m.g.admitCaller(snap, at, who)
	} else {
		a, err = m.g.admit(ctx, snap, at, "") // a failure is not counted twice
	}
	switch {
	case refusal.Is(err, refusal.KillSwitch):
		return a, err
	case err != nil && refusal.From(err).Reason.Kind().Status >= http.StatusInternalServerError:
		return nil, err
	case err != nil, s.NeedsPerson() && a.caller.Person.IsService():
		return nil, nil
	}
	return a, nil
}

func (m *members) Open(ctx context.Context, slug string, r *bridge.Request) (*aggregate.Member, error) {
	a, err := m.admit(ctx, slug)
	if a == nil {
		return nil, err
	}
	return &m.g.member(a, r).Member, err
}
