package accounts

import (
	"cmp"
	"context"
	"strings"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/revocation"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

// User is a local user with a name.
type User struct {
	*config.User
	Name   string
	InFile bool
}

// User returns the user with this name, or nil. A user whom the file only implies gives way to a stored one,
// who may be disabled.
func (d *Directory) User(ctx context.Context, name string) (*User, error) {
	declared := d.cfg.Users[name]
	if declared == nil || declared.Implied {
		if u, err := d.users.Get(ctx, name); err != nil {
			return nil, err
		} else if u != nil {
			return &User{u, name, false}, nil
		}
	}
	if declared == nil {
		return nil, nil
	}
	return &User{declared, name, true}, nil
}

// Users lists the users that keep accepts, by name. A limit of 0 lists all.
func (d *Directory) Users(ctx context.Context, after string, limit int, keep func(*config.User) bool) ([]*User, error) {
	items, err := d.users.Find(ctx, store.Query{After: after, Limit: limit}, keep)
	var declared, stored []*User
	for _, item := range items {
		stored = append(stored, &User{item.Value, item.ID, false})
	}
	for name := range d.cfg.Users {
		if u, err := d.User(ctx, name); err != nil {
			return nil, err
		} else if u.InFile && keep(u.User) {
			declared = append(declared, u)
		}
	}
	return page(declared, stored, func(u *User) string { return u.Name }, after, limit), err
}

// UserByLogin finds a user by name or else by an email address that only one user has. It returns nil if there is none.
func (d *Directory) UserByLogin(ctx context.Context, login string) (*User, error) {
	if u, err := d.User(ctx, login); u != nil || err != nil || !strings.Contains(login, "@") {
		return u, err
	}
	found, err := d.Users(ctx, "", 2, func(u *config.User) bool { return strings.EqualFold(u.Email, login) })
	if len(found) != 1 {
		return nil, err
	}
	return found[0], err
}

// HasPassword reports whether password is the user's. It takes as long if u is nil or has no password.
func (u *User) HasPassword(password string) bool {
	if u == nil {
		return secret.VerifyPassword("", password)
	}
	hashed := secret.VerifyPassword(u.PasswordHash, password)
	return hashed || u.Password != "" && secret.Equal(u.Password, password)
}

// PasswordStamp returns a value that changes with the user's password, and is no easier to guess from than its hash.
func (d *Directory) PasswordStamp(u *User) string {
	if u.Password == "" {
		return secret.Hash(u.PasswordHash)
	}
	d.stamping.Lock()
	defer d.stamping.Unlock()
	if d.stamps[u.Name] == "" {
		d.stamps[u.Name] = secret.StampPassword(u.Name, u.Password)
	}
	return d.stamps[u.Name]
}

// prepare checks a user for the store, which keeps only the hash of a password.
func (d *Directory) prepare(name string, u *config.User) error {
	if u.Password != "" {
		if len(u.Password) < 8 {
			return refusal.Newf(refusal.BadRequest, "A password needs at least 8 characters")
		}
		u.Password, u.PasswordHash = "", secret.HashPassword(u.Password)
	}
	if err := d.cfg.CheckUser(name, u); err != nil {
		return refusal.New(refusal.BadRequest, err.Error(), nil)
	}
	return nil
}

// CreateUser checks and stores a user.
func (d *Directory) CreateUser(ctx context.Context, name string, u *config.User) error {
	if d.cfg.Users[name] != nil {
		return taken("user", name, nil)
	}
	if err := d.prepare(name, u); err != nil {
		return err
	}
	if created, err := d.users.Create(ctx, name, u); !created {
		return taken("user", name, err)
	}
	return nil
}

// UpdateUser changes a stored user. If change returns nil, the user is deleted.
func (d *Directory) UpdateUser(ctx context.Context, name string, change func(*config.User) *config.User) error {
	if u, err := d.User(ctx, name); err != nil || u != nil && u.InFile {
		return cmp.Or(err, inFile("user", name))
	}
	_, err := d.users.Update(ctx, name, func(u *config.User) (*config.User, error) {
		if u == nil {
			return nil, refusal.Newf(refusal.NotFound, "There is no user named %q", name)
		}
		if u = change(u); u == nil {
			return nil, nil
		}
		return u, d.prepare(name, u)
	})
	if err != nil {
		return err
	}
	return d.revoked.Changed(ctx, revocation.User(name))
}
