package authserver

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/url"
	"time"

	"golang.org/x/oauth2"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/inbound/grants"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

const (
	codeLifetime = 2 * time.Minute
	// spentCodeMemory is how long a code that was used is recognised if it comes again.
	spentCodeMemory = 24 * time.Hour
)

var grantsPerPerson = store.Quota{What: "sign-ins for this user", Limit: 120, Window: time.Minute}

// code is an authorization code. Grant is nil once it has been presented.
type code struct {
	Grant       *grants.Grant `json:"grant,omitzero"`
	GrantID     string        `json:"grant_id"`
	ClientID    string        `json:"client_id"`
	RedirectURI string        `json:"redirect_uri"`
	Challenge   string        `json:"challenge"`
	Expires     time.Time     `json:"expires"`
}

func (c *code) Expiry() time.Time { return c.Expires }

func (s *Server) token(w http.ResponseWriter, r *http.Request) error {
	form, err := readRequest(r)
	if err != nil {
		return err
	}
	var tokens *grants.Tokens
	switch kind := form.Get("grant_type"); {
	case kind == grantCode:
		tokens, err = s.redeem(r, form)
	case kind == grantRefresh:
		tokens, err = s.refresh(r, form)
	case kind == grantClient:
		tokens, err = s.machine(r, form)
	case kind == config.GrantJWTBearer && s.takesIDJAG():
		tokens, err = s.asserted(r, form)
	default:
		err = fail("unsupported_grant_type", "grant_type must be %s, %s or %s; an ID-JAG needs accept_id_jag", grantCode, grantRefresh, grantClient)
	}
	if err != nil {
		return err
	}
	httpapi.WriteJSON(w, http.StatusOK, tokens)
	return nil
}

func (s *Server) redeem(r *http.Request, form url.Values) (*grants.Tokens, error) {
	ctx := r.Context()
	c, err := s.authenticate(r, form, "")
	if err != nil {
		return nil, err
	}
	if form.Get("code") == "" {
		return nil, fail("invalid_request", "code is required")
	}
	issued, err := s.spendCode(ctx, form.Get("code"))
	if err != nil {
		return nil, err
	}
	switch verifier := form.Get("code_verifier"); {
	case issued.ClientID != c.ID:
		return nil, fail("invalid_grant", "The code was issued to another client")
	case form.Get("redirect_uri") != "" && form.Get("redirect_uri") != issued.RedirectURI:
		return nil, fail("invalid_grant", "redirect_uri is not the one in the authorization request")
	case len(verifier) < 43 || !secret.Equal(oauth2.S256ChallengeFromVerifier(verifier), issued.Challenge):
		return nil, fail("invalid_grant", "code_verifier does not match the code's challenge")
	case issued.Grant == nil:
		return nil, s.replayed(ctx, issued, form.Get("code"))
	}
	g := issued.Grant
	if g.Resource, err = s.narrow(ctx, g, form); err != nil {
		return nil, err
	}
	tokens, err := s.auth.Grants.Start(ctx, g)
	if err != nil {
		return nil, deadGrant(err)
	}
	if !c.may(grantRefresh) {
		tokens.RefreshToken = ""
	}
	return tokens, nil
}

// spendCode returns a code with its grant once, whatever comes of the request, and afterwards without.
func (s *Server) spendCode(ctx context.Context, value string) (*code, error) {
	var issued *code
	_, err := s.codes.Update(ctx, secret.Hash(value), func(stored *code) (*code, error) {
		if issued = stored; stored == nil || stored.Grant == nil {
			return nil, store.ErrUnchanged
		}
		spent := *stored
		spent.Grant, spent.Expires = nil, time.Now().Add(spentCodeMemory)
		return &spent, nil
	})
	if issued == nil && err == nil {
		err = fail("invalid_grant", "The code is unknown or has expired")
	}
	return issued, err
}

// replayed revokes the tokens of a code that has come again with all that redeeming it takes. The code alone proves nothing,
// since it passes through browsers and logs.
func (s *Server) replayed(ctx context.Context, issued *code, value string) error {
	if err := s.auth.Grants.Revoke(ctx, issued.GrantID); err != nil {
		return err
	}
	s.recordEnd(ctx, issued.GrantID, "grant "+issued.GrantID, "its authorization code was used twice")
	return errors.Join(fail("invalid_grant", "The code was used before, so its tokens are revoked"), s.codes.Delete(ctx, secret.Hash(value)))
}

