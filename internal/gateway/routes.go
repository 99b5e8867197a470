package gateway

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/inbound/precheck"
	"github.com/mcpgw/mcpgw/internal/operate/admin"
	"github.com/mcpgw/mcpgw/internal/operate/console"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

const jwksPath = "/.well-known/jwks.json"

// ServeHTTP implements http.Handler.
func (g *Gateway) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	snap := g.snapshot.Load()
	x := newExchange(w, r, snap.edge.Address(r))
	defer g.finish(x)
	if r.ContentLength != 0 {
		// The server clears this deadline itself once the body has been read.
		_ = http.NewResponseController(w).SetReadDeadline(x.began.Add(snap.cfg.Limits.BodyTimeout.Std()))
	}
	switch err := checkEdge(snap, x, r); {
	case err != nil:
		refusal.Write(x, err, nil)
	case r.Method == http.MethodOptions:
		precheck.Preflight(x, r)
	default:
		g.route(snap, x, r)
	}
}

func checkEdge(snap *snapshot, w http.ResponseWriter, r *http.Request) error {
	if err := snap.edge.CheckSize(r); err != nil {
		return err
	}
	switch path := r.URL.Path; {
	case path == "/health" || path == "/ready" || path == jwksPath:
		// These hold nothing private, and probes and upstreams ask for them under any name.
		precheck.AllowOrigin(w, "*")
		return nil
	case r.Method == http.MethodGet && strings.HasSuffix(path, "callback") && strings.HasPrefix(path, "/oauth/"):
		// A browser may name the provider that sent it back. The state and a cookie guard these pages.
		return snap.edge.CheckHost(r)
	case snap.oauth.IsOpenToPages(path):
		precheck.AllowOrigin(w, "*")
		return snap.edge.CheckHost(r)
	}
	return cmp.Or(snap.edge.CheckOrigin(w, r), snap.edge.CheckHost(r))
}

func (g *Gateway) route(snap *snapshot, x *exchange, r *http.Request) {
	if workspace, slug, ok := config.ParseServerPath(r.URL.Path); ok {
		x.call = &call{snap: snap, request: r, visit: &x.visit, began: x.began, workspace: workspace, slug: slug, resource: slug}
		g.serveCall(x, x.call)
		return
	}
	snap.serveOwnRoute(x, r)
}

// serveOwnRoute serves every route but the MCP ones.
func (s *snapshot) serveOwnRoute(x *exchange, r *http.Request) {
	if _, pattern := s.mux.Handler(r); pattern == "" {
		refusal.Write(x, noRoute(s.mux, x, r), nil)
		return
	}
	s.mux.ServeHTTP(x, httpapi.WithVisit(r, &x.visit))
}

// noRoute tells a path that does not exist from one that takes other methods.
func noRoute(mux *http.ServeMux, w http.ResponseWriter, r *http.Request) error {
	var allowed []string
	for _, method := range []string{http.MethodGet, http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete} {
		if _, pattern := mux.Handler(&http.Request{Method: method, URL: r.URL, Host: r.Host}); pattern != "" {
			allowed = append(allowed, method)
		}
	}
	if len(allowed) == 0 {
		return refusal.Newf(refusal.NotFound, "No such route; a server is at /{server}/mcp")
	}
	return badMethod(w, strings.Join(allowed, ", "))
}

func badMethod(w http.ResponseWriter, allowed string) error {
	w.Header().Set("Allow", allowed)
	return refusal.Newf(refusal.BadMethod, "This route takes %s", allowed)
}

func (g *Gateway) routes(snap *snapshot) *http.ServeMux {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /health", func(w http.ResponseWriter, _ *http.Request) { httpapi.WriteJSON(w, http.StatusOK, status{"ok"}) })
	mux.Handle("GET /ready", httpapi.Handler(g.serveReady))
	mux.Handle("GET "+jwksPath, httpapi.Handler(g.serveJWKS))
	service := &admin.Service{
		Config: snap.cfg, Auth: snap.auth, Tokens: snap.oauth.Tokens, Connect: snap.connect, Board: g.switches, Signer: g.signer, Trail: g.audit,
		Pins: g.pins, Metrics: g.metrics, SignIn: snap.signIn, Diagnoser: g,
	}
	exposition := g.metrics.Handler()
	mux.Handle("GET /metrics", service.Guard(admin.NeedOverview, func(w http.ResponseWriter, r *http.Request, _ *admin.Reach) error {
		exposition.ServeHTTP(w, r)
		return nil
	}))
	service.Register(mux)
	(&console.Console{Admin: service, SignIn: snap.signIn}).Register(mux)
	snap.signIn.Register(mux)
	snap.oauth.Register(mux)
	snap.connect.Register(mux)
	return mux
}

type status struct {
	Status string `json:"status"`
}

func (g *Gateway) serveReady(w http.ResponseWriter, r *http.Request) error {
	if g.draining.Load() {
		return errStopping()
	}
	ctx, cancel := context.WithTimeout(r.Context(), 2*time.Second)
	defer cancel()
	if err := g.db.Ping(ctx); err != nil {
		return refusal.Store(err)
	}
	httpapi.WriteJSON(w, http.StatusOK, status{"ready"})
	return nil
}

func (g *Gateway) serveJWKS(w http.ResponseWriter, _ *http.Request) error {
	document, err := g.signer.JWKS()
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", fmt.Sprintf("public, max-age=%.0f", g.signer.PublishedFor().Seconds()))
	_, _ = w.Write(document)
	return nil
}
