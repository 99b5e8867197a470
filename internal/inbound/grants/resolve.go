package grants

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/revocation"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

func inactive(why string) error {
	return refusal.New(refusal.Revoked, "Token is not active", refusal.New(refusal.Revoked, why, nil))
}

// Resolve returns the rights that a grant has now: those of whoever stands behind it, narrowed by the grant.
func (i *Issuer) Resolve(ctx context.Context, g *Grant) (*caller.Caller, error) {
	if g.InConfig && i.cfg.OAuth.Client(g.ClientID) == nil {
		return nil, inactive("its client is no longer configured")
	}
	checked := time.Now()
	c, err := i.holder(ctx, &g.Identity)
	if err != nil {
		return nil, err
	}
	if g.Kind != FromKey {
		c.Way = config.AcceptOAuth
	}
	c.GrantID, c.Resource, c.Tags = g.ID, g.Resource, append(c.Tags, revocation.Grant(g.ID))
	if held := c.Scopes; g.Kind != FromBrowser {
		c.Scopes = slices.DeleteFunc(caller.NormalizeScopes(g.Scopes), func(s string) bool { return !caller.Grants(held, s) })
		if len(c.Scopes) == 0 && slices.Contains(held, caller.ScopeRead) && g.Kind == FromOAuth {
			c.Scopes = []string{caller.ScopeRead}
		}
	}
	if g.Role != "" {
		if !caller.Covers(c.Role, g.Role) {
			return nil, inactive("the key no longer has the token's role")
		}
		c.Role = g.Role
	}
	if g.Servers != nil {
		c.Servers = slices.DeleteFunc(slices.Clone(g.Servers), func(s string) bool { return !c.MayUse(s) })
	}
	c.Claims.Put("client_id", g.ClientID)
	if err := i.revoked.Check(ctx, c.Tags...); err != nil {
		return nil, err
	}
	return c, i.accounts.Complete(c, checked)
}

func (i *Issuer) holder(ctx context.Context, id *Identity) (*caller.Caller, error) {
	switch {
	case id.KeyHash != "":
		key, err := i.accounts.KeyByHash(ctx, id.KeyHash)
		if err != nil {
			return nil, err
		}
		if key == nil || !key.ExpiresAt.IsZero() && time.Now().After(key.ExpiresAt.Std()) {
			return nil, inactive("its API key is revoked or has expired")
		}
		c, err := i.accounts.ForKey(ctx, key)
		if err == nil && c.Person != id.Person {
			return nil, inactive("its API key has another owner now")
		}
		return c, err
	case id.SSO != nil:
		return i.signedIn(id)
	case id.Person.Issuer == caller.MachineClients:
		return i.machine(id.Person)
	}
	return i.accounts.ForPassword(ctx, id.Person.Subject, id.Password)
}

func (i *Issuer) signedIn(id *Identity) (*caller.Caller, error) {
	sso := id.SSO
	settings := i.cfg.SignIn(sso.Block)
	if settings == nil || settings.ID() != sso.Provider || sso.Block != GlobalProvider && settings == i.cfg.ExternalAuth {
		return nil, inactive("its identity provider is no longer configured")
	}
	if mismatch := settings.ClaimValues.Check(sso.Claims); mismatch != nil {
		return nil, refusal.New(refusal.ClaimMismatch, "This account is not allowed to sign in", mismatch)
	}
	return &caller.Caller{
		Person: id.Person, Name: sso.Claims.String("email_id", "sub", "uid"), Workspace: settings.Workspace, Role: config.RoleAgent,
		Scopes: []string{config.ScopeInvoke}, Claims: maps.Clone(sso.Claims), Provider: sso.Block, IdP: sso.Tokens,
	}, nil
}

func (i *Issuer) machine(p caller.Person) (*caller.Caller, error) {
	client := i.cfg.OAuth.Client(p.Subject)
	if client == nil || !client.IsMachine() {
		return nil, inactive("its client is no longer configured")
	}
	c := &caller.Caller{
		Person: p, Name: p.Subject, Workspace: client.Workspace, Role: config.RoleAgent,
		Scopes: caller.NormalizeScopes(client.Scopes), Servers: client.Servers, Claims: claims.Set{},
	}
	maps.Copy(c.Claims, client.Claims)
	return c, nil
}
