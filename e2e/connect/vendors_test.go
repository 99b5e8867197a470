package connect

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"reflect"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/serverauth"
)

const rootResourcePath = "/.well-known/oauth-protected-resource"

// challengeWith makes the server answer requests without a token with this challenge.
func (v *vendor) challengeWith(header string) {
	v.route("/mcp", func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") == "" {
			challenge(401, v.expand(header))(w, r)
		} else {
			v.mcp(w, r)
		}
	})
}

// rewriteTokens passes each token reply through change.
func (v *vendor) rewriteTokens(change func(r *http.Request, fields rpc.Object) string) {
	v.route("/token", func(w http.ResponseWriter, r *http.Request) {
		recorded := httptest.NewRecorder()
		v.token(recorded, r)
		fmt.Fprint(w, change(r, rpc.As[rpc.Object](recorded.Body.Bytes())))
	})
}

// outcome tries to connect ana and to call a tool, and returns the first failure or the tool's reply.
func outcome(t *testing.T, g *gwtest.Gateway) (status int, text string) {
	t.Helper()
	first := g.Call("up", anaKey, "connect")
	if first.Status != 200 {
		return first.Status, first.Body
	}
	if page := gwtest.NewBrowser(t).Open(linkIn(t, first)).Approve("", anaKey); page.Status != 200 {
		return page.Status, page.Text
	}
	last := g.Call("up", anaKey, "echo")
	return last.Status, last.Body
}

