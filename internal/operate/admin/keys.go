package admin

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/accounts"
	"github.com/mcpgw/mcpgw/internal/inbound/revocation"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
)

const maxOwnKeys = 20

// Key describes an API key. Its "key" field is set only in the answer that makes the secret.
type Key struct {
	config.APIKey
	Source  string    `json:"source"` // file or store
	Status  string    `json:"status"` // active, expired, revoked, or suspended since its user was disabled, moved or demoted
	Created time.Time `json:"created,omitzero"`
}

func source(inFile bool) string {
	if inFile {
		return "file"
	}
	return "store"
}

func (s *Service) describeKey(ctx context.Context, k *accounts.Key, plain string) (*Key, error) {
	described := &Key{APIKey: k.APIKey, Source: source(k.InFile), Status: "active", Created: k.Created}
	described.Key, described.KeySHA256 = plain, ""
	if k.Expired() {
		described.Status = "expired"
	}
	u, err := s.Auth.Accounts.UserOf(ctx, k)
	if err == nil && k.Outlived(u) != nil {
		described.Status = "suspended"
	}
	if err == nil && k.InFile {
		if err = s.Auth.Revoked.Check(ctx, revocation.Key(k.KeySHA256)); refusal.Is(err, refusal.Revoked) {
			described.Status, err = "revoked", nil
		}
	}
	return described, err
}

func (r *Reach) hasKey(k *accounts.Key) bool {
	return r.covers(k.Workspace) || r.self && k.BelongsTo(r.caller.Person)
}

// Keys lists keys by name. Of a user's own, it lists those that the caller could revoke.
func (s *Service) Keys(ctx context.Context, r *Reach, p Paging) (*Page[*Key], error) {
	own, err := s.ownUser(ctx, r)
	if err != nil {
		return nil, err
	}
	found, err := s.Auth.Accounts.Keys(ctx, p.After, p.Limit+1, r.hasKey)
	if own != nil {
		found = slices.DeleteFunc(found, func(k *accounts.Key) bool { return r.mayEnd(s.Auth.Accounts.RightsOfKey(k, own)) != nil })
	}
	keys := make([]*Key, len(found))
	for i := 0; i < len(found) && err == nil; i++ {
		keys[i], err = s.describeKey(ctx, found[i], "")
	}
	if err != nil {
		return nil, err
	}
	return pageOf(keys, p, func(k *Key) string { return k.Name }), nil
}

// ownUser returns the local user whose own things the reach is over, or nil.
func (s *Service) ownUser(ctx context.Context, r *Reach) (*accounts.User, error) {
	if !r.self || r.caller.Person.Issuer != caller.LocalUsers {
		return nil, nil
	}
	return s.Auth.Accounts.Active(ctx, r.caller.Person)
}

// CreateKey makes a key. Its role is written into it, so that it never grows with its user's.
func (s *Service) CreateKey(ctx context.Context, r *Reach, spec *config.APIKey) (*Key, error) {
	switch {
	case spec.Key != "" || spec.KeySHA256 != "":
		return nil, refusal.Newf(refusal.BadRequest, "The gateway makes the secret; leave out key and key_sha256")
	case !spec.ExpiresAt.IsZero() && time.Now().After(spec.ExpiresAt.Std()):
		return nil, refusal.Newf(refusal.BadRequest, "expires_at is in the past")
	}
	if err := s.settleFor(ctx, spec); err != nil {
		return nil, err
	}
	u, err := s.placeKey(ctx, r, spec)
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(s.mayGive(r, u), r.mayClaim(spec.Claims), s.mayActAs(ctx, r, u), addressable(spec.Name)); err != nil {
		return nil, err
	}
	spec.Role = cmp.Or(spec.Role, config.RoleAgent)
	k, err := s.Auth.Accounts.NewKey(*spec, u)
	if err != nil {
		return nil, err
	}
	asked := s.Auth.Accounts.RightsOfKey(k, u)
	asked.AccountID = "" // it is new, whatever its name
	given, err := r.acts.Narrow(asked)
	if err != nil {
		return nil, err
	}
	k.Via, k.Maker = given.Via[1:], r.maker() // the first is that it is a key
	k.BySharedPassword = r.self && u.PasswordShared
	if !given.Expires.Equal(asked.Expires) {
		k.ExpiresAt = config.At(given.Expires)
	}
	plain := accounts.NewSecret()
	if err := s.Auth.Accounts.CreateKey(ctx, k, plain); err != nil {
		return nil, err
	}
	s.record(ctx, "key_created", k.Name, k.Workspace, "role "+k.Role+", user "+cmp.Or(k.User, "none"))
	return s.describeKey(ctx, k, plain)
}

