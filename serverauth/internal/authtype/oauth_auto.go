package authtype

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/oauthclient"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/store"
)

// A server may ask one user for more scopes this often in an hour.
const maxStepUps = 2

// OAuth is auth_type oauth_auto: each user's own tokens, or one account's for all. This file keeps them fresh, and consent.go gets them.
type OAuth struct {
	*discovery
	*Accounts
	server   *config.Server
	settings *config.OAuthMetadata

	// refreshing is held, shared, from the sending of a refresh token until its successor is stored.
	refreshing sync.RWMutex

	mu sync.Mutex
	// unsaved holds refreshed tokens that the store would not take, by the access token that they replace.
	// The old refresh token must never be sent again.
	unsaved map[string]*oauthclient.Token
}

func newOAuth(s *config.Server, env Env) *OAuth {
	m := s.OAuthMetadata
	return &OAuth{
		discovery: newDiscovery(s, env, "oauth_metadata", m.Endpoints, m.Resource), settings: m,
		server: s, Accounts: newAccounts(s, env, []string{s.URL, m.Issuer, m.TokenEndpoint, m.ClientID}), unsaved: map[string]*oauthclient.Token{},
	}
}

// Close implements Source. It waits for refreshes that are under way, since a rotated token that is lost ends its grant.
func (o *OAuth) Close() {
	o.refreshing.Lock()
	defer o.refreshing.Unlock()
	o.cache.forget("")
	o.discovery.Close()
}

// Credential implements Source.
func (o *OAuth) Credential(ctx context.Context, c *caller.Caller) (*Credential, error) {
	return o.credential(ctx, c, o.fetcher(o.Owner(c)))
}

// Challenged implements Source.
func (o *OAuth) Challenged(ctx context.Context, c *caller.Caller, used *Credential, challenge *Challenge, again bool) error {
	if challenge.InsufficientScope() {
		return o.stepUp(ctx, o.Owner(c), challenge)
	}
	o.forget(challenge)
	if !again {
		return o.cache.replace(ctx, o.Owner(c), used, o.fetcher(o.Owner(c)))
	}
	// A fresh token was refused too. That ends the connection only if the server has moved to another issuer.
	if conn, _ := o.Connection(ctx, o.Owner(c)); conn != nil && o.moved(ctx, conn) {
		return o.lapse(ctx, conn, errMoved)
	}
	return refused(o.server.Slug, challenge)
}

var errMoved = errors.New("the server has moved to another authorization server")

// moved reports whether the server now names another issuer than the connection's. Metadata that is merely missing is no move.
func (o *OAuth) moved(ctx context.Context, conn *Connection) bool {
	a, err := o.get(ctx, time.Minute)
	return err == nil && a.declared && a.server.Issuer != conn.Authority.Issuer
}

func (o *OAuth) fetcher(personID string) fetchFunc {
	return func(ctx context.Context, rejected string) (*Credential, error) {
		conn, err := o.current(ctx, personID, rejected)
		if err != nil {
			return nil, err
		}
		prover, err := o.prover(ctx, conn.Token.DPoP)
		credential := tokenCredential(conn.Token, prover)
		credential.WantsMore, credential.breadth, credential.Stamp = len(conn.Wanted) > 0, conn.breadth(), conn.Stamp
		return credential, err
	}
}

// current returns the connection with a token that is good now. One replica at a time refreshes it, after reading it again.
func (o *OAuth) current(ctx context.Context, personID, rejected string) (*Connection, error) {
	due := func(t *oauthclient.Token) bool {
		renewAt, usableTo := schedule(t)
		return t.Access == rejected || time.Now().After(usableTo) || t.Refresh != "" && time.Now().After(renewAt)
	}
	conn, err := o.connected(ctx, personID)
	if err != nil || !due(conn.Token) {
		return conn, err
	}
	unlock, err := o.env.DB.Lock(ctx, "connection/"+o.id(personID))
	if err != nil {
		return nil, err
	}
	defer unlock()
	if conn, err = o.connected(ctx, personID); err != nil || !due(conn.Token) {
		return conn, err
	}
	if err = o.refresh(ctx, conn); err == nil || refusal.Is(err, refusal.NotConnected) {
		return conn, err
	}
	if _, usableTo := schedule(conn.Token); conn.Token.Access != rejected && time.Now().Before(usableTo) {
		return conn, nil // a passing failure, and the old token still has some time
	}
	if o.moved(ctx, conn) { // the old authorization server may never answer again
		return nil, o.lapse(ctx, conn, errMoved)
	}
	return nil, err
}

