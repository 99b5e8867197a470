package grants

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/revocation"
	"github.com/mcpgw/mcpgw/internal/jose"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
)

func inactive(why string) error {
	return refusal.New(refusal.Revoked, "Token is not active", refusal.New(refusal.Revoked, why, nil))
}

// Resolve returns the rights that a grant has now: those of whoever stands behind it, narrowed by the grant, and then by
// what one of its tokens was narrowed to.
func (i *Issuer) Resolve(ctx context.Context, g *Grant, token ...rights.Ask) (*caller.Caller, error) {
	if g.InConfig && i.cfg.OAuth.Client(g.ClientID) == nil {
		return nil, inactive("its client is no longer configured")
	}
	checked := time.Now()
	if !checked.Before(i.end(g)) {
		return nil, refusal.Newf(refusal.Expired, "The sign-in has reached its longest life, oauth.sign_in_ttl")
	}
	c, err := i.holder(ctx, &g.Identity)
	if err != nil {
		return nil, err
	}
	if g.Kind == FromAssertion && !i.cfg.SignIn(g.SSO.Block).AcceptIDJAG {
		return nil, inactive("accept_id_jag is no longer set")
	}
	if g.Kind != FromKey {
		c.Way = config.AcceptOAuth
	}
	if g.Kind != FromBrowser { // a browser has the rights of the password or key that it showed, their end included
		for _, ask := range append([]rights.Ask{g.Ask}, token...) {
			asked := c.With(c.Held(ask))
			asked.Expires = i.end(g)
			if c.Rights, err = c.Narrow(asked); err != nil {
				return nil, refusal.New(refusal.Revoked, "Token is not active", err)
			}
		}
	}
	c.GrantID, c.Tags = g.ID, append(c.Tags, revocation.Grant(g.ID))
	c.Claims.Put("client_id", g.ClientID)
	if err := i.revoked.Check(ctx, c.Tags...); err != nil {
		return nil, err
	}
	return c, i.accounts.Complete(c, checked)
}

// end is when a grant ends however often it is refreshed.
func (i *Issuer) end(g *Grant) time.Time {
	return cmp.Or(g.Created, time.Now()).Add(i.cfg.OAuth.SignInTTL.Std())
}

func (i *Issuer) holder(ctx context.Context, id *Identity) (*caller.Caller, error) {
	switch {
	case id.KeyHash != "":
		switch c, err := i.accounts.ForKey(ctx, id.KeyHash); {
		case err != nil:
			return nil, err
		case c == nil || !c.Expires.IsZero() && time.Now().After(c.Expires):
			return nil, inactive("its API key is revoked or has expired")
		case c.Person != id.Person:
			return nil, inactive("its API key has another owner now")
		default:
			return c, nil
		}
	case id.SSO != nil:
		return i.signedIn(id)
	case id.Person.Issuer == caller.MachineClients:
		return i.machine(id.Person)
	}
	return i.accounts.ForPassword(ctx, id.Person, id.Password)
}

func (i *Issuer) signedIn(id *Identity) (*caller.Caller, error) {
	sso := id.SSO
	settings := i.cfg.SignIn(sso.Block)
	if settings == nil || settings.ID() != sso.Provider || sso.Block != rights.GlobalProvider && settings == i.cfg.ExternalAuth {
		return nil, inactive("its identity provider is no longer configured")
	}
	if mismatch := settings.ClaimValues.Check(sso.Claims); mismatch != nil {
		return nil, refusal.New(refusal.ClaimMismatch, "This account is not allowed to sign in", mismatch)
	}
	c := &caller.Caller{Person: id.Person, Name: sso.Claims.String("email_id", "sub"), IdP: sso.Tokens, Rights: rights.Rights{
		Workspace: settings.Workspace, Role: config.RoleAgent, Scopes: []string{config.ScopeInvoke}, Claims: maps.Clone(sso.Claims), Provider: sso.Block,
	}}
	assigned := c.Assign(settings.Assign)
	if c.Workspace, c.Role = cmp.Or(assigned.Workspace, c.Workspace), cmp.Or(assigned.Role, c.Role); c.Workspace == "" {
		return nil, refusal.New(refusal.ClaimMismatch, "This account is not allowed to sign in", errors.New("assign gives it no workspace"))
	}
	c.Given = &rights.Given{Scopes: sso.Scopes, Asked: slices.Contains(slices.Concat(settings.Scope, settings.AlsoAsked), config.ScopeInvoke)}
	if access, err := jose.Parse(sso.Tokens.Access); err == nil { // it came straight from the token endpoint
		c.Given.Access = access.Claims
	}
	if sso.Block != rights.GlobalProvider { // one server's own provider says nothing of the user to any other server
		c.Resource = sso.Block
	}
	return c, nil
}

func (i *Issuer) machine(p caller.Person) (*caller.Caller, error) {
	client := i.cfg.OAuth.Client(p.Subject)
	if client == nil || !client.IsMachine() {
		return nil, inactive("its client is no longer configured")
	}
	c := &caller.Caller{Person: p, Name: p.Subject, Rights: rights.Rights{
		Workspace: client.Workspace, Role: config.RoleAgent, Scopes: rights.NormalizeScopes(client.Scopes), Servers: client.Servers, Claims: claims.Set{},
	}}
	maps.Copy(c.Claims, client.Claims)
	return c, nil
}
