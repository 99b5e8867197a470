package console

import (
	"io"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func TestAdminFindsSomeoneAndCutsThemOff(t *testing.T) {
	t.Parallel()
	g, hosted := start(t)
	g.ConnectInConsole("linear", anaKey)
	app := g.App(g.Post("/oauth/register", "", `{"client_name":`+quoted(markup)+`,"redirect_uris":["`+g.App("").RedirectURI+`"],"token_endpoint_auth_method":"none"}`).Want(201).Field("client_id"))
	tokens, browser := app.SignIn("search", "ana", password).Want(200), open(t, g, "ana", password)
	stream := g.Open("GET", "/search/mcp", anaKey, "")

	c := signIn(t, g, "root")
	c.Click(`nav a[href="/console/people"]`)
	c.Shows("ana ana@example.com local agent 4 1 1", "bo local agent 0 0 0")
	inspect(c, "people")
	c.Fill("[name=q]", "ANA@")
	c.Click("[role=search] button")
	c.Click("tbody a")
	c.Shows("ana-laptop", "linear connected", "A browser", "<img src=x")
	inspect(c, "person")
	c.Click("button[value=cut-off]")
	c.Shows("4 sign-in(s), 1 key(s) and 1 connection(s) are ended", "No app or browser", "ana-laptop revoked", "connected no account")
	inspect(c, "person-cut-off")

	_, _ = io.Copy(io.Discard, stream.Body) // it returns once the stream has ended
	if hosted.Last().Path != "/revoke" {
		t.Errorf("the last request upstream was for %s", hosted.Last().Path)
	}
	g.Call("search", anaKey, "echo").Want(401)
	g.Call("search", tokens.Field("access_token"), "echo").Want(401)
	app.Refresh(tokens.Field("refresh_token")).Want(400)
	g.Call("search", g.SignIn("search", "ana", password), "echo").Want(403)
	browser.Open(g.URL+"/console").Submit("username", "ana", "password", password).Shows(403, "cut this account off")
	g.Call("search", ciKey, "echo").Want(200)
	g.Get("/admin/v1/audit?type=person_cut_off", rootKey).Want(200, `"actor":"root"`, `"target":"ana"`)

	c.Click("button[value=let-in]")
	g.Call("search", g.SignIn("search", "ana", password), "echo").Want(200)
	g.Call("search", anaKey, "echo").Want(401)
}

func TestAnAdminWhoIsCutOffStaysOut(t *testing.T) {
	t.Parallel()
	idp := gwtest.StartOIDC(t, `{"accounts":{"cy":{"claims":{"email":"cy@example.com","groups":["platform"]}},
		"di":{"claims":{"email":"ana@example.com","email_verified":false,"name":`+quoted(hostile)+`}}}}`)
	tokens, up := gwtest.NewIdP(t), gwtest.NewUpstream(t, nil)
	const twinKey = "pk_twin-0123456789abcdef"
	config := `
users: {root: {role: ADMIN, password: ` + password + `}, ana: {email: ana@example.com}, cy: {}, twin: {email: CY@example.com, role: ADMIN}}
api_keys: [{name: root, key: ` + rootKey + `, user: root}, {name: ana, key: ` + anaKey + `, user: ana}, {name: cy, key: ` + ciKey + `, user: cy},
  {name: twin, key: ` + twinKey + `, user: twin}]
servers: {s: {url: ` + up.URL + `}, t: {url: ` + up.URL + `, jwt_validation: {jwksUri: ` + tokens.URL + `/jwks}}}
external_auth_config:
  issuer: ` + idp.URL + `
  client_id: gateway
  client_secret: gateway-secret
  assign: [{claimValues: {groups: {values: [platform], matchType: contains}}, role: ADMIN}]
`
	g := gwtest.Start(t, config)
	idp.AddClient(`{"client_id":"gateway","client_secret":"gateway-secret","redirect_uris":["` + g.URL + `/oauth/callback"]}`)
	arrive := func(user, path string) *gwtest.Page {
		return gwtest.NewBrowser(t).Open(g.URL+"/console"+path).SubmitForm(1, "sso", "1").Approve(user, "any")
	}
	arrive("cy", "/people").Shows(200, "cy@example.com")
	arrive("di", "/people").Want(403)
	token := tokens.Token(`{"sub":"another-subject","email":"cy@example.com"}`)
	g.Call("t", token, "echo").Want(200)

	root := open(t, g, "root", password)
	links := root.Open(g.URL + "/console/people").Links
	for name, link := range links {
		if path := strings.TrimPrefix(link, g.URL+"/console"); name == "root" {
			root.post(path, "action=cut-off").Shows(409, "cannot cut yourself off")
		} else if strings.HasPrefix(path, "/people/") && !slices.Contains([]string{"ana", "cy", "twin"}, name) {
			root.post(path, "action=cut-off").Shows(200, "This person is cut off")
		}
	}
	g.Restart(config)
	seen := len(up.Seen())
	g.Call("t", token, "echo").Want(403)
	up.WantSeen(seen)
	g.Call("s", anaKey, "echo").Want(200) // her address was not verified as the other's
	g.Call("s", ciKey, "echo").Want(200)  // a local user who has his subject for a name
	g.Post("/admin/v1/keys", twinKey, `{"name":"back"}`).Want(403, "cut this account off")
	name := "name=" + url.QueryEscape(root.Open(links["cy@example.com"]).Shows(200, "Cut off since").Forms[1].Fields.Get("name"))
	g.Do("DELETE", "/admin/v1/kill-switches?scope=user&"+name, twinKey, "").Want(403)
	for _, path := range []string{"", "/switches", "/audit.csv"} {
		arrive("cy", path).Shows(403, "cut this account off")
	}
	root.post("/switches", "action=on&scope=user&"+name).Want(200)
	arrive("cy", "/switches").Want(403)
	root.post("/switches", "action=off&scope=user&"+name).Want(200)
	arrive("cy", "/switches").Want(200)
}
