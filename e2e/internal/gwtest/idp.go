package gwtest

import (
	"crypto/rand"
	"crypto/rsa"
	"fmt"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/jose"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// IdP is an identity provider that publishes one RSA key at /jwks, and its discovery document.
type IdP struct {
	*Upstream

	mu    sync.Mutex
	key   *rsa.PrivateKey
	keyID string
	down  bool
}

// NewIdP serves a provider until the test ends. Its URL is its issuer.
func NewIdP(t testing.TB) *IdP {
	p := &IdP{}
	p.Upstream = NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		p.mu.Lock()
		down := p.down
		p.mu.Unlock()
		switch {
		case down:
			w.WriteHeader(http.StatusServiceUnavailable)
		case r.URL.Path == "/jwks":
			fmt.Fprint(w, p.JWKS())
		case r.URL.Path == "/.well-known/openid-configuration":
			fmt.Fprintf(w, `{"issuer":%q,"jwks_uri":%q}`, p.URL, p.URL+"/jwks")
		default:
			http.NotFound(w, r)
		}
	})
	p.Rotate()
	return p
}

// Rotate replaces the key.
func (p *IdP) Rotate() {
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	Must(p.t, err)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.key, p.keyID = key, rand.Text()
}

// SetDown makes every request fail, or work again.
func (p *IdP) SetDown(down bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.down = down
}

// Key returns the signing key and its kid.
func (p *IdP) Key() (*rsa.PrivateKey, string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.key, p.keyID
}

// JWKS returns the key set.
func (p *IdP) JWKS() string {
	key, id := p.Key()
	public, _, _ := jose.PublicJWK(key) // cannot fail for an RSA key
	return fmt.Sprintf(`{"keys":[%s]}`, rpc.Raw(rpc.As[rpc.Object](public).With("kid", rpc.Raw(id))))
}

// Token signs a token for the subject "user-1" and the audience "mcp" that lasts an hour. overrides is a JSON object of
// claims to set, in which null removes a claim. An optional second object sets fields of the header.
func (p *IdP) Token(overrides string, headerOverrides ...string) string {
	p.t.Helper()
	key, id := p.Key()
	header, payload := claims.Set{"kid": claims.Quote(id)}, claims.Set{}
	for name, value := range map[string]string{"iss": p.URL, "sub": "user-1", "aud": "mcp", "jti": rand.Text()} {
		payload.Put(name, value)
	}
	payload.PutTime("iat", time.Now())
	payload.PutTime("exp", time.Now().Add(time.Hour))
	for i, text := range append([]string{overrides}, headerOverrides...) {
		changes, err := claims.Parse([]byte(text))
		Must(p.t, err)
		target := []claims.Set{payload, header}[i]
		for name, value := range changes {
			if target[name] = value; value.Kind() == 'n' {
				delete(target, name)
			}
		}
	}
	token, err := jose.Sign(key, header, payload)
	Must(p.t, err)
	return token
}
