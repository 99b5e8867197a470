package rights

import (
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

const plain = `
workspaces: {default: {}, ops: {}}
users: {ana: {password: "${PASSWORD}", claims: {groups: [eng]}}}
servers:
  a: {url: "${UP}", workspaces: ["*"]}
  b: {url: "${UP}"}
  people: {url: "${UP}", accept: [oauth]}
  keys: {url: "${UP}", accept: [api_key]}
api_keys:
  - {name: root, key: pk_root-0123456789abcdef, role: ADMIN}
  - {name: ana, key: pk_ana-0123456789abcdef, user: ana}
  - {name: read, key: pk_read-0123456789abcdef, user: ana, scopes: ["mcp:read"]}
`

func TestRefreshNarrowsItsTokenAndLeavesTheGrant(t *testing.T) {
	t.Parallel()
	g := start(t, plain)
	app := g.RegisterApp()
	r := app.Refresh(app.SignIn("", "ana", password).Field("refresh_token"), "scope", "mcp:read openid", "resource", g.URL+"/a/mcp").Want(200, `"scope":"mcp:read"`)
	g.allows("a", r.Field("access_token"), "read")
	g.refuses("a", r.Field("access_token"), "write", 200)
	g.refuses("b", r.Field("access_token"), "read", 401)
	g.allows("b", app.Refresh(r.Field("refresh_token")).Want(200, `"scope":"mcp"`).Field("access_token"), "write")

	narrow := app.SignIn("a", "ana", password, "scope", "mcp:read").Field("refresh_token")
	g.refuses("a", app.Refresh(narrow, "scope", "mcp").Want(200, `"scope":"mcp:read"`).Field("access_token"), "write", 200)
	app.Refresh(narrow, "resource", g.URL+"/b/mcp").Want(400, "invalid_target")
	app.Refresh(narrow, "resource", g.URL+"/ops/a/mcp").Want(400, "invalid_target")
	app.Refresh(narrow, "resource", g.URL+"/default/a/mcp").Want(200)

	bought := g.Post("/auth/token", rootKey, `{"servers":["a","b"]}`).Field("refresh_token")
	g.Post("/auth/refresh", bought, `{"servers":["keys"]}`).Want(403)
	g.Post("/auth/refresh", bought, `{"resource":"https://elsewhere.example.com/a/mcp"}`).Want(400, "resource")
	for _, habit := range []string{"scope=", "scope=openid+mcp", "resource=" + g.URL + "&client_id=x"} {
		g.allows("b", g.Post("/auth/refresh", bought, habit).Want(200).Field("access_token"), "write")
	}
	g.refuses("b", g.Post("/auth/refresh", bought, "resource="+g.URL+"/a/mcp").Want(200).Field("access_token"), "read", 401)
	token := g.Post("/auth/refresh", bought, `{"servers":["a"],"scopes":["mcp:read"],"role":"agent"}`).Want(200).Field("access_token")
	g.allows("a", token, "read")
	g.refuses("a", token, "write", 200)
	g.refuses("b", token, "read", 403)
	g.Get(api+"/keys", token).Want(403)
	g.Post("/auth/refresh", g.Post("/auth/token", rootKey, `{"role":"agent"}`).Field("refresh_token"), `{"role":"ADMIN"}`).Want(403)
}

func TestScopeThatIsReportedIsTheOneInForce(t *testing.T) {
	t.Parallel()
	g := start(t, plain)
	introspect := func(token string) string {
		return g.Post("/oauth/introspect", rootKey, "token="+token).Want(200).Field("scope")
	}
	app := g.RegisterApp()
	gwtest.NewBrowser(t).Open(app.AuthorizeURL("a")).Submit("password", keyOf("read")).Shows(200, "read")
	narrow, wide := app.SignIn("a", "", keyOf("read")).Want(200, `"scope":"mcp:read"`), g.SignIn("a", "", keyOf("ana"))
	wantEqual(t, "the scope", introspect(narrow.Field("access_token")), "mcp:read")
	app.Refresh(narrow.Field("refresh_token"), "scope", "mcp").Want(200, `"scope":"mcp:read"`)

	g.reload(strings.NewReplacer(`, scopes: ["mcp:read"]`, "", "user: ana}", `user: ana, scopes: ["mcp:read"]}`).Replace(plain))
	g.allows("a", keyOf("read"), "write")
	g.refuses("a", narrow.Field("access_token"), "write", 200)
	g.refuses("a", wide, "write", 200)
	wantEqual(t, "the scope after the key has lost one", introspect(wide), "mcp:read")
}

func TestAKeyThatAServerRefusesDoesNotGetInAsSomethingElse(t *testing.T) {
	t.Parallel()
	g := start(t, plain+declare("hr", "scopes: [mcp.invoke, workspace_users.create]"))
	gwtest.NewBrowser(t).Open(g.RegisterApp().AuthorizeURL("people")).Approve("", keyOf("ana")).Shows(401, "api_key")
	g.refuses("people", g.SignIn("", "", keyOf("ana")), "read", 401)
	g.Post(api+"/users", keyOf("hr"), `{"name":"eve","password":"`+password+`"}`).Want(201)
	token := g.SignIn("", "eve", password)
	g.refuses("people", token, "read", 401)
	g.allows("a", token, "write")
	g.allows("people", g.SignIn("people", "ana", password), "write")
	g.Do("PATCH", api+"/users/eve", rootKey, `{"password":"`+password+`"}`).Want(200)
	g.allows("people", g.SignIn("people", "eve", password), "write")
}

func TestConsentIsOnlyForAURLThatTheUserCanUse(t *testing.T) {
	t.Parallel()
	g := start(t, plain)
	app, b := g.RegisterApp(), g.console("ana", password)
	elsewhere := app.AuthorizeURL("ops/a")
	b.Open(elsewhere).Shows(403, `not "ops"`)
	b.Post(g.URL, elsewhere, url.Values{"csrf": b.get("").Forms[0].Fields["csrf"], "decision": {"allow"}}).Want(403)
}

func TestACodeThatComesAgainWithoutItsVerifierRevokesNothing(t *testing.T) {
	t.Parallel()
	g := start(t, plain)
	app, other := g.RegisterApp(), g.RegisterApp()
	code := gwtest.NewBrowser(t).Open(app.AuthorizeURL("a")).Approve("ana", password).Code()
	token := app.Redeem(code).Want(200).Field("access_token")
	other.Redeem(code, "code_verifier", app.Verifier).Want(400, "invalid_grant")
	app.Redeem(code, "code_verifier", other.Verifier).Want(400, "invalid_grant")
	g.allows("a", token, "read")
	app.Redeem(code).Want(400, "revoked")
	g.refuses("a", token, "read", 401)
}

func TestTurningRegistrationOffKeepsOnlyTheClientsInUse(t *testing.T) {
	t.Parallel()
	g := start(t, plain)
	used, unused := g.RegisterApp(), g.RegisterApp()
	refresh := used.SignIn("a", "ana", password).Field("refresh_token")
	g.reload("oauth: {dynamic_registration: false}" + plain)
	gwtest.NewBrowser(t).Open(unused.AuthorizeURL("a")).Shows(400, "does not know this app")
	used.Refresh(refresh).Want(200)
}

func TestChallengesNameTheScope(t *testing.T) {
	t.Parallel()
	g := start(t, plain+declare("none", "scopes: []"))
	challenge := func(server, credential string, status int) string {
		return strings.ReplaceAll(g.refuses(server, credential, "read", status).Header.Get("WWW-Authenticate"), g.URL+"/.well-known/oauth-protected-resource", "")
	}
	wantEqual(t, "without a credential", challenge("a", "", 401), `Bearer realm="mcpgw", resource_metadata="/a/mcp", scope="mcp"`)
	wantEqual(t, "without the scope", challenge("a", keyOf("none"), 403), `Bearer realm="mcpgw", error="insufficient_scope", resource_metadata="/a/mcp", scope="mcp"`)
	wantEqual(t, "where there is no sign-in", challenge("keys", keyOf("none"), 403), `Bearer realm="mcpgw", error="insufficient_scope", scope="mcp.invoke"`)
}

func TestOneKeysPurchasesCostAnotherNothing(t *testing.T) {
	t.Parallel()
	g := start(t, plain)
	other, own := g.Post("/auth/token", keyOf("ana"), "").Want(200), g.Post("/auth/token", keyOf("read"), "").Want(200)
	for range 599 {
		g.buy(keyOf("read"), "")
	}
	g.buy(keyOf("ana"), "")
	for _, first := range []*gwtest.Reply{other, own} {
		g.allows("a", first.Field("access_token"), "read")
		g.Post("/auth/refresh", first.Field("refresh_token"), "").Want(200)
	}
}

func TestLoweringTheLongestLifeEndsOlderSignIns(t *testing.T) {
	t.Parallel()
	g := start(t, plain)
	app, b := g.RegisterApp(), g.console("ana", password)
	signedIn, bought := app.SignIn("a", "ana", password), g.Post("/auth/token", rootKey, "").Want(200)
	time.Sleep(time.Second)
	g.reload("oauth: {sign_in_ttl: 1s}" + plain)
	g.refuses("a", signedIn.Field("access_token"), "read", 401, "sign_in_ttl")
	app.Refresh(signedIn.Field("refresh_token")).Want(400, "invalid_grant")
	g.Post("/auth/refresh", bought.Field("refresh_token"), "").Want(401)
	b.get("").Shows(200, "Password")
}

func TestAValidKeySignsInWhileOthersAtItsAddressFail(t *testing.T) {
	t.Parallel()
	g := start(t, plain)
	page := gwtest.NewBrowser(t).Open(g.URL + "/console")
	for i := 0; page.Status != 429 || !strings.Contains(page.Text, "too many"); i++ {
		if page = page.Submit("username", fmt.Sprint("u", i), "password", "wrong"); i > 40 {
			t.Fatal("failures are not throttled")
		}
	}
	page.Submit("username", "", "password", "pk_wrong").Want(429)
	page.Submit("username", "", "password", keyOf("ana")).Shows(200, "My servers")
}
