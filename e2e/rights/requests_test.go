package rights

import (
	"encoding/base64"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/oauthclient"
)

// request is one that must be refused, in words that tell which check did it.
type request struct {
	route, credential, body string
	status                  int
	text                    string
}

func (g *gateway) refusesEach(requests []request) {
	g.T.Helper()
	for _, r := range requests {
		method, path, _ := strings.Cut(r.route, " ")
		if got := g.Do(method, path, r.credential, r.body); got.Status != r.status || !strings.Contains(got.Body, r.text) {
			g.T.Errorf("%.100s with %.100s: got %d %.300s, want %d with %q", r.route, r.body, got.Status, got.Body, r.status, r.text)
		}
	}
}

func TestMalformedOAuthRequestsAreNamed(t *testing.T) {
	t.Parallel()
	keys := gwtest.NewIdP(t)
	clients := "oauth:\n  clients:\n    - {client_id: once, redirect_uris: [" + gwtest.Callback + "], grant_types: [authorization_code]}\n"
	machines := "    - {client_id: ci, client_secret: \"${PASSWORD}\", redirect_uris: [" + gwtest.Callback + "], grant_types: [client_credentials]}\n" +
		"    - {client_id: signed, jwks_uri: " + keys.URL + "/jwks}\n"
	g := start(t, strings.Replace(clients, ", grant_types: [authorization_code]", "", 1)+machines+plain)
	app, once := g.RegisterApp(), g.App("once").SignIn("a", "", keyOf("ana")).Field("refresh_token")
	g.reload(clients + machines + plain)
	authorize := func(a *gwtest.App, params ...string) string {
		return "GET " + strings.TrimPrefix(a.AuthorizeURL("a", params...), g.URL)
	}
	const token, register = "POST /oauth/token", "POST /oauth/register"
	redirect, machine := `{"redirect_uris":["`+gwtest.Callback+`"],`, "grant_type=client_credentials&client_id=ci&client_secret="+password
	assertion := func(id, claims string) string {
		return "grant_type=client_credentials&client_id=" + id + "&client_assertion_type=" + oauthclient.AssertionType + "&client_assertion=" +
			keys.Token(`{"aud":"`+g.URL+`",`+claims+`}`)
	}
	g.Post("/oauth/token", "", assertion("signed", `"iss":"signed","sub":"signed"`)).Want(200)
	g.refusesEach([]request{
		{token, "", "grant_type=authorization_code&client_id=" + app.ID, 400, "code is required"},
		{token, "", "grant_type=refresh_token&client_id=" + app.ID, 400, "refresh_token is required"},
		{token, "", "grant_type=refresh_token&refresh_token=" + once, 400, "may not use refresh tokens"},
		{token, "", machine + "&resource=" + g.URL + "/ops/a/mcp", 400, "invalid_target"},
		{token, "", machine + "&resource=" + g.URL + "/x/default/a/mcp", 400, "not a server"},
		{token, "", machine + "&resource=" + g.URL + "/a/sse", 400, "not a server"},
		{token, "", machine + "&resource=" + g.URL + "/a/mcp&resource=" + g.URL + "/b/mcp", 400, "one resource"},
		{token, "", assertion("signed", `"iss":"other","sub":"signed"`), 401, "invalid_client"},
		{token, "", assertion("signed", `"iss":"signed","sub":"other"`), 401, "invalid_client"},
		{token, "", assertion("signed", fmt.Sprint(`"iss":"signed","sub":"signed","nbf":`, time.Now().Add(time.Hour).Unix())), 401, "invalid_client"},
		{token, "", assertion("ci", `"iss":"ci","sub":"ci"`), 401, "invalid_client"},
		{"POST /oauth/revoke", "", "", 400, "token is required"},
		{"POST /oauth/introspect", "pk_wrong", "token=x", 401, "invalid_client"},
		{"POST /auth/refresh", rootKey, "", 400, "refresh_token"},
		{register, "", "[", 400, "JSON object"},
		{register, "", redirect + `"token_endpoint_auth_method":"tls_client_auth"}`, 400, "token_endpoint_auth_method"},
		{register, "", redirect + `"grant_types":["client_credentials"]}`, 400, "grant_types"},
		{register, "", redirect + `"token_endpoint_auth_method":"private_key_jwt","jwks_uri":"https://keys.example.com/` + strings.Repeat("x", 9000) + `"}`, 400, "8 KiB"},
		{authorize(app, "state", strings.Repeat("x", 9000)), "", "", 400, "8 KiB"},
		{authorize(g.App("ci")), "", "", 400, "not registered"},
		{authorize(app, "redirect_uri", gwtest.Callback+"#"), "", "", 400, "not registered"},
	})
	basic := "Basic " + base64.StdEncoding.EncodeToString([]byte("other:"+password))
	g.Post("/oauth/token", "", "grant_type=client_credentials&client_id=ci", "Authorization", basic).Want(401)

	short := g.RegisterApp()
	short.Verifier = "guessable"
	short.Redeem(gwtest.NewBrowser(t).Open(short.AuthorizeURL("a")).Approve("", keyOf("ana")).Code()).Want(400, "code_verifier")
}