func TestHabitsOfRealServers(t *testing.T) {
	t.Parallel()
	const works = "called echo"
	noRegistration := func(v *vendor) { v.describe(`{"registration_endpoint":null}`) }
	otherIssuer := func(v *vendor) { v.describe(`{"issuer":"VENDOR/tenant"}`) }
	silentPKCE := func(v *vendor) { v.describe(`{"code_challenge_methods_supported":null}`) }
	// twoValues names two documents in the challenge, of which only the second is right.
	twoValues := func(first string, handler func(v *vendor) http.HandlerFunc) func(v *vendor) {
		return func(v *vendor) {
			v.route(resourcePath, nil)
			v.route("/first", handler(v))
			v.route("/second", v.resourceDocument(`{}`))
			v.challengeWith(`Bearer resource_metadata="` + first + `", resource_metadata="VENDOR/second"`)
		}
	}
	absent := func(*vendor) http.HandlerFunc { return nil }
	for _, test := range []struct {
		name, settings string
		habit          func(v *vendor)
		want           string
		asked          map[string]string // in the authorization request
	}{
		{"no registration", "", noRegistration, "set oauth_metadata.client_id", nil},
		{"no registration, and a client", "oauth_metadata: {client_id: app, client_secret: app-secret}", noRegistration, works, map[string]string{"client_id": "app", "scope": "read"}},
		{"registration only for approved clients", "", func(v *vendor) { v.route("/register", reply(403, "Forbidden")) }, "vendor must approve", nil},
		{"another issuer", "", otherIssuer, "oauth_metadata.issuer", nil},
		{"another issuer, which is configured", "oauth_metadata: {issuer: VENDOR/tenant}", otherIssuer, works, nil},
		{"an issuer named with a slash", "", func(v *vendor) { v.describeResource(`{"authorization_servers":["VENDOR/"]}`) }, works, nil},
		{"the origin as resource", "", func(v *vendor) { v.describeResource(`{"resource":"VENDOR"}`) }, works, map[string]string{"resource": "VENDOR"}},
		{"an array as resource", "", func(v *vendor) { v.describeResource(`{"resource":["VENDOR/api","VENDOR/mcp"]}`) }, works, map[string]string{"resource": "VENDOR/mcp"}},
		{"half a segment as resource", "", func(v *vendor) { v.describeResource(`{"resource":"VENDOR/m"}`) }, "oauth_metadata.resource", nil},
		{"no challenge", "", func(v *vendor) { v.challengeWith("") }, works, nil},
		{"no challenge, and metadata at the root", "", func(v *vendor) {
			v.challengeWith("")
			v.route(resourcePath, nil)
			v.route(rootResourcePath, v.resourceDocument(`{"scopes_supported":["root"]}`))
		}, works, map[string]string{"scope": "root"}},
		{"two documents, the first absent", "", twoValues("VENDOR/first", absent), works, nil},
		{"two documents, the first no URL", "", twoValues("/first", absent), works, nil},
		{"two documents, the first for another resource", "", twoValues("VENDOR/first", func(v *vendor) http.HandlerFunc {
			return v.resourceDocument(`{"resource":"VENDOR/sse"}`)
		}), works, nil},
		{"form-encoded tokens", "", func(v *vendor) {
			v.rewriteTokens(func(_ *http.Request, fields rpc.Object) string {
				return "token_type=bearer&access_token=" + fields.String("access_token")
			})
		}, works, nil},
		{"an error with status 200", "", func(v *vendor) { v.route("/token", reply(200, `{"ok":false,"error":"invalid_code"}`)) }, "refused with invalid_code", nil},
		{"a form-encoded error with status 200", "", func(v *vendor) { v.route("/token", reply(200, "error=bad_verification_code")) }, "refused with bad_verification_code", nil},
		{"PKCE not advertised", "", silentPKCE, "oauth_metadata.code_challenge_methods_supported", nil},
		{"PKCE not advertised and resource rejected, as configured", "oauth_metadata: {code_challenge_methods_supported: [S256], resource: false}", silentPKCE,
			works, map[string]string{"resource": "", "code_challenge_method": "S256"}},
		{"no metadata, and configured endpoints", "oauth_metadata: {authorization_endpoint: VENDOR/authorize, token_endpoint: VENDOR/token, client_id: app}",
			func(v *vendor) { v.route(resourcePath, reply(500, "")) }, works, nil},
		{"configured endpoints, and the rest discovered", "oauth_metadata: {authorization_endpoint: VENDOR/authorize, token_endpoint: VENDOR/token}", func(v *vendor) {
			v.describe(`{"authorization_endpoint":"VENDOR/absent","token_endpoint":"VENDOR/absent"}`)
		}, works, map[string]string{"scope": "read"}},
		{"a well-known URL that is failing", "", func(v *vendor) {
			v.change(func() {
				v.routes["/.well-known/openid-configuration"], v.routes[rootResourcePath] = v.routes[metadataPath], v.routes[resourcePath]
			})
			v.route(metadataPath, reply(502, ""))
			v.route(resourcePath, reply(503, ""))
		}, works, nil},
		{"metadata that is all failing", "", func(v *vendor) { v.route(resourcePath, reply(503, "")) }, "status 503", nil},
		{"a prompt that is configured away", `oauth_metadata: {scope: offline_access, authorization_params: {prompt: "", access_type: offline, state: x}}`, func(*vendor) {},
			works, map[string]string{"prompt": "", "access_type": "offline"}},
		{"a redirect to a slash", "", func(v *vendor) {
			v.route("/mcp", http.RedirectHandler("/mcp/", http.StatusTemporaryRedirect).ServeHTTP)
			v.route("/mcp/", v.mcp)
		}, works, nil},
		{"a redirect to a slash, where the challenge is", "", func(v *vendor) {
			twoValues("VENDOR/first", absent)(v)
			v.change(func() { v.routes["/mcp/"] = v.routes["/mcp"] })
			v.route("/mcp", http.RedirectHandler("/mcp/", http.StatusTemporaryRedirect).ServeHTTP)
		}, works, map[string]string{"scope": "read"}},
	} {
		t.Run(test.name, func(t *testing.T) {
			t.Parallel()
			g, v := start(t, test.settings)
			test.habit(v)
			status, text := outcome(t, g)
			if !strings.Contains(text, test.want) || (status == 502) == (test.want == works) {
				t.Fatalf("got %d %s\nwant %q", status, text, test.want)
			}
			for name, want := range test.asked {
				if got := v.asked().Get(name); got != v.expand(want) {
					t.Errorf("%s is %q, want %q", name, got, want)
				}
			}
			if test.want == works {
				form, _ := url.ParseQuery(v.requests("/token", "")[0].Body)
				if form.Get("resource") != v.asked().Get("resource") {
					t.Errorf("the token request has the resource %q", form.Get("resource"))
				}
			}
		})
	}
}

