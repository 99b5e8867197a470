package authserver

import (
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/inbound/grants"
	"github.com/mcpgw/mcpgw/internal/inbound/idp"
	"github.com/mcpgw/mcpgw/internal/jose"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

// This file is MCP's enterprise-managed authorization: the company's provider has decided, in an ID-JAG, that this client may
// act for this person at this resource, so nobody is asked to consent.

const (
	idJAGProfile = "urn:ietf:params:oauth:grant-profile:id-jag"
	clockSkew    = 30 * time.Second
)

func (s *Server) takesIDJAG() bool { return s.cfg.IDJAGIssuers() != nil }

// asserted gives an access token and no refresh token, so that the provider is asked again within access_token_ttl.
func (s *Server) asserted(r *http.Request, form url.Values) (*grants.Tokens, error) {
	ctx := r.Context()
	c, err := s.authenticate(r, form, "")
	if err != nil {
		return nil, err
	}
	if c.Origin == configured && !c.may(config.GrantJWTBearer) {
		return nil, fail("unauthorized_client", "The client's grant_types lack %s", config.GrantJWTBearer)
	}
	t, err := jose.Parse(form.Get("assertion"))
	if err != nil {
		return nil, fail("invalid_grant", "assertion must be an ID-JAG")
	}
	at, err := s.checkIDJAG(t, c, form)
	if err != nil {
		return nil, err
	}
	id, err := s.signIn.Asserted(ctx, at.resource, t)
	if err != nil {
		return nil, refusedAssertion(s.auth.Throttle.Failed(ctx, httpapi.VisitOf(ctx).Address, err))
	}
	g := &grants.Grant{
		Identity: *id, Kind: grants.FromAssertion, ClientID: c.ID, ClientName: c.Name, InConfig: c.Origin == configured, Ask: rights.Ask{Resource: at.resource},
	}
	if g.Scopes, err = assertedScopes(t.Claims, form.Get("scope")); err != nil {
		return nil, err
	}
	// An ID-JAG that has not been used yet can be revoked like any other token of its provider.
	if err := s.auth.Revoked.Check(ctx, idp.Tags(form.Get("assertion"), t, t.Claims)...); err != nil {
		return nil, refusedAssertion(err)
	}
	who, err := s.auth.Grants.Resolve(ctx, g)
	if err == nil {
		httpapi.VisitOf(ctx).Caller, err = who, who.MayUse(s.place(at))
	}
	if err != nil {
		return nil, refusedAssertion(err)
	}
	expires, _ := t.Claims.Time("exp")
	name := "id-jag/" + secret.Hash(secret.Hash(id.Person.Issuer)+t.Claims.String("jti"))
	if first, err := store.NewTable[spent](s.db, store.Codes).Create(ctx, name, &spent{expires.Add(2 * clockSkew)}); err != nil {
		return nil, err
	} else if !first {
		return nil, fail("invalid_grant", "The assertion was used before")
	}
	tokens, err := s.auth.Grants.Start(ctx, g)
	if err = errors.Join(err, s.keep(ctx, c)); err != nil {
		return nil, err
	}
	s.audit.Record(httpapi.Event(ctx, "signed_in", c.ID, "ID-JAG of "+id.Person.Issuer+", grant "+g.ID))
	return tokens, nil
}

func refusedAssertion(err error) error {
	if r := refusal.From(err); r.Reason.Kind().Status == http.StatusUnauthorized || r.Reason.Kind().Status == http.StatusForbidden {
		return &oauthError{"invalid_grant", refusal.New(refusal.BadRequest, r.Description, err)}
	}
	return err
}

// checkIDJAG checks all but the issuer and the signature, and returns what the assertion is for.
func (s *Server) checkIDJAG(t *jose.Token, c *client, form url.Values) (target, error) {
	set, now := t.Claims, time.Now()
	expires, _ := set.Time("exp")
	notBefore, _ := set.Time("nbf")
	issued, dated := set.Time("iat")
	audience, problem := set.Strings("aud"), ""
	switch {
	case strings.TrimPrefix(strings.ToLower(t.Header.String("typ")), "application/") != "oauth-id-jag+jwt":
		problem = "typ must be oauth-id-jag+jwt"
	case len(audience) != 1 || strings.TrimSuffix(audience[0], "/") != s.cfg.PublicURL:
		problem = "aud must be " + s.cfg.PublicURL + " alone"
	case set.String("client_id") != c.ID:
		problem = "client_id must be the client that presents it"
	case set.String("sub") == "" || set.String("jti") == "" || len(set.Strings("resource")) == 0:
		problem = "sub, jti and resource are required"
	case !dated || now.Sub(expires) > 0 || expires.Sub(now) > maxAssertionLife || notBefore.Sub(now) > clockSkew || issued.Sub(now) > clockSkew:
		problem = "iat and exp must make it valid now, and for at most an hour"
	case set.Has("cnf"):
		problem = "cnf binds it to a key, and only bearer assertions are accepted"
	}
	if problem != "" {
		return target{}, fail("invalid_grant", "The assertion's %s", problem)
	}
	at, err := s.parseResource(set.Strings("resource"))
	if err != nil {
		return at, fail("invalid_grant", "The assertion's resource is not one server of this gateway that takes OAuth, or /mcp")
	}
	asked, err := s.parseResource(form["resource"])
	switch {
	case err != nil || asked.resource == rights.AnyRoute:
		return at, err
	case at.resource != rights.AnyRoute && asked.resource != at.resource:
		return at, fail("invalid_target", "The assertion is for another resource")
	case at.resource == rights.AnyRoute:
		return asked, nil
	}
	return at, nil
}

// assertedScopes returns the scopes that were asked for, as far as the provider has granted them.
func assertedScopes(assertion claims.Set, asked string) ([]string, error) {
	known := knownScopes(strings.Join(assertion.Strings("scope"), " "))
	switch {
	case assertion["scope"] == nil:
	case known == nil:
		return nil, fail("invalid_scope", "The assertion grants none of the scopes %s, mcp:write and %s", Scope, rights.ScopeRead)
	case !slices.Contains(rights.NormalizeScopes(known), config.ScopeInvoke):
		return known, nil
	}
	return scopesOr(asked, Scope), nil
}
