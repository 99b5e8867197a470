package gateway

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/mcpgw/mcpgw/identity"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/operate/demo"
	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/serverauth"
)

// server is a server's settings in one snapshot, and the means to reach it.
type server struct {
	*config.Server
	*upstream
}

// upstream holds connections, tokens and processes. It outlives a reload that changes only who may use the server.
type upstream struct {
	fingerprint string
	binding     string // what session ids are tied to: a session at one URL means nothing at another
	client      *serverauth.Client
	bridged     *bridge.Server
	counters    *telemetry.Server
}

func upstreamFingerprint(cfg *config.Config, s *config.Server) string {
	reach := *s
	reach.Workspaces, reach.Accept, reach.JWTValidation, reach.ExternalAuth = nil, nil, nil, nil
	reach.Access, reach.Prompts, reach.Resources = nil, nil, nil
	reach.Tools, reach.ToolCosts, reach.PinTools, reach.Timeout, reach.Bridge = nil, nil, "", 0, false
	reach.LogPayloads, reach.Listing = false, config.Listing{}
	if s.ForwardHeaders.Mode != config.ModeAllExcept {
		reach.ForwardHeaders.Protected = nil // it follows the other servers, and a list has been pruned by it already
	}
	return config.Fingerprint([]string{
		config.Fingerprint(reach), cfg.PublicURL, cfg.Identity.Issuer, strings.Join(cfg.TrustedHosts, " "), fmt.Sprint(cfg.Limits.MessageBytes),
	})
}

func (g *Gateway) newUpstream(cfg *config.Config, s *config.Server) (u *upstream, err error) {
	u = &upstream{
		fingerprint: upstreamFingerprint(cfg, s), binding: s.Slug + " " + secret.Hash(s.URL)[:16],
		counters: g.recorder.Metrics.Server(s.Slug),
	}
	env := serverauth.Env{Config: cfg, DB: g.db, Signer: g.signer, Tokens: g.tokens, Fetched: u.counters.TokenFetched}
	if g.recorder.Tracer != nil {
		env.Trace = g.recorder.Tracer.Inject
	}
	if s.URL == config.DemoURL {
		env.URL = &url.URL{Scheme: "http", Host: "demo.invalid", Path: "/mcp"}
		env.Transport, err = g.demoTransport(cfg, s)
	} else if env.URL, err = url.Parse(s.URL); err == nil && s.URL != "" {
		env.Transport = &relay.Breaker{Transport: relay.NewTransport(env.URL, s), Server: s.Slug}
	}
	if err != nil {
		return nil, err
	}
	u.client = serverauth.NewClient(s, env)
	u.bridged = g.bridge.NewServer(bridge.Options{
		Settings: s, Binding: u.binding, MessageBytes: int64(cfg.Limits.MessageBytes), Log: g.log,
		Exchange: u.client.Exchange, Identity: u.client.IdentityOf, Own: u.client.SettingsOf, Audience: u.client.Audience,
	})
	return u, nil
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
