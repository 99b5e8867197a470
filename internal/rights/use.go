package rights

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// Place is where an MCP request goes.
type Place struct {
	// Server is nil for /mcp itself, which is open to all who may call at all.
	Server *config.Server
	// Route is the server in the URL, or config.AllServers. It defaults to the server's own.
	Route string
	// Workspace is the one in the URL, if any.
	Workspace string
}

// MayUse says why the rights do not reach a place, or returns nil. The request path, consent, the console and connecting all ask here.
func (r *Rights) MayUse(at Place) error {
	slug := config.AllServers
	if at.Server != nil {
		if err := r.acceptedBy(at.Server); err != nil {
			return err
		}
		slug = at.Server.Slug
	}
	// A token of a server's own identity provider was checked by that server's rules, on whichever route it came.
	ownToken := r.Way == config.AcceptJWT && (r.Resource == slug || at.Server == nil)
	switch {
	case r.Resource != "" && r.Resource != AnyRoute && r.Resource != cmp.Or(at.Route, slug) && !ownToken:
		return refusal.Newf(refusal.WrongResource, "The access token was issued for another resource")
	case !r.HasScope(ScopeRead):
		return refusal.Newf(refusal.MissingScope, "The credential lacks the scope %s", config.ScopeInvoke)
	case !r.Can(ExecuteAgent):
		return refusal.Newf(refusal.MissingRole, "The caller's role lacks the permission %s", ExecuteAgent)
	case at.Workspace != "" && at.Workspace != r.Workspace:
		return refusal.Newf(refusal.WrongWorkspace, "The credential is for the workspace %q, not %.64q", r.Workspace, at.Workspace)
	case at.Server == nil:
		return nil
	}
	if err := r.Granted(at.Server); err != nil {
		return err
	}
	_, err := r.Admission(at.Server)
	if err == nil && at.Server.Disabled { // last, so that only those who could use it learn of it
		return refusal.Newf(refusal.ServerDisabled, "The server %q is disabled", slug)
	}
	return err
}

// Admission is the part of MayUse that applies the server's access list. It says what admits the caller.
func (r *Rights) Admission(s *config.Server) (by string, err error) {
	if s.Access == nil {
		return "the server is for all in its workspaces", nil
	}
	cause := errors.New("access.users does not name the caller")
	switch a := s.Access; {
	case a.Names(r.Claims, r.Own):
		return "access.users names the caller", nil
	case len(a.ClaimValues) > 0:
		mismatch := a.ClaimValues.Check(r.Claims)
		if mismatch == nil {
			return "the claims pass access.claimValues", nil
		}
		cause = fmt.Errorf("%w, and %w", cause, mismatch)
	}
	return "", refusal.New(refusal.UserNotAllowed, fmt.Sprintf("The server %q is only for some people, and this caller is not among them", s.Slug), cause)
}

// Granted is the part of MayUse that asks whether the server is among the credential's at all.
func (r *Rights) Granted(s *config.Server) error {
	switch {
	case !s.Serves(r.Workspace):
		return refusal.Newf(refusal.WrongWorkspace, "The server %q is not open to the workspace %q", s.Slug, r.Workspace)
	case !r.hasServer(s.Slug):
		return refusal.Newf(refusal.ServerNotGranted, "The credential is not granted the server %q", s.Slug)
	}
	return nil
}

// acceptedBy applies the server's accept list, and what its own jwt_validation and external_auth_config ask of other callers.
func (r *Rights) acceptedBy(s *config.Server) error {
	if s.JWTValidation != nil && r.Way == config.AcceptJWT && r.Resource == s.Slug && s.Accepts(r.Way) {
		return nil
	}
	if err := accepts(s, r.Way); err != nil {
		return err
	}
	for _, way := range r.Via {
		if err := accepts(s, way); err != nil {
			return refusal.New(refusal.NotAccepted, "This comes from a credential of the kind "+way+", which the server does not accept", err)
		}
	}
	switch {
	case r.Way != config.AcceptOAuth:
	case s.ExternalAuth != nil && r.Provider != s.Slug:
		return refusal.Newf(refusal.NotAccepted, "This server needs a sign-in at its own identity provider")
	case s.JWTValidation != nil:
		return r.checkSignedIn(s)
	}
	return nil
}

func accepts(s *config.Server, way string) error {
	switch {
	case s.JWTValidation != nil && (way == config.AcceptJWT || !s.Accepts(way)):
		remedy := "a token of an organisation's provider does not replace it"
		if way != config.AcceptJWT {
			remedy = "it takes this kind of credential alone only if its accept lists " + way
		}
		return refusal.Newf(refusal.NotAccepted, "This server needs a token of its own identity provider in the %s header; %s", s.JWTValidation.Header(), remedy)
	case !s.Accepts(way):
		return refusal.Newf(refusal.NotAccepted, "This server does not accept %s credentials, only %s", way, strings.Join(s.Accept, ", "))
	}
	return nil
}

// checkSignedIn applies a server's claim rules to a user who signed in by OAuth. The rules that say whom a token was
// issued for are left out, since the gateway was that audience. So is iss if the server names its own provider.
func (r *Rights) checkSignedIn(s *config.Server) error {
	set := r.claimsFor(s.JWTValidation)
	if missing := set.Missing(s.JWTValidation.RequiredClaims); missing != "" {
		return refusal.Newf(refusal.ClaimMismatch, "Missing required claims: %s", missing)
	}
	rules := maps.Clone(s.JWTValidation.ClaimValues)
	maps.DeleteFunc(rules, func(name string, rule *claims.Rule) bool {
		ownScope := name == "scope" && (r.Given == nil || !r.Given.Asked) && (claims.Rules{name: rule}).Check(r.Claims) == nil
		issuedFor := name == "aud" || name == "client_id" || name == "token_use" || r.Given != nil && claims.NamesAudience(name)
		return ownScope || issuedFor || name == "iss" && s.ExternalAuth != nil
	})
	if m := rules.Check(set); m != nil {
		return refusal.New(refusal.ClaimMismatch, "The claim \""+m.Claim+"\" does not have a required value", m)
	}
	return nil
}

// claimsFor returns what the rules of v are read against. They were written for the provider's access tokens, which say things
// that its ID tokens do not. An access token for another API says nothing of this one.
func (r *Rights) claimsFor(v *config.JWTValidation) claims.Set {
	if r.Given == nil {
		return r.Claims
	}
	set, access, scopes := maps.Clone(r.Claims), r.Given.Access, r.Given.Scopes
	if rule := v.ClaimValues["aud"]; rule != nil && (claims.Rules{"aud": rule}).Check(access) == nil || rule == nil && access != nil && !access.Has("aud") {
		scopes = access.Scopes()
		set = maps.Clone(access)
		maps.Copy(set, r.Claims)                          // userinfo can be newer than the token
		if r.Claims.Has("roles") && access.Has("roles") { // Entra's are those at each token's own audience
			set.PutStrings("roles", slices.Concat(r.Claims.Strings("roles"), access.Strings("roles")))
		}
	}
	for _, name := range claims.ScopeNames() {
		if name == "scope" || !set.Has(name) {
			set.PutStrings(name, scopes)
		}
	}
	return set
}
