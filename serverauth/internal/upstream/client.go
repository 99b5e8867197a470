// Package upstream sends requests to one server, with that server's credential, the forwarded headers and the caller's identity.
package upstream

import (
	"context"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/egress"
	"github.com/mcpgw/mcpgw/internal/jose"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
	"github.com/mcpgw/mcpgw/serverauth/internal/authtype"
	"github.com/mcpgw/mcpgw/serverauth/internal/headers"
	"github.com/mcpgw/mcpgw/serverauth/internal/signer"
)

// Env is what a client needs of the gateway.
type Env struct {
	Config *config.Config
	DB     *store.DB
	Signer *signer.Signer
	Tokens *authtype.Tokens
	// URL and Transport reach the server. A local command has neither.
	URL       *url.URL
	Transport relay.Transport
	// Network resolves and dials for token requests. If it is nil, the system's does.
	Network egress.Network
	// Fetched is told of each token request.
	Fetched func(err error)
	// Trace, if set, adds the headers of the trace in ctx.
	Trace func(ctx context.Context, h http.Header)
}

// Client is the gateway as the client of one server.
type Client struct {
	URL       *url.URL
	Transport relay.Transport
	Source    authtype.Source

	settings    *config.Server
	forwarder   *headers.Forwarder
	passthrough http.Header
	identity    *headers.Identity // nil if none is forwarded
	sent        *sent
	trace       func(ctx context.Context, h http.Header)
}

// New returns the client. It fetches nothing yet.
func New(s *config.Server, env Env) *Client {
	c := &Client{
		URL: env.URL, Transport: env.Transport, settings: s, trace: env.Trace, sent: newSent(s),
		forwarder: headers.NewForwarder(s), passthrough: http.Header{}, identity: headers.NewIdentity(s, env.Config.Identity.Issuer, env.Signer),
	}
	for name, value := range s.PassthroughHeaders {
		c.passthrough[name] = []string{value}
	}
	c.Source = authtype.New(s, authtype.Env{
		DB: env.DB, Tokens: env.Tokens, PublicURL: env.Config.PublicURL, TrustedHosts: env.Config.TrustedHosts,
		Transport: env.Transport, Network: env.Network, Fetched: env.Fetched,
	})
	return c
}

// Close drops idle connections and cached credentials.
func (c *Client) Close() {
	if c.Transport != nil {
		c.Transport.CloseIdleConnections()
	}
	c.Source.Close()
}

// OAuth returns the source of a server with auth_type oauth_auto, and nil for any other.
func (c *Client) OAuth() *authtype.OAuth {
	source, _ := c.Source.(*authtype.OAuth)
	return source
}

// Connected returns the source of a server that needs an account to be connected, and nil for any other.
func (c *Client) Connected() authtype.Connected {
	source, _ := c.Source.(authtype.Connected)
	return source
}

// SettingsOf returns the server's settings with the caller's own secrets in them, and a stamp that changes with those.
func (c *Client) SettingsOf(ctx context.Context, who *caller.Caller) (own *config.Server, stamp string, err error) {
	if len(c.settings.UserSecrets) == 0 {
		return c.settings, "", nil
	}
	credential, err := c.Source.Credential(ctx, who)
	if err != nil {
		return nil, "", err
	}
	return credential.Own, credential.Stamp, nil
}

// IdentityOf returns the value that tells the server who is calling, or "" if it is told nothing.
func (c *Client) IdentityOf(who *caller.Caller) (string, error) {
	if c.identity == nil {
		return "", nil
	}
	return c.identity.Value(who)
}

// Ready returns the refusal that a request of the caller's would meet before it is sent.
func (c *Client) Ready(ctx context.Context, who *caller.Caller) (err error) {
	if c.identity != nil {
		err = c.identity.Check(who)
	}
	if err == nil {
		_, err = c.Source.Credential(ctx, who)
	}
	return err
}

// Preview returns the headers that the server would get, with every secret masked.
func (c *Client) Preview(out *relay.Outgoing, credential *authtype.Credential, identity string) (http.Header, error) {
	r, err := c.request(out, c.URL, credential, identity)
	if err != nil {
		return nil, err
	}
	for name, values := range r.Header {
		isIdentity := c.identity != nil && name == c.identity.Name()
		isSecret := credential.Headers()[name] != nil || c.passthrough[name] != nil || name == "Dpop"
		if t, err := jose.Parse(identity); err == nil && isIdentity {
			payload, _ := t.Claims.JSON()
			r.Header[name] = []string{"a JWT with " + string(payload)}
		} else if isSecret || isIdentity && c.settings.Identity.Method == config.IdentityBearer {
			r.Header[name] = []string{mask(values[0])}
		}
		if credential.Own != nil && credential.Headers()[name] != nil {
			r.Header[name] = []string{"[the caller's own secret]"}
		}
	}
	return r.Header, nil
}

// mask keeps only a scheme such as Bearer. A short value could be guessed from a hash, so it gets none.
func mask(value string) string {
	scheme, rest, _ := strings.Cut(value, " ")
	if !slices.Contains([]string{"bearer", "basic", "dpop", "token"}, strings.ToLower(scheme)) {
		scheme, rest = "", value
	}
	if len(rest) < 24 {
		return strings.TrimSpace(scheme + " [masked]")
	}
	return strings.TrimSpace(scheme + " [masked, " + secret.Mask(rest) + "]")
}

// Audience returns the same text for two requests only if they are one person's, and the server is told the same about both.
func (c *Client) Audience(who *caller.Caller, h http.Header) string {
	told := c.forwarder.Describe(h)
	if c.identity != nil {
		told += c.identity.Describe(who)
	}
	return secret.Hash(who.PersonID + " " + who.Way + " " + who.Workspace + " " + strings.Join(who.Scopes, " ") + "\n" + told)[:32]
}