func TestServerThatChallengesLateAndKeepsItsRefreshToken(t *testing.T) {
	t.Parallel()
	g, v := start(t, "")
	v.route("/mcp", func(w http.ResponseWriter, r *http.Request) {
		if strings.Contains(v.Last().Body, "tools/call") {
			v.mcp(w, r)
		} else {
			gwtest.Tools("echo")(w, r)
		}
	})
	v.rewriteTokens(func(r *http.Request, fields rpc.Object) string {
		if sent := r.FormValue("refresh_token"); sent != "" {
			v.change(func() { v.grants[0].refresh, v.grants[0].spent = sent, nil })
			delete(fields, "refresh_token")
		}
		return string(rpc.Raw(fields))
	})
	mustConnect(t, &g.Client, "ana")
	for range 2 {
		v.expire()
		g.Call("up", anaKey, "echo").Want(200, "called echo")
	}
}

func TestDeadRegistrationIsReplacedOnce(t *testing.T) {
	t.Parallel()
	g, v := start(t, "")
	wantRegistrations := func(want int) {
		t.Helper()
		if got := len(v.requests("/register", "")); got != want {
			t.Fatalf("there were %d registrations, want %d", got, want)
		}
	}
	kill := func() {
		dead := v.asked().Get("client_id")
		v.route("/token", func(w http.ResponseWriter, r *http.Request) {
			if r.FormValue("client_id") == dead {
				reply(401, `{"error":"invalid_client"}`)(w, r)
			} else {
				v.token(w, r)
			}
		})
	}
	mustConnect(t, &g.Client, "ana")
	kill() // found out when a code is redeemed
	mustConnect(t, &g.Client, "bo")
	wantRegistrations(2)

	kill() // found out at a refresh
	v.expire()
	wantUnconnected(t, g, boKey)
	v.route("/token", reply(401, `{"error":"invalid_client"}`))
	consent(t, &g.Client, "bo").Shows(502, "invalid_client")
	wantRegistrations(4)
}

func TestExpiredRegistrationIsNotUsed(t *testing.T) {
	t.Parallel()
	g, v := start(t, "")
	v.route("/register", reply(201, `{"client_id":"old","client_secret":"old-secret","client_secret_expires_at":1}`))
	mustConnect(t, &g.Client, "ana")
	v.route("/register", reply(201, `{"client_id":"new"}`))
	if mustConnect(t, &g.Client, "bo"); v.asked().Get("client_id") != "new" {
		t.Errorf("the client is %q", v.asked().Get("client_id"))
	}
}

func TestRegistrationDescribesTheClientAsConfigured(t *testing.T) {
	t.Parallel()
	const description = `"client_name": "Acme", "client_uri": "https://acme.example", "logo_uri": "https://acme.example/logo.png", "scope": "read write",
		"software_id": "acme", "software_version": "2", "grant_types": ["authorization_code"], "response_types": ["code"], "contacts": ["it@acme.example"],
		"tos_uri": "https://acme.example/tos", "policy_uri": "https://acme.example/policy", "token_endpoint_auth_method": "none"`
	g, v := start(t, `oauth_metadata: {redirect_uris: ["https://elsewhere.example"], software_statement: x, `+strings.Join(strings.Fields(description), " ")+`}`)
	mustConnect(t, &g.Client, "ana")
	want := rpc.As[map[string]any](fmt.Appendf(nil, `{%s, "application_type": "native", "redirect_uris": [%q]}`, description, g.URL+callbackPath))
	if got := rpc.As[map[string]any]([]byte(v.requests("/register", "")[0].Body)); !reflect.DeepEqual(got, want) {
		t.Errorf("got %v\nwant %v", got, want)
	}
	g.Get("/oauth/client-metadata/up.json", "").Want(200, `"client_name":"Acme"`, `"client_id":"`+g.URL+`/oauth/client-metadata/up.json"`)
	g.Get(documentPath, "").Want(200, `"client_name":"mcpgw"`, `"client_id":"`+g.URL+documentPath+`"`)
}

