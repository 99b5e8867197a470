// Package grants issues the gateway's own tokens. A grant is one sign-in: by OAuth, by an API key at /auth/token,
// by a machine client, by an ID-JAG, or in a browser. It records who signed in and the most that its tokens may do. The rights
// themselves are read from the config and the store each time, never from a token.
package grants

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/accounts"
	"github.com/mcpgw/mcpgw/internal/inbound/revocation"
	"github.com/mcpgw/mcpgw/internal/rights"
	"github.com/mcpgw/mcpgw/internal/store"
)

// Kind says how a grant came about.
type Kind string

// The kinds.
const (
	FromKey       Kind = "key"
	FromOAuth     Kind = "oauth"
	FromClient    Kind = "client"
	FromBrowser   Kind = "browser"
	FromAssertion Kind = "id_jag"
)

// brief reports whether a grant of this kind has one access token, and no refresh token.
func (k Kind) brief() bool { return k == FromClient || k == FromAssertion }

// Identity is who signed in, and how.
type Identity struct {
	Person   caller.Person `json:"person"`
	KeyHash  string        `json:"key_hash,omitempty"`       // the grant dies with this key and has at most its rights
	Password string        `json:"password_stamp,omitempty"` // the grant ends when the user's password changes
	SSO      *SSO          `json:"sso,omitzero"`
}

// SSO is a sign-in at an identity provider.
type SSO struct {
	Block        string           `json:"block"`    // the server whose external_auth_config was used, or rights.GlobalProvider
	Provider     string           `json:"provider"` // that block's ID at the time
	Claims       claims.Set       `json:"claims"`
	Tokens       caller.IdPTokens `json:"tokens"`
	RefreshToken string           `json:"refresh_token,omitempty"`
	Renewed      time.Time        `json:"renewed"`
	Scopes       []string         `json:"scopes,omitempty"`   // that the provider granted
	Userinfo     []string         `json:"userinfo,omitempty"` // the claims that userinfo has given since the ID token came
}

// Grant is the stored record.
type Grant struct {
	Identity
	// Ask is the most that the tokens may do. Its resource is empty for wherever the key behind the grant works.
	rights.Ask
	ID         string    `json:"id"`
	Kind       Kind      `json:"kind"`
	ClientID   string    `json:"client_id,omitempty"`
	ClientName string    `json:"client_name,omitempty"`
	InConfig   bool      `json:"in_config,omitzero"` // the client is one of oauth.clients, and the grant dies with that entry
	Created    time.Time `json:"created"`
	Refreshed  time.Time `json:"refreshed,omitzero"`
	Expires    time.Time `json:"expires"`

	Family  string         `json:"family,omitempty"` // hash of the part that all its refresh tokens share
	Refresh []refreshToken `json:"refresh,omitempty"`
}

// Expiry implements store.Expiring.
func (g *Grant) Expiry() time.Time { return g.Expires }

// Issuer makes and checks tokens under one config.
type Issuer struct {
	cfg      *config.Config
	accounts *accounts.Directory
	revoked  *revocation.List
	db       *store.DB
	grants   store.Table[Grant]
	active   store.Table[activeRecord]
	secrets  [][]byte // the first signs; all verify
}

// NewIssuer returns an issuer.
func NewIssuer(cfg *config.Config, db *store.DB, directory *accounts.Directory, revoked *revocation.List) *Issuer {
	i := &Issuer{
		cfg: cfg, db: db, accounts: directory, revoked: revoked, secrets: db.Keyring.Keys("access tokens"),
		grants: store.NewTable[Grant](db, store.Grants), active: store.NewTable[activeRecord](db, store.AccessTokens),
	}
	if cfg.Env.AccessTokenSecret != "" {
		i.secrets = [][]byte{[]byte(cfg.Env.AccessTokenSecret)}
	}
	return i
}

// NewID returns the id for a new grant. A person's grants share a prefix, and so are listed together.
func NewID(p caller.Person) string { return prefix(p.ID()) + strings.ToLower(rand.Text()[:16]) }

func prefix(personID string) string { return personID[:min(len(personID), 12)] + "-" }

// Get returns nil if there is no such grant.
func (i *Issuer) Get(ctx context.Context, id string) (*Grant, error) { return i.grants.Get(ctx, id) }

// List returns grants in the order of their ids: those of one person, or everyone's if personID is empty.
func (i *Issuer) List(ctx context.Context, personID, after string, limit int, keep func(*Grant) bool) ([]*Grant, error) {
	q := store.Query{After: after, Limit: limit}
	if personID != "" {
		q.Prefix = prefix(personID)
	}
	items, err := i.grants.Find(ctx, q, func(g *Grant) bool { return (personID == "" || g.Person.ID() == personID) && (keep == nil || keep(g)) })
	found := make([]*Grant, len(items))
	for n, item := range items {
		found[n] = item.Value
	}
	return found, err
}

// Revoke ends a grant and all its tokens. It also works on a grant that is about to be stored.
func (i *Issuer) Revoke(ctx context.Context, id string) error {
	if err := i.revoked.Revoke(ctx, revocation.Grant(id), time.Now().Add(i.cfg.OAuth.AccessTokenTTL.Std())); err != nil {
		return err
	}
	return i.grants.Delete(ctx, id)
}

// RevokePerson ends all grants of a person and returns how many there were.
func (i *Issuer) RevokePerson(ctx context.Context, p caller.Person) (int, error) {
	all, err := i.List(ctx, p.ID(), "", 0, nil)
	for _, g := range all {
		err = errors.Join(err, i.Revoke(ctx, g.ID))
	}
	return len(all), err
}

// DropServer ends the grants that are for a server alone, and takes it out of those that list it.
func (i *Issuer) DropServer(ctx context.Context, slug string) error {
	naming, err := i.List(ctx, "", "", 0, func(g *Grant) bool {
		return g.Resource == slug || g.SSO != nil && g.SSO.Block == slug || slices.Contains(g.Servers, slug)
	})
	for _, g := range naming {
		if g.Resource == slug || g.SSO != nil {
			err = errors.Join(err, i.Revoke(ctx, g.ID))
		} else {
			err = errors.Join(err, i.update(ctx, g.ID, func(g *Grant) {
				g.Servers = slices.DeleteFunc(g.Servers, func(s string) bool { return s == slug })
			}))
		}
	}
	tokens, findErr := i.active.Find(ctx, store.Query{}, func(a *activeRecord) bool { return a.Ask.Resource == slug || slices.Contains(a.Ask.Servers, slug) })
	for _, token := range tokens { // which a refresh has narrowed to it
		_, revokeErr := i.RevokeAccessToken(ctx, token.ID)
		err = errors.Join(err, revokeErr)
	}
	return errors.Join(findErr, err)
}

// SetSSO stores what the provider said when the sign-in was renewed.
func (i *Issuer) SetSSO(ctx context.Context, id string, sso *SSO) error {
	return i.update(ctx, id, func(g *Grant) { g.SSO = sso })
}

func (i *Issuer) update(ctx context.Context, id string, change func(*Grant)) error {
	_, err := i.grants.Update(ctx, id, func(g *Grant) (*Grant, error) {
		if g != nil {
			change(g)
		}
		return g, nil
	})
	if err != nil {
		return err
	}
	return i.revoked.Changed(ctx, revocation.Grant(id))
}
