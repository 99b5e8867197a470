package gateway

import (
	"fmt"
	"maps"
	"net/http"
	"slices"

	"github.com/mcpgw/mcpgw/internal/access/approvals"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/inbound/authn"
	"github.com/mcpgw/mcpgw/internal/inbound/precheck"
	"github.com/mcpgw/mcpgw/internal/inbound/signin"
	"github.com/mcpgw/mcpgw/internal/operate/admin"
	"github.com/mcpgw/mcpgw/internal/operate/diagnosis"
	"github.com/mcpgw/mcpgw/oauth"
	"github.com/mcpgw/mcpgw/serverauth"
)

// snapshot is one config, compiled. It is never changed; a reload swaps in another.
type snapshot struct {
	cfg       *config.Config
	precheck  *precheck.Rules
	auth      *authn.Authenticator
	signIn    *signin.Service
	connect   *serverauth.Connector
	oauth     *oauth.Server
	admin     *admin.Service
	approvals *approvals.Book
	servers   map[string]*server
	slugs     []string     // of the servers, in order
	all       *server      // /mcp
	mux       *httpapi.Mux // every route but the MCP ones

	signsES256 bool // for some server
}

// compile takes over from previous, which may be nil, each server whose settings are the same.
func (g *Gateway) compile(cfg *config.Config, previous *snapshot) (*snapshot, error) {
	old := previous
	if old == nil {
		old = &snapshot{}
	}
	auth, err := authn.New(cfg, g.auth, old.auth)
	if err != nil {
		return nil, err
	}
	snap := &snapshot{cfg: cfg, precheck: precheck.New(cfg), auth: auth, servers: make(map[string]*server, len(cfg.Servers))}
	snap.signIn, snap.approvals = signin.New(cfg, auth, g.audit), &approvals.Book{DB: g.db, Audit: g.audit, PublicURL: cfg.PublicURL}
	snap.connect = &serverauth.Connector{
		Config: cfg, DB: g.db, SignIn: snap.signIn, Audit: g.audit, Switches: g.switches, Watcher: g.watcher, Sources: map[string]serverauth.Connected{},
		Try: g.trySecrets,
		Report: func(server string, err error) {
			g.log.Warn("tokens could not be revoked upstream", "server", server, "error", err)
		},
	}
	snap.oauth = oauth.New(cfg, auth, snap.signIn, snap.connect, g.switches, g.audit)
	for slug, settings := range cfg.Servers {
		var kept *upstream
		if s := old.servers[slug]; s != nil && s.fingerprint == upstreamFingerprint(cfg, settings) {
			kept = s.upstream
		} else if kept, err = g.newUpstream(cfg, settings); err != nil {
			return nil, fmt.Errorf("server %s: %w", slug, err)
		}
		snap.servers[slug] = &server{Server: settings, upstream: kept}
		snap.signsES256 = snap.signsES256 || settings.Identity != nil && settings.Identity.Algorithm == config.ES256
		if source := kept.client.Connected(); source != nil {
			snap.connect.Sources[slug] = source
		}
	}
	snap.slugs, snap.all = slices.Sorted(maps.Keys(cfg.Servers)), g.newAll(cfg)
	snap.admin = g.newAdmin(snap)
	snap.mux = g.routes(snap)
	g.signer.Resize(cfg.Limits.CachedCallers)
	g.tokens.Resize(cfg.Limits.CachedCallers)
	return snap, nil
}

func (g *Gateway) newAdmin(snap *snapshot) *admin.Service {
	return &admin.Service{
		Config: snap.cfg, Auth: snap.auth, Tokens: snap.oauth.Tokens, Connect: snap.connect, Board: g.switches, Signer: g.signer,
		Trail: g.audit, Pins: g.pins, Metrics: g.recorder.Metrics, SignIn: snap.signIn, InCommand: func() bool { return g.settled.Load() == nil },
		CallLog: g.callLog, Approvals: snap.approvals,
		Diagnoser: &diagnosis.Gateway{
			Config: snap.cfg, Auth: snap.auth, SignIn: snap.signIn, Signer: g.signer, Metrics: g.recorder.Metrics, Serving: g.serving.Load, Connect: snap.connect,
			Server: func(slug string) diagnosis.Server {
				s := snap.servers[slug]
				return diagnosis.Server{Server: s.Server, Client: s.client, Backend: s.bridged.CallHere}
			},
			Rehearse: func(r *http.Request, q *diagnosis.Question) diagnosis.Rehearsal { return g.rehearse(snap, r, q) },
		},
	}
}

// server returns the server at a slug, or nil.
func (s *snapshot) server(slug string) *server {
	if slug == config.AllServers {
		return s.all
	}
	return s.servers[slug]
}

// closeClients drops the idle connections to identity providers and clients.
func (s *snapshot) closeClients() {
	s.auth.Close()
	s.signIn.Close()
	s.oauth.Close()
}

// upstreamsNotIn returns the upstreams that the snapshot does not share with next, which may be nil.
func (s *snapshot) upstreamsNotIn(next *snapshot) []*upstream {
	var own []*upstream
	for slug, old := range s.servers {
		if next == nil || next.servers[slug] == nil || next.servers[slug].upstream != old.upstream {
			own = append(own, old.upstream)
		}
	}
	return own
}
