package gateway

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/inbound/authn"
	"github.com/mcpgw/mcpgw/internal/mcp/aggregate"
	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/handover"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// allServers is the slug of /mcp, which no server can have.
const allServers = config.AllServers

// newAll returns the stand-in server of /mcp. It lets in anyone whom the gateway knows, and has no rules of its own:
// those of each real server apply to the requests that are made to it.
func (g *Gateway) newAll(cfg *config.Config) *server {
	settings := &config.Server{Slug: allServers, Workspaces: []string{"*"}, PinTools: config.PinOff, Timeout: cfg.Limits.ListTimeout}
	for _, s := range cfg.Servers {
		settings.Timeout = max(settings.Timeout, s.Timeout)
	}
	settings.Timeout += config.Duration(time.Minute) // so that a server's own timeout comes first, and names it
	return &server{settings, g.all}
}

// server returns the server at a slug, or nil.
func (s *snapshot) server(slug string) *server {
	if slug == allServers {
		return s.all
	}
	return s.servers[slug]
}

// selection returns the servers that a request to /mcp asks for, in order. Some may not exist.
func (s *snapshot) selection(r *http.Request) []string {
	query := r.URL.Query()
	if !query.Has("servers") {
		return s.slugs
	}
	slugs := strings.Fields(strings.ReplaceAll(strings.Join(query["servers"], ","), ",", " "))
	slices.Sort(slugs)
	return slices.Compact(slugs)
}

// authenticate finds the caller of a request for a server, or for /mcp. There, a token may be one that only some server's
// own provider vouches for, and no credential is needed if every selected server says so.
func (s *snapshot) authenticate(ctx context.Context, c *call, address string) (*caller.Caller, error) {
	at := authn.Attempt{Header: c.request.Header, Server: s.cfg.Servers[c.slug], Address: address}
	if c.slug != allServers {
		return s.auth.Authenticate(ctx, at)
	}
	selected := s.selection(c.request)
	who, err := s.auth.Anywhere(ctx, at, selected)
	if refusal.Is(err, refusal.MissingCredential) && len(selected) > 0 && !slices.ContainsFunc(selected, func(slug string) bool {
		return s.servers[slug] == nil || !s.servers[slug].Accepts(config.AcceptAnonymous)
	}) {
		at.Server = s.cfg.Servers[selected[0]]
		return s.auth.Authenticate(ctx, at)
	}
	return who, err
}

// members implements aggregate.Members for one request. It follows reloads, since a stream can outlast a config.
type members struct {
	g     *Gateway
	outer *call
}

func (g *Gateway) serveAll(ctx context.Context, c *call) (*http.Response, error) {
	for _, slug := range c.snap.selection(c.request) {
		if c.snap.servers[slug] == nil {
			return nil, unknownServer(slug)
		}
	}
	bounds := c.snap.cfg.Limits
	return g.serveFront(ctx, c, &aggregate.Server{Members: members{g, c}, Memory: g.resources, ListTimeout: bounds.ListTimeout.Std(), PageSize: bounds.PageSize})
}

func (m members) Names() []string { return m.g.snapshot.Load().selection(m.outer.request) }

// Open runs the server's own admission, without a trace in the log if it refuses: the caller did not ask for this server.
func (m members) Open(ctx context.Context, slug string) (bridge.Backend, error) {
	outer, snap := m.outer, m.g.snapshot.Load()
	s := snap.servers[slug]
	if s == nil || snap.auth.Foreign(s.Server, outer.request.Header, outer.caller, snap.selection(outer.request)) {
		return nil, unknownServer(slug)
	}
	trial := &call{snap: snap, request: &http.Request{Header: bridge.NewOutgoing(&bridge.Request{Header: outer.request.Header}, "", nil).Header},
		visit: &httpapi.Visit{}, slug: slug, resource: allServers}
	if err := m.g.admit(ctx, trial); err != nil {
		return nil, err
	}
	if s.AuthType == config.AuthOAuthAuto && trial.caller.Person.IsService() {
		return nil, unknownServer(slug)
	}
	return s.member.Over(func(ctx context.Context, out *relay.Outgoing) (*http.Response, error) {
		return m.g.subcall(ctx, &handover.Request{
			Method: out.Method, Header: out.Header, Body: out.Body, Server: slug, Resource: allServers,
			Address: outer.visit.Address, RequestID: outer.visit.RequestID,
		}, false)
	}), nil
}

func (m members) LeftOut(slug string, cause error) {
	m.g.log.Warn("a server is left out of /mcp", "server", slug, "error", cause, "request_id", m.outer.visit.RequestID)
}

func (m members) Changed() (<-chan struct{}, func()) {
	return m.g.changes.subscribe(m.outer.caller.PersonID)
}

// changes wakes the streams of /mcp when the gateway's own state may have changed their lists.
type changes struct {
	mu      sync.Mutex
	waiting map[chan struct{}]string // to the id of the person
}

func (c *changes) subscribe(personID string) (<-chan struct{}, func()) {
	changed := make(chan struct{}, 1)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.waiting == nil {
		c.waiting = map[chan struct{}]string{}
	}
	c.waiting[changed] = personID
	return changed, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.waiting, changed)
	}
}

// announce wakes one person's streams, or everyone's if personID is empty.
func (c *changes) announce(personID string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for changed, person := range c.waiting {
		if personID == "" || person == personID {
			signal(changed)
		}
	}
}
