// Package connect gets a user's consent, or their own secrets, for the servers that need one: the links, the pages, and the "connect"
// tool that stands in for a server until then.
//
// A connection is stored only for the person who asked for it. Either the browser is signed in as that person, or the
// last page shows a code, which the person's own authenticated client hands back.
package connect

import (
	"cmp"
	"context"
	"time"

	"github.com/mcpgw/mcpgw/internal/access/switches"
	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/inbound/signin"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
	"github.com/mcpgw/mcpgw/serverauth/internal/authtype"
)

const (
	linkLifetime = 30 * time.Minute
	flowLifetime = 15 * time.Minute
)

// Service connects users under one config.
type Service struct {
	Config   *config.Config
	DB       *store.DB
	SignIn   *signin.Service
	Audit    *audit.Trail
	Switches *switches.Board
	Watcher  *Watcher
	// Sources has an entry for each server that needs an account to be connected.
	Sources map[string]authtype.Connected
	// Try makes a request to a server whose settings hold the caller's secrets.
	Try func(ctx context.Context, c *caller.Caller, s *config.Server) error
	// Report is told of a failure that no response will show.
	Report func(server string, err error)
}

// link is what a link to the connect page holds. It grants nothing: it only says who asked.
type link struct {
	Person caller.Person `json:"p"`
	Name   string        `json:"n"`
	Server string        `json:"s"`
	// ByCode marks a person who may have no way to sign in at a browser.
	ByCode bool   `json:"c,omitzero"`
	Next   string `json:"next,omitempty"` // the page to go on to
}

// OAuth returns the source of a server with auth_type oauth_auto, or nil.
func (s *Service) OAuth(server string) *authtype.OAuth {
	source, _ := s.Sources[server].(*authtype.OAuth)
	return source
}

func (s *Service) links() secret.Tickets[link] {
	return secret.NewTickets[link](s.DB.Keyring, "connect link")
}

func byCode(c *caller.Caller) bool { return c.Way == config.AcceptJWT }

// link returns the URL at which the caller connects to a server.
func (s *Service) link(c *caller.Caller, server, next string) (string, error) {
	ticket, err := s.links().Issue(link{c.Person, c.Claims.String("email", "preferred_username", "sub"), server, byCode(c), next}, "", linkLifetime)
	return s.Config.PublicURL + "/oauth/connect?link=" + ticket, err
}

// Needed reports whether the server wants a consent or a secret that has not been given.
func (s *Service) Needed(ctx context.Context, c *caller.Caller, server string) bool {
	if s.Sources[server] == nil {
		return false
	}
	book := s.Sources[server].Book()
	conn, err := book.Connection(ctx, book.Owner(c))
	return err == nil && (!conn.Live() || len(conn.Wanted) > 0 || !conn.Serves(c))
}

// WantsConsent reports whether a sign-in of the caller, who may be nil, goes on to the server's own consent page.
func (s *Service) WantsConsent(ctx context.Context, c *caller.Caller, server string) bool {
	source := s.OAuth(server)
	return source != nil && !source.Shared() && (c == nil || s.Needed(ctx, c, server))
}

// The states of a connection.
const (
	StatusConnected = "connected"
	StatusLapsed    = "lapsed"
	StatusMissing   = "not connected"
)

// SharedStatus returns the state of each shared account, by server. It leaves out those that the store cannot tell of.
func (s *Service) SharedStatus(ctx context.Context) map[string]string {
	states := map[string]string{}
	for slug, source := range s.Sources {
		if !source.Book().Shared() || !s.connectable(slug) {
			continue
		}
		switch conn, err := source.Book().Connection(ctx, authtype.Everyone.ID()); {
		case conn.Live():
			states[slug] = StatusConnected
		case conn != nil:
			states[slug] = StatusLapsed
		case err == nil:
			states[slug] = StatusMissing
		}
	}
	return states
}

func (s *Service) connectable(server string) bool {
	return s.Sources[server] != nil && !s.Config.Servers[server].Disabled
}

// mayConnect is asked before the browser leaves for the server's consent, and again before the result is kept.
func (s *Service) mayConnect(ctx context.Context, c *caller.Caller, server string) error {
	if !s.connectable(server) {
		return errNoServer()
	}
	book := s.Sources[server].Book()
	if book.Shared() && !c.Everywhere(rights.Administer) {
		return refusal.Newf(refusal.MissingRole, "Everyone shares one account at this server, and only an ADMIN connects it")
	}
	conn, err := book.Connection(ctx, book.Owner(c))
	return cmp.Or(s.Switches.Stops(c), s.reaches(c, server), err, conn.MayEnd(c))
}

// MayDisconnect refuses to let a person's credential remove a connection that it could not have replaced.
func (s *Service) MayDisconnect(c *caller.Caller, conn *authtype.Connection) error {
	return cmp.Or(s.reaches(c, conn.Server), conn.MayEnd(c))
}

// reaches refuses a sign-in that its key or its provider keeps from the server. A person's own is not asked about: they may be
// connecting for a token that has other rights than their browser, or taking their account back after losing access.
func (s *Service) reaches(c *caller.Caller, slug string) error {
	held := &c.Rights
	switch {
	case c.Token != "", c.Key == nil && c.Resource == "": // a token hands in its code on the request path, which has asked already
		return nil
	case c.Key != nil:
		held = c.As(config.AcceptAPIKey)
	}
	if server := s.Config.Servers[slug]; server != nil {
		if err := held.MayUse(rights.Place{Server: server}); err == nil || refusal.Is(err, refusal.ServerDisabled) {
			return nil
		}
	}
	return refusal.Newf(refusal.ServerNotGranted, "This sign-in does not have access to that server")
}

func errNoServer() error {
	return refusal.Newf(refusal.NotFound, "There is no such server to connect to")
}

func (s *Service) save(ctx context.Context, c *caller.Caller, conn *authtype.Connection) error {
	if err := s.mayConnect(ctx, c, conn.Server); err != nil {
		return err
	}
	if conn.Secrets != nil {
		if err := s.try(ctx, c, conn); err != nil {
			return err
		}
	}
	if err := s.Sources[conn.Server].Book().Save(ctx, c, conn); err != nil {
		return err
	}
	s.record(ctx, "connected", conn)
	return nil
}

func (s *Service) record(ctx context.Context, kind string, conn *authtype.Connection) {
	e := httpapi.Event(ctx, kind, conn.Name, "")
	if e.Server, e.Workspace = conn.Server, conn.Workspace; e.Actor == "" {
		e.Actor = conn.Name
	}
	if conn.Person == authtype.Everyone {
		e.Detail = "the shared account"
	}
	s.Audit.Record(e)
}

// Disconnect deletes a connection and asks its server to revoke the tokens. revoked reports whether that was done.
func (s *Service) Disconnect(ctx context.Context, id string) (revoked bool, err error) {
	conn, err := authtype.Remove(ctx, s.DB, id)
	if conn == nil && err == nil {
		err = refusal.Newf(refusal.NotFound, "There is no such connection")
	}
	if conn == nil {
		return false, err
	}
	s.record(ctx, "disconnected", conn)
	source := s.OAuth(conn.Server)
	if source == nil || conn.Token == nil || conn.Authority.RevocationEndpoint == "" {
		return false, err
	}
	if revokeErr := source.Revoke(context.WithoutCancel(ctx), conn); revokeErr != nil {
		s.Report(conn.Server, revokeErr)
		return false, err
	}
	return true, err
}
