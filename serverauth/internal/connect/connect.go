// Package connect gets a user's consent for servers with auth_type oauth_auto: the links, the pages, and the "connect"
// tool that stands in for a server until then.
//
// A connection is stored only for the person who asked for it. Either the browser is signed in as that person, or the
// last page shows a code, which the person's own authenticated client hands back.
package connect

import (
	"cmp"
	"context"
	"strings"
	"sync"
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
	// Sources has an entry for each oauth_auto server.
	Sources map[string]*authtype.OAuth
	// Report is told of a failure that no response will show.
	Report func(server string, err error)
}

// link is what a link to the connect page holds. It grants nothing: it only says who asked.
type link struct {
	Person caller.Person `json:"p"`
	Name   string        `json:"n"`
	Server string        `json:"s"`
	// ByCode marks a person who may have no way to sign in at a browser.
	ByCode bool `json:"c,omitzero"`
}

func (s *Service) links() secret.Tickets[link] {
	return secret.NewTickets[link](s.DB.Keyring, "connect link")
}

func byCode(c *caller.Caller) bool { return c.Way == config.AcceptJWT }

// Link returns the URL at which the caller connects to a server.
func (s *Service) Link(c *caller.Caller, server string) (string, error) {
	ticket, err := s.links().Issue(link{c.Person, c.Claims.String("email", "preferred_username", "sub"), server, byCode(c)}, "", linkLifetime)
	return s.Config.PublicURL + "/oauth/connect?link=" + ticket, err
}

// Needed reports whether the server wants a consent that the caller, who may be nil, has not given.
func (s *Service) Needed(ctx context.Context, c *caller.Caller, server string) bool {
	source := s.Sources[server]
	if source == nil || c == nil {
		return source != nil
	}
	conn, err := source.Connection(ctx, c.PersonID)
	return err == nil && (conn == nil || conn.Token == nil || len(conn.Wanted) > 0 || !conn.Serves(c))
}

// mayConnect is asked before the browser leaves for the server's consent, and again before the result is kept.
func (s *Service) mayConnect(ctx context.Context, c *caller.Caller, server string) error {
	source := s.Sources[server]
	if source == nil {
		return errNoServer()
	}
	conn, err := source.Connection(ctx, c.PersonID)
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
	if server := s.Config.Servers[slug]; server == nil || held.MayUse(rights.Place{Server: server}) != nil {
		return refusal.Newf(refusal.ServerNotGranted, "This sign-in does not have access to that server")
	}
	return nil
}

func errNoServer() error {
	return refusal.Newf(refusal.NotFound, "There is no such server to connect to")
}

func (s *Service) save(ctx context.Context, c *caller.Caller, conn *authtype.Connection) error {
	if err := s.mayConnect(ctx, c, conn.Server); err != nil {
		return err
	}
	if err := s.Sources[conn.Server].Save(ctx, c, conn); err != nil {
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
	source := s.Sources[conn.Server]
	if source == nil || conn.Token == nil || conn.Authority.RevocationEndpoint == "" {
		return false, err
	}
	if revokeErr := source.Revoke(context.WithoutCancel(ctx), conn); revokeErr != nil {
		s.Report(conn.Server, revokeErr)
		return false, err
	}
	return true, err
}

// Watcher tells those who wait when a connection changes, on any replica.
type Watcher struct {
	mu      sync.Mutex
	waiting map[string]map[chan struct{}]struct{}
}

// NewWatcher returns a watcher. It calls forget with the person and the server before it wakes anyone,
// and with neither if changes may have been missed.
func NewWatcher(db *store.DB, forget func(personID, server string)) *Watcher {
	w := &Watcher{waiting: map[string]map[chan struct{}]struct{}{}}
	db.On(store.Missed, func(string) { forget("", "") })
	db.On(store.ConnectionChanged, func(id string) {
		person, server, _ := strings.Cut(id, "/")
		forget(person, server)
		w.mu.Lock()
		defer w.mu.Unlock()
		for changed := range w.waiting[id] {
			select {
			case changed <- struct{}{}:
			default:
			}
		}
	})
	return w
}

func (w *Watcher) watch(id string) (changed chan struct{}, stop func()) {
	changed = make(chan struct{}, 1)
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.waiting[id] == nil {
		w.waiting[id] = map[chan struct{}]struct{}{}
	}
	w.waiting[id][changed] = struct{}{}
	return changed, func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		if delete(w.waiting[id], changed); len(w.waiting[id]) == 0 {
			delete(w.waiting, id)
		}
	}
}