func TestAMachineClientsTokenEndsWithItsEntry(t *testing.T) {
	t.Parallel()
	const client = "oauth: {clients: [{client_id: ci, client_secret: \"${PASSWORD}\"}]}"
	g := start(t, client+plain)
	token := g.App("ci").Post("/oauth/token", "grant_type", "client_credentials", "client_secret", password).Want(200).Field("access_token")
	g.allows("a", token, "read")
	for _, yaml := range []string{strings.Replace(client, "ci,", "ci, redirect_uris: ["+gwtest.Callback+"],", 1), ""} {
		g.reload(yaml + plain)
		g.refuses("a", token, "read", 401)
	}
}

func TestMalformedAdminRequestsAreNamed(t *testing.T) {
	t.Parallel()
	g, idp := tenants(t, "")
	g.Post(api+"/users", rootKey, withPassword("ana")).Want(201)
	g.Post(api+"/users", orgAdmin(idp), `{"name":"cy","email":"cy@example.com"}`).Want(201)
	g.Do("PATCH", api+"/users/cy", orgAdmin(idp), `{"name":"cy","email":"cy@example.com"}`).Want(200)
	const switches = "POST " + api + "/kill-switches"
	g.refusesEach([]request{
		{"POST " + api + "/keys", rootKey, `{"name":"k","key_sha256":"` + strings.Repeat("a", 64) + `"}`, 400, "makes the secret"},
		{"POST " + api + "/keys", rootKey, `{"name":"."}`, 400, "cannot be"},
		{"POST " + api + "/keys", orgAdmin(idp), `{"name":"k","workspace":"nowhere"}`, 403, "administers"},
		{"POST " + api + "/keys", orgAdmin(idp), `{"name":"k","claims":{"username":"boss"}}`, 403, "username"},
		{"POST " + api + "/users", orgAdmin(idp), `{"name":"u","claims":{"email":"bo@example.com"}}`, 403, "email"},
		{"POST " + api + "/users", orgAdmin(idp), `{"name":"u","workspace":"nowhere"}`, 403, "administers"},
		{"POST " + api + "/users", rootKey, withPassword("boss"), 409, "already"},
		{"PATCH " + api + "/users/ana", rootKey, `{"name":"other"}`, 400, "renamed"},
		{"PATCH " + api + "/users/boss", rootKey, `{"disabled":true}`, 409, "config file"},
		{"DELETE " + api + "/users/boss", rootKey, "", 409, "config file"},
		{switches, rootKey, `{"scope":"everything","name":"x"}`, 400, "scope must be"},
		{switches, rootKey, `{"scope":"user","name":"` + strings.Repeat("x", 257) + `"}`, 400, "256"},
		{switches, rootKey, `{"scope":"all","reason":"` + strings.Repeat("x", 501) + `"}`, 400, "500"},
		{"POST " + api + "/revocations", rootKey, `{"user":"ana","jti":"j"}`, 400, "one of"},
		{"POST " + api + "/servers/a/reset-client", rootKey, "", 404, "oauth_auto"},
		{"POST " + api + "/servers/typo/reset-tools", rootKey, "", 404, "no server"},
		{"POST " + api + "/tools/approve", rootKey, `{"server":"typo","name":"t"}`, 404, "no server"},
		{"POST " + api + "/tools/approve", rootKey, `{"server":"a","name":"t"}`, 404, "waits for approval"},
		{"GET " + api + "/tools?server=typo", rootKey, "", 404, "no server"},
		{"GET " + api + "/keys?limit=0", rootKey, "", 400, "limit"},
		{"GET " + api + "/keys", keyOf("hr"), "", 403, `permission admin"`},
		{"GET " + api + "/audit/0", rootKey, "", 404, "no event"},
		{"GET " + api + "/audit/f", rootKey, "", 404, "no event"},
	})
	g.allows("a", rootKey, "read")
	b := g.console("", rootKey)
	b.post("", "action=connect&server=typo").Want(404)
	b.post("", "action=connect&server=a").Shows(404, "to connect to")
	b.post("/tools", "action=approve&server=a&name=t").Want(400)
	b.post("/tools", "action=other&server=a&name=t&digest=d").Want(400)
	b.Post(g.URL, g.URL+"/oauth/sign-in", map[string][]string{"csrf": b.get("").Forms[0].Fields["csrf"], "sso": {"1"}}).Shows(400, "not set up")
	g.console("ana", password).post("/access", "action=create").Shows(400, "needs a name")
	g.Do("PATCH", api+"/users/ana", rootKey, `{"disabled":true}`).Want(200)
	gwtest.NewBrowser(t).Open(g.URL+"/console").Submit("username", "ana", "password", password).Shows(401, "not right")
}

