package gateway

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/mcpgw/mcpgw/identity"
	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/operate/demo"
	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/serverauth"
	"github.com/mcpgw/mcpgw/serverauth/headers"
)

// server is a server's settings in one snapshot, and the means to reach it.
type server struct {
	*config.Server
	*upstream
}

// upstream holds connections, tokens and processes. It outlives a reload that changes only who may use the server.
type upstream struct {
	name        string
	fingerprint string
	binding     string // what session ids are tied to: a session at one URL means nothing at another
	url         *url.URL
	transport   relay.Transport // nil for a process
	source      serverauth.Source
	forwarder   *headers.Forwarder
	passthrough http.Header
	identity    *headers.Identity // nil if none is forwarded
	backend     bridge.Backend
	pool        *bridge.Pool      // the sessions that backend holds
	eras        *bridge.HTTP      // backend, if the server speaks streamable HTTP; then bytes can be relayed
	member      *bridge.Stateless // the server as /mcp calls it
	counters    *telemetry.Server
	traced      bool
	catalogs    *lru.Cache[string, *catalog]
}

func upstreamFingerprint(cfg *config.Config, s *config.Server) string {
	reach := *s
	reach.Workspaces, reach.Accept, reach.JWTValidation, reach.ExternalAuth = nil, nil, nil, nil
	reach.Tools, reach.ToolCosts, reach.PinTools, reach.Timeout, reach.Bridge = nil, nil, "", 0, false
	if s.ForwardHeaders.Mode != config.ModeAllExcept {
		reach.ForwardHeaders.Protected = nil // it follows the other servers, and a list has been pruned by it already
	}
	return config.Fingerprint([]string{
		config.Fingerprint(reach), cfg.PublicURL, cfg.Identity.Issuer, strings.Join(cfg.TrustedHosts, " "), fmt.Sprint(cfg.Limits.MessageBytes),
	})
}

func (g *Gateway) newUpstream(cfg *config.Config, s *config.Server) (u *upstream, err error) {
	u = &upstream{
		name: s.Slug, fingerprint: upstreamFingerprint(cfg, s), binding: s.Slug + " " + secret.Hash(s.URL)[:16],
		counters: g.metrics.Server(s.Slug), traced: g.tracer != nil,
		forwarder: headers.NewForwarder(s), passthrough: http.Header{}, identity: headers.NewIdentity(s, cfg.Identity.Issuer, g.signer),
	}
	u.catalogs, _ = lru.New[string, *catalog](maxCatalogs) // fails only for a size below 1
	for name, value := range s.PassthroughHeaders {
		u.passthrough[name] = []string{value}
	}
	wire := bridge.Wire{Name: s.Slug, Exchange: u.exchange, MessageBytes: int64(cfg.Limits.MessageBytes)}
	if err := g.connectUpstream(cfg, s, u, &wire); err != nil {
		return nil, err
	}
	u.member = bridge.NewStateless(wire)
	u.source = serverauth.New(s, serverauth.Env{
		DB: g.db, PublicURL: cfg.PublicURL, TrustedHosts: cfg.TrustedHosts, Transport: u.transport, Fetched: u.counters.TokenFetched,
	})
	return u, nil
}

// connectUpstream sets up the transport, and the backend for the requests that cannot be relayed.
func (g *Gateway) connectUpstream(cfg *config.Config, s *config.Server, u *upstream, wire *bridge.Wire) (err error) {
	options := bridge.PoolOptions{Name: s.Slug, IdleTimeout: s.IdleTimeout.Std(), Max: bridge.MaxSessions}
	switch {
	case s.Transport == config.TransportStdio:
		options.Max, options.Process, options.Shared = s.MaxProcesses, true, s.Shared
		u.pool = bridge.NewPool(options, g.processDialer(cfg, s, u))
		u.url, u.backend = &url.URL{}, u.pool
		return nil
	case s.URL == config.DemoURL:
		u.url = &url.URL{Scheme: "http", Host: "demo.invalid", Path: "/mcp"}
		u.transport, err = g.demoTransport(cfg, s)
	default:
		if u.url, err = url.Parse(s.URL); err == nil {
			u.transport = &relay.Breaker{Transport: relay.NewTransport(u.url, s.TLS), Server: s.Slug}
		}
	}
	if s.Transport == config.TransportSSE {
		u.pool = bridge.NewPool(options, wire.DialSSE)
		u.backend = u.pool
	} else {
		u.eras = bridge.NewHTTP(options, *wire)
		u.backend, u.pool = u.eras, u.eras.Pool
	}
	return err
}

// demoTransport gives the demo a verifier that reads the published keys, as any other server's would.
func (g *Gateway) demoTransport(cfg *config.Config, s *config.Server) (relay.Transport, error) {
	settings := identity.Config{
		JWKSURL: cfg.PublicURL + jwksPath, Issuer: cfg.Identity.Issuer, Server: s.Slug, Header: "X-User-JWT",
		HTTPClient: &http.Client{Transport: relay.InProcess{Handler: httpapi.Handler(g.serveJWKS)}},
	}
	if f := s.Identity; f != nil && f.Method == config.IdentityJWT {
		settings.Header, settings.Audience = f.HeaderName, f.Audience
	}
	verifier, err := identity.NewVerifier(settings)
	return relay.InProcess{Handler: demo.New(verifier, settings.Header)}, err
}

// close ends the upstream's sessions, and drops its idle connections.
func (u *upstream) close() {
	u.pool.Close()
	if u.transport != nil {
		u.transport.CloseIdleConnections()
	}
	u.source.Close()
}

func (u *upstream) identityHeader(who *caller.Caller) (string, error) {
	if u.identity == nil {
		return "", nil
	}
	return u.identity.Value(who)
}
