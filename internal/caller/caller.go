// Package caller describes who is calling, however they proved it.
package caller

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/rights"
	"github.com/mcpgw/mcpgw/internal/secret"
)

// The issuers of identities that the gateway itself vouches for. A provider's issuer never starts with "mcpgw:".
const (
	LocalUsers     = "mcpgw:users"
	ServiceKeys    = "mcpgw:keys"
	MachineClients = "mcpgw:clients"
	Workspaces     = "mcpgw:workspaces" // an organisation's tokens that name no user
	Anonymous      = "mcpgw:anonymous"
	Operator       = "mcpgw:operator" // whoever can open the store: the commands
)

// Person is a stable identity. A subject means something only together with its issuer.
type Person struct {
	Issuer  string `json:"issuer"`
	Subject string `json:"subject"`
	// Life tells apart the local users, or the service keys, that have had one name. It is empty for the first.
	Life string `json:"life,omitempty"`
}

// ID returns a short name for the person, for keys in stores and caches.
func (p Person) ID() string {
	issuer := p.Issuer
	if p.Life != "" {
		issuer += "/" + p.Life
	}
	return secret.Hash(secret.Hash(issuer) + p.Subject)[:32]
}

// IsService reports whether no human stands behind the identity.
func (p Person) IsService() bool {
	return p.Issuer != LocalUsers && strings.HasPrefix(p.Issuer, "mcpgw:")
}

// Caller is an authenticated identity with its rights. Callers are cached and shared, so one is never changed.
type Caller struct {
	rights.Rights
	Person   Person
	PersonID string
	Name     string // for logs
	Tenant   string
	// Assigned says, for explain, what an assign list made of the caller. It is empty if there is none.
	Assigned string
	// Maker is the Line of whoever made the user or key, unless that was an admin of the whole gateway.
	Maker string

	// Key is the API key behind the credential, if any.
	Key *config.APIKey
	// Beside is the gateway credential that came beside a server's token. The call is made on its account.
	Beside *Caller
	// Voucher names the keys or the endpoint that vouched for an external token.
	Voucher string
	GrantID string
	// InConsole marks a request that the console makes for a browser. The bridge makes it, whatever the server's era.
	InConsole bool
	// Token is the caller's own token, if it may be passed on. IdP holds what token exchange can trade.
	Token   string
	IdP     IdPTokens
	TokenID string // the jti, with its issuer

	// Tags name everything whose revocation ends this caller's access, and Checked is when none of it was revoked.
	Tags    []string
	Checked time.Time
}

// IdPTokens are tokens that the caller's identity provider issued.
type IdPTokens struct {
	Access string `json:"access,omitempty"`
	ID     string `json:"id,omitempty"`
}

// Assign returns the first of the assignments that fits the caller's claims, or an empty one.
func (c *Caller) Assign(list []config.Assignment) config.Assignment {
	found, place := config.Assign(list, c.Claims)
	if place > 0 {
		c.Assigned = fmt.Sprintf("entry %d is the first that fits", place)
	} else if len(list) > 0 {
		c.Assigned = "no entry fits"
	}
	return found
}

// Line is a path to the caller: from its provider, or from whoever made it.
func (c *Caller) Line() string {
	if c.Maker != "" {
		return c.Maker + "/made/" + c.Person.ID()[:12]
	}
	return secret.Hash(cmp.Or(c.Voucher, c.Person.Issuer))[:8] + "/" + c.Person.ID()[:12]
}

// Payer names whose share of the gateway's memory the caller uses. Making users or keys gains nobody more.
func (c *Caller) Payer() string { return cmp.Or(c.Maker, c.PersonID) }

// Holder names the credential, or the person if it is no key, for quotas that one of a person's keys must not spend for the others.
func (c *Caller) Holder() string {
	if c.Key != nil {
		return c.AccountID
	}
	return c.PersonID
}
