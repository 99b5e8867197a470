package authn

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/grants"
	"github.com/mcpgw/mcpgw/internal/inbound/idp"
	"github.com/mcpgw/mcpgw/internal/jose"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
)

// validate returns a caller that still lacks its workspace and scopes.
func (a *Authenticator) validate(ctx context.Context, v *idp.Validator, text string, parsed *jose.Token) (*caller.Caller, time.Time, error) {
	checked := time.Now()
	if parsed != nil && a.IsIdentityJWT(parsed) {
		return nil, checked, refusal.New(refusal.InvalidToken, "JWT validation failed", errors.New("an identity JWT of this gateway is not a credential"))
	}
	t, err := v.Validate(ctx, text, parsed)
	if err != nil {
		return nil, checked, err
	}
	if err := a.Revoked.Check(ctx, t.Tags...); err != nil {
		return nil, checked, err
	}
	return &caller.Caller{
		Person: t.Person, Name: cmp.Or(t.Claims.String("email_id"), t.Person.Subject), Voucher: v.Source(),
		Token: text, IdP: caller.IdPTokens{Access: text}, TokenID: t.ID, Tags: t.Tags, Checked: checked,
		Rights: rights.Rights{
			Way: config.AcceptJWT, Via: []string{config.AcceptJWT}, Role: config.RoleAgent, Confined: len(a.cfg.Organisations) > 1, Claims: t.Claims,
			Expires: t.Expires, Account: rights.Account{AccountID: "token/" + strings.TrimPrefix(t.Tags[0], "token:")[:24]},
		},
	}, t.Until, nil
}

func errNoUser() error {
	return refusal.New(refusal.MissingClaims, "Missing required claims: sub",
		errors.New("the token names no user in sub, uid or email_id; in Keycloak, give the client the basic scope"))
}

// byServerToken checks the token that a server's own jwt_validation asks for. It returns neither a caller nor an error
// if the request has no such token.
func (a *Authenticator) byServerToken(ctx context.Context, at Attempt) (*caller.Caller, error) {
	header := at.Server.JWTValidation.HeaderKey
	token, err := headerCredential(at.Header, header)
	if token == "" {
		return nil, err
	}
	var beside string
	switch {
	case isAuthorization(header):
		beside, err = headerCredential(at.Header, keyHeader)
	case !strings.EqualFold(header, keyHeader):
		beside, err = Credential(at.Header)
	}
	if err != nil {
		return nil, err
	}
	key := cacheKey{server: at.Server.Slug, token: digest(token), credential: digest(beside)}
	if _, seen := a.cache.Get(key); !seen && a.isGatewayCredential(token) {
		if beside == "" && (isAuthorization(header) || strings.EqualFold(header, keyHeader)) {
			return nil, nil
		}
		return nil, refusal.New(refusal.InvalidToken, "JWT validation failed", fmt.Errorf("%s holds a credential of the gateway's, not of the identity provider's", header))
	}
	return a.cached(ctx, key, at.Address, func() (*caller.Caller, time.Time, error) {
		return a.resolveServerToken(ctx, at.Server, token, beside)
	})
}

// isGatewayCredential keeps the gateway's own secrets from being sent to a provider for introspection.
func (a *Authenticator) isGatewayCredential(text string) bool {
	parsed, _ := jose.Parse(text)
	return a.Accounts.LooksLikeKey(text) || a.Grants.IsOwn(parsed) || grants.IsRefreshToken(text) || grants.IsPass(text)
}

// resolveServerToken returns a caller who may use that one server, needs no mcp.invoke, and administers nothing. A gateway
// credential beside the token must be valid too. A token that names no user counts only then, as that credential's holder.
func (a *Authenticator) resolveServerToken(ctx context.Context, s *config.Server, token, beside string) (*caller.Caller, time.Time, error) {
	parsed, _ := jose.Parse(token)
	c, until, err := a.validate(ctx, a.servers[s.Slug], token, parsed)
	if err != nil {
		return nil, until, err
	}
	c.Resource, c.Workspace, c.Scopes = s.Slug, a.cfg.HomeWorkspace(s), []string{config.ScopeInvoke}
	if beside == "" && c.Person.Subject == "" {
		return nil, until, errNoUser()
	} else if beside != "" {
		key, keyUntil, err := a.resolve(ctx, beside)
		if err != nil {
			return nil, until, err
		}
		if key.Resource != "" && key.Resource != rights.AnyRoute && key.Resource != s.Slug {
			return nil, until, refusal.Newf(refusal.WrongResource, "The access token was issued for another resource")
		}
		// The token says who is calling. The key says on whose account, and its restrictions and limits apply.
		c.Key, c.Workspace, c.Scopes, c.Servers, c.Account = key.Key, key.Workspace, key.Scopes, key.Servers, key.Account
		c.Beside, c.Tags = key, append(c.Tags, key.Tags...)
		if c.Person.Subject == "" { // the token only opens the door
			c.Person, c.Name, c.Maker = key.Person, key.Name, key.Maker
			for _, name := range []string{"sub", "email", "username", "user_id"} {
				c.Claims.Put(name, key.Claims.String(name))
			}
		}
		if !key.Can(rights.ExecuteAgent) {
			c.Role = ""
		}
		if !keyUntil.IsZero() && keyUntil.Before(until) {
			until = keyUntil
		}
	}
	return c, until, a.Accounts.Complete(c, c.Checked)
}

