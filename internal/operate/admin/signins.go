package admin

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/accounts"
	"github.com/mcpgw/mcpgw/internal/inbound/grants"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
	"github.com/mcpgw/mcpgw/internal/store"
	"github.com/mcpgw/mcpgw/oauth"
	"github.com/mcpgw/mcpgw/serverauth"
)

// Grant describes a sign-in.
type Grant struct {
	ID       string      `json:"id"`
	Kind     grants.Kind `json:"kind"`
	User     string      `json:"user"`
	Issuer   string      `json:"issuer"`
	ClientID string      `json:"client_id,omitempty"`
	Client   string      `json:"client_name,omitempty"`
	Resource string      `json:"resource"`
	Scopes   []string    `json:"scopes"`
	Created  time.Time   `json:"created"`
	Expires  time.Time   `json:"expires"`
}

func (s *Service) describeGrant(g *grants.Grant) Grant {
	return Grant{g.ID, g.Kind, g.Person.Subject, g.Person.Issuer, g.ClientID, g.ClientName, s.Auth.Grants.ResourceURL(g.Resource), g.Scopes, g.Created, g.Expires}
}

// goingBy returns a test of whether name, unless it is empty, is the name, the subject or the email address of a grant's user.
func (s *Service) goingBy(ctx context.Context, name string) (is func(*grants.Grant) bool, local []*accounts.User, err error) {
	local, err = s.Auth.Accounts.WithEmail(ctx, name)
	return func(g *grants.Grant) bool {
		p := g.Person
		return name == "" || name == p.Subject || p.Life != "" && name == "user:"+p.Subject+":"+p.Life ||
			g.SSO != nil && strings.EqualFold(g.SSO.Claims.String("email"), name) ||
			slices.ContainsFunc(local, func(u *accounts.User) bool { return u.Person() == p })
	}, local, err
}

// Grants lists sign-ins, of all users or of those who go by a name.
func (s *Service) Grants(ctx context.Context, r *Reach, user string, p Paging) (*Page[Grant], error) {
	is, _, err := s.goingBy(ctx, user)
	if err != nil {
		return nil, err
	}
	person := ""
	if r.self {
		person = r.caller.Person.ID()
	}
	found, err := s.Auth.Grants.List(ctx, person, p.After, p.Limit+1, func(g *grants.Grant) bool {
		return is(g) && (r.Whole || r.self && g.Kind != grants.FromBrowser && s.mayEndGrant(ctx, r, g) == nil)
	})
	described := make([]Grant, len(found))
	for i, g := range found {
		described[i] = s.describeGrant(g)
	}
	return pageOf(described, p, func(g Grant) string { return g.ID }), err
}

// mayEndGrant takes a grant that opens nothing now for one with all of its user's access, which it may get back.
func (s *Service) mayEndGrant(ctx context.Context, r *Reach, g *grants.Grant) error {
	if !r.self {
		return nil
	}
	if server := s.Config.Servers[g.Resource]; server != nil && r.caller.Key != nil && !server.Accepts(config.AcceptAPIKey) {
		return refusal.Newf(refusal.MissingRole, "This app is for a server that takes no key")
	}
	c, err := s.Auth.Grants.Resolve(ctx, g)
	if err == nil {
		return r.mayEnd(c.Rights)
	} else if refusal.Is(err, refusal.StoreUnavailable) {
		return err
	}
	return r.mayEnd(rights.Rights{Workspace: r.caller.Workspace, Role: config.RoleAgent, Scopes: []string{config.ScopeInvoke}})
}

// RevokeGrant ends a sign-in and its tokens.
func (s *Service) RevokeGrant(ctx context.Context, r *Reach, id string) (*Done, error) {
	g, err := s.Auth.Grants.Get(ctx, cmp.Or(id, "-"))
	if err == nil && (g == nil || !r.owns("", g.Person)) {
		err = notFound("grant", id)
	}
	if err == nil {
		err = s.mayEndGrant(ctx, r, g)
	}
	if err == nil {
		err = s.Auth.Grants.Revoke(ctx, id)
	}
	if err != nil {
		return nil, err
	}
	s.record(ctx, audit.TokenRevoked, "grant "+id, "", "of "+g.Person.Subject)
	return &Done{"The grant and its tokens are revoked."}, nil
}

// Revocation names a token, a jti with its issuer, or a user whose every sign-in is to end.
type Revocation struct {
	Token  string `json:"token,omitempty"`
	JTI    string `json:"jti,omitempty"`
	Issuer string `json:"issuer,omitempty"`
	User   string `json:"user,omitempty"`
}

