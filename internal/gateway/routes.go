package gateway

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/inbound/lobby"
	"github.com/mcpgw/mcpgw/internal/inbound/precheck"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/operate/admin"
	"github.com/mcpgw/mcpgw/internal/operate/console"
	"github.com/mcpgw/mcpgw/internal/operate/control"
	"github.com/mcpgw/mcpgw/internal/operate/mcpregistry"
	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
	"github.com/mcpgw/mcpgw/internal/pages"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/store"
)

const jwksPath = "/.well-known/jwks.json"

// ServeHTTP implements http.Handler.
func (g *Gateway) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	snap := g.snapshot.Load()
	workspace, slug, isMCP := config.ParseServerPath(r.URL.Path)
	if isMCP && rpc.Waits(r) {
		w, r = lobby.Lasting(w, r)
	}
	x := telemetry.NewExchange(w, r, snap.precheck.Address(r))
	if r.ContentLength != 0 {
		// The server clears this deadline itself once the body has been read.
		_ = http.NewResponseController(w).SetReadDeadline(x.Began.Add(snap.cfg.Limits.BodyTimeout.Std()))
	}
	err := checkArrival(snap, x, r)
	if err == nil && g.db.Outdated() && r.URL.Path != "/health" && r.URL.Path != "/ready" {
		err = store.ErrOutdated()
	}
	if err == nil && isMCP && r.Method != http.MethodOptions {
		g.serveMCP(x, snap, target{request: r, workspace: workspace, route: slug, slug: slug})
		return
	}
	defer g.finish(x, snap)
	switch {
	case err != nil:
		refusal.Write(x, err, nil)
	case r.Method == http.MethodOptions:
		precheck.Preflight(x, r)
	default:
		snap.serveOwnRoute(x, r)
	}
}

// Control returns the admin API with every right and no credential. It is for the commands, in process or on the control socket.
func (g *Gateway) Control() http.Handler {
	routes := &control.Routes{DB: g.db, Trail: g.audit, Restored: g.restored, Store: g.Config().StoreName()}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		snap, x := g.snapshot.Load(), telemetry.NewExchange(w, r, "local")
		defer g.finish(x, snap)
		if x.Visit.Caller = caller.NewOperator(snap.cfg); !routes.Serve(x, r) {
			snap.serveOwnRoute(x, r)
		}
	})
}

// finish logs, counts, traces and audits a request.
func (g *Gateway) finish(x *telemetry.Exchange, snap *snapshot) {
	if call, isMCP := g.recorder.Finish(x); isMCP {
		g.callLog.Record(&call, &x.Visit, x.Payload())
	}
	if x.Refusal == nil {
		return
	}
	if e, ok := snap.auth.RefusalEvent(httpapi.WithVisit(x.Request.Context(), &x.Visit), x.Request.Header, x.Server, x.Refusal); ok {
		g.audit.Record(e)
	}
}

func checkArrival(snap *snapshot, w http.ResponseWriter, r *http.Request) error {
	if err := snap.precheck.CheckSize(r); err != nil {
		return err
	}
	switch path := r.URL.Path; {
	case path == "/health" || path == "/ready" || path == jwksPath:
		// These hold nothing private, and probes and upstreams ask for them under any name.
		precheck.AllowOrigin(w, "*")
		return nil
	case r.Method == http.MethodGet && strings.HasSuffix(path, "callback") && strings.HasPrefix(path, "/oauth/"):
		// A browser may name the provider that sent it back. The state and a cookie guard these pages.
		return snap.precheck.CheckHost(r)
	case snap.oauth.IsOpenToPages(path):
		precheck.AllowOrigin(w, "*")
		return snap.precheck.CheckHost(r)
	}
	return cmp.Or(snap.precheck.CheckOrigin(w, r), snap.precheck.CheckHost(r))
}

// serveOwnRoute serves every route but the MCP ones.
func (s *snapshot) serveOwnRoute(x *telemetry.Exchange, r *http.Request) {
	if !s.mux.Has(r) {
		refusal.Write(x, noRoute(s.mux, x, r), nil)
		return
	}
	s.mux.ServeHTTP(x, r.WithContext(httpapi.WithVisit(r.Context(), &x.Visit)))
}

// noRoute tells a path that does not exist from one that takes other methods.
func noRoute(mux *httpapi.Mux, w http.ResponseWriter, r *http.Request) error {
	var allowed []string
	for _, method := range []string{http.MethodGet, http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete} {
		if mux.Has(&http.Request{Method: method, URL: r.URL, Host: r.Host}) {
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

func (g *Gateway) routes(snap *snapshot) *httpapi.Mux {
	mux := &httpapi.Mux{}
	mux.HandleFunc("GET /health", func(w http.ResponseWriter, _ *http.Request) { httpapi.WriteJSON(w, http.StatusOK, status{"ok"}) })
	mux.Handle("GET /ready", httpapi.Handler(g.serveReady))
	mux.Handle("GET "+jwksPath, httpapi.Handler(g.serveJWKS))
	exposition := g.recorder.Metrics.Handler()
	mux.Handle("GET /metrics", snap.admin.Guard(admin.NeedOverview, func(w http.ResponseWriter, r *http.Request, _ *admin.Reach) error {
		exposition.ServeHTTP(w, r)
		return nil
	}))
	snap.admin.Register(mux)
	(&console.Console{Admin: snap.admin, SignIn: snap.signIn, Client: consoleClient{g, snap}}).Register(mux)
	(&mcpregistry.Registry{Config: snap.cfg, Usable: func(r *http.Request) ([]*config.Server, error) { return g.usable(snap, r) }}).Register(mux)
	mux.Handle("GET "+config.IconPath+"{digest}", pages.Icons(snap.cfg))
	snap.signIn.Register(mux)
	snap.oauth.Register(mux)
	snap.connect.Register(mux)
	return mux
}

// Routes lists the patterns of every route but the MCP ones.
func (g *Gateway) Routes() []string { return g.snapshot.Load().mux.Patterns }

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
	document, err := g.signer.JWKS(g.snapshot.Load().signsES256)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", fmt.Sprintf("public, max-age=%.0f", g.signer.PublishedFor().Seconds()))
	_, _ = w.Write(document)
	return nil
}
