package connect

import (
	"crypto/rand"
	"crypto/rsa"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/jose"
)

const (
	password   = "correct horse battery"
	anaKey     = "pk_ana-0123456789abcdef"
	boKey      = "pk_bo-0123456789abcdef"
	serviceKey = "pk_ci-0123456789abcdef"
)

const people = `
users:
  ana: {email: ana@example.com, password: ` + password + `}
  bo: {email: bo@example.com, password: ` + password + `}
api_keys:
  - {name: ana-laptop, key: ` + anaKey + `, user: ana}
  - {name: bo-laptop, key: ` + boKey + `, user: bo}
  - {name: ci, key: ` + serviceKey + `}
`

// signingKey saves each gateway the making of its own.
var signingKey = sync.OnceValue(func() string {
	key, _ := rsa.GenerateKey(rand.Reader, 2048) // fails only for a size that is too small
	pem, _ := jose.EncodePrivateKey(key)
	return pem
})

func reply(status int, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(status)
		fmt.Fprint(w, body)
	}
}

// configFor has one server, "up". settings are its other keys, in YAML's flow style, and default to oauth_auto.
func configFor(url, settings string) string {
	if settings == "" {
		settings = "auth_type: oauth_auto"
	}
	return people + fmt.Sprintf("servers:\n  up: {url: %q, %s}\n", url, settings)
}

func startGateway(t *testing.T, yaml string) *gwtest.Gateway {
	t.Helper()
	return gwtest.Start(t, yaml, gwtest.Env{"JWT_PRIVATE_KEY": signingKey()})
}

// consent asks for a link with the user's key, opens it in a new browser, and allows everything.
func consent(t *testing.T, g *gwtest.Client, user string) *gwtest.Page {
	t.Helper()
	key := map[string]string{"ana": anaKey, "bo": boKey}[user]
	return gwtest.NewBrowser(t).Open(linkIn(t, g.Call("up", key, "connect"))).Approve("", key)
}

func mustConnect(t *testing.T, g *gwtest.Client, user string) {
	t.Helper()
	consent(t, g, user).Shows(200, "up is connected")
}

func wantNone(t *testing.T, where, text string, secrets ...string) {
	t.Helper()
	for _, secret := range secrets {
		if strings.Contains(text, secret) {
			t.Errorf("%s holds the secret %.40s", where, secret)
		}
	}
}

const callbackPath, documentPath = "/oauth/upstream-callback", "/oauth/client-metadata.json"
