package recipes

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/jose"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

const (
	clientID = "CLIENT_ID"
	secret   = "client-secret~0123456789"
	anaKey   = "pk_ana-0123456789abcdef"
)

type object = map[string]any

// signingKey signs for every mock, and saves each gateway the making of its own.
var signingKey = sync.OnceValue(func() *rsa.PrivateKey {
	key, _ := rsa.GenerateKey(rand.Reader, 2048) // fails only for a size that is too small
	return key
})

// world is all of the internet that one gateway can see. The gateway is the real program, and reaches the mocks under
// their vendors' names through a proxy on loopback, which fails the test if it is asked for any other host.
type world struct {
	*gwtest.Client // of the gateway, once it is started

	t       *testing.T
	gateway *gwtest.Process
	hosts   map[string]bool
	routes  map[string]http.HandlerFunc // by URL
	mu      sync.Mutex                  // held while a mock answers
}

func newWorld(t *testing.T) *world {
	if runtime.GOOS != "linux" {
		t.Skip("the gateway is made to trust the mocks by SSL_CERT_FILE, which needs Linux")
	}
	return &world{t: t, hosts: map[string]bool{}, routes: map[string]http.HandlerFunc{}}
}

func (w *world) route(location string, handler http.HandlerFunc) {
	u, err := url.Parse(location)
	gwtest.Must(w.t, err)
	w.hosts[u.Host], w.routes[location] = true, handler
}

func (w *world) ServeHTTP(out http.ResponseWriter, r *http.Request) {
	handler := w.routes["https://"+r.Host+r.URL.Path]
	if handler == nil {
		handler = http.NotFound
	}
	w.locked(func() { handler(out, r) })
}

func (w *world) locked(do func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	do()
}

func answer(status int, body any) http.HandlerFunc {
	return func(out http.ResponseWriter, _ *http.Request) {
		out.Header().Set("Content-Type", "application/json")
		out.WriteHeader(status)
		_, _ = out.Write(rpc.Raw(body))
	}
}

// proxy serves the mocks, and returns the proxy's URL and the certificate that they present.
func (w *world) proxy() (location string, certificate []byte) {
	key := signingKey()
	template := &x509.Certificate{
		DNSNames: slices.Collect(maps.Keys(w.hosts)), NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	gwtest.Must(w.t, err)
	mocks := httptest.NewUnstartedServer(w)
	mocks.TLS = &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key}}}
	mocks.StartTLS()
	w.t.Cleanup(mocks.Close)
	proxy := httptest.NewServer(http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodConnect || !w.hosts[strings.TrimSuffix(r.Host, ":443")] {
			w.t.Errorf("the gateway asked for %s %s, which has no mock", r.Method, r.Host)
			out.WriteHeader(http.StatusForbidden)
			return
		}
		far, err := (&net.Dialer{}).DialContext(r.Context(), "tcp", mocks.Listener.Addr().String())
		if err != nil {
			out.WriteHeader(http.StatusBadGateway)
			return
		}
		defer far.Close()
		near, _, err := http.NewResponseController(out).Hijack()
		if err != nil {
			return
		}
		fmt.Fprint(near, "HTTP/1.1 200 OK\r\n\r\n")
		go func() {
			defer near.Close()
			_, _ = io.Copy(near, far)
		}()
		_, _ = io.Copy(far, near)
	}))
	w.t.Cleanup(proxy.Close)
	return proxy.URL, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
}

// start runs the gateway with a config, a user ana, and the registered client in each ${…_CLIENT_ID} and ${…_CLIENT_SECRET}.
// The mocks' hosts are trusted, since the gateway would otherwise look them up in DNS before it asks the proxy.
func (w *world) start(yaml string) {
	t, dir := w.t, w.t.TempDir()
	t.Helper()
	proxy, certificate := w.proxy()
	key, err := jose.EncodePrivateKey(signingKey())
	gwtest.Must(t, err)
	config, authority := filepath.Join(dir, "servers.yaml"), filepath.Join(dir, "ca.pem")
	gwtest.Must(t, os.WriteFile(authority, certificate, 0o600))
	gwtest.Must(t, os.WriteFile(config, fmt.Appendf(nil, `%s
listen: 127.0.0.1:0
trusted_hosts: %s
users: {ana: {email: ana@example.com}}
api_keys: [{name: laptop, key: %s, user: ana}]
`, yaml, rpc.Raw(slices.Collect(maps.Keys(w.hosts))), anaKey), 0o600))
	cmd := gwtest.Command(t, gwtest.Binary(t), "serve", "--config", config)
	cmd.Env = []string{"HTTPS_PROXY=" + proxy, "HTTP_PROXY=" + proxy, "SSL_CERT_FILE=" + authority, "SSL_CERT_DIR=" + dir, "JWT_PRIVATE_KEY=" + key}
	for _, found := range regexp.MustCompile(`\$\{(\w+_CLIENT_(ID|SECRET))\}`).FindAllStringSubmatch(yaml, -1) {
		cmd.Env = append(cmd.Env, found[1]+"="+map[string]string{"ID": clientID, "SECRET": secret}[found[2]])
	}
	w.gateway = gwtest.Spawn(t, cmd)
	w.gateway.WaitFor(t, "listening on ")
	w.Client = &gwtest.Client{T: t, URL: "http://" + regexp.MustCompile(`listening on (\S+)`).FindStringSubmatch(w.gateway.Output.String())[1]}
	t.Cleanup(w.HTTP().CloseIdleConnections)
}

// fetch gets a mock's URL as a user who is signed in there or, with a form, posts to it.
func (w *world) fetch(location, user string, form url.Values) *httptest.ResponseRecorder {
	r, out := httptest.NewRequest(http.MethodGet, location, nil), httptest.NewRecorder()
	if form != nil {
		r = httptest.NewRequest(http.MethodPost, location, strings.NewReader(form.Encode()))
		r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	}
	r.Header.Set("Cookie", user)
	w.ServeHTTP(out, r)
	return out
}

// browse allows all that the gateway and a vendor ask, and returns the page at which that ends.
func (w *world) browse(location, user string) *gwtest.Page {
	w.t.Helper()
	browser := gwtest.NewBrowser(w.t)
	page := browser.Open(location).Approve("", anaKey)
	if !w.hosts[page.URL.Host] {
		return page
	}
	if back := w.fetch(page.URL.String(), user, nil).Header().Get("Location"); back != "" {
		return browser.Open(back)
	}
	return page
}
