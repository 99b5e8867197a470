package authtype

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"unicode"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/oauthclient"
	"github.com/mcpgw/mcpgw/internal/redact"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/store"
)

const maxSecretBytes = 8 << 10

// Secrets is the source for a server with ${user:NAME} in its headers or env: the values that each person has given.
type Secrets struct{ *Accounts }

func newSecrets(s *config.Server, env Env) *Secrets {
	return &Secrets{newAccounts(s, env, slices.Concat([]string{"secrets", s.URL, s.Command}, s.Args))}
}

// Close implements Source.
func (s *Secrets) Close() { s.cache.forget("") }

// Credential implements Source.
func (s *Secrets) Credential(ctx context.Context, c *caller.Caller) (*Credential, error) {
	return s.credential(ctx, c, func(ctx context.Context, _ string) (*Credential, error) {
		conn, err := s.connected(ctx, c.PersonID)
		if err != nil {
			return nil, err
		}
		own := s.server.With(conn.Secrets)
		credential := &newStatic(own).credential
		credential.Own, credential.Stamp, credential.breadth = own, conn.Stamp, conn.breadth()
		credential.secrets = redact.Of(own)
		credential.token = &oauthclient.Token{Access: conn.Stamp} // by which the cache tells credentials apart
		return credential, nil
	})
}

// Challenged implements Source. Values that the server no longer takes are dropped, and the person is asked again.
func (s *Secrets) Challenged(ctx context.Context, c *caller.Caller, used *Credential, challenge *Challenge, again bool) error {
	if challenge.InsufficientScope() {
		return refused(s.server.Slug, challenge)
	}
	conn, err := s.connections.Update(ctx, s.id(c.PersonID), func(conn *Connection) (*Connection, error) {
		if conn == nil || conn.Stamp != used.Stamp {
			return nil, store.ErrUnchanged
		}
		conn.Secrets = nil
		return conn, nil
	})
	if s.cache.forget(c.PersonID); err != nil || conn.Live() && !again { // they have just been replaced
		return err
	}
	return notConnected(s.server.Slug, errors.Join(challenge, s.announce(ctx, c.PersonID)))
}

// Read returns the connection for the values in a form. It is neither tried nor stored yet.
func (s *Secrets) Read(person caller.Person, field func(name string) string) (*Connection, error) {
	conn := &Connection{Person: person, Server: s.server.Slug, Binding: s.binding, Secrets: map[string]string{}, Stamp: newStamp()}
	for _, name := range slices.Sorted(maps.Keys(s.server.UserSecrets)) {
		value := strings.TrimSpace(field(name))
		if value == "" || len(value) > maxSecretBytes || strings.ContainsFunc(value, func(r rune) bool { return !unicode.IsPrint(r) || r == unicode.ReplacementChar }) {
			return nil, refusal.Newf(refusal.BadRequest, "The value for %s must be one line of up to 8 KiB, with no invisible characters", name)
		}
		conn.Secrets[name] = value
	}
	return conn, nil
}
