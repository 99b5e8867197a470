package accounts

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/revocation"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

// KeyPrefix starts every key that the gateway makes.
const KeyPrefix = "pk_"

// Key is an API key's record. It holds the hash of the secret, never the secret.
type Key struct {
	config.APIKey
	Created time.Time `json:"created,omitzero"`
	InFile  bool      `json:"-"`
	Life    string    `json:"life,omitempty"`
	Maker   string    `json:"maker,omitempty"` // see caller.Caller
	Via     []string  `json:"via,omitempty"`   // see rights.Rights
	// BySharedPassword marks a key that ends with the password that made it; see User.PasswordShared.
	BySharedPassword bool `json:"by_shared_password,omitzero"`

	// The user as they were when the key was made.
	UserLife      string `json:"user_life,omitempty"`
	UserWorkspace string `json:"user_workspace,omitempty"`
	UserRole      string `json:"user_role,omitempty"`
}

// AccountID names the counters of the key's limits.
func (k *Key) AccountID() string {
	return strings.TrimSuffix(keyName+k.Name+"/"+k.Life+k.UserLife, "/")
}

// BelongsTo reports whether the key is this person's.
func (k *Key) BelongsTo(p caller.Person) bool {
	return p.Issuer == caller.LocalUsers && k.User == p.Subject && (k.InFile || k.UserLife == p.Life)
}

// UserOf returns the user of a key, or nil if it has none or that user is gone.
func (d *Directory) UserOf(ctx context.Context, k *Key) (*User, error) {
	if k.User == "" {
		return nil, nil
	}
	u, err := d.User(ctx, k.User)
	if u == nil || !k.BelongsTo(u.Person()) {
		return nil, err
	}
	return u, nil
}

// Outlived refuses a key whose user u is gone or disabled, and a stored one whose user has since been moved out of its
// workspace, or has lost its role.
func (k *Key) Outlived(u *User) error {
	switch {
	case k.User == "":
	case u == nil || u.Disabled:
		return errNoUser()
	case k.UserWorkspace == "":
	case u.Workspace != k.UserWorkspace && u.Workspace != k.Workspace:
		return gone("its user has moved to another workspace")
	case u.Role != k.UserRole && k.Role != "" && !rights.RoleCovers(u.Role, k.Role):
		return gone("its user no longer has its role")
	}
	return nil
}

// Expired reports whether the key's time is up.
func (k *Key) Expired() bool { return past(k.ExpiresAt.Std()) }

// LooksLikeKey reports whether a credential is a declared key or has the form of a generated one.
func (d *Directory) LooksLikeKey(credential string) bool {
	return strings.HasPrefix(credential, KeyPrefix) || d.byHash[secret.Hash(credential)] != nil
}

func (d *Directory) keyByHash(ctx context.Context, hash string) (*Key, error) {
	if k := d.byHash[hash]; k != nil {
		return d.Key(ctx, k.Name)
	}
	name, err := d.hashes.Get(ctx, hash)
	if name == nil {
		return nil, err
	}
	k, err := d.Key(ctx, *name)
	if k == nil || k.KeySHA256 != hash {
		return nil, err
	}
	return k, nil
}

// Key returns the key with this name, or nil.
func (d *Directory) Key(ctx context.Context, name string) (*Key, error) {
	k := d.byName[name]
	if k == nil {
		return d.keys.Get(ctx, cmp.Or(name, "/"))
	}
	life, err := d.life(ctx, keyName+name)
	if err != nil {
		return nil, err
	}
	return &Key{APIKey: *k, InFile: true, Life: life}, nil
}

// Keys lists the keys that keep accepts, by name. A limit of 0 lists all.
func (d *Directory) Keys(ctx context.Context, after string, limit int, keep func(*Key) bool) ([]*Key, error) {
	items, err := d.keys.Find(ctx, store.Query{After: after, Limit: limit}, keep)
	var declared, stored []*Key
	for _, item := range items {
		stored = append(stored, item.Value)
	}
	for _, k := range d.cfg.APIKeys {
		if key := (&Key{APIKey: *k, InFile: true}); keep(key) {
			declared = append(declared, key)
		}
	}
	keys := page(declared, stored, func(k *Key) string { return k.Name }, after, limit)
	for _, k := range keys {
		if k.InFile && err == nil {
			k.Life, err = d.life(ctx, keyName+k.Name)
		}
	}
	return keys, err
}

