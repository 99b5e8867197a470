package connect

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/jose"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// guardedBy returns a server that asks the provider about each token, and whose tools say whose it is.
func guardedBy(t *testing.T, provider *gwtest.OIDC) *vendor {
	v := newVendor(t)
	v.describeResource(fmt.Sprintf(`{"authorization_servers":[%q],"scopes_supported":["mcp"]}`, provider.URL))
	v.route("/mcp", func(w http.ResponseWriter, r *http.Request) {
		_, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		about := provider.Form("/token/introspection", url.Values{"token": {token}})
		if about.Field("active") != "true" || about.Field("aud") != v.URL+"/mcp" {
			challenge(401, "Bearer")(w, r)
			return
		}
		v.change(func() { v.secrets = append(v.secrets, token) })
		reply(200, fmt.Sprintf(`{"jsonrpc":"2.0","id":1,"result":{"tools":[],"sub":%q,"jkt":%q}}`, about.Field("sub"), about.Field("cnf", "jkt")))(w, r)
	})
	return v
}

func TestTwoUsersConnectInChromium(t *testing.T) {
	t.Parallel()
	provider := gwtest.StartOIDC(t, `{"registration":true,"format":"opaque","rotate_refresh_tokens":true,"accounts":{"ana-there":{},"bo-there":{}}}`)
	v := guardedBy(t, provider)
	// Token requests go through the recording server, so that the test learns the refresh tokens too.
	v.route("/token", func(w http.ResponseWriter, r *http.Request) {
		_ = r.ParseForm()
		answer := provider.Form("/token", r.PostForm, "Authorization", r.Header.Get("Authorization"))
		v.change(func() { v.secrets = append(v.secrets, answer.Field("access_token"), answer.Field("refresh_token")) })
		reply(answer.Status, answer.Body)(w, r)
	})
	g := startGateway(t, configFor(v.URL+"/mcp", v.expand("oauth_metadata: {token_endpoint: VENDOR/token}")))
	var seen strings.Builder
	call := func(key, tool string) *gwtest.Reply {
		r := g.Call("up", key, tool)
		fmt.Fprint(&seen, r.Header, r.Body)
		return r
	}
	finish := func(tab *gwtest.Chromium, account string) {
		tab.Click("[value=allow]")
		tab.SignIn(account, "any")
		tab.Click("[value=allow]")
		tab.Shows("up is connected")
		seen.WriteString(tab.Eval("location.href + document.documentElement.outerHTML"))
	}
	anaLink, bo := linkIn(t, call(anaKey, "connect")), gwtest.StartChromium(t)
	bo.Open(anaLink)
	if status := bo.SignIn("bo", password); status != 403 {
		t.Errorf("ana's link gave bo the status %d", status)
	}
	bo.Shows("This link is for someone else")
	bo.Inspect("connect-other")
	wantUnconnected(t, g, anaKey, boKey)
	bo.Open(linkIn(t, call(boKey, "connect")))
	bo.Shows("bo@example.com", strings.TrimPrefix(provider.URL, "http://"))
	bo.Inspect("connect-ask")
	finish(bo, "bo-there")
	bo.Inspect("connect-done")
	wantUnconnected(t, g, anaKey)

	ana := gwtest.StartChromium(t)
	ana.Open(anaLink)
	ana.SignIn("ana", password)
	finish(ana, "ana-there")
	for range 2 {
		call(anaKey, "whoami").Want(200, `"sub":"ana-there"`)
		call(boKey, "whoami").Want(200, `"sub":"bo-there"`)
	}

	dataDir := g.Config().DataDir
	g.Stop()
	tokens := v.issued()
	wantNone(t, "a response", seen.String(), tokens...)
	wantNone(t, "the log", g.Log.String(), tokens...)
	files, _ := filepath.Glob(filepath.Join(dataDir, "*.db"))
	if len(files) == 0 {
		t.Fatalf("there is no store in %s", dataDir)
	}
	for _, file := range files {
		data, err := os.ReadFile(file)
		gwtest.Must(t, err)
		wantNone(t, file, string(data), tokens...)
	}
}

func TestCodePagesInChromium(t *testing.T) {
	t.Parallel()
	tab := gwtest.StartChromium(t)
	g, _, idp := startWithIdP(t)
	c := dial(t, &g.Client, idp.Token(`{"email":"<b>cy</b>@example.com"}`), modern, `{}`)
	tab.Open(linkIn(t, c.call("connect")))
	tab.Shows("<b>cy</b>@example.com")
	tab.Inspect("connect-ask-code")
	tab.Click("[value=allow]")
	tab.Inspect("connect-code")
	c.giveCode(tab.Eval(`document.querySelector("#code").textContent`)).Want(200, "is connected")
}

func jwtPart(token string, index int) []byte {
	part, _ := base64.RawURLEncoding.DecodeString(strings.Split(token+"..", ".")[index])
	return part
}

