package admin

import (
	"cmp"
	"context"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/accounts"
	"github.com/mcpgw/mcpgw/internal/inbound/revocation"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

const maxOwnKeys = 20

// Key describes an API key. Its "key" field is set only in the answer that makes the secret.
type Key struct {
	config.APIKey
	Source  string    `json:"source"` // file or store
	Status  string    `json:"status"` // active, expired, revoked, or suspended since its user was moved or demoted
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
	if !k.ExpiresAt.IsZero() && time.Now().After(k.ExpiresAt.Std()) {
		described.Status = "expired"
	}
	status, err := "suspended", s.Auth.Accounts.Outlived(ctx, k)
	if k.InFile {
		status, err = "revoked", s.Auth.Revoked.Check(ctx, revocation.Key(k.KeySHA256))
	}
	if refusal.Is(err, refusal.Revoked) {
		described.Status, err = status, nil
	}
	return described, err
}

func (r *Reach) hasKey(k *accounts.Key) bool {
	return r.owns(k.Workspace, caller.Person{Issuer: caller.LocalUsers, Subject: k.User})
}

// Keys lists keys by name.
func (s *Service) Keys(ctx context.Context, r *Reach, p Paging) (*Page[*Key], error) {
	found, err := s.Auth.Accounts.Keys(ctx, p.After, p.Limit+1, r.hasKey)
	keys := make([]*Key, len(found))
	for i := 0; i < len(found) && err == nil; i++ {
		keys[i], err = s.describeKey(ctx, found[i], "")
	}
	if err != nil {
		return nil, err
	}
	return pageOf(keys, p, func(k *Key) string { return k.Name }), nil
}

// CreateKey makes a key. Its role is written into it, so that it never grows with its user's.
func (s *Service) CreateKey(ctx context.Context, r *Reach, spec *config.APIKey) (*Key, error) {
	if spec.Key != "" || spec.KeySHA256 != "" {
		return nil, refusal.Newf(refusal.BadRequest, "The gateway makes the secret; leave out key and key_sha256")
	}
	if r.self {
		if err := s.prepareOwnKey(ctx, r, spec); err != nil {
			return nil, err
		}
	} else if spec.User != "" {
		u, err := s.user(ctx, r, spec.User)
		if err != nil {
			return nil, err
		}
		spec.Workspace = cmp.Or(spec.Workspace, u.Workspace)
	}
	if spec.Role = cmp.Or(spec.Role, config.RoleAgent); !r.whole() {
		spec.Workspace = cmp.Or(spec.Workspace, r.caller.Workspace)
	}
	if !r.self && !r.covers(spec.Workspace) {
		return nil, confined()
	}
	if err := cmp.Or(r.mayGrant(spec.Role), addressable(spec.Name)); err != nil {
		return nil, err
	}
	if !spec.ExpiresAt.IsZero() && time.Now().After(spec.ExpiresAt.Std()) {
		return nil, refusal.Newf(refusal.BadRequest, "expires_at is in the past")
	}
	if own := r.caller.Key; own != nil && !own.ExpiresAt.IsZero() && (spec.ExpiresAt.IsZero() || spec.ExpiresAt.Std().After(own.ExpiresAt.Std())) {
		spec.ExpiresAt = own.ExpiresAt
	}
	plain := accounts.NewSecret()
	k, err := s.Auth.Accounts.CreateKey(ctx, *spec, plain)
	if err != nil {
		return nil, err
	}
	s.record(ctx, "key_created", k.Name, k.Workspace, "role "+k.Role+", user "+cmp.Or(k.User, "none"))
	return s.describeKey(ctx, k, plain)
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

func (s *Service) key(ctx context.Context, r *Reach, name string) (*accounts.Key, error) {
	k, err := s.Auth.Accounts.Key(ctx, cmp.Or(name, "/"))
	if err == nil && (k == nil || !r.hasKey(k)) {
		err = notFound("key", name)
	}
	return k, err
}

// roleOf returns the role that a key has now.
func (s *Service) roleOf(ctx context.Context, k *accounts.Key) (string, error) {
	if k.Role != "" || k.User == "" {
		return cmp.Or(k.Role, config.RoleAgent), nil
	}
	u, err := s.Auth.Accounts.User(ctx, k.User)
	if u == nil {
		return config.RoleAgent, err
	}
	return u.Role, nil
}

// RotateKey gives a stored key a new secret, and ends the old one.
func (s *Service) RotateKey(ctx context.Context, r *Reach, name string) (*Key, error) {
	k, err := s.key(ctx, r, name)
	if err != nil {
		return nil, err
	}
	role, err := s.roleOf(ctx, k)
	if err = cmp.Or(err, r.mayGrant(role)); err != nil {
		return nil, err
	}
	if own := r.caller.Key; own != nil && !own.ExpiresAt.IsZero() && (k.ExpiresAt.IsZero() || k.ExpiresAt.Std().After(own.ExpiresAt.Std())) {
		return nil, refusal.Newf(refusal.MissingRole, "A key that expires cannot get the secret of one that lasts longer")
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
	k, err := s.key(ctx, r, name)
	if err != nil {
		return nil, err
	}
	role, err := s.roleOf(ctx, k)
	if err != nil {
		return nil, err
	}
	if !r.whole() && (!caller.Covers(r.caller.Role, role) || r.organisation != "" && role != config.RoleAgent) {
		return nil, confined()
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
