package people

import (
	"cmp"
	"crypto/rand"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/secret"
)

const (
	rootKey, anaKey, boKey, ciKey = "pk_root-0123456789abcdef", "pk_ana-0123456789abcdef", "pk_bo-0123456789abcdef", "pk_ci-0123456789abcdef"
	anaSecret, boSecret           = "valid-token-of-ana", "valid-token-of-bo"

	team = `
users:
  root: {role: ADMIN}
  ana: {email: ana@example.com}
  bo: {claims: {groups: [hr]}}
api_keys:
  - {name: root, key: ` + rootKey + `, user: root}
  - {name: ana, key: ` + anaKey + `, user: ana}
  - {name: bo, key: ` + boKey + `, user: bo}
  - {name: ci, key: ` + ciKey + `}
`
	initialize = `{"jsonrpc":"2.0","id":1,"method":"initialize","params":{"protocolVersion":"2025-11-25","capabilities":{},"clientInfo":{"name":"t","version":"1"}}}`
)

// newTracker takes any token that starts with "valid" and that refused does not name. It quotes the others in its refusal.
func newTracker(t *testing.T, refused *gwtest.Buffer) *gwtest.Upstream {
	return gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		token := strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")
		switch {
		case token == "quoted":
			http.Error(w, "no such token: "+token, http.StatusForbidden)
		case !strings.HasPrefix(token, "valid") || strings.Contains(refused.String(), token):
			http.Error(w, "no such token: "+token, http.StatusUnauthorized)
		default:
			w.Header().Set("Mcp-Session-Id", cmp.Or(r.Header.Get("Mcp-Session-Id"), secret.Hash(token)+"/"+rand.Text()))
			gwtest.Tools("echo")(w, r)
		}
	})
}

func linkIn(t *testing.T, r *gwtest.Reply) string {
	t.Helper()
	link := regexp.MustCompile(`http://\S+`).FindString(r.Want(200).Field("result", "content", "0", "text"))
	if !strings.Contains(link, "/oauth/connect") {
		t.Fatalf("there is no link in %.1000s", r.Body)
	}
	return link
}

// give gives a secret for the server "s" on the page to which the connect tool leads.
func give(t *testing.T, g *gwtest.Client, key, value string) *gwtest.Page {
	t.Helper()
	return gwtest.NewBrowser(t).Open(linkIn(t, g.Call("s", key, "connect"))).Submit("password", key).Submit("token", value)
}

// console presses one of a server's buttons in the console.
func console(t *testing.T, g *gwtest.Client, key, action string) *gwtest.Page {
	t.Helper()
	b := gwtest.NewBrowser(t)
	page := b.Open(g.URL+"/console").Submit("password", key).Shows(200, "My servers")
	return b.Post(g.URL, g.URL+"/console", map[string][]string{"csrf": page.Forms[0].Fields["csrf"], "action": {action}, "server": {"s"}})
}

func explain(g *gwtest.Client, question string) *gwtest.Reply {
	return g.Post("/admin/v1/explain", rootKey, question).Want(200)
}

func operator(g *gwtest.Gateway, method, path, body string) string {
	w := httptest.NewRecorder()
	g.Control().ServeHTTP(w, httptest.NewRequestWithContext(g.T.Context(), method, "http://localhost"+path, strings.NewReader(body)))
	if w.Code >= 300 {
		g.T.Fatalf("%s: %d %s", path, w.Code, w.Body)
	}
	return w.Body.String()
}

func wantNone(t *testing.T, where, text string, secrets ...string) {
	t.Helper()
	for _, secret := range secrets {
		if strings.Contains(text, secret) {
			t.Errorf("%s holds %q: %.2000s", where, secret, text)
		}
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s is %v, want %v", what, got, want)
	}
}