// placeKey settles the workspace of a new key, and returns its user, if it has one.
func (s *Service) placeKey(ctx context.Context, r *Reach, spec *config.APIKey) (u *accounts.User, err error) {
	switch {
	case r.self:
		if err := s.prepareOwnKey(ctx, r, spec); err != nil {
			return nil, err
		}
		return s.ownUser(ctx, r)
	case spec.User != "":
		if u, err = s.user(ctx, r, spec.User); err != nil {
			return nil, err
		}
		spec.Workspace = cmp.Or(spec.Workspace, u.Workspace)
	case !r.Whole:
		spec.Workspace = cmp.Or(spec.Workspace, r.caller.Workspace)
	}
	if !r.covers(spec.Workspace) {
		return nil, rights.ErrConfined()
	}
	return u, nil
}

// prepareOwnKey keeps only the name and expiry of spec. The name gets the user's in front, so that users cannot take each other's.
func (s *Service) prepareOwnKey(ctx context.Context, r *Reach, spec *config.APIKey) error {
	c := r.caller
	if c.Person.Issuer != caller.LocalUsers {
		return refusal.Newf(refusal.MissingRole, "Only a local user has API keys, since a key would outlast an account at the identity provider")
	}
	if c.Key != nil {
		return refusal.Newf(refusal.MissingRole, "Sign in with your password to make a key, since a new one would outlast the key that you signed in with")
	}
	if spec.Name == "" {
		return refusal.Newf(refusal.BadRequest, "The key needs a name")
	}
	*spec = config.APIKey{Name: c.Person.Subject + ":" + spec.Name, User: c.Person.Subject, Workspace: c.Workspace, ExpiresAt: spec.ExpiresAt}
	own, err := s.Auth.Accounts.Keys(ctx, "", maxOwnKeys, r.hasKey)
	if err == nil && len(own) == maxOwnKeys {
		err = refusal.Newf(refusal.Conflict, "A user can make up to %d keys; revoke one first", maxOwnKeys)
	}
	return err
}

// key returns a key within the reach, and its user if it has one.
func (s *Service) key(ctx context.Context, r *Reach, name string) (*accounts.Key, *accounts.User, error) {
	k, err := s.Auth.Accounts.Key(ctx, name)
	if k == nil || !r.hasKey(k) {
		return nil, nil, cmp.Or(err, notFound("key", name))
	}
	u, err := s.Auth.Accounts.UserOf(ctx, k)
	return k, u, err
}

// RotateKey gives a stored key a new secret, and ends the old one. The caller gets that secret, and so must hold all that it opens.
func (s *Service) RotateKey(ctx context.Context, r *Reach, name string) (*Key, error) {
	k, u, err := s.key(ctx, r, name)
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(s.mayGive(r, u), s.mayActAs(ctx, r, u), r.acts.Covers(new(s.Auth.Accounts.RightsOfKey(k, u)))); err != nil {
		return nil, err
	}
	plain := accounts.NewSecret()
	if err := s.Auth.Accounts.RotateKey(ctx, k, plain); err != nil {
		return nil, err
	}
	s.record(ctx, "key_rotated", k.Name, k.Workspace, "")
	return s.describeKey(ctx, k, plain)
}

// RevokeKey ends a key, the tokens that it bought, and its open streams.
func (s *Service) RevokeKey(ctx context.Context, r *Reach, name string) (*Done, error) {
	k, u, err := s.key(ctx, r, name)
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(r.mayEnd(s.Auth.Accounts.RightsOfKey(k, u)), s.oversees(r, u)); err != nil {
		return nil, err
	}
	if err := s.Auth.Accounts.RevokeKey(ctx, k); err != nil {
		return nil, err
	}
	s.record(ctx, "key_revoked", k.Name, k.Workspace, "")
	if k.InFile {
		return &Done{"The key is revoked. Remove it from the config file too, or give it a new secret there."}, nil
	}
	return &Done{"The key is revoked."}, nil
}
