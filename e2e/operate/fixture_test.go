package operate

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
	api      = "/admin/v1"
	password = "correct horse battery"
)

var rootKey = keyOf("root")

// keyOf returns the secret of a key that declare has written.
func keyOf(name string) string {
	return "pk_" + strings.NewReplacer(".", "-", "*", "all").Replace(name) + "-0123456789abcdef"
}

// declare returns an entry of api_keys. settings are its other keys, in YAML's flow style.
func declare(name, settings string) string {
	return fmt.Sprintf("  - {name: %q, key: %s, %s}\n", strings.ReplaceAll(name, "*", "all"), keyOf(name), settings)
}

// signingKey saves each gateway the making of its own.
var signingKey = sync.OnceValue(func() string {
	key, _ := rsa.GenerateKey(rand.Reader, 2048) // fails only for a size that is too small
	pem, _ := jose.EncodePrivateKey(key)
	return pem
})

func start(t *testing.T, yaml string) *gwtest.Gateway {
	t.Helper()
	return gwtest.Start(t, yaml, gwtest.Env{"JWT_PRIVATE_KEY": signingKey()})
}

func reply(status int, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(status)
		fmt.Fprint(w, body)
	}
}

// column returns one field of each item of a list, joined by spaces.
func column(r *gwtest.Reply, field string) string {
	var values []string
	for i := 0; r.Field("items", fmt.Sprint(i)) != ""; i++ {
		values = append(values, r.Field("items", fmt.Sprint(i), field))
	}
	return strings.Join(values, " ")
}

func wantNone(t *testing.T, where, text string, unwanted ...string) {
	t.Helper()
	for _, u := range unwanted {
		if strings.Contains(text, u) {
			t.Errorf("%s holds %.60q: %.1000s", where, u, text)
		}
	}
}

func wantEqual(t *testing.T, what, got, want string) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %q, want %q", what, got, want)
	}
}
