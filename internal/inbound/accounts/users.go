package accounts

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/revocation"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

// User is a local user's record.
type User struct {
	config.User
	Name   string `json:"-"`
	InFile bool   `json:"-"`
	Life   string `json:"life,omitempty"`
	Maker  string `json:"maker,omitempty"` // see caller.Caller

	// Whoever sets a password knows it, so it has no more rights than the credential that set it.
	PasswordVia     []string  `json:"password_via,omitempty"`
	PasswordExpires time.Time `json:"password_expires,omitzero"`
	// PasswordShared marks a password that was set by less than an admin of the whole gateway.
	PasswordShared bool `json:"password_shared,omitzero"`
	// PasswordBy is whoever set it, if that is known.
	PasswordBy caller.Person `json:"password_by,omitzero"`
}

func localUser(name, life string) caller.Person {
	return caller.Person{Issuer: caller.LocalUsers, Subject: name, Life: life}
}

// Person returns the user's identity.
func (u *User) Person() caller.Person { return localUser(u.Name, u.Life) }

// Caller returns the user as kill switches see them.
func (d *Directory) Caller(u *User) *caller.Caller { return u.caller(d.RightsOf(u)) }

// Subject returns what tool rules and upstreams know the user by. That is the name if the operator chose it and no earlier
// stored user had it, and otherwise something that nobody can choose.
func (u *User) Subject() string {
	if u.InFile || u.Life == "" {
		return u.Name
	}
	return "user:" + u.Name + ":" + u.Life
}

// User returns the user with this name, or nil. A user whom the file only implies gives way to a stored one,
// who may be disabled.
func (d *Directory) User(ctx context.Context, name string) (u *User, err error) {
	declared := d.cfg.Users[name]
	if declared == nil || declared.Implied {
		if u, err = d.users.Get(ctx, cmp.Or(name, "/")); u != nil {
			u.Name = name
		}
		if u != nil || err != nil || declared == nil {
			return u, err
		}
	}
	life, err := d.life(ctx, userName+name)
	if err != nil {
		return nil, err
	}
	return &User{User: *declared, Name: name, InFile: true, Life: life}, nil
}

// Users lists the users that keep accepts, by name. A limit of 0 lists all.
func (d *Directory) Users(ctx context.Context, after string, limit int, keep func(*config.User) bool) ([]*User, error) {
	items, err := d.users.Find(ctx, store.Query{After: after, Limit: limit}, func(u *User) bool { return keep(&u.User) })
	var declared, stored []*User
	for _, item := range items {
		if hiding := d.cfg.Users[item.ID]; hiding == nil || hiding.Implied {
			item.Value.Name = item.ID
			stored = append(stored, item.Value)
		}
	}
	for name, settings := range d.cfg.Users {
		if !keep(settings) {
			continue
		}
		if u, err := d.User(ctx, name); err != nil {
			return nil, err
		} else if u.InFile {
			declared = append(declared, u)
		}
	}
	return page(declared, stored, func(u *User) string { return u.Name }, after, limit), err
}

// WithEmail lists the users who have an email address.
func (d *Directory) WithEmail(ctx context.Context, address string) ([]*User, error) {
	if !strings.Contains(address, "@") {
		return nil, nil
	}
	return d.Users(ctx, "", 0, func(u *config.User) bool { return strings.EqualFold(u.Email, address) })
}

// UserByLogin finds a user by name or else by an email address that only one user has. It returns nil if there is none.
// The operator's own users come first, so that nobody else can take a login from them.
func (d *Directory) UserByLogin(ctx context.Context, login string) (*User, error) {
	named, err := d.User(ctx, login)
	if err != nil || named != nil && named.Maker == "" {
		return named, err
	}
	found, err := d.WithEmail(ctx, login)
	if own := slices.DeleteFunc(slices.Clone(found), func(u *User) bool { return u.Maker != "" }); len(own) > 0 || named != nil {
		found = own
	}
	if len(found) != 1 {
		return named, err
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

// CheckUser checks a user for the store, fills in the defaults, and puts the hash of a password in its place.
func (d *Directory) CheckUser(u *User) error {
	if u.Password != "" {
		if len(u.Password) < 8 {
			return refusal.Newf(refusal.BadRequest, "A password needs at least 8 characters")
		}
		u.Password, u.PasswordHash = "", secret.HashPassword(u.Password)
	}
	if err := d.cfg.CheckUser(u.Name, &u.User); err != nil {
		return refusal.New(refusal.BadRequest, err.Error(), nil)
	}
	return nil
}

// CreateUser stores a user who has passed CheckUser. It first has clear remove whatever is kept for that person.
func (d *Directory) CreateUser(ctx context.Context, u *User, clear func(context.Context, ...caller.Person) error) error {
	existing, err := d.User(ctx, u.Name)
	if existing != nil || err != nil {
		return taken("user", u.Name, err)
	}
	if u.Maker != "" {
		u.Life = newLife()
	} else if u.Life, err = d.take(ctx, userName+u.Name, unmarked); err == nil && u.Life == "" {
		err = clear(ctx, u.Person()) // what a user left who went before the store had a record of names
	}
	if err != nil {
		return err
	}
	if created, err := d.users.Create(ctx, u.Name, u); !created {
		return taken("user", u.Name, err)
	}
	return nil
}

// UpdateUser changes a stored user, unless the name has passed to someone else. If change returns nil, the user is deleted.
func (d *Directory) UpdateUser(ctx context.Context, u *User, change func(*User) (*User, error)) error {
	if u.InFile {
		return inFile("user", u.Name)
	}
	_, err := d.users.Update(ctx, u.Name, func(stored *User) (*User, error) {
		if stored == nil || stored.Life != u.Life {
			return nil, refusal.Newf(refusal.NotFound, "There is no user named %q", u.Name)
		}
		stored.Name = u.Name
		return change(stored)
	})
	if err != nil {
		return err
	}
	return d.revoked.Changed(ctx, revocation.User(u.Name))
}

// DeleteUser removes a stored user. Keys of the file that name the user are revoked first, or the file would imply the user anew.
func (d *Directory) DeleteUser(ctx context.Context, u *User) error {
	if u.InFile {
		return inFile("user", u.Name)
	}
	for _, k := range d.cfg.APIKeys {
		if k.User != u.Name {
			continue
		}
		if err := d.revoked.Revoke(ctx, revocation.Key(k.KeySHA256), time.Time{}); err != nil {
			return err
		}
	}
	if u.Maker == "" { // any other has a life of its own, which no later user gets
		if err := d.release(ctx, userName+u.Name, unmarked); err != nil {
			return err
		}
	}
	err := d.UpdateUser(ctx, u, func(*User) (*User, error) { return nil, nil })
	if err == nil && d.cfg.Users[u.Name] != nil {
		_, err = d.take(ctx, userName+u.Name, unmarked) // for the user whom the file now implies
	}
	return err
}
