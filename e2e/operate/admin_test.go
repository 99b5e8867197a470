package operate

import (
	"encoding/csv"
	"fmt"
	"io"
	"net/url"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/jose"
)

func startWithUpstream(t *testing.T) (*gwtest.Gateway, *gwtest.Upstream) {
	up := gwtest.NewUpstream(t, nil)
	return start(t, "servers: {up: {url: "+up.URL+"}}\napi_keys:\n"+declare("root", "role: ADMIN")+declare("declared", "role: agent")), up
}

func TestEndingAKeyEndsItsTokensAndStreams(t *testing.T) {
	t.Parallel()
	for _, how := range []struct{ method, path, body string }{
		{"POST", "/keys/k/rotate", ""}, {"DELETE", "/keys/k", ""}, {"PATCH", "/users/ana", `{"disabled":true}`}, {"DELETE", "/users/ana", ""},
	} {
		g, up := startWithUpstream(t)
		g.Post(api+"/users", rootKey, `{"name":"ana"}`).Want(201)
		key := g.Post(api+"/keys", rootKey, `{"name":"k","user":"ana"}`).Want(201).Field("key")
		token := g.Post("/auth/token", key, "").Want(200).Field("access_token")
		g.Call("up", token, "echo").Want(200)
		stream := g.Open("GET", "/up/mcp", key, "")
		next := g.Do(how.method, api+how.path, rootKey, how.body).Want(200).Field("key")
		_, err := io.ReadAll(stream.Body)
		gwtest.Must(t, err)
		g.Call("up", key, "echo").Want(401)
		g.Call("up", token, "echo").Want(401)
		if up.WantSeen(2); next != "" {
			g.Call("up", next, "echo").Want(200)
		}
		wantNone(t, "the log and the trail", g.Log.String()+g.Get(api+"/audit", rootKey).Want(200, "key_created").Body, key, token)
	}
}

func TestRevokedKeyOfTheFileStaysRevoked(t *testing.T) {
	t.Parallel()
	g, up := startWithUpstream(t)
	g.Post(api+"/keys/declared/rotate", rootKey, "").Want(409, "config file")
	g.Do("DELETE", api+"/keys/declared", rootKey, "").Want(200)
	g.Restart("")
	g.Call("up", keyOf("declared"), "echo").Want(401)
	up.WantSeen(0)
	wantEqual(t, "statuses", column(g.Get(api+"/keys", rootKey), "status"), "revoked active")
}

func TestNewUserInheritsNothingFromAnOldOneOfTheName(t *testing.T) {
	t.Parallel()
	hosted := gwtest.NewHosted(t, true)
	rest := "servers: {hosted: {url: " + hosted.URL + "/mcp, auth_type: oauth_auto}}\napi_keys:\n" + declare("root", "role: ADMIN")
	g := start(t, "users: {ana: {}}\n"+rest)
	key := g.Post(api+"/keys", rootKey, `{"name":"k","user":"ana"}`).Want(201).Field("key")
	g.ConnectInConsole("hosted", key)
	g.Restart(rest)
	g.Post(api+"/users", rootKey, `{"name":"ana"}`).Want(201)
	g.Call("hosted", key, "echo").Want(401)
	g.Call("hosted", g.Post(api+"/keys", rootKey, `{"name":"new","user":"ana"}`).Want(201).Field("key"), "echo").Want(200, `"isError":true`)
	for _, list := range []string{"/connections", "/grants"} { // the old user's are deleted in the background
		gwtest.Eventually(t, "no "+list, func() bool { return g.Get(api+list, rootKey).Field("items") == "[]" })
	}
}

