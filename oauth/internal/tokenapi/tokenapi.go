// Package tokenapi serves /auth/token and /auth/refresh, at which an API key buys short-lived tokens, and /auth/revoke.
package tokenapi

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/inbound/authn"
	"github.com/mcpgw/mcpgw/internal/inbound/grants"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// API is the endpoints under one config.
type API struct {
	Config *config.Config
	Auth   *authn.Authenticator
	Audit  *audit.Trail
}

// Register adds the routes.
func (a *API) Register(mux *http.ServeMux) {
	mux.Handle("POST /auth/token", httpapi.Handler(a.token))
	mux.Handle("POST /auth/refresh", httpapi.Handler(a.refresh))
	mux.Handle("POST /auth/revoke", httpapi.Handler(a.revoke))
}

func (a *API) token(w http.ResponseWriter, r *http.Request) error {
	visit := httpapi.VisitOf(r.Context())
	c, err := a.Auth.Authenticate(r.Context(), authn.Attempt{Header: r.Header, Address: visit.Address})
	if err != nil {
		return err
	}
	if visit.Caller = c; c.Key == nil || c.GrantID != "" {
		return refusal.Newf(refusal.MissingRole, "Only an API key buys tokens here")
	}
	form, err := httpapi.ReadForm(r)
	if err != nil {
		return err
	}
	g, err := a.narrow(c, form)
	if err != nil {
		return err
	}
	tokens, err := a.Auth.Grants.Start(r.Context(), g)
	if err != nil {
		return err
	}
	httpapi.WriteJSON(w, http.StatusOK, tokens)
	return nil
}

// narrow returns a grant with the key's rights, or with as few of them as the form asks for.
// An unknown field is an error, since ignoring it could give a token more than was meant.
func (a *API) narrow(c *caller.Caller, form url.Values) (*grants.Grant, error) {
	g := &grants.Grant{
		Identity: grants.Identity{Person: c.Person, KeyHash: c.Key.KeySHA256}, Kind: grants.FromKey,
		Scopes: c.Scopes, Role: c.Role, Resource: form.Get("server"),
	}
	for name := range form {
		if !slices.Contains([]string{"scope", "scopes", "role", "server", "servers", "grant_type"}, name) {
			return nil, refusal.Newf(refusal.BadRequest, "Unknown field %.40q; a token is narrowed by scopes, role, server or servers", name)
		}
	}
	if form.Has("scope") || form.Has("scopes") {
		g.Scopes = caller.NormalizeScopes(strings.Fields(strings.Join(slices.Concat(form["scope"], form["scopes"]), " ")))
	}
	if i := slices.IndexFunc(g.Scopes, func(s string) bool { return !caller.Grants(c.Scopes, s) }); i >= 0 {
		return nil, refusal.Newf(refusal.MissingScope, "The key does not have the scope %.64q", g.Scopes[i])
	}
	if form.Has("role") {
		g.Role = form.Get("role")
	}
	if !slices.Contains(config.Roles(), g.Role) || !caller.Covers(c.Role, g.Role) {
		return nil, refusal.Newf(refusal.MissingRole, "The key cannot give a token the role %.40q", g.Role)
	}
	if form.Has("servers") {
		g.Servers = append([]string{}, strings.Fields(strings.Join(form["servers"], " "))...)
	}
	for _, slug := range slices.Concat(g.Servers, form["server"]) {
		if s := a.Config.Servers[slug]; s == nil || !s.Serves(c.Workspace) || !c.MayUse(slug) {
			return nil, refusal.Newf(refusal.ServerNotGranted, "The key cannot use the server %.64q", slug)
		}
	}
	return g, nil
}

func (a *API) refresh(w http.ResponseWriter, r *http.Request) error {
	ctx := r.Context()
	form, err := httpapi.ReadForm(r)
	if err != nil {
		return err
	}
	token := form.Get("refresh_token")
	if token == "" {
		if token, _ = authn.Credential(r.Header); !grants.IsRefreshToken(token) {
			return refusal.Newf(refusal.BadRequest, `Send {"refresh_token": …}`)
		}
	}
	g, err := a.Auth.Grants.Find(ctx, token, grants.FromKey)
	var tokens *grants.Tokens
	if g != nil {
		tokens, err = a.Auth.Grants.Refresh(ctx, g, token)
	} else if err == nil {
		err = refusal.Newf(refusal.Revoked, "Token is not active")
	}
	if err != nil {
		return a.Auth.Throttle.Failed(ctx, httpapi.VisitOf(ctx).Address, err)
	}
	httpapi.WriteJSON(w, http.StatusOK, tokens)
	return nil
}
