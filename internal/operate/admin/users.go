package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/accounts"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
)

// User describes a local user.
type User struct {
	Name            string     `json:"name"`
	Subject         string     `json:"sub"` // in tool rules and at upstreams
	Email           string     `json:"email,omitempty"`
	Workspace       string     `json:"workspace"`
	Role            string     `json:"role"`
	Claims          claims.Set `json:"claims,omitempty"`
	Disabled        bool       `json:"disabled"`
	HasPassword     bool       `json:"has_password"`
	PasswordExpires time.Time  `json:"password_expires_at,omitzero"`
	Source          string     `json:"source"` // file or store
}

// UserChange holds the fields to set. Name is only for a new user.
type UserChange struct {
	Name      string     `json:"name,omitempty"`
	Email     *string    `json:"email,omitzero"`
	Password  string     `json:"password,omitempty"`
	Workspace string     `json:"workspace,omitempty"`
	Role      string     `json:"role,omitempty"`
	Claims    claims.Set `json:"claims,omitzero"`
	Disabled  *bool      `json:"disabled,omitzero"`
}

func (c *UserChange) onlyDisables() bool {
	return c.Disabled != nil && *c.Disabled && c.Email == nil && c.Claims == nil && c.Password+c.Workspace+c.Role == ""
}

func (c *UserChange) apply(u *config.User) {
	u.Password, u.Workspace, u.Role = c.Password, cmp.Or(c.Workspace, u.Workspace), cmp.Or(c.Role, u.Role)
	if c.Email != nil {
		u.Email = *c.Email
	}
	if c.Claims != nil {
		u.Claims = c.Claims
	}
	if c.Disabled != nil {
		u.Disabled = *c.Disabled
	}
}

func describeUser(u *accounts.User) *User {
	return &User{u.Name, u.Subject(), u.Email, u.Workspace, u.Role, u.Claims, u.Disabled, u.Password+u.PasswordHash != "", u.PasswordExpires, source(u.InFile)}
}

func (s *Service) user(ctx context.Context, r *Reach, name string) (*accounts.User, error) {
	u, err := s.Auth.Accounts.User(ctx, name)
	if err == nil && (u == nil || !r.covers(u.Workspace)) {
		err = notFound("user", name)
	}
	return u, err
}

// User describes one user.
func (s *Service) User(ctx context.Context, r *Reach, name string) (*User, error) {
	u, err := s.user(ctx, r, name)
	if err != nil {
		return nil, err
	}
	return describeUser(u), nil
}

// Users lists users by name.
func (s *Service) Users(ctx context.Context, r *Reach, p Paging) (*Page[*User], error) {
	found, err := s.Auth.Accounts.Users(ctx, p.After, p.Limit+1, func(u *config.User) bool { return r.covers(u.Workspace) })
	users := make([]*User, len(found))
	for i, u := range found {
		users[i] = describeUser(u)
	}
	return pageOf(users, p, func(u *User) string { return u.Name }), err
}

// shape applies a change to a user, unless the user would then have more than the caller holds.
func (s *Service) shape(r *Reach, u *accounts.User, change *UserChange) error {
	before := *u
	change.apply(&u.User)
	if change.onlyDisables() {
		return nil
	}
	// Claims, of which the email address is one, open tools.
	if !r.covers(u.Workspace) || (change.Claims != nil || u.Email != before.Email) && !r.acts.Can(rights.Administer) {
		return rights.ErrConfined()
	}
	if err := cmp.Or(s.mayGive(r, &before), r.mayClaim(change.Claims), s.Auth.Accounts.CheckUser(u)); err != nil {
		return err
	}
	given, err := r.acts.Narrow(s.Auth.Accounts.RightsOf(u))
	switch {
	case err != nil:
		return err
	case u.Role != config.RoleAgent && (change.Role+change.Password != "" || before.Disabled && !u.Disabled) && !given.Expires.IsZero():
		return refusal.Newf(refusal.MissingRole, "A credential that expires cannot give out the role %s, or the password of a user who has it, since the role has no end", u.Role)
	case change.Password != "":
		u.PasswordVia, u.PasswordExpires, u.PasswordShared = given.Via, given.Expires, !r.Whole
		u.PasswordBy = r.caller.Person
	case u.PasswordShared && r.Whole && (u.Role != config.RoleAgent || u.Workspace != before.Workspace):
		return refusal.Newf(refusal.Conflict, "Whoever set this user's password knows it, and has neither that role nor that workspace; set a new password along with them")
	}
	return nil
}

