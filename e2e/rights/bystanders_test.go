package rights

import (
	"io"
	"net/http"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

const twoUsers = `
users: {ana: {password: "${PASSWORD}"}, bo: {password: "${PASSWORD}"}}
servers: {a: {url: "${UP}"}, apps: {url: "${UP}", accept: [oauth]}}
api_keys:
`

func TestOneUsersSignInsAreListedAndEndedAlone(t *testing.T) {
	t.Parallel()
	g := start(t, twoUsers+declare("root", "role: ADMIN"))
	anas, bos := g.SignIn("a", "ana", password), g.SignIn("a", "bo", password)
	wantNone(t, "ana's sign-ins", g.Get(api+"/grants?user=ana", rootKey).Want(200, `"user":"ana"`).Body, `"user":"bo"`)
	g.Post(api+"/revocations", rootKey, `{"user":"ana"}`).Want(200)
	g.refuses("a", anas, "read", 401)
	g.allows("a", bos, "read")
}

func TestAKeyEndsNoAppAtAServerThatTakesNoKey(t *testing.T) {
	t.Parallel()
	g := start(t, twoUsers+declare("anas", "user: ana"))
	token := g.SignIn("apps", "ana", password)
	grant := grantOnPage.FindString(g.console("ana", password).get("/access").Body)
	g.console("", keyOf("anas")).post("/access", "action=revoke-app&name="+grant).Want(403)
	g.allows("apps", token, "read")
}

func TestANewPasswordEndsOnlyThatUsersKeys(t *testing.T) {
	t.Parallel()
	g := start(t, twoUsers+declare("root", "role: ADMIN")+declare("lead", `scopes: [mcp.invoke, "workspace_users.*"]`))
	for _, name := range []string{"cy", "di"} {
		g.Post(api+"/users", keyOf("lead"), `{"name":"`+name+`","password":"`+password+`"}`).Want(201)
		g.console(name, password).post("/access", "action=create&name=laptop").Want(200)
	}
	g.Do("PATCH", api+"/users/cy", rootKey, `{"password":"another long password"}`).Want(200)
	wantNone(t, "the keys", g.Get(api+"/keys", rootKey).Want(200, `"user":"di"`).Body, `"user":"cy"`)
}

// Such a token cannot be authenticated again, so what stands behind it is checked one by one.
func TestACallThatOutlivesItsTokenStillEndsWithWhatIsBehindIt(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(g *gateway, yaml string){
		"its sign-in is revoked": func(g *gateway, _ string) { g.Post(api+"/revocations", rootKey, `{"user":"ana"}`).Want(200) },
		"its key leaves the file": func(g *gateway, yaml string) {
			g.reload(yaml + "users: {ana: {}}\napi_keys:\n" + declare("root", "role: ADMIN"))
		},
		"its user is disabled": func(g *gateway, yaml string) {
			g.reload(yaml + `users: {ana: {password: "${PASSWORD}", disabled: true}}` + "\napi_keys:\n" + declare("root", "role: ADMIN"))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			hanging := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set("Content-Type", "text/event-stream")
				_ = http.NewResponseController(w).Flush()
				<-r.Context().Done()
			})
			yaml := "oauth: {access_token_ttl: 3s}\nservers: {a: {url: " + hanging.URL + ", bridge: false, timeout: 20s}}\n"
			g := start(t, yaml+`users: {ana: {password: "${PASSWORD}"}}`+"\napi_keys:\n"+declare("root", "role: ADMIN")+declare("anas", "user: ana"))
			token := g.buy(keyOf("anas"), `{}`)
			if name != "its key leaves the file" {
				token = g.SignIn("a", "ana", password)
			}
			call := g.Open("POST", "/a/mcp", token, gwtest.CallBody("slow"))
			time.Sleep(3 * time.Second)
			end(g, yaml)
			last, _ := io.ReadAll(call.Body)
			wantEqual(t, "the status", call.Status, "200 OK")
			wantNone(t, "the call's end", string(last), "sent nothing")
		})
	}
}

func TestAnAdminUnderASwitchMakesNothingOutsideIt(t *testing.T) {
	t.Parallel()
	idp := gwtest.NewIdP(t)
	g := start(t, `
organisations: {acme: {jwt_validation: {issuer: `+idp.URL+`}, trust_roles: true, default_workspace: eng}, other: {}}
workspaces: {eng: {organisation: acme}, ops: {organisation: acme}, lab: {organisation: other}}
servers: {a: {url: "${UP}", workspaces: ["*"]}}
api_keys:
`+declare("root", "role: ADMIN, workspace: eng"))
	lead := idp.Token(`{"portkey_oid":"acme","role":"ADMIN","scope":"mcp.invoke"}`)
	g.Post(api+"/keys", lead, `{"name":"before","workspace":"ops"}`).Want(201)
	g.Post(api+"/kill-switches", rootKey, `{"scope":"workspace","name":"eng"}`).Want(201)
	g.Post(api+"/keys", lead, `{"name":"after","workspace":"ops"}`).Want(403, "kill switch")
	g.Post(api+"/users", lead, `{"name":"cy","workspace":"ops","password":"`+password+`"}`).Want(403, "kill switch")
}
