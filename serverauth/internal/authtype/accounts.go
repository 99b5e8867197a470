package authtype

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

// Everyone is whose a shared connection is.
var Everyone = caller.Person{Issuer: "mcpgw:shared", Subject: "everyone"}

var everyoneID = Everyone.ID()

// Accounts keeps the connections to one server, whether they hold OAuth tokens or a person's own secrets.
type Accounts struct {
	server      *config.Server
	db          *store.DB
	binding     string
	cache       *tokenCache
	connections store.Table[Connection]
}

// newAccounts returns accounts that are good only while the settings in boundTo, which say where they are sent, stay the same.
func newAccounts(s *config.Server, env Env, boundTo []string) *Accounts {
	return &Accounts{s, env.DB, config.Fingerprint(boundTo), &tokenCache{entries: env.Tokens, maxAge: store.Trust}, Connections(env.DB)}
}

// Connected is a Source that needs a connection.
type Connected interface {
	Source
	Book() *Accounts
}

// Book implements Connected.
func (a *Accounts) Book() *Accounts { return a }

// Shared reports whether one connection serves every caller.
func (a *Accounts) Shared() bool { return a.server.Connection == config.ConnectionShared }

// Owner returns the id of the person whose connection serves the caller.
func (a *Accounts) Owner(c *caller.Caller) string {
	if a.Shared() {
		return everyoneID
	}
	return c.PersonID
}

func (a *Accounts) id(personID string) string { return store.ConnectionID(personID, a.server.Slug) }

// Changed drops what is cached of a person's connection, or of everyone's if personID is empty.
func (a *Accounts) Changed(personID string) { a.cache.forget(personID) }

func (a *Accounts) announce(ctx context.Context, personID string) error {
	return a.db.Publish(ctx, store.ConnectionChanged, a.id(personID))
}

// Uses reports whether a connection was made under the server's present settings.
func (a *Accounts) Uses(c *Connection) bool {
	for name := range a.server.UserSecrets {
		if c.Secrets != nil && c.Secrets[name] == "" {
			return false
		}
	}
	return c.Binding == a.binding && (c.Person == Everyone) == a.Shared()
}

// Connection returns a person's connection if it belongs to the present settings, or nil.
func (a *Accounts) Connection(ctx context.Context, personID string) (*Connection, error) {
	c, err := a.connections.Get(ctx, a.id(personID))
	if c == nil || !a.Uses(c) {
		return nil, err
	}
	return c, nil
}

func (a *Accounts) connected(ctx context.Context, personID string) (*Connection, error) {
	conn, err := a.Connection(ctx, personID)
	if err == nil && !conn.Live() {
		err = notConnected(a.server.Slug, nil)
	}
	return conn, err
}

func (a *Accounts) credential(ctx context.Context, c *caller.Caller, fetch fetchFunc) (*Credential, error) {
	if c.Person.IsService() && !a.Shared() {
		return nil, refusal.Newf(refusal.NoUserToken, "The server %q acts for a user, with that user's own account, so a service key, "+
			"a machine client or an anonymous caller cannot use it; use a key that has a user", a.server.Slug)
	}
	credential, err := a.cache.get(ctx, a.Owner(c), fetch)
	if err == nil && !serves(credential.breadth, c) {
		return nil, notConnected(a.server.Slug, errors.New("the connection was made with a credential for only some tools"))
	}
	return credential, err
}

func newStamp() string { return secret.Random()[:8] }

// Save stores a connection for the caller, who must be the person that it was made for.
func (a *Accounts) Save(ctx context.Context, c *caller.Caller, conn *Connection) error {
	if conn.Person != c.Person || conn.Binding != a.binding {
		return refusal.Newf(refusal.UserNotAllowed, "This connection was made for another user or server")
	}
	conn.Name, conn.Workspace, conn.Connected, conn.Breadth = c.Name, c.Workspace, time.Now(), new(c.Breadth())
	if a.Shared() { // it belongs to no workspace, and outlasts the admin who made it
		conn.Person, conn.Workspace, conn.Breadth, conn.Stamp = Everyone, "", new(rights.Bounded), newStamp()
	}
	_, err := a.connections.Update(ctx, a.id(a.Owner(c)), func(old *Connection) (*Connection, error) {
		if err := old.MayEnd(c); err != nil && a.Uses(old) {
			return nil, err
		}
		if conn.StepUps = nil; old != nil && len(old.Wanted) > 0 {
			conn.StepUps = append(slices.Clone(old.StepUps), time.Now())
		}
		return conn, nil
	})
	if err != nil {
		return err
	}
	return a.announce(ctx, a.Owner(c))
}