// byOrganisationToken checks a token that stands for a workspace API key.
func (a *Authenticator) byOrganisationToken(ctx context.Context, text string, parsed *jose.Token) (c *caller.Caller, until time.Time, err error) {
	name, err := a.organisationOf(text, parsed)
	if err != nil {
		return nil, until, err
	}
	// A token of some server's own provider must not have the organisation's keys searched for its kid.
	if issuers := a.organisations[name].Settings.Issuers(); parsed != nil && issuers != nil {
		if issuer := parsed.Claims.String("iss"); a.serverIssuers[issuer] && !slices.Contains(issuers, issuer) {
			return nil, until, refusal.New(refusal.WrongIssuer, "JWT validation failed", fmt.Errorf("%.200q is the provider of a server, not of the organisation", issuer))
		}
	}
	if c, until, err = a.validate(ctx, a.organisations[name], text, parsed); err != nil {
		return nil, until, err
	}
	// An opaque token names its organisation only once it has been introspected.
	if named := c.Claims.String("portkey_oid", "organisation_id"); named != "" && named != name {
		return nil, until, refusal.New(refusal.UnknownOrganisation, "JWT validation failed",
			fmt.Errorf("the provider of %q says that the token is for the organisation %.64q", name, named))
	}
	org, service := a.cfg.Organisations[name], c.Person.Subject == ""
	if service && (c.Claims.String("portkey_oid", "organisation_id") == "" || c.Claims.String("portkey_workspace", "workspace_slug") == "") {
		return nil, until, errNoUser()
	}
	if len(org.AllowedUsers) > 0 && !slices.Contains(org.AllowedUsers, c.Claims.String("sub")) {
		return nil, until, refusal.Newf(refusal.UserNotAllowed, "The user is not allowed in this organisation")
	}
	assigned := c.Assign(org.Assign)
	if c.Workspace, err = a.workspaceOf(name, c.Claims, assigned.Workspace); err != nil {
		return nil, until, err
	}
	if c.Scopes = a.scopesOf(org, c.Claims); service {
		c.Person, c.Name = caller.Person{Issuer: caller.Workspaces, Subject: c.Workspace}, "workspace/"+c.Workspace
	}
	c.Role = cmp.Or(assigned.Role, c.Role)
	if role := c.Claims.String("role"); org.TrustRoles && role != "" {
		c.Role = role // one that the gateway does not know allows nothing
	}
	if err := readSettings(c); err != nil {
		return nil, until, refusal.New(refusal.InvalidToken, "JWT validation failed", err)
	}
	return c, until, a.Accounts.Complete(c, c.Checked)
}

// organisationOf reads claims that are not verified yet. They only choose the keys with which to verify them.
func (a *Authenticator) organisationOf(text string, parsed *jose.Token) (string, error) {
	unknown := func(cause string) error {
		if parsed == nil && !strings.HasPrefix(text, "eyJ") && strings.Count(text, ".") != 2 {
			return unknownKey()
		}
		return refusal.New(refusal.UnknownOrganisation, "JWT validation failed", errors.New(cause))
	}
	if !a.cfg.Env.OrganisationJWTs {
		return "", unknown("JWT_ENABLED is set to something other than ON")
	}
	var named string
	if parsed != nil {
		named = parsed.Claims.String("portkey_oid", "organisation_id")
	}
	name := cmp.Or(named, a.onlyOrganisation())
	v := a.organisations[name]
	switch {
	case named != "" && !a.cfg.Env.ServesOrganisation(named):
		return "", refusal.Newf(refusal.OrganisationNotServed, "This gateway does not serve the token's organisation")
	case named == "" && len(a.organisations) == 0:
		return "", unknown("no organisation has jwt_validation")
	case name == "":
		return "", unknown("the token has neither portkey_oid nor organisation_id, and several organisations are served")
	case a.cfg.Organisations[name] == nil:
		return "", unknown(fmt.Sprintf("there is no organisation %.64q", name))
	case parsed == nil && (v == nil || v.Settings.IntrospectEndpoint == ""):
		return "", unknown("the token is not a well-formed JWT")
	case v == nil:
		return "", refusal.Newf(refusal.OrganisationNotServed, "JWT authentication is not set up for the token's organisation")
	case v.Settings.IntrospectEndpoint != "":
	case parsed.KeyID() == "" && v.Settings.Secret == "":
		return "", refusal.New(refusal.InvalidToken, "JWT validation failed", errors.New("the token has no kid"))
	case named != "" && parsed.Header.String("typ") != "JWT":
		return "", refusal.New(refusal.InvalidToken, "JWT validation failed", errors.New("a token that names its organisation needs typ: JWT"))
	}
	return name, nil
}

