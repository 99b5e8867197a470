// Package identity lets an MCP server that is written in Go learn who is calling it through mcpgw.
//
// With user_identity_forwarding set to jwt_header, the gateway sends a signed JWT in X-User-JWT.
// A Verifier checks it against the keys at the gateway's /.well-known/jwks.json.
package identity

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/mcpgw/mcpgw/internal/jose"
)

// ErrKeysUnavailable is in the error of Verify when the gateway's keys cannot be fetched, so that nothing is known of the token.
var ErrKeysUnavailable = jose.ErrUnavailable

const (
	clockTolerance = 5 * time.Second
	keysMaxAge     = 5 * time.Minute
)

// Config says whose tokens a Verifier accepts.
type Config struct {
	// JWKSURL is the gateway's /.well-known/jwks.json. It is required.
	JWKSURL string
	// Server is this server's name in servers.yaml, and Audience is its audience there. At least one is required:
	// without either, any other server behind the gateway could replay its callers' tokens to this one.
	Server   string
	Audience string
	// Issuer defaults to the gateway's default, portkey-mcp-gateway.
	Issuer string
	// Header is where Middleware looks for the token. It defaults to X-User-JWT.
	Header string
	// HTTPClient fetches the keys. It defaults to http.DefaultClient.
	HTTPClient *http.Client
}

// User is the caller that a token describes. Fields that include_claims leaves out are empty.
type User struct {
	Subject      string
	Email        string
	Workspace    string
	Organisation string
	// Claims is the whole payload.
	Claims json.RawMessage
}

// Verifier checks identity JWTs. It is safe for concurrent use.
type Verifier struct {
	config Config
	keys   *jose.RemoteKeys
}

// NewVerifier returns a verifier. It fetches the keys when they are first needed, and again when the gateway rotates them.
func NewVerifier(config Config) (*Verifier, error) {
	if u, err := url.Parse(config.JWKSURL); err != nil || u.Host == "" {
		return nil, errors.New("identity: JWKSURL must be the URL of the gateway's /.well-known/jwks.json")
	}
	if config.Server == "" && config.Audience == "" {
		return nil, errors.New("identity: set Server or Audience")
	}
	config.Issuer = cmp.Or(config.Issuer, "portkey-mcp-gateway")
	config.Header = cmp.Or(config.Header, "X-User-JWT")
	config.HTTPClient = cmp.Or(config.HTTPClient, http.DefaultClient)
	v := &Verifier{config: config}
	v.keys = jose.NewRemoteKeys(v.fetch, keysMaxAge)
	return v, nil
}

func (v *Verifier) fetch(ctx context.Context) ([]byte, error) {
	r, err := http.NewRequestWithContext(ctx, http.MethodGet, v.config.JWKSURL, nil)
	if err != nil {
		return nil, err
	}
	resp, err := v.config.HTTPClient.Do(r)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s answered with status %d", v.config.JWKSURL, resp.StatusCode)
	}
	return io.ReadAll(io.LimitReader(resp.Body, 1<<20))
}

// Verify checks a token's signature, issuer, expiry, and server or audience.
func (v *Verifier) Verify(ctx context.Context, token string) (*User, error) {
	t, err := jose.Parse(token)
	if err == nil {
		err = v.keys.Verify(ctx, t, []string{"RS256", "ES256"})
	}
	if err != nil {
		return nil, fmt.Errorf("identity: %w", err)
	}
	c := t.Claims
	switch expires, ok := c.Time("exp"); {
	case !ok || time.Since(expires) > clockTolerance:
		return nil, errors.New("identity: the token has expired")
	case c.String("iss") != v.config.Issuer:
		return nil, fmt.Errorf("identity: the token's issuer is %q, not %q", c.String("iss"), v.config.Issuer)
	case v.config.Server != "" && c.String("mcp_server") != v.config.Server:
		return nil, fmt.Errorf("identity: the token is for the server %q, not %q", c.String("mcp_server"), v.config.Server)
	case v.config.Audience != "" && !slices.Contains(c.Strings("aud"), v.config.Audience):
		return nil, fmt.Errorf("identity: the token's audience is not %q", v.config.Audience)
	}
	payload, err := c.JSON()
	return &User{c.String("sub"), c.String("email"), c.String("workspace_id"), c.String("organisation_id"), payload}, err
}

type userKey struct{}

// Middleware lets through only requests with a valid token, whose user FromContext then returns.
// It answers others with 401, or with 503 if the keys cannot be fetched.
func (v *Verifier) Middleware(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch user, err := v.Verify(r.Context(), r.Header.Get(v.config.Header)); {
		case errors.Is(err, ErrKeysUnavailable):
			http.Error(w, "the gateway's keys are unavailable", http.StatusServiceUnavailable)
		case err != nil:
			http.Error(w, v.config.Header+" is missing or not valid", http.StatusUnauthorized)
		default:
			next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), userKey{}, user)))
		}
	})
}

// FromContext returns the user that Middleware verified.
func FromContext(ctx context.Context) (*User, bool) {
	user, ok := ctx.Value(userKey{}).(*User)
	return user, ok
}
