package authtype

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/egress"
	"github.com/mcpgw/mcpgw/internal/oauthclient"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
	"github.com/mcpgw/mcpgw/internal/store"
)

// ErrMoreScope is in a NotConnected refusal when the user is connected, and the server wants consent to more.
var ErrMoreScope = errors.New("the server asks for more scopes")

// Connection is one person's account at one server: their secrets, or their consent with all that is needed to refresh and revoke its tokens.
type Connection struct {
	Person    caller.Person `json:"person"`
	Name      string        `json:"name"`
	Workspace string        `json:"workspace"`
	Server    string        `json:"server"`
	Connected time.Time     `json:"connected"`
	// Breadth is that of the credential with which the person connected, if that is known.
	Breadth *rights.Breadth `json:"breadth,omitzero"`

	// Binding ties the tokens to the server's URL and the configured issuer and client. Under other settings they are never sent.
	Binding   string             `json:"binding"`
	Authority egress.AuthServer  `json:"authority"`
	Client    config.ClientAuth  `json:"client"` // of a configured client, only the id
	Resource  string             `json:"resource,omitempty"`
	Token     *oauthclient.Token `json:"token,omitzero"` // nil once the connection has lapsed
	// Secrets are a person's own values in place of a token, and Stamp tells them, or a shared account, from earlier ones.
	Secrets map[string]string `json:"secrets,omitempty"`
	Stamp   string            `json:"stamp,omitempty"`

	Requested []string    `json:"requested,omitempty"`
	Wanted    []string    `json:"wanted,omitempty"` // by the server, beyond Requested
	StepUps   []time.Time `json:"step_ups,omitempty"`
}

// Live reports whether the connection, which may be nil, can be used.
func (conn *Connection) Live() bool { return conn != nil && (conn.Token != nil || conn.Secrets != nil) }

// Serves reports whether the connection is used for a caller. One that a credential for only some tools has made is kept
// from the person's wider ones, or that credential would choose the account into which they write.
func (conn *Connection) Serves(c *caller.Caller) bool { return serves(conn.breadth(), c) }

func (conn *Connection) breadth() rights.Breadth { return *cmp.Or(conn.Breadth, new(rights.Bounded)) }

func serves(made rights.Breadth, c *caller.Caller) bool {
	return made < rights.Partial || c.Breadth() >= made
}

// MayEnd refuses to let a credential replace or remove a live connection, which may be nil, that a wider one has made.
func (conn *Connection) MayEnd(c *caller.Caller) error {
	if conn.Live() && c.Breadth() > conn.breadth() {
		return refusal.Newf(refusal.MissingRole, "This account was connected with wider rights than these; sign in with your password, or with a key that has no restrictions")
	}
	return nil
}

// Connections returns the table of all connections.
func Connections(db *store.DB) store.Table[Connection] {
	return store.NewTable[Connection](db, store.Connections)
}

// Remove deletes a connection and returns it, or nil if there was none. It waits for a refresh that is under way.
func Remove(ctx context.Context, db *store.DB, id string) (*Connection, error) {
	unlock, err := db.Lock(ctx, "connection/"+id)
	if err != nil {
		return nil, err
	}
	defer unlock()
	removed, err := Connections(db).Take(ctx, id)
	if removed == nil {
		return nil, err
	}
	return removed, db.Publish(context.WithoutCancel(ctx), store.ConnectionChanged, id)
}

func notConnected(server string, cause error) error {
	return refusal.New(refusal.NotConnected, "The user has not connected an account at the server \""+server+"\"", cause)
}
