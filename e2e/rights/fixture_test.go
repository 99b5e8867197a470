package rights

import (
	"bytes"
	"crypto/rand"
	"crypto/rsa"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/jose"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

const (
	api      = "/admin/v1"
	password = "correct horse battery"
)

var rootKey = keyOf("root")

func keyOf(name string) string { return "pk_" + name + "-0123456789abcdef" }

// declare returns an entry of api_keys. settings are its other keys, in YAML's flow style.
func declare(name, settings string) string {
	return fmt.Sprintf("  - {name: %s, key: %s, %s}\n", name, keyOf(name), settings)
}

// signingKey saves each gateway the making of its own.
var signingKey = sync.OnceValue(func() string {
	key, _ := rsa.GenerateKey(rand.Reader, 2048) // fails only for a size that is too small
	pem, _ := jose.EncodePrivateKey(key)
	return pem
})

// gateway has a server at ${UP}, whose tool "read" is read-only, and whose tools "write" and "purge" are not.
type gateway struct {
	*gwtest.Gateway
	up *gwtest.Upstream
}

func start(t *testing.T, yaml string) *gateway {
	t.Helper()
	up := gwtest.NewUpstream(t, serveTools)
	return &gateway{gwtest.Start(t, yaml, gwtest.Env{"JWT_PRIVATE_KEY": signingKey(), "UP": up.URL, "PASSWORD": password}), up}
}

func serveTools(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	m, err := rpc.Parse(body)
	if r.Body = io.NopCloser(bytes.NewReader(body)); err != nil || m.Method != rpc.ToolsList {
		gwtest.Tools()(w, r)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	fmt.Fprintf(w, `{"jsonrpc":"2.0","id":%s,"result":{"tools":[{"name":"read",%[2]s,"annotations":{"readOnlyHint":true}},{"name":"write",%[2]s},{"name":"purge",%[2]s}]}}`,
		m.ID, `"inputSchema":{"type":"object"}`)
}

func (g *gateway) reload(yaml string) {
	g.T.Helper()
	cfg, err := g.Load(yaml)
	gwtest.Must(g.T, err)
	cfg.PublicURL, cfg.Listen = g.Config().PublicURL, g.Config().Listen
	gwtest.Must(g.T, g.Reload(cfg))
}

func (g *gateway) calls() (n int) {
	for _, seen := range g.up.Seen() {
		if strings.Contains(seen.Body, "tools/call") {
			n++
		}
	}
	return n
}

// refuses ends the test unless a call gets the status and the texts, and does not reach the upstream.
func (g *gateway) refuses(server, credential, tool string, status int, texts ...string) *gwtest.Reply {
	g.T.Helper()
	before := g.calls()
	r := g.Call(server, credential, tool).Want(status, append(texts, "error")...)
	if g.calls() != before {
		g.T.Fatalf("the upstream saw the refused call of %s at %s", tool, server)
	}
	return r
}

func (g *gateway) allows(server, credential, tool string) {
	g.T.Helper()
	g.Call(server, credential, tool).Want(200, "called "+tool)
}

func (g *gateway) makeKey(maker, body string) string {
	g.T.Helper()
	return g.Post(api+"/keys", maker, body).Want(201).Field("key")
}

func (g *gateway) buy(key, body string) string {
	g.T.Helper()
	return g.Post("/auth/token", key, body).Want(200).Field("access_token")
}

type console struct {
	*gwtest.Browser
	url string
}

// console signs a browser in. With an empty user, the password is a key.
func (g *gateway) console(user, password string) *console {
	g.T.Helper()
	b := gwtest.NewBrowser(g.T)
	b.Open(g.URL+"/console").Submit("username", user, "password", password).Shows(200, "My servers")
	return &console{b, g.URL}
}

func (c *console) get(page string) *gwtest.Page { return c.Open(c.url + "/console" + page) }

func (c *console) post(page, form string) *gwtest.Page {
	c.T.Helper()
	values, err := url.ParseQuery(form)
	gwtest.Must(c.T, err)
	values["csrf"] = c.get("").Forms[0].Fields["csrf"]
	return c.Post(c.url, c.url+"/console"+page, values)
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
