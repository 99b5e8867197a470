package store

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"
)

// Name names a table.
type Name string

// The tables. Their names and the JSON of their rows are the stored format.
const (
	Meta           Name = "meta"          // the format version, and what the first start has done
	SigningKeys    Name = "signing_keys"  // of identity JWTs
	Keys           Name = "keys"          // API keys made at run time
	KeyHashes      Name = "key_hashes"    // from a key's hash to its name
	Users          Name = "users"         // made at run time
	GivenUp        Name = "names"         // of users, keys and servers, that have been given up at some time
	Declared       Name = "declared"      // what the config file had when it was last served
	Grants         Name = "grants"        // sign-ins, with the hashes of their refresh tokens
	AccessTokens   Name = "access_tokens" // the active record of each access token
	Revocations    Name = "revocations"
	Validations    Name = "validations" // the second layer of the token cache
	Switches       Name = "switches"
	Lifts          Name = "lifts"     // of kill switches, to tell a switch that is off from one that the store has lost
	Witnesses      Name = "witnesses" // a count for each replica
	AuditEvents    Name = "audit"
	AuditRefusals  Name = "audit_refusals" // apart, so that a flood of them pushes nothing else out
	Clients        Name = "clients"        // registered dynamically and used at least once
	NewClients     Name = "new_clients"    // registered dynamically and not yet used
	ClientDocs     Name = "client_documents"
	Flows          Name = "flows" // sign-ins that are away at an identity provider
	Codes          Name = "codes"
	Registrations  Name = "registrations" // of the gateway, at other authorization servers
	Connections    Name = "connections"   // users' tokens and secrets for servers
	ConnectFlows   Name = "connect_flows"
	Pins           Name = "pins"
	Sessions       Name = "sessions" // subscriptions and log levels of sessions that the gateway itself serves
	Owners         Name = "owners"   // which replica runs a caller's process
	Locks          Name = "locks"
	ServerSessions Name = "server_sessions" // the session that a client's session has at each server
	Catalog        Name = "catalog"         // what each server last listed
	Approvals      Name = "approvals"       // calls that wait for a person, or have been answered
	Called         Name = "called"          // when each person last called a tool that a rule asks about
	Calls          Name = "calls"           // the call log
	Payloads       Name = "payloads"        // arguments and results, for servers with log_payloads
)

// Names lists every table.
func Names() []Name {
	return []Name{
		Meta, SigningKeys, Keys, KeyHashes, Users, Grants, AccessTokens, Revocations, Validations, Switches, AuditEvents,
		AuditRefusals, Clients, NewClients, ClientDocs, Flows, Codes, Registrations, Connections, ConnectFlows, Pins, Sessions, Owners, Locks,
		ServerSessions, Catalog, GivenUp, Declared, Lifts, Witnesses, Approvals, Called, Calls, Payloads,
	}
}

// Row is a stored value. Writing a nil Value deletes the row, and a zero Expires keeps it for good.
type Row struct {
	ID      string    `json:"id"`
	Value   []byte    `json:"value"`
	Expires time.Time `json:"expires,omitzero"`
}

// Query selects up to Limit rows whose ids start with Prefix and come after After, in the order of their ids.
type Query struct {
	Prefix  string
	After   string
	Limit   int
	Reverse bool
}

// Charge adds Amount to a counter, which starts again TTL after its first charge, or never if TTL is 0.
type Charge struct {
	ID     string
	Amount float64
	Limit  float64
	TTL    time.Duration
	// Force adds the amount even past the limit. It is for what has been used already.
	Force bool
	// Volatile marks a counter that a stranger can create. The embedded store keeps a bounded number, in memory only.
	Volatile bool
}

// Exceeded says which of the charges did not fit, and when its counter starts again (0 for never).
type Exceeded struct {
	Index int
	Reset time.Duration
}

// Counter is the state of a counter.
type Counter struct {
	ID      string    `json:"id"`
	Used    float64   `json:"used"`
	Limit   float64   `json:"limit"`
	Expires time.Time `json:"expires,omitzero"`
}

// Backend is where rows live. An expired row is the same as none. All methods are safe for concurrent use.
type Backend interface {
	// Get returns nil if there is no such row.
	Get(ctx context.Context, table Name, id string) ([]byte, error)
	Put(ctx context.Context, table Name, rows ...Row) error
	// Swap writes row if its present value is old, where nil means absent.
	Swap(ctx context.Context, table Name, old []byte, row Row) (bool, error)
	List(ctx context.Context, table Name, q Query) ([]Row, error)
	// Count may include rows that expired in the last minute.
	Count(ctx context.Context, table Name) (int, error)

	// Spend makes all of the charges or, if one does not fit, none.
	Spend(ctx context.Context, charges []Charge) (*Exceeded, error)
	// Counters lists those whose ids start with prefix, except the volatile ones.
	Counters(ctx context.Context, prefix string) ([]Counter, error)

	Close() error
}

// Broadcaster is a Backend that several gateways share.
type Broadcaster interface {
	// Replica is the name under which this process listens.
	Replica() string
	// Broadcast sends a message to one replica, or to all if that is empty.
	Broadcast(ctx context.Context, replica string, message []byte) error
	// Listen passes each broadcast to receive until the backend closes. It passes nil when some may have been missed.
	Listen(receive func(message []byte))
}

// Fits allows for the rounding of costs such as 0.1.
func (c *Charge) Fits(used float64) bool { return c.Force || used+c.Amount <= c.Limit+1e-9 }

// maxFamily bounds the counters of one limit, of which a caller can make more by varying what the limit groups by.
const maxFamily = 250_000

// family returns the part of a counter's id that names its limit: all up to the last slash.
// The limits that tokens bring along are one family, since there is no end to tokens.
func family(id string) string {
	if strings.HasPrefix(id, "token/") {
		return "token/"
	}
	return id[:strings.LastIndexByte(id, '/')+1]
}

func errFamilyFull(id string) error {
	return fmt.Errorf("the limit %s has %d counters already; %w", family(id), maxFamily, errTooManyGroups)
}

var errTooManyGroups = errors.New("it groups by something with too many values")

// ConnectionID returns the id of a person's connection to a server. A person's connections share a prefix.
func ConnectionID(personID, server string) string { return personID + "/" + server }