func TestBoundTokensFromARealProvider(t *testing.T) {
	t.Parallel()
	key, err := jose.ParsePrivateKey(signingKey())
	gwtest.Must(t, err)
	public, _, err := jose.PublicJWK(key)
	gwtest.Must(t, err)
	provider := gwtest.StartOIDC(t, fmt.Sprintf(`{"registration":true,"format":"opaque","dpop_nonce":true,"rotate_refresh_tokens":true,
		"accounts":{"ana":{}},"clients":[{"client_id":"machine","jwks":{"keys":[%s]}}]}`, public))
	wantBound := func(t *testing.T, g *gwtest.Gateway, v *vendor) {
		t.Helper()
		answer := g.Call("up", anaKey, "whoami").Want(200)
		token, bound := strings.CutPrefix(v.Last().Header.Get("Authorization"), "DPoP ")
		proof, sum := jwtPart(v.Last().Header.Get("DPoP"), 1), sha256.Sum256([]byte(token))
		if !bound || answer.Field("result", "jkt") == "" || gwtest.Field(proof, "htu") != v.URL+"/mcp" ||
			gwtest.Field(proof, "ath") != base64.RawURLEncoding.EncodeToString(sum[:]) {
			t.Fatalf("the token is not bound: %s with the proof %s", answer.Body, proof)
		}
	}
	t.Run("client_credentials with private_key_jwt", func(t *testing.T) {
		v := guardedBy(t, provider)
		wantBound(t, startGateway(t, configFor(v.URL+"/mcp", fmt.Sprintf("client_credentials: {client_id: machine, dpop: true, private_key: %q}", signingKey()))), v)
	})
	t.Run("oauth_auto, refreshed after a restart", func(t *testing.T) {
		v := guardedBy(t, provider)
		g := startGateway(t, configFor(v.URL+"/mcp", "oauth_metadata: {dpop: true}"))
		gwtest.NewBrowser(t).Open(linkIn(t, g.Call("up", anaKey, "connect"))).Approve("ana", password).Shows(200, "up is connected")
		wantBound(t, g, v)
		g.Restart("")
		var guarded http.HandlerFunc
		v.change(func() { guarded = v.routes["/mcp"] })
		v.route("/mcp", func(w http.ResponseWriter, r *http.Request) {
			v.route("/mcp", guarded)
			challenge(401, `DPoP error="invalid_token"`)(w, r)
		})
		if wantBound(t, g, v); provider.Count("refresh_token") != 1 {
			t.Errorf("there were %d refreshes", provider.Count("refresh_token"))
		}
	})
}

func TestAssertionFileIsReadForEachToken(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "token")
	g, v := start(t, fmt.Sprintf("client_credentials: {assertion_file: %q}", file))
	g.Call("up", serviceKey, "echo").Want(502, "assertion_file cannot be read")
	v.route("/token", func(w http.ResponseWriter, r *http.Request) {
		reply(200, `{"access_token":"for-`+r.FormValue("assertion")+`"}`)(w, r)
	})
	for _, assertion := range []string{"first", "second"} {
		gwtest.Must(t, os.WriteFile(file, []byte(assertion+"\n"), 0o600))
		v.change(func() { v.grants = []*grant{{access: "for-" + assertion}} })
		g.Call("up", serviceKey, "echo").Want(200, "called echo")
	}
}

func TestEachCallersTokenIsExchanged(t *testing.T) {
	t.Parallel()
	idp := gwtest.NewIdP(t)
	g, v := start(t, fmt.Sprintf(`accept: [jwt], jwt_validation: {issuer: %q},
    token_exchange: {token_endpoint: VENDOR/token, client_id: app, client_secret: app-secret, audience: api, scope: read}`, idp.URL))
	v.route("/mcp", gwtest.Tools("echo"))
	v.route("/token", func(w http.ResponseWriter, r *http.Request) {
		subject := jwtPart(r.FormValue("subject_token"), 1)
		if gwtest.Field(subject, "sub") == "refused" {
			reply(400, fmt.Sprintf(`{"error":"invalid_grant","error_description":%q}`, r.FormValue("subject_token")))(w, r)
			return
		}
		reply(200, `{"expires_in":3600,"access_token":"for-`+gwtest.Field(subject, "jti")+`"}`)(w, r)
	})
	tokens := map[string]string{"a": idp.Token(`{"jti":"a"}`), "weaker": idp.Token(`{"jti":"weaker"}`), "b": idp.Token(`{"jti":"b","sub":"user-2"}`)}
	for range 2 {
		for id, token := range tokens {
			if g.Call("up", token, "echo").Want(200, "called echo"); v.Last().Header.Get("Authorization") != "Bearer for-"+id {
				t.Errorf("the call with %s carried %s", id, v.Last().Header.Get("Authorization"))
			}
			wantNone(t, "what the server saw", fmt.Sprint(v.requests("/mcp", "")), token)
		}
	}
	exchanges := v.requests("/token", "")
	form, _ := url.ParseQuery(exchanges[0].Body)
	form.Del("subject_token")
	want := `{"audience":["api"],"grant_type":["urn:ietf:params:oauth:grant-type:token-exchange"],"scope":["read"],"subject_token_type":["urn:ietf:params:oauth:token-type:access_token"]}`
	if len(exchanges) != len(tokens) || form.Encode() != rpc.As[url.Values]([]byte(want)).Encode() {
		t.Errorf("there were %d exchanges, the first with %v", len(exchanges), form)
	}
	refused := idp.Token(`{"sub":"refused"}`)
	body := g.Call("up", refused, "echo").Want(502, "invalid_grant").Body
	g.WaitForLog("invalid_grant")
	wantNone(t, "the answer or the log", body+g.Log.String(), refused[:100])
}

