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
	"github.com/mcpgw/mcpgw/internal/rights"
	"github.com/mcpgw/mcpgw/internal/store"
)

// Directory is the users and keys of one config.
type Directory struct {
	cfg     *config.Config
	db      *store.DB
	revoked *revocation.List
	byHash  map[string]*config.APIKey
	byName  map[string]*config.APIKey
	keys    store.Table[Key]
	hashes  store.Table[string]
	users   store.Table[User]
	names   store.Table[name]

	stamping sync.Mutex
	stamps   map[string]string // of the passwords that the file has in the clear, by user
}

// New returns the directory.
func New(cfg *config.Config, db *store.DB, revoked *revocation.List) *Directory {
	d := &Directory{
		cfg: cfg, db: db, revoked: revoked, byHash: map[string]*config.APIKey{}, byName: map[string]*config.APIKey{},
		keys: store.NewTable[Key](db, store.Keys), hashes: store.NewTable[string](db, store.KeyHashes),
		users: store.NewTable[User](db, store.Users), names: store.NewTable[name](db, store.GivenUp), stamps: map[string]string{},
	}
	for _, k := range cfg.APIKeys {
		d.byHash[k.KeySHA256], d.byName[k.Name] = k, k
	}
	return d
}

func gone(why string) error { return refusal.Newf(refusal.Revoked, "Token is not active: %s", why) }

// RightsOf returns the rights that a user has by a password without bounds.
func (d *Directory) RightsOf(u *User) rights.Rights {
	r := rights.Rights{Organisation: d.organisationOf(u.Workspace), Workspace: u.Workspace, Role: u.Role, Scopes: []string{config.ScopeInvoke}, Claims: claims.Set{}}
	r.Claims.Put("username", u.Subject())
	r.Claims.Put("user_id", u.Subject())
	r.Claims.Put("email", u.Email)
	maps.Copy(r.Claims, u.Claims)
	return r
}

// RightsOfKey returns the rights of a key whose user is u, which is nil for a service key.
func (d *Directory) RightsOfKey(k *Key, u *User) rights.Rights {
	r := rights.Rights{Role: config.RoleAgent, Claims: claims.Set{}}
	if u != nil {
		r = d.RightsOf(u)
	}
	r.Organisation, r.Workspace, r.Role = d.organisationOf(k.Workspace), k.Workspace, cmp.Or(k.Role, r.Role)
	r.Scopes, r.Servers, r.Expires = rights.NormalizeScopes(k.Scopes), k.Servers, k.ExpiresAt.Std()
	r.Way, r.Via = config.AcceptAPIKey, append([]string{config.AcceptAPIKey}, k.Via...)
	r.Account = rights.Account{
		AccountID: k.AccountID(), Tools: k.Tools, RateLimits: k.RateLimits, UsageLimits: k.UsageLimits, Defaults: k.Defaults, HasClaims: len(k.Claims) > 0,
	}
	maps.Copy(r.Claims, k.Claims)
	return r
}

func (d *Directory) organisationOf(workspace string) string {
	if w := d.cfg.Workspaces[workspace]; w != nil {
		return w.Organisation
	}
	return ""
}

// Active returns the local user who is this person, unless that user is disabled or gone.
func (d *Directory) Active(ctx context.Context, p caller.Person) (*User, error) {
	u, err := d.User(ctx, p.Subject)
	if err == nil && (u == nil || u.Disabled || u.Life != p.Life) {
		return nil, errNoUser()
	}
	return u, err
}

func errNoUser() error { return gone("its user is disabled or removed") }

func (u *User) caller(r rights.Rights) *caller.Caller {
	return &caller.Caller{Rights: r, Person: u.Person(), Name: u.Subject(), Maker: u.Maker, Tags: []string{revocation.User(u.Name)}}
}

// ForPassword returns the caller of a sign-in that was made with the password that has this stamp.
func (d *Directory) ForPassword(ctx context.Context, p caller.Person, stamp string) (*caller.Caller, error) {
	u, err := d.Active(ctx, p)
	switch {
	case err != nil:
		return nil, err
	case stamp != "" && d.PasswordStamp(u) != stamp:
		return nil, gone("its user has a new password")
	case past(u.PasswordExpires):
		return nil, refusal.Newf(refusal.Expired, "The password has expired with the credential that set it; ask an admin for a new one")
	}
	c := d.Caller(u)
	c.Via, c.Expires = u.PasswordVia, u.PasswordExpires
	return c, nil
}

// ForKey returns the caller of the API key with this hash, or nil if there is no such key. It does not look at revocations.
func (d *Directory) ForKey(ctx context.Context, hash string) (*caller.Caller, error) {
	k, err := d.keyByHash(ctx, hash)
	if k == nil {
		return nil, err
	}
	u, err := d.UserOf(ctx, k)
	if err = cmp.Or(err, k.Outlived(u)); err == nil && !k.InFile {
		err = k.Tools.Compile()
	}
	if err != nil {
		return nil, err
	}
	c := &caller.Caller{Person: caller.Person{Issuer: caller.ServiceKeys, Subject: k.Name, Life: k.Life}, Name: k.Name, Maker: k.Maker}
	if k.Maker != "" { // as with a user, it must not pass for a service that the operator knows by that name
		c.Name += ":" + k.Life
	}
	if u != nil {
		c = u.caller(c.Rights)
		c.Maker = cmp.Or(k.Maker, u.Maker)
	}
	c.Rights, c.Key, c.Tags = d.RightsOfKey(k, u), &k.APIKey, append(c.Tags, revocation.Key(hash))
	return c, nil
}

func past(end time.Time) bool { return !end.IsZero() && !time.Now().Before(end) }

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
	if c.Own = strings.HasPrefix(c.Person.Issuer, "mcpgw:"); c.Own {
		// The prefix keeps a service from passing for the user of the same name at an upstream, which sees one issuer.
		c.Claims.Put("sub", map[string]string{caller.ServiceKeys: "key:", caller.MachineClients: "client:"}[c.Person.Issuer]+c.Name)
	}
	if !c.Claims.Has("email") {
		c.Claims.Put("email", c.Claims.String("email_id"))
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

// page merges declared and stored entries into the first limit after a name.
func page[T any](declared, stored []T, name func(T) string, after string, limit int) []T {
	all := slices.DeleteFunc(append(declared, stored...), func(e T) bool { return name(e) <= after })
	slices.SortStableFunc(all, func(a, b T) int { return cmp.Compare(name(a), name(b)) })
	all = slices.CompactFunc(all, func(a, b T) bool { return name(a) == name(b) })
	if limit > 0 && len(all) > limit {
		return all[:limit]
	}
	return all
}
