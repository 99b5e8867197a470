package connect

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/egress"
	"github.com/mcpgw/mcpgw/internal/store"
	"github.com/mcpgw/mcpgw/serverauth"
)

// fakeNetwork resolves from a table, and connects whatever is dialled to the test's own server.
type fakeNetwork struct {
	server string

	mu      sync.Mutex
	dialled []string
}

func (*fakeNetwork) LookupNetIP(_ context.Context, _, host string) (ips []netip.Addr, err error) {
	for ip := range strings.FieldsSeq(map[string]string{
		"private.test": "10.0.0.5", "mixed.test": "203.0.113.7 192.168.0.5", "mapped.test": "::ffff:10.0.0.5", "link.test": "fe80::5", "localhost": "127.0.0.1",
	}[host]) {
		ips = append(ips, netip.MustParseAddr(ip))
	}
	return ips, nil
}

func (n *fakeNetwork) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.dialled = append(n.dialled, address)
	return (&net.Dialer{}).DialContext(ctx, network, n.server)
}

// openStore returns a config and its store, for a test that uses a source without a gateway.
func openStore(t *testing.T, yaml string) (*config.Config, *store.DB) {
	g := startGateway(t, yaml)
	g.Stop()
	db, err := store.OpenConfigured(t.Context(), g.Config(), slog.New(slog.DiscardHandler))
	gwtest.Must(t, err)
	t.Cleanup(func() { gwtest.Must(t, db.Close(context.Background())) })
	return g.Config(), db
}

func TestURLsThatAServerSuppliesMustBePublicHTTPS(t *testing.T) {
	t.Parallel()
	const origin = "http://mcp.test"
	cfg, db := openStore(t, configFor(origin+"/mcp", ""))
	for place, plant := range map[string]func(v *vendor, url string){
		"resource_metadata": func(v *vendor, url string) {
			v.route("/mcp", challenge(401, `Bearer resource_metadata="`+url+`"`))
			v.route(resourcePath, nil)
		},
		"authorization_servers": func(v *vendor, url string) {
			v.describeResource(fmt.Sprintf(`{"resource":%q,"authorization_servers":[%q]}`, origin, url))
		},
		"a redirect": func(v *vendor, url string) {
			v.route(metadataPath, http.RedirectHandler(url, http.StatusFound).ServeHTTP)
		},
		"registration_endpoint": func(v *vendor, url string) {
			v.describe(fmt.Sprintf(`{"issuer":%q,"registration_endpoint":%q}`, origin, url))
		},
		"token_endpoint": func(v *vendor, url string) { v.describe(fmt.Sprintf(`{"issuer":%q,"token_endpoint":%q}`, origin, url)) },
	} {
		for i, url := range []string{
			"https://private.test/x", "https://mixed.test/x", "https://mapped.test/x", "https://link.test/x", "https://localhost/x",
			"https://10.0.0.5/x", "http://203.0.113.7/x", "ftp://mcp.test/x",
		} {
			t.Run(place+" "+url, func(t *testing.T) {
				v := newVendor(t)
				v.route("/mcp", challenge(401, ""))
				v.describeResource(fmt.Sprintf(`{"resource":%q,"authorization_servers":[%[1]q]}`, origin))
				plant(v, url)
				network, server := &fakeNetwork{server: v.Listener.Addr().String()}, *cfg.Servers["up"]
				if place == "token_endpoint" {
					server.AuthType, server.ClientCredentials = config.AuthClientCredentials, &config.ClientCredentials{}
					server.ClientCredentials.ClientID = fmt.Sprint("app-", i)
				}
				source := newClient(cfg, db, &server, &http.Transport{DialContext: network.DialContext}, network).Source
				defer source.Close()
				var err error
				if auto, ok := source.(*serverauth.OAuth); ok {
					_, _, err = auto.Begin(t.Context(), caller.Person{}, "state")
				} else {
					_, err = source.Credential(t.Context(), nil)
				}
				if err == nil || !strings.Contains(err.Error(), "not public HTTPS") {
					t.Errorf("got %v", err)
				}
				if others := slices.DeleteFunc(network.dialled, func(address string) bool { return address == "mcp.test:80" }); len(others) > 0 {
					t.Errorf("%v was dialled", others)
				}
			})
		}
	}
}