func TestPublicGatewayOffersItsMetadataDocument(t *testing.T) {
	t.Parallel()
	for _, test := range []struct{ publicURL, settings, want string }{
		{"https://gateway.example", "", "https://gateway.example" + documentPath},
		{"https://gateway.example", "oauth_metadata: {client_id: app}", "app"},
		{"https://gateway.example", "oauth_metadata: {client_metadata_url: false}", "registered"},
		{"https://localhost", "", "registered"},
	} {
		v := newVendor(t)
		v.describe(`{"client_id_metadata_document_supported":true}`)
		v.route("/register", reply(201, `{"client_id":"registered"}`))
		cfg, db := openStore(t, configFor(v.URL+"/mcp", test.settings))
		cfg.PublicURL = test.publicURL
		source := newClient(cfg, db, cfg.Servers["up"], v.Client().Transport, nil).Source
		location, _, err := source.(*serverauth.OAuth).Begin(t.Context(), caller.Person{}, "state")
		if source.Close(); err != nil || !strings.Contains(location, "client_id="+url.QueryEscape(test.want)+"&") {
			t.Errorf("%+v: got %s, %v", test, location, err)
		}
	}
}

func TestBadReplyNamesTheStep(t *testing.T) {
	t.Parallel()
	type running struct {
		name, step string
		want       int
		g          *gwtest.Gateway
		got        chan *gwtest.Reply
	}
	var all []running
	// The slow cases each wait out the gateway's patience, so all are started before any is checked.
	for fault, handler := range map[string]http.HandlerFunc{
		"malformed": reply(200, `{"access_token":"secret-in-a-bad-reply",`),
		"huge":      reply(200, `{"access_token":"secret-in-a-bad-reply","client_id":"`+strings.Repeat("x", 1<<20)+`"}`),
		"silent":    func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() },
		"stalled": func(w http.ResponseWriter, r *http.Request) {
			fmt.Fprint(w, "{")
			_ = http.NewResponseController(w).Flush()
			<-r.Context().Done()
		},
	} {
		for _, step := range []struct{ path, name, settings string }{
			{resourcePath, "discovery of its protected resource metadata", ""},
			{metadataPath, "discovery of its authorization server", ""},
			{"/token", "the token request", "client_credentials: {client_id: app, client_secret: app-secret}"},
			{"/token", "the refresh of the user's token", ""},
		} {
			g, v := start(t, step.settings)
			r, tool := running{fault, step.name, 502, g, make(chan *gwtest.Reply, 1)}, "connect"
			if strings.Contains(step.name, "refresh") {
				mustConnect(t, &g.Client, "ana")
				v.expire()
				tool = "echo"
			}
			if v.route(step.path, handler); fault == "silent" || fault == "stalled" {
				r.want = 504
			}
			go func() { r.got <- g.Call("up", anaKey, tool) }()
			all = append(all, r)
		}
	}
	for _, r := range all {
		got := <-r.got
		if got.Status != r.want || !strings.Contains(got.Body, r.step) {
			t.Errorf("a %s reply gave %d %.300s\nwant %d with %q", r.name, got.Status, got.Body, r.want, r.step)
		}
		wantNone(t, "the answer or the log", got.Body+r.g.Log.String(), "secret-in-a-bad-reply", "app-secret")
		wantNone(t, "the answer", got.Body, "127.0.0.1")
	}
}
