package rights

import (
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

// accounts is a server at which each consent is for a new account: account-1, account-2 and so on.
func accounts(t *testing.T) (up *gwtest.Upstream, settings string) {
	var consents atomic.Int32
	up = gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/authorize":
			http.Redirect(w, r, r.FormValue("redirect_uri")+"?"+url.Values{"code": {"c"}, "state": {r.FormValue("state")}}.Encode(), http.StatusSeeOther)
		case "/token":
			w.Header().Set("Content-Type", "application/json")
			fmt.Fprintf(w, `{"access_token":"account-%d","token_type":"Bearer","expires_in":3600}`, consents.Add(1))
		case "/mcp":
			if r.Header.Get("Authorization") == "" {
				w.WriteHeader(http.StatusUnauthorized)
				return
			}
			serveTools(w, r)
		default:
			http.NotFound(w, r)
		}
	})
	return up, fmt.Sprintf("{url: %[1]s/mcp, oauth_metadata: {client_id: c, authorization_endpoint: %[1]s/authorize, token_endpoint: %[1]s/token, code_challenge_methods_supported: [S256]}}", up.URL)
}

var grantOnPage = regexp.MustCompile(`[0-9a-f]{12}-\w{16}`)

var linkIn = regexp.MustCompile(`http://[^\s\\"]+link=[\w.-]+`)

var narrowKeys = map[string]string{
	"read": `scopes: ["mcp:read"]`, "tools": "tools: {deny: [purge]}", "hub": "servers: [hub]", "other": "servers: [a]",
	"limited": "rate_limits: [{unit: rpm, value: 1000}]", "expiring": "expires_at: 2090-01-01",
}

// startOwn serves a user with a key of each narrow kind, and returns a way to tell which account a key's call goes to.
func startOwn(t *testing.T) (g *gateway, accountOf func(key string) string) {
	hub, settings := accounts(t)
	keys := declare("root", "role: ADMIN") + declare("wide", "user: ana") + declare("claims", "user: ana, claims: {groups: [ops]}")
	for name, restriction := range narrowKeys {
		keys += declare(name, "user: ana, "+restriction)
	}
	g = start(t, "users: {ana: {password: \"${PASSWORD}\"}}\nservers: {a: {url: \"${UP}\"}, b: {url: \"${UP}\"}, hub: "+settings+"}\napi_keys:\n"+keys)
	return g, func(key string) string {
		if !strings.Contains(g.Call("hub", keyOf(key), "read").Want(200).Body, "called read") {
			return "none"
		}
		return strings.TrimPrefix(hub.Last().Header.Get("Authorization"), "Bearer ")
	}
}

func TestANarrowKeyInTheConsoleEndsNothingWider(t *testing.T) {
	t.Parallel()
	g, accountOf := startOwn(t)
	g.console("ana", password).post("", "action=connect&server=hub").Want(200)
	token := g.SignIn("b", "ana", password)
	grant := grantOnPage.FindString(g.console("ana", password).get("/access").Body)
	g.console("", g.makeKey(rootKey, `{"name":"viewer","user":"ana","role":"VIEWER"}`)).post("", "action=disconnect&server=hub").Want(403)
	for name := range narrowKeys {
		b := g.console("", keyOf(name))
		b.StopAt = g.URL + "/oauth/upstream-callback" // it must not even be sent to consent
		b.post("", "action=connect&server=hub").Want(403)
		b.post("", "action=disconnect&server=hub").Want(403)
		b.post("/access", "action=revoke&name=wide").Want(403)
		wantNone(t, "the page of "+name, b.get("/access").Want(200, name).Body, ">wide<")
		if name != "expiring" { // which outlasts the app's sign-in
			b.post("/access", "action=revoke-app&name="+grant).Want(403)
			wantNone(t, "the page of "+name, b.get("/access").Body, grant)
		}
	}
	wantEqual(t, "the account", accountOf("wide"), "account-1")
	g.allows("b", token, "write")

	wide := g.console("", keyOf("wide"))
	wide.post("/access", "action=revoke&name=claims").Want(403)
	wide.post("/access", "action=revoke&name=read").Want(200)
	wide.post("/access", "action=revoke-app&name="+grant).Want(200)
	wide.post("", "action=disconnect&server=hub").Want(200)
	g.console("", keyOf("tools")).post("/access", "action=revoke&name=tools").Want(200)
	g.console("ana", password).post("/access", "action=revoke&name=claims").Want(200)
	g.makeKey(rootKey, `{"name":"above","user":"ana","role":"SECURITY"}`)
	g.console("ana", password).post("/access", "action=revoke&name=above").Want(403)
}