func TestListsHoldOnlyWhatIsAskedForAndInReach(t *testing.T) {
	t.Parallel()
	g, idp := tenants(t, declare("far", "user: bo, rate_limits: [{unit: rpm, value: 100}]"))
	g.ConnectInConsole("hosted", keyOf("far"))
	g.ConnectInConsole("hosted", rootKey)
	g.makeKey(rootKey, `{"name":"made","workspace":"eng"}`)
	token := g.buy(keyOf("far"), "")
	for _, path := range []string{"/connections", "/usage"} {
		g.Get(api+path, rootKey).Want(200, map[string]string{"/connections": `"bo"`, "/usage": "far"}[path])
		wantNone(t, path+" of another organisation", g.Get(api+path, orgAdmin(idp)).Want(200).Body, `"bo"`, "far")
	}
	for _, path := range []string{"/connections?server=a", "/connections?user=nobody", "/audit?actor=nobody", "/audit?since=2090-01-01", "/grants?user=nobody"} {
		wantEqual(t, path, g.Get(api+path, rootKey).Want(200).Field("items"), "[]")
	}
	g.Get(api+"/audit?actor=root", rootKey).Want(200, `"actor":"boss","key":"root","target":"made"`)
	g.Post(api+"/revocations", rootKey, `{"user":"bo","issuer":"https://idp.example.com"}`).Want(200, "0 sign-in")
	g.allows("a", token, "read")
}

