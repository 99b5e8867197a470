package people

import (
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

const assignments = `
  assign:
    - {claimValues: {groups: {values: [platform], matchType: contains}}, workspace: eng, role: ADMIN}
    - {claimValues: {groups: {values: [sales], matchType: contains}}, workspace: sales}
`

func TestGroupsGiveAWorkspaceAndARoleAndLeavingTakesThemAway(t *testing.T) {
	t.Parallel()
	idp, up := gwtest.StartOIDC(t, `{"accounts":{"cy":{"claims":{"groups":["platform","sales"]}},"di":{"claims":{"groups":[]}}}}`), gwtest.NewUpstream(t, nil)
	config := `
oauth: {access_token_ttl: 3s}
workspaces: {eng: {}, sales: {}}
servers: {code: {url: ` + up.URL + `, workspaces: [eng]}, crm: {url: ` + up.URL + `, workspaces: [sales]}}
external_auth_config:
  issuer: ` + idp.URL + `
  client_id: gateway
  client_secret: gateway-secret` + assignments
	g := gwtest.Start(t, config+"api_keys: []")
	idp.AddClient(`{"client_id":"gateway","client_secret":"gateway-secret","redirect_uris":["` + g.URL + `/oauth/callback"]}`)
	open := func(user string) (*gwtest.Browser, *gwtest.Page) {
		b := gwtest.NewBrowser(t)
		return b, b.Open(g.URL+"/console/keys").SubmitForm(1, "sso", "1").Approve(user, "any")
	}
	_, page := open("di")
	page.Shows(403, "not allowed to sign in")
	own, page := open("cy")
	page.Shows(200, "Keys")

	app, borrowed := g.RegisterApp(), gwtest.NewBrowser(t)
	tokens := app.Redeem(borrowed.Open(app.AuthorizeURL("")).Approve("cy", "any").Code()).Want(200)
	// call refreshes first, as a client does once its access token has expired.
	call := func(server string) int {
		tokens = app.Refresh(tokens.Field("refresh_token")).Want(200)
		return g.Call(server, tokens.Field("access_token"), "echo").Status
	}
	equal(t, "the statuses at code and crm", [2]int{call("code"), call("crm")}, [2]int{200, 403})
	g.Get("/admin/v1/keys", tokens.Field("access_token")).Want(403)

	t.Log("a session is renewed at the provider, and one that cannot be does not keep a role")
	gwtest.Eventually(t, "the session without tokens to end", func() bool { return strings.Contains(borrowed.Open(g.URL+"/console/keys").Text, "Sign in") })
	own.Open(g.URL+"/console/keys").Shows(200, "Keys")

	idp.SetAccount("cy", `{"claims":{"groups":["sales"]}}`)
	gwtest.Eventually(t, "the role to go", func() bool { return own.Open(g.URL+"/console/keys").Status == 403 })
	own.Open(g.URL+"/console").Shows(200, "crm")
	equal(t, "the statuses at code and crm", [2]int{call("code"), call("crm")}, [2]int{403, 200})

	app.Redeem(borrowed.Open(app.AuthorizeURL("")).Approve("cy", "any").Code()).Want(200)
	gwtest.Eventually(t, "a session with no role to end too", func() bool { return strings.Contains(borrowed.Open(g.URL+"/console").Text, "Sign in") })

	t.Log("a reload applies at once")
	g.Restart(strings.Replace(config, "workspace: sales}", "workspace: sales, role: admin}", 1) + "api_keys: []")
	own.Open(g.URL+"/console/keys").Shows(200, "Keys")
}

func TestAnOrganisationAssignsAfterItsTokenAndWithinItself(t *testing.T) {
	t.Parallel()
	idp, up := gwtest.NewIdP(t), gwtest.NewUpstream(t, nil)
	g := gwtest.Start(t, `
organisations:
 other: {}
 acme:
  jwt_validation: {issuer: `+idp.URL+`}
  default_scopes: [mcp.invoke]
  default_workspace: eng`+assignments+`
workspaces: {eng: {organisation: acme}, sales: {organisation: acme}, lab: {organisation: other}}
api_keys: [{name: root, key: `+rootKey+`, role: ADMIN, workspace: lab}]
servers: {crm: {url: `+up.URL+`, workspaces: [sales]}}`)
	token := func(claims string) string { return idp.Token(`{"portkey_oid":"acme",` + claims + `}`) }
	g.Call("crm", token(`"groups":["other"]`), "echo").Want(403)
	g.Call("crm", token(`"groups":["sales"],"portkey_workspace":"eng"`), "echo").Want(403)
	up.WantSeen(0)
	g.Call("crm", token(`"groups":["sales"]`), "echo").Want(200, "called echo")
	explain(&g.Client, `{"server":"crm","credential":"`+token(`"groups":["sales"]`)+`"}`).Want(200, "entry 2 is the first that fits")
	admin := token(`"groups":["platform"]`)
	wantNone(t, "the workspaces", g.Get("/admin/v1/workspaces", admin).Want(200, "sales").Body, "lab")
	g.Post("/admin/v1/doctor", admin, `{}`).Want(403)
}

func TestAccessAdmitsByPersonOrGroupOnEveryRoute(t *testing.T) {
	t.Parallel()
	idp, up := gwtest.NewIdP(t), gwtest.NewUpstream(t, nil)
	config := team + `
organisations: {acme: {jwt_validation: {issuer: ` + idp.URL + `}, default_scopes: [mcp.invoke]}}
servers:
  s: {url: ` + up.URL + `, access: {users: [ana, kim, Lee@example.com, "key:nobody"], claimValues: {groups: {values: [hr], matchType: contains}}}}`
	g := gwtest.Start(t, config)
	for name, credential := range map[string]string{
		"an admin": rootKey, "a service": ciKey, "a provider's ana": idp.Token(`{"sub":"ana"}`), "a provider's key": idp.Token(`{"sub":"key:nobody"}`),
		"an address that is not verified": idp.Token(`{"email":"lee@example.com","email_verified":false}`),
		"one that says so in another way": idp.Token(`{"email":"lee@example.com","email_verified":"False"}`),
	} {
		t.Log(name)
		g.Call("s", credential, "echo").Want(403, "only for some people")
		g.Post("/mcp", credential, gwtest.CallBody("s__echo")).Want(200, "Unknown tool")
		g.Post("/mcp", credential, gwtest.ListBody).Want(200, `"tools":[]`)
	}
	up.WantSeen(0)
	gwtest.NewBrowser(t).Open(g.RegisterApp().AuthorizeURL("s")).Submit("password", rootKey).Shows(403, "only for some people")
	explain(&g.Client, `{"server":"s","credential":"`+ciKey+`"}`).Want(200, `"name":"access","outcome":"failed"`)
	explain(&g.Client, `{"server":"s","credential":"`+boKey+`"}`).Want(200, "the claims pass access.claimValues")
	for _, credential := range []string{anaKey, boKey, idp.Token(`{"sub":"kim"}`), idp.Token(`{"email":"lee@example.com"}`), g.SignIn("s", "", anaKey)} {
		g.Call("s", credential, "echo").Want(200, "called echo")
	}
}
