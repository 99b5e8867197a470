// Package tokenapi serves /auth/token and /auth/refresh, at which an API key buys short-lived tokens, and /auth/revoke.
package tokenapi

import (
	"context"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/access/switches"
	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/inbound/authn"
	"github.com/mcpgw/mcpgw/internal/inbound/grants"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
)

// API is the endpoints under one config.
type API struct {
	Config   *config.Config
	Auth     *authn.Authenticator
	Audit    *audit.Trail
	Switches *switches.Board
}

// Register adds the routes.
func (a *API) Register(mux *httpapi.Mux) {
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
	// An unknown field is an error, since ignoring it could give a token more than was meant.
	for name := range form {
		if !slices.Contains([]string{"scope", "scopes", "role", "server", "servers", "grant_type"}, name) {
			return refusal.Newf(refusal.BadRequest, "Unknown field %.40q; a token is narrowed by scopes, role, server or servers", name)
		}
	}
	ask, narrowed, err := a.narrow(c, form)
	if err != nil {
		return err
	}
	ask.Scopes, ask.Role = narrowed.Scopes, narrowed.Role // so that the tokens do not grow with the key
	g := &grants.Grant{Identity: grants.Identity{Person: c.Person, KeyHash: c.Key.KeySHA256}, Kind: grants.FromKey, Ask: ask}
	tokens, err := a.Auth.Grants.Start(r.Context(), g)
	if err != nil {
		return err
	}
	httpapi.WriteJSON(w, http.StatusOK, tokens)
	return nil
}

// narrow returns what a form asks of a token, and the rights that c can give it.
func (a *API) narrow(c *caller.Caller, form url.Values) (ask rights.Ask, narrowed rights.Rights, err error) {
	ask = rights.Ask{Role: form.Get("role"), Resource: form.Get("server")}
	list := func(values []string) []string {
		return append([]string{}, strings.Fields(strings.Join(values, " "))...)
	}
	if form.Has("scope") || form.Has("scopes") {
		ask.Scopes = list(slices.Concat(form["scope"], form["scopes"]))
	}
	if form.Has("role") && !slices.Contains(config.Roles(), ask.Role) {
		return ask, narrowed, refusal.Newf(refusal.MissingRole, "The key cannot give a token the role %.40q", ask.Role)
	}
	if form.Has("servers") {
		ask.Servers = list(form["servers"])
	}
	for _, slug := range slices.Concat(ask.Servers, form["server"]) {
		if s := a.Config.Servers[slug]; s == nil || c.Granted(s) != nil {
			return ask, narrowed, refusal.Newf(refusal.ServerNotGranted, "The key cannot use the server %.64q", slug)
		}
	}
	narrowed, err = c.Narrow(c.With(ask))
	return ask, narrowed, err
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
		tokens, err = a.renew(ctx, g, token, form)
	} else if err == nil {
		err = refusal.Newf(refusal.Revoked, "Token is not active")
	}
	if err != nil {
		return a.Auth.Throttle.Failed(ctx, httpapi.VisitOf(ctx).Address, err)
	}
	httpapi.WriteJSON(w, http.StatusOK, tokens)
	return nil
}

// renew passes over what OAuth libraries add of their own accord: unknown fields, and scopes that the grant lacks.
func (a *API) renew(ctx context.Context, g *grants.Grant, token string, form url.Values) (*grants.Tokens, error) {
	c, err := a.Auth.Grants.Resolve(ctx, g)
	if err != nil {
		return nil, err
	}
	httpapi.VisitOf(ctx).Caller = c // so that the audit trail says whose token was reused
	asked := strings.Fields(strings.Join(slices.Concat(form["scope"], form["scopes"]), " "))
	form.Del("scopes")
	if form["scope"] = c.Held(rights.Ask{Scopes: asked}).Scopes; len(form["scope"]) == 0 {
		form.Del("scope")
	}
	if resource := strings.TrimSuffix(form.Get("resource"), "/"); resource != "" && resource != a.Config.PublicURL {
		_, slug, _ := config.ParseServerPath(strings.TrimPrefix(resource, a.Config.PublicURL))
		if a.Config.Servers[slug] == nil {
			return nil, refusal.Newf(refusal.BadRequest, "resource must be the URL of the gateway, or of one of its servers")
		}
		form.Set("server", slug)
	}
	ask, _, err := a.narrow(c, form)
	if err != nil {
		return nil, err
	}
	return a.Auth.Grants.Refresh(ctx, g, token, ask)
}