func TestBrowserIsSentToWebPagesOnly(t *testing.T) {
	t.Parallel()
	g, v := start(t, "")
	v.describe(`{"authorization_endpoint":"javascript:alert(1)"}`)
	g.Call("up", anaKey, "connect").Want(502, "not public HTTPS")
}

func TestTokensFollowNoRedirectToAnotherOrigin(t *testing.T) {
	t.Parallel()
	for _, redirected := range []string{"/mcp", "/token"} {
		g, v := start(t, "")
		mustConnect(t, &g.Client, "ana")
		elsewhere := gwtest.NewUpstream(t, nil)
		v.expire()
		v.route(redirected, http.RedirectHandler(elsewhere.URL, http.StatusTemporaryRedirect).ServeHTTP)
		g.Call("up", anaKey, "echo").Want(502)
		elsewhere.WantSeen(0)
	}
}

func TestTokensThatAServerEchoesDoNotComeBack(t *testing.T) {
	t.Parallel()
	g, v := start(t, "")
	mustConnect(t, &g.Client, "ana")
	tokens, seen := v.issued(), ""
	v.route("/token", reply(400, `{"error":"server_error","error_description":"bad `+tokens[1]+`"}`))
	for _, echo := range []http.HandlerFunc{
		reply(400, `{"error":"bad `+tokens[0]+`"}`), challenge(401, `Bearer error="invalid_token"`),
		challenge(403, `Bearer error="insufficient_scope", error_description="`+tokens[0]+`"`),
	} {
		v.route("/mcp", echo)
		r := g.Call("up", anaKey, "echo")
		seen += fmt.Sprint(r.Header, r.Body)
	}
	g.Stop()
	wantNone(t, "a response or the log", seen+g.Log.String(), tokens...)
}

func TestConfiguredSecretDoesNotFollowTheServerElsewhere(t *testing.T) {
	t.Parallel()
	const client = "client_id: app, client_secret: app-secret"
	for name, test := range map[string]struct{ settings, issuer, want string }{
		"a discovered issuer":          {client, "VENDOR", "oauth_metadata.issuer"},
		"an issuer without a document": {client + ", issuer: VENDOR/tenant", "VENDOR/tenant", "oauth_metadata.token_endpoint"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g, v := start(t, "oauth_metadata: {"+test.settings+"}")
			v.describe(fmt.Sprintf(`{"issuer":%q}`, test.issuer))
			mustConnect(t, &g.Client, "ana")
			elsewhere := gwtest.NewUpstream(t, reply(400, ""))
			v.describe(fmt.Sprintf(`{"issuer":%q,"token_endpoint":%q}`, test.issuer, elsewhere.URL))
			g.Restart("")
			consent(t, &g.Client, "bo").Shows(502, test.want)
			elsewhere.WantSeen(0)
		})
	}
	t.Run("a revocation endpoint", func(t *testing.T) {
		t.Parallel()
		g, v := start(t, "oauth_metadata: {token_endpoint: VENDOR/token, "+client+"}")
		elsewhere := gwtest.NewUpstream(t, reply(200, ""))
		v.describe(fmt.Sprintf(`{"revocation_endpoint":%q}`, elsewhere.URL))
		mustConnect(t, &g.Client, "ana")
		disconnect(t, g)
		elsewhere.WantSeen(0)
	})
}

// newClient returns the gateway's client of a server, with no gateway around it.
func newClient(cfg *config.Config, db *store.DB, s *config.Server, transport http.RoundTripper, network egress.Network) *serverauth.Client {
	kept, _ := transport.(*http.Transport)
	return serverauth.NewClient(s, serverauth.Env{Config: cfg, DB: db, Tokens: serverauth.NewTokens(10), Transport: kept, Network: network, Fetched: func(error) {}})
}
