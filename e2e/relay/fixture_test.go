// Package relay_test drives the path from a client through the gateway to an upstream, over real HTTP.
package relay_test

import (
	"bufio"
	"bytes"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

const (
	anaKey      = "pk_ana-0123456789abcdef"
	anaOtherKey = "pk_ana-other-0123456789"
	bobKey      = "pk_bob-0123456789abcdef"
	serviceKey  = "pk_ci-0123456789abcdefg"

	path   = "/up/mcp"
	result = `{"jsonrpc":"2.0","id":1,"result":{}}`

	accounts = `
users:
  ana: {email: ana@example.com, claims: {name: "Ana Muñoz 🌱", groups: [eng, ops], iss: mine, mcp_server: other, exp: 1, aud: other}}
  bob: {}
api_keys:
  - {name: ana-laptop, key: ` + anaKey + `, user: ana}
  - {name: ana-phone, key: ` + anaOtherKey + `, user: ana}
  - {name: bob-laptop, key: ` + bobKey + `, user: bob}
  - {name: ci, key: ` + serviceKey + `}
`
)

// signingKey spares each gateway the making of its own.
var signingKey = sync.OnceValue(func() *rsa.PrivateKey {
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	if err != nil {
		panic(err)
	}
	return key
})

func signingKeyPEM() string {
	return string(pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(signingKey())}))
}

func startConfig(t *testing.T, yaml string) *gwtest.Gateway {
	t.Helper()
	return gwtest.Start(t, yaml, gwtest.Env{"JWT_PRIVATE_KEY": signingKeyPEM()})
}

// serverConfig has the accounts and one server, "up". settings go inside its braces, and top at the top level.
func serverConfig(url, settings string, top ...string) string {
	return fmt.Sprintf("%s%s\nservers:\n  up: {url: %q, %s}\n", accounts, strings.Join(top, "\n"), url, settings)
}

// start serves serverConfig in front of handler.
func start(t *testing.T, handler http.HandlerFunc, settings string, top ...string) (*gwtest.Gateway, *gwtest.Upstream) {
	t.Helper()
	up := gwtest.NewUpstream(t, handler)
	return startConfig(t, serverConfig(up.URL+"/mcp", settings, top...)), up
}

// answer replies with a status, a body, and headers given as name, value. The type is JSON unless they say otherwise.
func answer(status int, body string, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		for i := 0; i < len(headers); i += 2 {
			w.Header().Set(headers[i], headers[i+1])
		}
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
}

// emit sends a piece of an event stream at once.
func emit(w http.ResponseWriter, text string) {
	w.Header().Set("Content-Type", "text/event-stream")
	_, _ = io.WriteString(w, text)
	_ = http.NewResponseController(w).Flush()
}

// hold waits for release, and reports false if the gateway hangs up first.
func hold(r *http.Request, release <-chan struct{}) bool {
	select {
	case <-release:
		return true
	case <-r.Context().Done():
		return false
	}
}

// expect ends the test unless text is what comes next.
func expect(t *testing.T, stream io.Reader, text string) {
	t.Helper()
	got := make([]byte, len(text))
	if n, err := io.ReadFull(stream, got); err != nil || string(got) != text {
		t.Fatalf("read %q (%v), want %q", got[:n], err, text)
	}
}

// await guards against a hang, and measures nothing.
func await[T any](t *testing.T, what string, c <-chan T) T {
	t.Helper()
	select {
	case value := <-c:
		return value
	case <-time.After(30 * time.Second):
		t.Fatalf("gave up waiting for %s", what)
		panic("unreachable")
	}
}

// wantHeaders checks headers given as name, value. An empty value means that the header is absent.
func wantHeaders(t *testing.T, h http.Header, pairs ...string) {
	t.Helper()
	for i := 0; i < len(pairs); i += 2 {
		if got := strings.Join(h.Values(pairs[i]), " | "); got != pairs[i+1] {
			t.Errorf("%s is %q, want %q", pairs[i], got, pairs[i+1])
		}
	}
}

func wantNone(t *testing.T, where, text string, secrets ...string) {
	t.Helper()
	for _, secret := range secrets {
		if strings.Contains(text, secret) {
			t.Errorf("%s holds %q: %.1000s", where, secret, text)
		}
	}
}

// wantRefusal checks the shape that every refusal has.
func wantRefusal(t *testing.T, r *gwtest.Reply, status int, code, description string) {
	t.Helper()
	id := r.Header.Get("X-Request-Id")
	if r.Status != status || r.Field("error") != code || !strings.Contains(r.Field("error_description"), description) || id == "" || r.Field("request_id") != id {
		t.Errorf("got %d %.500s with request id %q, want %d %s with %q", r.Status, r.Body, id, status, code, description)
	}
}

// dial opens a connection to the gateway, for requests that an HTTP client would not send.
func dial(t *testing.T, g *gwtest.Gateway, text string) net.Conn {
	t.Helper()
	conn, err := (&net.Dialer{}).DialContext(t.Context(), "tcp", strings.TrimPrefix(g.URL, "http://"))
	gwtest.Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	gwtest.Must(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	_, err = io.WriteString(conn, text)
	gwtest.Must(t, err)
	return conn
}

const rawPost = "POST " + path + " HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer " + anaKey + "\r\nContent-Type: application/json\r\n"

func readReply(t *testing.T, conn net.Conn) *gwtest.Reply {
	t.Helper()
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	gwtest.Must(t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return &gwtest.Reply{Status: resp.StatusCode, Header: resp.Header, Body: string(body), Err: err}
}

// discoverable answers the gateway's own question about the server's era, and leaves the rest to next.
func discoverable(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		if r.Body = io.NopCloser(bytes.NewReader(body)); !bytes.Contains(body, []byte(`"name":"mcpgw"`)) {
			next(w, r)
			return
		}
		answer(200, `{"jsonrpc":"2.0","id":1,"result":{"supportedVersions":["2026-07-28"]}}`)(w, r)
	}
}
