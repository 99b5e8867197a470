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

	// The user's workspace and role when the key was made.
	UserWorkspace string `json:"user_workspace,omitempty"`
	UserRole      string `json:"user_role,omitempty"`
}

// Outlived refuses a stored key whose user has since been moved out of its workspace, or has lost its role.
func (d *Directory) Outlived(ctx context.Context, k *Key) error {
	if k.UserWorkspace == "" {
		return nil
	}
	switch u, err := d.User(ctx, k.User); {
	case err != nil || u == nil:
		return err
	case u.Workspace != k.UserWorkspace && u.Workspace != k.Workspace:
		return gone("its user has moved to another workspace")
	case u.Role != k.UserRole && k.Role != "" && !caller.Covers(u.Role, k.Role):
		return gone("its user no longer has its role")
	}
	return nil
}

// LooksLikeKey reports whether a credential is a declared key or has the form of a generated one.
func (d *Directory) LooksLikeKey(credential string) bool {
	return strings.HasPrefix(credential, KeyPrefix) || d.byHash[secret.Hash(credential)] != nil
}

// KeyByHash returns nil if there is no such key.
func (d *Directory) KeyByHash(ctx context.Context, hash string) (*config.APIKey, error) {
	if k := d.byHash[hash]; k != nil {
		return k, nil
	}
	name, err := d.hashes.Get(ctx, hash)
	if err != nil || name == nil {
		return nil, err
	}
	k, err := d.Key(ctx, *name)
	if err != nil || k == nil || k.KeySHA256 != hash {
		return nil, err
	}
	if err := d.Outlived(ctx, k); err != nil {
		return nil, err
	}
	return &k.APIKey, k.Tools.Compile()
}

// Key returns the key with this name, or nil.
func (d *Directory) Key(ctx context.Context, name string) (*Key, error) {
	if k := d.byName[name]; k != nil {
		return &Key{APIKey: *k, InFile: true}, nil
	}
	return d.keys.Get(ctx, name)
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
	return page(declared, stored, func(k *Key) string { return k.Name }, after, limit), err
}

// NewSecret returns the secret for a new key.
func NewSecret() string { return KeyPrefix + secret.Random() }

// CreateKey checks and stores a key whose secret is plain.
func (d *Directory) CreateKey(ctx context.Context, spec config.APIKey, plain string) (*Key, error) {
	k := &Key{Created: time.Now()}
	if spec.User != "" {
		u, err := d.User(ctx, spec.User)
		if err != nil {
			return nil, err
		}
		if u == nil {
			return nil, refusal.Newf(refusal.BadRequest, "There is no user named %q", spec.User)
		}
		spec.Workspace, k.UserWorkspace, k.UserRole = cmp.Or(spec.Workspace, u.Workspace), u.Workspace, u.Role
	}
	if err := d.cfg.CheckKey(&spec); err != nil {
		return nil, refusal.New(refusal.BadRequest, err.Error(), nil)
	}
	spec.Key, spec.KeySHA256 = "", secret.Hash(plain)
	k.APIKey = spec
	if old, err := d.Key(ctx, k.Name); err != nil || old != nil {
		return nil, taken("key", k.Name, err)
	}
	// The index comes first: on its own it opens nothing.
	if err := d.hashes.Put(ctx, k.KeySHA256, &k.Name); err != nil {
		return nil, err
	}
	if created, err := d.keys.Create(ctx, k.Name, k); !created {
		return nil, taken("key", k.Name, err)
	}
	return k, nil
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
		if stored == nil {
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
	removed, err := d.keys.Take(ctx, k.Name)
	if err != nil || removed == nil {
		return d.unsure(ctx, k, err)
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
	return errors.Join(d.revoked.Changed(ctx, revocation.Key(hash)), d.hashes.Delete(ctx, hash))
}