func (o *OAuth) client(ctx context.Context, conn *Connection) (*oauthclient.Client, error) {
	auth := conn.Client
	if o.settings.ClientID != "" && conn.Binding == o.binding {
		auth = o.settings.ClientAuth
	}
	prover, err := o.prover(ctx, o.settings.DPoP || conn.Token != nil && conn.Token.DPoP)
	return &oauthclient.Client{HTTP: o.http, Server: &conn.Authority, Auth: auth, DPoP: prover}, err
}

// refresh gives conn a new token, which it stores before anyone can use it.
func (o *OAuth) refresh(ctx context.Context, conn *Connection) error {
	o.refreshing.RLock()
	defer o.refreshing.RUnlock()
	old := conn.Token
	o.mu.Lock()
	token := o.unsaved[old.Access]
	o.mu.Unlock()
	if token == nil {
		if old.Refresh == "" {
			return o.lapse(ctx, conn, errors.New("its token has ended, and there is no refresh token"))
		}
		client, err := o.client(ctx, conn)
		if err != nil {
			return err
		}
		form := client.RefreshForm(old.Refresh, conn.Requested)
		if conn.Resource != "" {
			form.Set("resource", conn.Resource)
		}
		token, err = client.Token(ctx, form)
		o.env.Fetched(err)
		switch code := oauthclient.Code(err); {
		case oauthclient.NeedsUser(err):
			return o.lapse(ctx, conn, err)
		case code == "invalid_client" && o.settings.ClientID == "":
			return o.lapse(ctx, conn, errors.Join(err, o.registry().Forget(ctx, conn.Client.ClientID)))
		case err != nil:
			return failed(o.server.Slug, "the refresh of the user's token", err)
		}
		if token.ID = ""; len(token.Scope) == 0 {
			token.Scope = old.Scope
		}
	}
	err := o.replaceToken(ctx, conn, token)
	for attempt := 0; err != nil && attempt < 5 && ctx.Err() == nil; attempt++ { // other replicas wait at the lock meanwhile
		time.Sleep(200 * time.Millisecond << attempt)
		err = o.replaceToken(ctx, conn, token)
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if delete(o.unsaved, old.Access); err != nil {
		o.unsaved[old.Access] = token
		return err
	}
	conn.Token = token
	return nil
}

// replaceToken stores a token in place of the one in conn, unless the user has disconnected or connected anew since.
func (o *OAuth) replaceToken(ctx context.Context, conn *Connection, token *oauthclient.Token) error {
	_, err := o.connections.Update(ctx, o.id(conn.Person.ID()), func(stored *Connection) (*Connection, error) {
		if stored == nil || stored.Token == nil || conn.Token == nil || stored.Token.Access != conn.Token.Access {
			return nil, store.ErrUnchanged
		}
		stored.Token = token
		return stored, nil
	})
	return err
}

// lapse keeps the record, so that connecting again asks for the same scopes, and drops the tokens.
func (o *OAuth) lapse(ctx context.Context, conn *Connection, cause error) error {
	if err := o.replaceToken(ctx, conn, nil); err != nil {
		return err
	}
	return notConnected(o.server.Slug, errors.Join(cause, o.announce(ctx, conn.Person.ID())))
}

// stepUp notes the scopes that the server wants, unless asking the user again cannot help.
func (o *OAuth) stepUp(ctx context.Context, personID string, challenge *Challenge) error {
	_, err := o.connections.Update(ctx, o.id(personID), func(conn *Connection) (*Connection, error) {
		if conn == nil {
			return nil, notConnected(o.server.Slug, nil)
		}
		conn.StepUps = slices.DeleteFunc(conn.StepUps, func(at time.Time) bool { return time.Since(at) > time.Hour })
		granted := conn.Requested
		if conn.Token != nil && len(conn.Token.Scope) > 0 { // some consent pages let the user leave scopes out
			granted = union(nil, conn.Token.Scope)
		}
		if len(union(granted, challenge.Scope)) == len(granted) || len(conn.StepUps) >= maxStepUps {
			return nil, refused(o.server.Slug, challenge)
		}
		if wanted := union(conn.Wanted, challenge.Scope); len(wanted) > len(conn.Wanted) {
			conn.Wanted = wanted
			return conn, nil
		}
		return nil, store.ErrUnchanged
	})
	if err != nil {
		return err
	}
	o.cache.forget(personID)
	return notConnected(o.server.Slug, ErrMoreScope)
}

// Revoke asks the server to forget a removed connection's tokens.
func (o *OAuth) Revoke(ctx context.Context, conn *Connection) error {
	if conn.Token == nil {
		return nil
	}
	client, err := o.client(ctx, conn)
	if err != nil {
		return err
	}
	refreshErr, accessErr := client.Revoke(ctx, conn.Token.Refresh, "refresh_token"), client.Revoke(ctx, conn.Token.Access, "access_token")
	if conn.Token.Refresh != "" {
		return refreshErr // that ends the grant, and many servers cannot revoke an access token
	}
	return accessErr
}