func TestAnAccountThatAKeyForSomeToolsConnectsServesOnlySuchKeys(t *testing.T) {
	t.Parallel()
	g, accountOf := startOwn(t)
	g.console("", keyOf("read")).post("", "action=connect&server=hub").Want(200)
	wantEqual(t, "the accounts", accountOf("read")+" "+accountOf("tools")+" "+accountOf("hub")+" "+accountOf("wide"), "account-1 none none none")
	g.console("", keyOf("tools")).post("", "action=connect&server=hub").Want(200)
	wantEqual(t, "the accounts", accountOf("read")+" "+accountOf("tools")+" "+accountOf("wide"), "account-2 account-2 none")
	g.console("", keyOf("read")).post("", "action=connect&server=hub").Want(403)
	g.console("ana", password).get("").Shows(200, "not connected")
	g.Call("hub", keyOf("wide"), "connect").Want(200, "/oauth/connect?link=")

	g.console("", keyOf("other")).post("", "action=disconnect&server=hub").Want(403)
	g.console("", keyOf("limited")).post("", "action=connect&server=hub").Want(200)
	wantEqual(t, "the accounts", accountOf("read")+" "+accountOf("wide"), "account-3 account-3")
	g.console("", keyOf("read")).post("", "action=connect&server=hub").Want(403)
}

func TestALinkDoesNotLetANarrowKeyPastTheConsolesChecks(t *testing.T) {
	t.Parallel()
	g, accountOf := startOwn(t)
	link := linkIn.FindString(g.Call("hub", keyOf("wide"), "connect").Body)
	g.console("", keyOf("other")).Open(link).Submit("decision", "allow").Shows(403, "does not have access")

	// The narrow key sets out first, and comes back after the user has connected.
	narrow := g.console("", keyOf("read"))
	narrow.StopAt = g.URL + "/oauth/upstream-callback"
	back := narrow.Open(link).Submit("decision", "allow").URL.String()
	g.console("ana", password).Open(link).Submit("decision", "allow").Want(200)
	narrow.Open(back).Shows(403, "wider rights")
	wantEqual(t, "the account", accountOf("wide"), "account-1")
}

func TestAUserUnderAKillSwitchChangesNothing(t *testing.T) {
	t.Parallel()
	g, accountOf := startOwn(t)
	link := linkIn.FindString(g.Call("hub", keyOf("wide"), "connect").Body)
	b := g.console("", keyOf("wide"))
	b.StopAt = g.URL + "/oauth/upstream-callback"
	back := b.Open(link).Submit("decision", "allow").URL.String()
	g.Post(api+"/kill-switches", rootKey, `{"scope":"user","name":"ana"}`).Want(201)
	b.Open(back).Shows(403, "kill switch")
	b.post("/access", "action=revoke&name=read").Shows(403, "kill switch")
	g.Do("DELETE", api+"/kill-switches?scope=user&name=ana", rootKey, "").Want(200)
	wantEqual(t, "the account", accountOf("read"), "none")
}

func TestOneKeysAttemptsToConnectAreItsOwn(t *testing.T) {
	t.Parallel()
	g, _ := startOwn(t)
	b := g.console("", keyOf("read"))
	for range 30 {
		b.post("", "action=connect&server=hub").Want(200)
	}
	b.post("", "action=connect&server=hub").Want(429)
	g.console("ana", password).post("", "action=connect&server=hub").Want(200)
}

func TestAConsentForAServerThatHasGoneConnectsNothing(t *testing.T) {
	t.Parallel()
	g, _ := startOwn(t)
	link := linkIn.FindString(g.Call("hub", keyOf("wide"), "connect").Body)
	b := g.console("", keyOf("wide"))
	b.Open(link).Submit("decision", "allow").Want(200)
	b.StopAt = g.URL + "/oauth/upstream-callback"
	back := b.Open(link).Submit("decision", "allow").URL.String()
	g.Get("/oauth/client-metadata/hub.json", "").Want(404)
	g.reload("users: {ana: {}}\nservers: {}\napi_keys:\n" + declare("wide", "user: ana"))
	b.Open(link).Shows(400, "expired")
	b.Open(back).Shows(400, "expired")
	b.post("", "action=disconnect&server=hub").Want(403)
}