// NewSecret returns the secret for a new key.
func NewSecret() string { return KeyPrefix + secret.Random() }

// NewKey checks a key for the store and fills in its defaults. u is its user, or nil.
func (d *Directory) NewKey(spec config.APIKey, u *User) (*Key, error) {
	k := &Key{APIKey: spec, Created: time.Now()}
	if u != nil {
		k.User, k.Workspace = u.Name, cmp.Or(spec.Workspace, u.Workspace)
		k.UserLife, k.UserWorkspace, k.UserRole = u.Life, u.Workspace, u.Role
	}
	if err := d.cfg.CheckKey(&k.APIKey); err != nil {
		return nil, refusal.New(refusal.BadRequest, err.Error(), nil)
	}
	return k, nil
}

// CreateKey stores a key from NewKey, whose secret is plain.
func (d *Directory) CreateKey(ctx context.Context, k *Key, plain string) error {
	old, err := d.Key(ctx, k.Name)
	if old != nil || err != nil {
		return taken("key", k.Name, err)
	}
	k.KeySHA256 = secret.Hash(plain)
	if k.Maker != "" {
		k.Life = newLife()
	} else if k.Life, err = d.take(ctx, keyName+k.Name, unmarked); err != nil {
		return err
	}
	// The index comes first: on its own it opens nothing.
	if err := d.hashes.Put(ctx, k.KeySHA256, &k.Name); err != nil {
		return err
	}
	if created, err := d.keys.Create(ctx, k.Name, k); !created {
		return taken("key", k.Name, err)
	}
	return nil
}

func taken(kind, name string, err error) error {
	if err != nil {
		return err
	}
	return refusal.Newf(refusal.Conflict, "There is already a %s named %q", kind, name)
}

func inFile(kind, name string) error {
	return refusal.Newf(refusal.Conflict, "The %s %q is declared in the config file; change it there", kind, name)
}

// RotateKey gives a stored key the secret plain. The old secret, and the tokens that it bought, stop working.
func (d *Directory) RotateKey(ctx context.Context, k *Key, plain string) error {
	if k.InFile {
		return inFile("key", k.Name)
	}
	hash, old := secret.Hash(plain), ""
	if err := d.hashes.Put(ctx, hash, &k.Name); err != nil {
		return err
	}
	_, err := d.keys.Update(ctx, k.Name, func(stored *Key) (*Key, error) {
		if stored == nil || !stored.Created.Equal(k.Created) { // the name may have passed to a key with other rights
			return nil, refusal.Newf(refusal.NotFound, "There is no key named %q", k.Name)
		}
		old, stored.KeySHA256 = stored.KeySHA256, hash
		return stored, nil
	})
	if err != nil {
		return d.unsure(ctx, k, err)
	}
	return d.forget(ctx, old)
}

// RevokeKey deletes a stored key. A declared key stays in the file, and its secret never works again. A stored key
// that it hides goes too, or that would come back when the file's entry is removed.
func (d *Directory) RevokeKey(ctx context.Context, k *Key) error {
	if k.InFile {
		if err := d.revoked.Revoke(ctx, revocation.Key(k.KeySHA256), time.Time{}); err != nil {
			return err
		}
	}
	if err := d.unsure(ctx, k, d.deleteKey(ctx, k.Name)); err != nil {
		return err
	}
	// A key that its user makes again is the same user's, and must not start a workspace's count of it anew.
	own := k.User != "" && strings.HasPrefix(k.Name, k.User+":") && len(k.RateLimits)+len(k.UsageLimits) == 0
	if !k.InFile && !own && k.Maker == "" {
		_ = d.release(ctx, keyName+k.Name, unmarked) // a store that is full must still let a key be revoked
	}
	return nil
}

func (d *Directory) deleteKey(ctx context.Context, name string) error {
	removed, err := d.keys.Take(ctx, name)
	if removed == nil {
		return err
	}
	return d.forget(ctx, removed.KeySHA256)
}

// unsure returns the error of a write to a key. Redis may have applied it all the same, so the replicas are told to look again.
func (d *Directory) unsure(ctx context.Context, k *Key, err error) error {
	if err != nil {
		_ = d.revoked.Changed(ctx, revocation.Key(k.KeySHA256)) // the first error is the one to report
	}
	return err
}

func (d *Directory) forget(ctx context.Context, hash string) error {
	return errors.Join(d.revoked.Deleted(ctx, revocation.Key(hash)), d.hashes.Delete(ctx, hash))
}