func TestMistakesAreNamed(t *testing.T) {
	t.Parallel()
	g, _ := startWithUpstream(t)
	for _, c := range []struct {
		method, path, body string
		status             int
		text               string
	}{
		{"POST", "/keys", `{"name":"k","rol":"ADMIN"}`, 400, "rol"},
		{"POST", "/keys", `{"name":"k","key":"pk_chosen-0123456789abcdef"}`, 400, "makes the secret"},
		{"POST", "/keys", `{"name":"k","expires_at":"2001-01-01"}`, 400, "in the past"},
		{"POST", "/keys", `{"name":"k","workspace":"nope"}`, 400, "nope"},
		{"POST", "/keys", `{"name":"k","servers":["nope"]}`, 400, "nope"},
		{"POST", "/keys", `{"name":"k","role":"admn"}`, 400, "ADMIN"},
		{"POST", "/keys", `{"name":"k","user":"nobody"}`, 404, "nobody"},
		{"POST", "/keys", `{"name":"root"}`, 409, "already"},
		{"POST", "/keys", `{"name":".."}`, 400, "name"},
		{"POST", "/keys", `null`, 400, "name"},
		{"POST", "/keys", `{"name":"` + strings.Repeat("k", 70_000) + `"}`, 413, ""},
		{"POST", "/users", `{}`, 400, "name"},
		{"POST", "/users", `{"name":".."}`, 400, "name"},
		{"POST", "/users", `{"name":"u","password":"short"}`, 400, "8 characters"},
		{"POST", "/kill-switches", `{"scope":"server","name":"typo"}`, 404, "typo"},
		{"POST", "/kill-switches", `{"scope":"server"}`, 400, "needs a name"},
		{"DELETE", "/kill-switches?scope=all", "", 404, "is on"},
		{"POST", "/revocations", `{}`, 400, ""},
		{"POST", "/signing-keys/rotate", `{}`, 409, "JWT_PRIVATE_KEY"},
		{"POST", "/signing-keys/rotate", `{"delay":"-1h"}`, 400, "delay"},
		{"POST", "/doctor", `{"server":"typo"}`, 404, "typo"},
		{"GET", "/keys?limit=1001", "", 400, "1000"},
		{"GET", "/audit?since=yesterday", "", 400, "24h"},
	} {
		if r := g.Do(c.method, api+c.path, rootKey, c.body); r.Status != c.status || !strings.Contains(r.Body, c.text) {
			t.Errorf("%s %s %.80s: got %d %.300s, want %d with %q", c.method, c.path, c.body, r.Status, r.Body, c.status, c.text)
		}
	}
}

func TestPagesAddUpToTheList(t *testing.T) {
	t.Parallel()
	g, _ := tenants(t)
	for i := range 3 {
		g.Post(api+"/kill-switches", rootKey, fmt.Sprintf(`{"scope":"user","name":"u%d"}`, i)).Want(201)
		g.Post("/auth/token", rootKey, "").Want(200)
	}
	for list, id := range map[string]string{
		"/keys": "name", "/users": "name", "/grants": "id", "/kill-switches": "name", "/servers": "name", "/usage": "id",
		"/calls": "request_id", "/audit": "id", "/workspaces": "name", "/configs": "id",
	} {
		var pages []string
		for after := ""; len(pages) == 0 || after != ""; {
			page := g.Get(api+list+"?limit=1&after="+url.QueryEscape(after), rootKey).Want(200)
			pages, after = append(pages, column(page, id)), page.Field("next")
		}
		if wantEqual(t, list, strings.Join(pages, " "), column(g.Get(api+list, rootKey), id)); len(pages) < 2 {
			t.Errorf("%s has one page", list)
		}
	}
}

func TestExportKeepsFormulasAndEscapesInert(t *testing.T) {
	t.Parallel()
	g, _ := startWithUpstream(t)
	g.Post(api+"/kill-switches", rootKey, `{"scope":"all","reason":" =1+1,\"x\"\n\u001b[2J"}`).Want(201)
	rows, err := csv.NewReader(strings.NewReader(g.Get(api+"/audit.csv?type=kill_switch_on&since=1h", rootKey).Want(200).Body)).ReadAll()
	if gwtest.Must(t, err); len(rows) != 2 {
		t.Fatalf("got the rows %q", rows)
	}
	wantEqual(t, "the detail", rows[1][8], `' =1+1,"x"  [2J`)
	wantEqual(t, "the actor", rows[1][3], "root")
}

func TestSigningKeyIsPublishedBeforeAndAfterItsUse(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, nil)
	g := gwtest.Start(t, "servers: {up: {url: "+up.URL+", user_identity_forwarding: {method: jwt_header}}}")
	signer := func() string {
		g.Call("up", g.AdminKey, "echo").Want(200)
		token, err := jose.Parse(up.Last().Header.Get("X-User-JWT"))
		gwtest.Must(t, err)
		return token.KeyID()
	}
	rotate := func(body, statuses string) (newest string) {
		t.Helper()
		r := g.Post(api+"/signing-keys/rotate", g.AdminKey, body).Want(200)
		wantEqual(t, "statuses", column(r, "status"), statuses)
		ids := strings.Fields(column(r, "kid"))
		g.Get("/.well-known/jwks.json", "").Want(200, ids...)
		return ids[len(ids)-1]
	}
	first := signer()
	rotate(`{}`, "signing next")
	wantEqual(t, "the signer while the next key waits", signer(), first)

	second := rotate(`{"delay":"0s"}`, "retiring signing")
	wantEqual(t, "the signer after the delay", signer(), second)
	g.Restart("")
	g.Get("/.well-known/jwks.json", "").Want(200, first, second)

	third := rotate(`{"compromised":true}`, "signing")
	wantEqual(t, "the signer after a compromise", signer(), third)
	wantNone(t, "the key set", g.Get("/.well-known/jwks.json", "").Body, first, second)
}