func TestCachedCallersBoundsTheTokensForServers(t *testing.T) {
	t.Parallel()
	idp := gwtest.NewIdP(t)
	settings := fmt.Sprintf("accept: [jwt], jwt_validation: {issuer: %q}, token_exchange: {token_endpoint: VENDOR/token, client_id: app}", idp.URL)
	g, v := start(t, settings)
	v.route("/mcp", gwtest.Tools("echo"))
	v.route("/token", reply(200, `{"expires_in":3600,"access_token":"exchanged"}`))
	tokens := []string{idp.Token(`{"sub":"user-1"}`), idp.Token(`{"sub":"user-2"}`)}
	exchanges := func() int {
		before := len(v.requests("/token", ""))
		for n := range 6 {
			g.Call("up", tokens[n%2], "echo").Want(200, "called echo")
		}
		return len(v.requests("/token", "")) - before
	}
	if n := exchanges(); n != 2 {
		t.Errorf("two callers took %d exchanges", n)
	}
	config, err := os.ReadFile(g.ConfigPath())
	gwtest.Must(t, err)
	g.ReloadWith(string(config) + "limits: {cached_callers: 1}\n")
	if n := exchanges(); n < 5 {
		t.Errorf("with room for one token, two callers in turn took %d exchanges", n)
	}
}

func TestNoCrowdPushesOutTheTokenThatAServersCallersShare(t *testing.T) {
	t.Parallel()
	idp, up := gwtest.NewIdP(t), gwtest.NewUpstream(t, nil)
	var issued atomic.Int32
	issuer := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		if r.FormValue("grant_type") == "client_credentials" {
			issued.Add(1)
		}
		reply(200, `{"expires_in":3600,"access_token":"issued"}`)(w, r)
	})
	g := startGateway(t, people+fmt.Sprintf(`limits: {cached_callers: 1}
servers:
  machine: {url: %[1]q, client_credentials: {token_endpoint: %[2]q, client_id: app, client_secret: app-secret}}
  crm: {url: %[1]q, jwt_validation: {issuer: %[3]q}, token_exchange: {token_endpoint: %[2]q, client_id: app}}
`, up.URL, issuer.URL+"/token", idp.URL))
	for range 2 {
		g.Call("machine", serviceKey, "echo").Want(200, "called echo")
		g.Call("crm", idp.Token(`{}`), "echo").Want(200, "called echo")
	}
	if issued.Load() != 1 {
		t.Errorf("the shared token was asked for %d times", issued.Load())
	}
}

func TestAPIKeyIsNeverExchanged(t *testing.T) {
	t.Parallel()
	g, v := start(t, "token_exchange: {token_endpoint: VENDOR/token, client_id: app}")
	for _, credential := range []string{anaKey, g.SignIn("up", "ana", password)} {
		g.Call("up", credential, "echo").Want(403, "token of the identity provider's")
	}
	v.WantSeen(0)
}

func TestTokenFromSingleSignOnIsExchanged(t *testing.T) {
	t.Parallel()
	provider := gwtest.StartOIDC(t, `{"registration":true,"accounts":{"cy":{}}}`)
	g, v := start(t, fmt.Sprintf(`external_auth_config: {issuer: %q},
    token_exchange: {mode: id_jag, client_id: app, client_secret: app-secret, idp: {token_endpoint: VENDOR/idp, client_id: gateway}}`, provider.URL))
	v.route("/idp", func(w http.ResponseWriter, r *http.Request) {
		reply(200, `{"token_type":"N_A","access_token":"`+gwtest.Field(jwtPart(r.FormValue("subject_token"), 1), "sub")+`"}`)(w, r)
	})
	v.route("/token", func(w http.ResponseWriter, r *http.Request) {
		reply(200, `{"access_token":"for-`+r.FormValue("assertion")+`"}`)(w, r)
	})
	v.change(func() { v.grants = []*grant{{access: "for-cy"}} })
	g.Call("up", g.SignIn("up", "cy", "any"), "echo").Want(200, "called echo")
}