// checkLogins keeps a caller who administers only a part of the gateway from taking what someone else signs in with.
func (s *Service) checkLogins(ctx context.Context, r *Reach, name string, change *UserChange) error {
	if r.Whole {
		return nil
	}
	for _, login := range []string{change.Name, *cmp.Or(change.Email, new(""))} {
		others, err := s.Auth.Accounts.WithEmail(ctx, login)
		if err != nil {
			return err
		}
		named, err := s.Auth.Accounts.User(ctx, login)
		if err != nil {
			return err
		}
		if slices.ContainsFunc(append(others, named), func(u *accounts.User) bool { return u != nil && u.Name != name }) {
			return refusal.Newf(refusal.Conflict, "Another user signs in as %.128q", login)
		}
	}
	return nil
}

// CreateUser makes a user.
func (s *Service) CreateUser(ctx context.Context, r *Reach, change *UserChange) (*User, error) {
	u := &accounts.User{Name: change.Name, User: config.User{Role: config.RoleAgent}, Maker: r.maker()}
	if !r.Whole {
		u.Workspace = r.caller.Workspace
	}
	if err := s.settleFor(ctx, &config.APIKey{User: u.Name}); err != nil {
		return nil, err
	}
	change.Role = cmp.Or(change.Role, u.Role) // so that it is never taken for a mere disabling
	if err := cmp.Or(s.shape(r, u, change), addressable(u.Name)); err != nil {
		return nil, err
	}
	if err := s.checkLogins(ctx, r, u.Name, change); err != nil {
		return nil, err
	}
	if err := s.Auth.Accounts.CreateUser(ctx, u, s.Clear); err != nil {
		return nil, err
	}
	s.record(ctx, "user_created", u.Name, u.Workspace, "role "+u.Role)
	return describeUser(u), nil
}

// UpdateUser changes a stored user. A new password ends the user's sign-ins.
func (s *Service) UpdateUser(ctx context.Context, r *Reach, name string, change *UserChange) (*User, error) {
	u, err := s.user(ctx, r, name)
	switch {
	case err != nil:
		return nil, err
	case change.Name != "" && change.Name != name:
		return nil, refusal.Newf(refusal.BadRequest, "A user cannot be renamed")
	case change.Password != "" && !r.acts.Can(rights.Administer): // a password opens the user's connections
		return nil, rights.ErrConfined()
	}
	if err := cmp.Or(s.mayActAs(ctx, r, u), s.checkLogins(ctx, r, name, change)); err != nil {
		return nil, err
	}
	err = s.Auth.Accounts.UpdateUser(ctx, u, func(stored *accounts.User) (*accounts.User, error) {
		if err := s.oversees(r, stored); err != nil { // the user may have been promoted since
			return nil, err
		}
		u = stored
		return u, s.shape(r, u, change)
	})
	if err != nil {
		return nil, err
	}
	s.record(ctx, "user_updated", name, u.Workspace, fmt.Sprintf("role %s, disabled %t, new password %t", u.Role, u.Disabled, change.Password != ""))
	if change.Password != "" {
		err = s.endPassword(ctx, u)
	}
	return describeUser(u), err
}

// endPassword ends a user's sign-ins, and the keys that were made with a password which someone else knew.
func (s *Service) endPassword(ctx context.Context, u *accounts.User) error {
	keys, keysErr := s.Auth.Accounts.Keys(ctx, "", 0, func(k *accounts.Key) bool { return k.BySharedPassword && k.BelongsTo(u.Person()) })
	_, err := s.Auth.Grants.RevokePerson(ctx, u.Person())
	for _, k := range keys {
		err = errors.Join(err, s.Auth.Accounts.RevokeKey(ctx, k))
	}
	return errors.Join(keysErr, err)
}

// DeleteUser removes a stored user, with the user's keys, sign-ins and connections.
func (s *Service) DeleteUser(ctx context.Context, r *Reach, name string) (*Done, error) {
	u, err := s.user(ctx, r, name)
	if err != nil {
		return nil, err
	}
	if err := s.mayActAs(ctx, r, u); err != nil {
		return nil, err
	}
	if err := s.Auth.Accounts.DeleteUser(ctx, u); err != nil {
		return nil, err
	}
	s.record(ctx, "user_deleted", name, u.Workspace, "")
	return &Done{"The user is removed, with their keys, sign-ins and connections."}, s.Clear(ctx, u.Person())
}
