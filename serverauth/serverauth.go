package serverauth

import (
	"context"
	"crypto/rsa"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/store"
	"github.com/mcpgw/mcpgw/serverauth/internal/authtype"
	"github.com/mcpgw/mcpgw/serverauth/internal/connect"
	"github.com/mcpgw/mcpgw/serverauth/internal/signer"
	"github.com/mcpgw/mcpgw/serverauth/internal/upstream"
)

type (
	// Client sends requests to one server.
	Client = upstream.Client
	// Env is what a Client needs of the gateway.
	Env = upstream.Env
	// Connector connects users to the servers that need their consent.
	Connector = connect.Service
	// Connection is one person's consent at one server.
	Connection = authtype.Connection
	// OAuth is the source of credentials for a server with auth_type oauth_auto.
	OAuth = authtype.OAuth
	// Connected is the source of credentials for any server that needs an account to be connected.
	Connected = authtype.Connected
	// Watcher tells of changes to connections.
	Watcher = connect.Watcher
	// Signer signs identity JWTs.
	Signer = signer.Signer
	// Tokens is the cache that all clients keep their servers' credentials in.
	Tokens = authtype.Tokens
)

// The states of a connection.
const (
	StatusConnected = connect.StatusConnected
	StatusLapsed    = connect.StatusLapsed
	StatusMissing   = connect.StatusMissing
)

// Everyone is whose a shared connection is.
var Everyone = authtype.Everyone

// NewClient returns the client of a server. It fetches nothing yet.
func NewClient(s *config.Server, env Env) *Client { return upstream.New(s, env) }

// NewSigner returns a signer that uses fixed or, if that is nil, the keys in the store.
func NewSigner(ctx context.Context, db *store.DB, fixed *rsa.PrivateKey) (*Signer, error) {
	return signer.New(ctx, db, fixed)
}

// NewTokens returns an empty cache of so many slots.
func NewTokens(slots int) *Tokens { return authtype.NewTokens(slots) }

// NewWatcher returns a watcher that calls forget for each change, and with empty names if some may have been missed.
func NewWatcher(db *store.DB, forget func(personID, server string)) *Watcher {
	return connect.NewWatcher(db, forget)
}

// Connections returns the table of all connections, whose ids are store.ConnectionID.
func Connections(db *store.DB) store.Table[Connection] { return authtype.Connections(db) }