// Revoke ends a token or a user's sign-ins.
func (s *Service) Revoke(ctx context.Context, r *Reach, target *Revocation) (*Done, error) {
	if target.User == "" {
		return &Done{"The token is revoked."}, s.Tokens.Revoke(ctx, r.caller, oauth.Revocation{Token: target.Token, JTI: target.JTI, Issuer: target.Issuer})
	}
	if target.Token+target.JTI != "" {
		return nil, refusal.Newf(refusal.BadRequest, "Send one of token, jti and user")
	}
	is, _, err := s.goingBy(ctx, target.User)
	if err != nil {
		return nil, err
	}
	found, err := s.Auth.Grants.List(ctx, "", "", 0, func(g *grants.Grant) bool {
		return is(g) && (target.Issuer == "" || g.Person.Issuer == target.Issuer)
	})
	for i := 0; i < len(found) && err == nil; i++ {
		err = s.Auth.Grants.Revoke(ctx, found[i].ID)
	}
	if err != nil {
		return nil, err
	}
	s.record(ctx, audit.TokenRevoked, "user "+target.User, "", fmt.Sprintf("%d grants", len(found)))
	return &Done{fmt.Sprintf("%d sign-in(s) are revoked. The user's API keys and identity provider tokens still work; a kill switch stops those.", len(found))}, nil
}

// Connection describes a user's account at an upstream server.
type Connection struct {
	ID        string    `json:"id"`
	User      string    `json:"user"`
	Issuer    string    `json:"issuer"`
	Server    string    `json:"server"`
	Status    string    `json:"status"` // connected, lapsed, or unused because the server's settings have changed
	Scopes    []string  `json:"scopes"`
	Connected time.Time `json:"connected"`
}

// Connections lists connections, optionally of one user or one server.
func (s *Service) Connections(ctx context.Context, r *Reach, user, server string, p Paging) (*Page[Connection], error) {
	q := store.Query{After: p.After, Limit: p.Limit + 1}
	if r.self {
		q.Prefix = store.ConnectionID(r.caller.PersonID, "")
	}
	found, err := serverauth.Connections(s.Auth.DB).Find(ctx, q, func(c *serverauth.Connection) bool {
		return r.owns(c.Workspace, c.Person) && (server == "" || c.Server == server) && (user == "" || c.Name == user || c.Person.Subject == user)
	})
	described := make([]Connection, len(found))
	for i, item := range found {
		described[i] = s.describeConnection(r, item.ID, item.Value)
	}
	return pageOf(described, p, func(c Connection) string { return c.ID }), err
}

func (s *Service) describeConnection(r *Reach, id string, c *serverauth.Connection) Connection {
	status := serverauth.StatusConnected
	if source := s.Connect.Sources[c.Server]; source == nil || !source.Book().Uses(c) || r.self && !c.Serves(r.caller) {
		status = "unused"
	} else if !c.Live() {
		status = serverauth.StatusLapsed
	}
	return Connection{id, c.Name, c.Person.Issuer, c.Server, status, c.Requested, c.Connected}
}

// Disconnect deletes a connection, and revokes its tokens at the server.
func (s *Service) Disconnect(ctx context.Context, r *Reach, id string) (*Done, error) {
	c, err := serverauth.Connections(s.Auth.DB).Get(ctx, id)
	if err == nil && (c == nil || !r.owns(c.Workspace, c.Person)) {
		err = notFound("connection", id)
	}
	if err == nil {
		err = s.mayDisconnect(ctx, r, c)
	}
	if err != nil {
		return nil, err
	}
	revoked, err := s.Connect.Disconnect(ctx, id)
	if c.Secrets != nil {
		return &Done{"The secret is removed from the gateway. It still works at its server until it is revoked there."}, err
	} else if revoked || c.Token == nil {
		return &Done{"The connection is removed, and its tokens are revoked."}, err
	}
	return &Done{"The connection is removed. The server did not confirm a revocation, so remove the gateway's access there too."}, err
}

func (s *Service) mayDisconnect(ctx context.Context, r *Reach, c *serverauth.Connection) error {
	if r.self {
		return s.Connect.MayDisconnect(r.caller, c)
	}
	if c.Person.Issuer != caller.LocalUsers {
		return nil
	}
	u, err := s.Auth.Accounts.User(ctx, c.Person.Subject)
	return cmp.Or(err, s.oversees(r, u))
}

// ResetClient drops the gateway's dynamic registrations for a server: at its authorization server, and at its single
// sign-on provider. The name "*" stands for the global provider.
func (s *Service) ResetClient(ctx context.Context, _ *Reach, server string) (*Done, error) {
	found, err := s.SignIn.ResetClient(ctx, server)
	if source := s.Connect.OAuth(server); source != nil && err == nil {
		found, err = true, source.ResetClient(ctx)
	}
	if err != nil {
		return nil, err
	}
	if !found {
		return nil, notFound("server with oauth_auto or external_auth_config", server)
	}
	s.record(ctx, "client_reset", server, "", "")
	return &Done{"The next user to connect or sign in makes the gateway register anew. Existing connections are kept."}, nil
}
