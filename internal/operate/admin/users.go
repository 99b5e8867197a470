package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/accounts"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/store"
	"github.com/mcpgw/mcpgw/serverauth"
)

// User describes a local user.
type User struct {
	Name        string     `json:"name"`
	Email       string     `json:"email,omitempty"`
	Workspace   string     `json:"workspace"`
	Role        string     `json:"role"`
	Claims      claims.Set `json:"claims,omitempty"`
	Disabled    bool       `json:"disabled"`
	HasPassword bool       `json:"has_password"`
	Source      string     `json:"source"` // file or store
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

func (c *UserChange) apply(u *config.User) *config.User {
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
	return u
}

func describeUser(u *accounts.User) *User {
	return &User{u.Name, u.Email, u.Workspace, u.Role, u.Claims, u.Disabled, u.Password+u.PasswordHash != "", source(u.InFile)}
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

// mayShape refuses a change that gives a user more than the caller holds. Claims, of which the email address is one,
// open tools, so they take an ADMIN.
func (r *Reach) mayShape(change *UserChange, workspace, role string) error {
	if !r.covers(workspace) || (change.Claims != nil || change.Email != nil && *change.Email != "") && !r.caller.Can(caller.Administer) {
		return confined()
	}
	if k := r.caller.Key; k != nil && !k.ExpiresAt.IsZero() && role != config.RoleAgent && change.Password+change.Role != "" {
		return refusal.Newf(refusal.MissingRole, "A key that expires cannot give out the role %s, or the password of a user who has it, since those would last longer", role)
	}
	return r.mayGrant(role)
}

// mayManage keeps a confined caller from a user who is more than an agent of its own workspaces, by role or by any key.
func (s *Service) mayManage(ctx context.Context, r *Reach, u *accounts.User) error {
	if r.whole() {
		return nil
	}
	beyond, err := s.Auth.Accounts.Keys(ctx, "", 1, func(k *accounts.Key) bool {
		return k.User == u.Name && (cmp.Or(k.Role, config.RoleAgent) != config.RoleAgent || !r.covers(k.Workspace))
	})
	if err == nil && (u.Role != config.RoleAgent || len(beyond) > 0) {
		return confined()
	}
	return err
}

// CreateUser makes a user. It first clears what an earlier user of the name left, so that nothing is inherited.
func (s *Service) CreateUser(ctx context.Context, r *Reach, change *UserChange) (*User, error) {
	u := &config.User{Role: config.RoleAgent}
	if !r.whole() {
		u.Workspace = r.caller.Workspace
	}
	u = change.apply(u)
	if err := cmp.Or(r.mayShape(change, u.Workspace, u.Role), addressable(change.Name)); err != nil {
		return nil, err
	}
	if existing, err := s.Auth.Accounts.User(ctx, cmp.Or(change.Name, "/")); err != nil {
		return nil, err
	} else if existing == nil && change.Name != "" {
		if err := s.clearUser(ctx, change.Name); err != nil {
			return nil, err
		}
	}
	if err := s.Auth.Accounts.CreateUser(ctx, change.Name, u); err != nil {
		return nil, err
	}
	s.record(ctx, "user_created", change.Name, u.Workspace, "role "+u.Role)
	return s.User(ctx, r, change.Name)
}

// UpdateUser changes a stored user. A new password ends the user's sign-ins.
func (s *Service) UpdateUser(ctx context.Context, r *Reach, name string, change *UserChange) (*User, error) {
	u, err := s.user(ctx, r, name)
	switch {
	case err != nil:
		return nil, err
	case change.Name != "" && change.Name != name:
		return nil, refusal.Newf(refusal.BadRequest, "A user cannot be renamed")
	case change.Password != "" && !r.caller.Can(caller.Administer): // a password opens the user's connections
		return nil, confined()
	}
	if err := s.mayManage(ctx, r, u); err != nil {
		return nil, err
	}
	onlyDisables := change.Disabled != nil && *change.Disabled && change.Email == nil && change.Claims == nil && change.Password+change.Workspace+change.Role == ""
	if err := r.mayShape(change, cmp.Or(change.Workspace, u.Workspace), cmp.Or(change.Role, u.Role)); err != nil && !onlyDisables {
		return nil, err
	}
	if err := s.Auth.Accounts.UpdateUser(ctx, name, change.apply); err != nil {
		return nil, err
	}
	after, err := s.User(ctx, r, name)
	if err != nil {
		return nil, err
	}
	s.record(ctx, "user_updated", name, after.Workspace, fmt.Sprintf("role %s, disabled %t, new password %t", after.Role, after.Disabled, change.Password != ""))
	if change.Password != "" {
		_, err = s.Auth.Grants.RevokePerson(ctx, localUser(name))
	}
	return after, err
}

func localUser(name string) caller.Person {
	return caller.Person{Issuer: caller.LocalUsers, Subject: name}
}

// DeleteUser removes a stored user, with the user's keys, sign-ins and connections.
func (s *Service) DeleteUser(ctx context.Context, r *Reach, name string) (*Done, error) {
	u, err := s.user(ctx, r, name)
	if err != nil {
		return nil, err
	}
	if err := s.mayManage(ctx, r, u); err != nil {
		return nil, err
	}
	if err := s.Auth.Accounts.UpdateUser(ctx, name, func(*config.User) *config.User { return nil }); err != nil {
		return nil, err
	}
	s.record(ctx, "user_deleted", name, u.Workspace, "")
	return &Done{"The user is removed, with their keys, sign-ins and connections."}, s.clearUser(ctx, name)
}

func (s *Service) clearUser(ctx context.Context, name string) error {
	person := localUser(name)
	keys, keysErr := s.Auth.Accounts.Keys(ctx, "", 0, func(k *accounts.Key) bool { return k.User == name && !k.InFile })
	connections, listErr := serverauth.Connections(s.Auth.DB).Find(ctx, store.Query{Prefix: store.ConnectionID(person.ID(), "")}, nil)
	_, err := s.Auth.Grants.RevokePerson(ctx, person)
	errs := []error{keysErr, listErr, err}
	for _, k := range keys {
		errs = append(errs, s.Auth.Accounts.RevokeKey(ctx, k))
	}
	for _, c := range connections {
		_, err := s.Connect.Disconnect(ctx, c.ID)
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}