func (a *Authenticator) onlyOrganisation() (only string) {
	for name := range a.cfg.Organisations {
		if !a.cfg.Env.ServesOrganisation(name) {
			continue
		}
		if only != "" {
			return ""
		}
		only = name
	}
	return only
}

func (a *Authenticator) workspaceOf(organisation string, set claims.Set, assigned string) (string, error) {
	org := a.cfg.Organisations[organisation]
	name := cmp.Or(set.String("portkey_workspace", "workspace_slug"), org.UserWorkspaces[set.String("sub")], assigned)
	if len(org.AllowedWorkspaces) > 0 {
		name = cmp.Or(name, org.AllowedWorkspaces[0])
	}
	name = cmp.Or(name, org.DefaultWorkspace)
	switch w := a.cfg.Workspaces[name]; {
	case name == "":
		return "", refusal.Newf(refusal.WrongWorkspace, "The token names no workspace, and its organisation has no default_workspace")
	case w == nil || w.Organisation != organisation:
		return "", refusal.Newf(refusal.WrongWorkspace, "The workspace %.64q is not one of the token's organisation", name)
	case len(org.AllowedWorkspaces) > 0 && !slices.Contains(org.AllowedWorkspaces, name):
		return "", refusal.Newf(refusal.WrongWorkspace, "The workspace %q is not among the organisation's allowed_workspaces", name)
	}
	return name, nil
}

// scopesOf gives the default scopes to a token that says nothing of the gateway's. Okta and Entra always write scp, so that
// counts only if it has one of those.
func (a *Authenticator) scopesOf(org *config.Organisation, set claims.Set) []string {
	own := []string{"mcpgw", "portkey", a.cfg.PublicURL}
	if audience := org.JWTValidation.ClaimValues["aud"]; audience != nil {
		own = append(own, audience.Values...)
	}
	scopes := rights.ProviderScopes(set.Scopes(), own)
	switch {
	case set.Has("scope") || set.Has("scopes") || slices.ContainsFunc(scopes, rights.IsKnownScope):
		return scopes
	case a.cfg.Env.DefaultScopes != nil:
		return rights.NormalizeScopes(a.cfg.Env.DefaultScopes)
	}
	return rights.NormalizeScopes(org.DefaultScopes)
}

// readSettings reads the defaults and limits in a token. A limit that cannot be read refuses the token.
func readSettings(c *caller.Caller) (err error) {
	if c.Claims.Has("defaults") {
		var defaults struct {
			ConfigID string     `json:"config_id"`
			Metadata claims.Set `json:"metadata"`
		}
		if json.Unmarshal(c.Claims["defaults"], &defaults) != nil {
			return errors.New("the claim defaults must be an object with config_id and metadata")
		}
		c.Defaults = config.Defaults{ConfigID: defaults.ConfigID, Metadata: defaults.Metadata.Texts()}
	}
	if c.RateLimits, err = readLimits(c.Claims, "rate_limits", (*config.Limit).CheckRate); err != nil {
		return err
	}
	c.UsageLimits, err = readLimits(c.Claims, "usage_limits", (*config.Limit).CheckUsage)
	return err
}

func readLimits(set claims.Set, name string, check func(*config.Limit) error) ([]config.Limit, error) {
	if !set.Has(name) {
		return nil, nil
	}
	list := set[name]
	if list.Kind() == '{' {
		list = slices.Concat(jsontext.Value("["), list, jsontext.Value("]"))
	}
	var entries []claims.Set
	if json.Unmarshal(list, &entries) != nil || len(entries) > 32 {
		return nil, fmt.Errorf("the claim %s must be a list of up to 32 limits", name)
	}
	limits := make([]config.Limit, len(entries))
	for i, entry := range entries {
		// What only describes a limit is no reason to refuse a token.
		maps.DeleteFunc(entry, func(key string, _ jsontext.Value) bool {
			return key == "name" || key == "description" || key == "target" && entry.String(key) != "llm" || key == "periodic_reset_days" && entry.Has("periodic_reset")
		})
		raw, err := entry.JSON()
		if err != nil || json.Unmarshal(raw, &limits[i]) != nil {
			return nil, fmt.Errorf("the claim %s must be a list of up to 32 limits", name)
		}
		if err := check(&limits[i]); err != nil && limits[i].Active() {
			return nil, fmt.Errorf("the claim %s: %w", name, err)
		}
	}
	return limits, nil
}