func TestCredentialsThatCouldBeReadTwoWaysAreRefused(t *testing.T) {
	t.Parallel()
	g, idp := tenants(t, "")
	for _, h := range []http.Header{
		{"Authorization": {"Bearer " + rootKey, "Bearer " + keyOf("hr")}}, {"X-Portkey-Api-Key": {""}, "Authorization": {"Bearer " + rootKey}}, {"X-Tenant-Id": {"acme", "other"}},
	} {
		r := g.Request(t.Context(), "POST", "/a/mcp", rootKey, gwtest.CallBody("read"))
		maps.Copy(r.Header, h)
		resp, err := g.HTTP().Do(r)
		gwtest.Must(t, err)
		if body, _ := io.ReadAll(resp.Body); resp.Body.Close() != nil || resp.StatusCode != http.StatusUnauthorized || strings.Contains(string(body), "Missing") {
			t.Errorf("%v got %d %s", h, resp.StatusCode, body)
		}
	}
	g.Call("a", rootKey, "read", "X-Portkey-Metadata", `{"a":"`+strings.Repeat("x", 4096)+`"}`).Want(400)
	for _, claim := range []string{`"defaults":"careful"`, `"rate_limits":[` + strings.Repeat(`{"unit":"rpm","value":1},`, 32) + `{"unit":"rpm","value":1}]`} {
		g.refuses("a", idp.Token(`{"portkey_oid":"acme","scope":"mcp.invoke",`+claim+`}`), "read", 401)
	}
	g.up.WantSeen(0)
}

func TestIntrospectionVouchesOnlyForBearerAccessTokens(t *testing.T) {
	t.Parallel()
	endpoint := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		fmt.Fprintf(w, `{"active":true,"sub":"cy","token_type":%q}`, gwtest.Field(body, "token"))
	})
	g := start(t, "servers: {a: {url: \"${UP}\", jwt_validation: {introspectEndpoint: "+endpoint.URL+"}}}\napi_keys:\n"+declare("root", "role: ADMIN"))
	g.allows("a", "Bearer", "read")
	g.refuses("a", "Offline", "read", 401)
	g.refuses("a", "DPoP", "read", 401)
	g.Post(api+"/doctor", rootKey, "{}").Want(200, "made-up token active")
}

func TestAForgedTokenIsNotSharedBetweenReplicas(t *testing.T) {
	t.Parallel()
	idp, up := gwtest.NewIdP(t), gwtest.NewUpstream(t, nil)
	g := gwtest.Start(t, "servers: {a: {url: "+up.URL+", jwt_validation: {jwks: "+idp.JWKS()+"}}}", gwtest.RedisEnv(gwtest.NewRedis(t).URL), gwtest.Env{"JWT_PRIVATE_KEY": signingKey()})
	_, id := idp.Key()
	forged := gwtest.NewIdP(t).Token("{}", `{"kid":"`+id+`"}`)
	for range 2 {
		g.Call("a", forged, "echo").Want(401)
	}
	up.WantSeen(0)
	g.Call("a", idp.Token("{}"), "echo").Want(200)
}

func TestALocalUsersSignInsAreFoundByTheirEmailAddress(t *testing.T) {
	t.Parallel()
	g := start(t, `
users: {ana: {email: ana@example.com, password: "${PASSWORD}"}, bo: {password: "${PASSWORD}"}}
servers: {a: {url: "${UP}"}}
api_keys:
`+declare("root", "role: ADMIN"))
	ana, bo := g.SignIn("a", "ana", password), g.SignIn("a", "bo", password)
	wantNone(t, "the list", g.Get(api+"/grants?user=Ana@example.com", rootKey).Want(200, `"user":"ana"`).Body, `"bo"`)
	g.Post(api+"/revocations", rootKey, `{"user":"ana@example.com"}`).Want(200)
	g.Call("a", ana, "read").Want(401)
	g.allows("a", bo, "read")
}

func TestARefusedRefreshIsPutDownToItsKey(t *testing.T) {
	t.Parallel()
	g := start(t, `
servers: {a: {url: "${UP}"}, b: {url: "${UP}"}}
api_keys:
`+declare("root", "role: ADMIN")+declare("narrow", "servers: [a]"))
	token := g.Post("/auth/token", keyOf("narrow"), `{}`).Want(200).Field("refresh_token")
	g.Post("/auth/refresh", "", fmt.Sprintf(`{"refresh_token":%q,"server":"b"}`, token)).Want(403)
	g.WaitForLog(`"key":"narrow","reason":`)
}