// narrow returns the resource of a token: the one that was granted or, within a grant for all, the one that is asked for.
func (s *Server) narrow(ctx context.Context, g *grants.Grant, form url.Values) (string, error) {
	asked, err := s.parseResource(form["resource"])
	if err != nil || asked.resource == rights.AnyRoute {
		return g.Resource, err
	}
	c, err := s.auth.Grants.Resolve(ctx, g)
	if err != nil {
		return "", deadGrant(err)
	}
	if _, err := c.Narrow(c.With(rights.Ask{Resource: asked.resource})); err != nil || cmp.Or(asked.workspace, c.Workspace) != c.Workspace {
		return "", fail("invalid_target", "The grant is for another resource")
	}
	return asked.resource, nil
}

func (s *Server) refresh(r *http.Request, form url.Values) (*grants.Tokens, error) {
	ctx, token := r.Context(), form.Get("refresh_token")
	if token == "" {
		return nil, fail("invalid_request", "refresh_token is required")
	}
	// The grant is looked at before the client, since some clients retry for ever at any error but invalid_grant.
	g, err := s.auth.Grants.Find(ctx, token, grants.FromOAuth)
	if g == nil {
		return nil, cmp.Or(err, fail("invalid_grant", "The refresh token is unknown, revoked or expired"))
	}
	if _, err := s.client(ctx, g.ClientID); err != nil {
		return nil, deadGrant(err)
	}
	c, err := s.authenticate(r, form, g.ClientID)
	switch {
	case err != nil:
		return nil, err
	case c.ID != g.ClientID:
		return nil, fail("invalid_grant", "The refresh token was issued to another client")
	case !c.may(grantRefresh):
		return nil, fail("unauthorized_client", "The client may not use refresh tokens")
	}
	ask := rights.Ask{Scopes: knownScopes(form.Get("scope"))}
	if ask.Resource, err = s.narrow(ctx, g, form); err != nil {
		return nil, err
	}
	if err := s.keep(ctx, c); err != nil {
		return nil, err
	}
	tokens, err := s.rotate(ctx, g, token, ask)
	if errors.Is(err, grants.ErrReused) {
		s.recordEnd(ctx, g.ID, "grant "+g.ID, grants.ErrReused.Error())
	}
	if err != nil {
		return nil, deadGrant(err)
	}
	return tokens, nil
}

// rotate first has the identity provider, if there is one, confirm the user. A user that it disowns loses the whole grant.
func (s *Server) rotate(ctx context.Context, g *grants.Grant, token string, ask rights.Ask) (*grants.Tokens, error) {
	if g.SSO != nil && g.Holds(token) {
		renewed, err := s.signIn.Renew(ctx, g)
		if refusal.Is(err, refusal.Revoked) {
			s.recordEnd(ctx, g.ID, "grant "+g.ID, err.Error())
			return nil, cmp.Or(s.auth.Grants.Revoke(ctx, g.ID), err)
		} else if err != nil {
			return nil, err
		}
		g = renewed
	}
	return s.auth.Grants.Refresh(ctx, g, token, ask)
}

func (s *Server) machine(r *http.Request, form url.Values) (*grants.Tokens, error) {
	c, err := s.authenticate(r, form, "")
	if err != nil {
		return nil, err
	}
	if c.Public || !c.may(grantClient) {
		return nil, fail("unauthorized_client", "Only a machine client in the gateway's config has the client_credentials grant")
	}
	ctx, g := r.Context(), &grants.Grant{
		Identity: grants.Identity{Person: caller.Person{Issuer: caller.MachineClients, Subject: c.ID}}, Kind: grants.FromClient,
		ClientID: c.ID, ClientName: c.Name, Ask: rights.Ask{Resource: rights.AnyRoute},
	}
	held, err := s.auth.Grants.Resolve(ctx, g)
	if err != nil {
		return nil, err
	}
	if g.Resource, err = s.narrow(ctx, g, form); err != nil {
		return nil, err
	}
	if g.Scopes = scopesOr(form.Get("scope"), Scope); held.ReadOnly() {
		g.Scopes = scopesOr(form.Get("scope"), rights.ScopeRead)
	}
	if _, err := held.Narrow(held.With(g.Ask)); err != nil {
		return nil, fail("invalid_scope", "The client does not have that scope")
	}
	return s.auth.Grants.Start(ctx, g)
}
