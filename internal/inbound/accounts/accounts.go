// Package accounts looks up local users and API keys, whether the config file declares them or the store holds them,
// and manages the stored ones. The file wins over the store where both have a name.
package accounts

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/revocation"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/store"
)

// Directory is the users and keys of one config.
type Directory struct {
	cfg     *config.Config
	revoked *revocation.List
	byHash  map[string]*config.APIKey
	byName  map[string]*config.APIKey
	keys    store.Table[Key]
	hashes  store.Table[string]
	users   store.Table[config.User]

	stamping sync.Mutex
	stamps   map[string]string // of the passwords that the file has in the clear, by user
}

// New returns the directory.
func New(cfg *config.Config, db *store.DB, revoked *revocation.List) *Directory {
	d := &Directory{
		cfg: cfg, revoked: revoked, byHash: map[string]*config.APIKey{}, byName: map[string]*config.APIKey{},
		keys: store.NewTable[Key](db, store.Keys), hashes: store.NewTable[string](db, store.KeyHashes),
		users: store.NewTable[config.User](db, store.Users), stamps: map[string]string{},
	}
	for _, k := range cfg.APIKeys {
		d.byHash[k.KeySHA256], d.byName[k.Name] = k, k
	}
	return d
}

func gone(why string) error { return refusal.Newf(refusal.Revoked, "Token is not active: %s", why) }

// ForUser returns the rights of a local user.
func (d *Directory) ForUser(ctx context.Context, name string) (*caller.Caller, error) {
	u, err := d.User(ctx, name)
	if err != nil {
		return nil, err
	}
	if u == nil || u.Disabled {
		return nil, gone("its user is disabled or removed")
	}
	c := &caller.Caller{
		Person: caller.Person{Issuer: caller.LocalUsers, Subject: name}, Name: name, Workspace: u.Workspace, Role: u.Role,
		Scopes: []string{config.ScopeInvoke}, Claims: claims.Set{}, Tags: []string{revocation.User(name)},
	}
	c.Claims.Put("username", name)
	c.Claims.Put("user_id", name)
	c.Claims.Put("email", u.Email)
	maps.Copy(c.Claims, u.Claims)
	return c, nil
}

// ForPassword is ForUser for a sign-in that was made with the password that has this stamp.
func (d *Directory) ForPassword(ctx context.Context, name, stamp string) (*caller.Caller, error) {
	if u, err := d.User(ctx, name); err != nil || u != nil && stamp != "" && d.PasswordStamp(u) != stamp {
		return nil, cmp.Or(err, gone("its user has a new password"))
	}
	return d.ForUser(ctx, name)
}

// ForKey returns the rights of an API key. It does not look at the key's expiry or revocation.
func (d *Directory) ForKey(ctx context.Context, k *config.APIKey) (*caller.Caller, error) {
	c := &caller.Caller{
		Person: caller.Person{Issuer: caller.ServiceKeys, Subject: k.Name}, Name: k.Name, Role: config.RoleAgent, Claims: claims.Set{},
	}
	if k.User != "" {
		var err error
		if c, err = d.ForUser(ctx, k.User); err != nil {
			return nil, err
		}
	}
	c.Key, c.Way, c.Account = k, config.AcceptAPIKey, "key/"+k.Name
	c.Workspace, c.Role, c.Scopes = k.Workspace, cmp.Or(k.Role, c.Role), caller.NormalizeScopes(k.Scopes)
	c.RateLimits, c.UsageLimits, c.Defaults, c.Servers = k.RateLimits, k.UsageLimits, k.Defaults, k.Servers
	c.Expires, c.Tags = k.ExpiresAt.Std(), append(c.Tags, revocation.Key(k.KeySHA256))
	maps.Copy(c.Claims, k.Claims)
	return c, nil
}

// Complete sets what follows from a caller's person and workspace. No claim that the caller brought can override it.
func (d *Directory) Complete(c *caller.Caller, checked time.Time) error {
	w := d.cfg.Workspaces[c.Workspace]
	if w == nil {
		return refusal.Newf(refusal.WrongWorkspace, "The workspace %q does not exist", c.Workspace)
	}
	if !d.cfg.Env.ServesOrganisation(w.Organisation) {
		return refusal.Newf(refusal.OrganisationNotServed, "This gateway does not serve the organisation %q", w.Organisation)
	}
	c.Organisation, c.PersonID, c.Checked = w.Organisation, c.Person.ID(), checked
	c.Tenant = c.Claims.String("tenant_id")
	if strings.HasPrefix(c.Person.Issuer, "mcpgw:") {
		// The prefix keeps a service from passing for the user of the same name at an upstream, which sees one issuer.
		c.Claims.Put("sub", map[string]string{caller.ServiceKeys: "key:", caller.MachineClients: "client:"}[c.Person.Issuer]+c.Person.Subject)
	}
	if c.Way != config.AcceptJWT {
		c.Tenant = cmp.Or(c.Tenant, c.Organisation)
		delete(c.Claims, "scope")
		c.Claims.Put("scope", strings.Join(c.Scopes, " "))
	}
	c.Claims.Put("workspace_id", c.Workspace)
	c.Claims.Put("organisation_id", c.Organisation)
	return nil
}

// page merges declared and stored entries, each in the order of their names, into the first limit after a name.
func page[T any](declared, stored []T, name func(T) string, after string, limit int) []T {
	all := slices.DeleteFunc(append(declared, stored...), func(e T) bool { return name(e) <= after })
	slices.SortStableFunc(all, func(a, b T) int { return cmp.Compare(name(a), name(b)) })
	all = slices.CompactFunc(all, func(a, b T) bool { return name(a) == name(b) })
	if limit > 0 && len(all) > limit {
		return all[:limit]
	}
	return all
}
