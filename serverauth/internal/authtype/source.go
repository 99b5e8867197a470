package authtype

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/egress"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/oauthclient"
	"github.com/mcpgw/mcpgw/internal/redact"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
	"github.com/mcpgw/mcpgw/internal/store"
)

// Source gives out the credential for one server.
type Source interface {
	// Credential returns what to send for this caller.
	Credential(ctx context.Context, c *caller.Caller) (*Credential, error)
	// Challenged is told that the server refused a credential. It returns nil if Credential now has another worth trying,
	// which it must not do if again is set: the credential was already the second.
	Challenged(ctx context.Context, c *caller.Caller, used *Credential, challenge *Challenge, again bool) error
	// Close drops idle connections and cached credentials.
	Close()
}

// Env is what sources need of the gateway.
type Env struct {
	DB           *store.DB
	Tokens       *Tokens
	PublicURL    string
	TrustedHosts []string
	// Transport reaches the server itself, to ask how it wants to be authorized.
	Transport http.RoundTripper
	// Network resolves and dials for every other request. If it is nil, the system's does.
	Network egress.Network
	// Fetched is told of each token request.
	Fetched func(err error)
}

// New returns the source for a server's auth_type. It fetches nothing yet.
func New(s *config.Server, env Env) Source {
	switch s.AuthType {
	case config.AuthClientCredentials:
		return newClientCredentials(s, env)
	case config.AuthOAuthAuto:
		return newOAuth(s, env)
	case config.AuthTokenExchange:
		return newTokenExchange(s, env)
	}
	if s.Connects() {
		return newSecrets(s, env)
	}
	return newStatic(s)
}

// Credential is a set of static headers, or a token.
type Credential struct {
	// WantsMore reports that the server has asked this user for more scopes than the token has.
	WantsMore bool
	// Own is the server's settings with the person's secrets in them, if it takes any. Stamp changes whenever those are
	// given anew or a shared account is connected, and is empty for any other credential.
	Own   *config.Server
	Stamp string

	breadth rights.Breadth // of the connection
	headers http.Header
	secrets []string
	token   *oauthclient.Token
	prover  *oauthclient.Prover
}

func tokenCredential(token *oauthclient.Token, prover *oauthclient.Prover) *Credential {
	var secrets []string
	if len(token.Access) >= redact.Shortest {
		secrets = []string{token.Access}
	}
	if token.DPoP {
		return &Credential{headers: http.Header{"Authorization": {"DPoP " + token.Access}}, secrets: secrets, token: token, prover: prover}
	}
	return &Credential{headers: http.Header{"Authorization": {"Bearer " + token.Access}}, secrets: secrets, token: token}
}

// bytes returns about what a cached credential takes in memory. A secret is held as it is, and again in a header.
func (c *Credential) bytes() int {
	size := 1024 + len(c.token.Refresh) + len(c.token.ID)
	for _, value := range c.secrets {
		size += 2 * len(value)
	}
	return size
}

// Apply sets the credential's headers for one request.
func (c *Credential) Apply(h http.Header, method string, u *url.URL) error {
	for name, values := range c.headers {
		h[name] = values
	}
	if c.prover == nil {
		return nil
	}
	return c.prover.Prove(h, method, u, c.token.Access)
}

// Headers returns the headers that hold secrets. The caller must not change them.
func (c *Credential) Headers() http.Header { return c.headers }

// Secrets returns what the credential holds that is not in the server's settings: a token, or a person's own values.
func (c *Credential) Secrets() []string { return c.secrets }

// Send calls send with the caller's credential. A server that challenges has not run the request, so it is sent once
// more with a DPoP nonce and once more with a renewed credential, if the challenge calls for these.
func Send(ctx context.Context, source Source, c *caller.Caller, send func(*Credential) (*http.Response, error)) (*http.Response, error) {
	for hadNonce, renewed := false, false; ; {
		credential, err := source.Credential(ctx, c)
		if err != nil {
			return nil, err
		}
		resp, err := send(credential)
		if err != nil {
			return nil, err
		}
		if credential.prover != nil {
			credential.prover.Remember(resp.Request.URL, resp.Header)
		}
		challenge := challengeOf(resp)
		if challenge == nil {
			return resp, nil
		}
		relay.Discard(resp)
		if challenge.Code == "use_dpop_nonce" && credential.prover != nil && !hadNonce {
			hadNonce = true
			continue
		}
		if err := source.Challenged(ctx, c, credential, challenge, renewed); err != nil {
			return nil, err
		}
		renewed = true
	}
}

func refused(server string, challenge *Challenge) error {
	text := fmt.Sprintf("The server %q refused the gateway's credential", server)
	if challenge.InsufficientScope() {
		text += ": its scope is insufficient"
	}
	return refusal.New(refusal.UpstreamAuth, text, challenge)
}

// failed words an error in one step of getting a token. URLs and what the other side said stay in the log.
func failed(server, step string, err error) error {
	if _, worded := errors.AsType[*refusal.Refusal](err); worded {
		return err
	}
	reason, what := refusal.UpstreamAuth, "the reply is malformed or too large"
	answer, answered := errors.AsType[*oauthclient.Error](err)
	status, hasStatus := errors.AsType[*egress.StatusError](err)
	switch {
	case answered && answer.Code == "interaction_required":
		what = "it was refused with interaction_required: the provider wants a new sign-in, a second factor or a consent from the user"
	case answered && answer.Code != "":
		what = "it was refused with " + answer.Code
	case answered:
		what = fmt.Sprintf("it was refused with status %d", answer.Status)
	case hasStatus:
		what = fmt.Sprintf("it was answered with status %d", status.Status)
	case errors.Is(err, egress.ErrRefused):
		what = "it points to a URL that is not public HTTPS; if that host is yours, add it to trusted_hosts"
	case errors.Is(err, egress.ErrNoMetadata):
		what = "no metadata was found"
	case relay.Layer(err) != "":
		what = relay.Layer(err)
	case egress.IsTimeout(err):
		reason, what = refusal.UpstreamTimeout, "there was no answer in time"
	}
	return refusal.New(reason, fmt.Sprintf("Authorizing at the server %q failed at %s: %s", server, step, what), err)
}

// misconfigured is for a fault that the operator can mend. text names the remedy.
func misconfigured(server, text string, cause error) error {
	return refusal.New(refusal.UpstreamAuth, fmt.Sprintf("Authorizing at the server %q failed: %s", server, text), cause)
}
