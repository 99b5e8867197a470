package catalogue

import (
	"net/url"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func servers(up, idp string) string {
	return strings.NewReplacer("UP", up, "IDP", idp, "LOGO", "'data:image/svg+xml,"+logo+"'", "LONG", strings.Repeat("語 ", 200)).Replace(callers + `
servers:
  wiki: {url: UP, title: Team wiki, description: LONG, icon: LOGO, headers: {X-Key: upstream-secret}}
  hosted: {url: UP, auth_type: oauth_auto, icon: "https://icons.example/a b.png"}
  keyed: {url: UP, accept: [api_key]}
  own: {url: UP, jwt_validation: {jwksUri: IDP/jwks, headerKey: X-Own}}
  leads: {url: UP, access: {users: [root]}}
  old: {url: UP, disabled: true}
  payroll: {url: UP, workspaces: [finance]}
`)
}

func TestRegistryListsWhatEachCallerMayUse(t *testing.T) {
	t.Parallel()
	up, idp := gwtest.NewUpstream(t, nil), gwtest.NewIdP(t)
	g := gwtest.Start(t, servers(up.URL, idp.URL))
	const list = "/v0.1/servers"
	wantListed(t, g.Get(list, rootKey), "hosted keyed leads wiki")
	wantListed(t, g.Get(list, anaKey), "hosted keyed wiki")
	wantListed(t, g.Get(list, ciKey), "wiki") // a service has no account to connect
	wantListed(t, g.Get(list, g.SignIn("", "ana", password)), "hosted wiki")
	wantListed(t, g.Get(list, g.SignIn("wiki", "ana", password)), "wiki")
	wantListed(t, g.Get(list, "", "X-Own", idp.Token("{}")), "own")
	g.Get(list, "").Want(401)
	g.Get(list, "pk_wrong").Want(401)
	g.Post(list, rootKey, "{}").Want(405)
	for _, name := range []string{"payroll", "old", "leads", "nothing"} {
		g.Get(list+"/mcpgw%2F"+name+"/versions", anaKey).Want(404, "no server named")
	}
	g.Post("/admin/v1/kill-switches", rootKey, `{"scope":"server","name":"wiki"}`).Want(201)
	wantListed(t, g.Get(list, anaKey), "hosted keyed")
	up.WantSeen(0)
}

func TestRegistryKeepsToTheRegistrysSchemaAndParameters(t *testing.T) {
	t.Parallel()
	valid, up, idp := schemas(t), gwtest.NewUpstream(t, nil), gwtest.NewIdP(t)
	g := gwtest.Start(t, servers(up.URL, idp.URL)+"public_url: https://mcp.example.com\n")
	const list, wiki = "/v0.1/servers", "/v0.1/servers/com.example.mcp%2Fwiki/versions"
	all := g.Get(list, rootKey, "X-Own", idp.Token("{}"))
	valid("ServerList", all)
	all.Want(200, `"url":"https://mcp.example.com/wiki/mcp"`, `"title":"Team wiki"`, `"src":"https://icons.example/a%20b.png"`,
		`"src":"https://mcp.example.com/console/icons/`, `"name":"X-Own"`, "your API key")
	if strings.Contains(all.Body, up.URL) || strings.Contains(all.Body, "upstream-secret") {
		t.Errorf("the list tells of the upstream: %s", all.Body)
	}
	valid("ServerList", g.Get(wiki, anaKey))
	valid("ServerResponse", g.Get(wiki+"/latest", anaKey))
	valid("ServerResponse", g.Get(wiki+"/1.0.0", anaKey))
	g.Get(wiki+"/2.0.0", anaKey).Want(404)
	g.Get(list+"/org.other%2Fwiki/versions", anaKey).Want(404)

	first := g.Get(list+"?limit=3", rootKey)
	wantListed(t, first, "hosted keyed leads")
	last := g.Get(list+"?limit=3&cursor="+url.QueryEscape(first.Field("metadata", "nextCursor")), rootKey)
	if wantListed(t, last, "wiki"); strings.Contains(last.Body, "nextCursor") {
		t.Errorf("the last page is %s", last.Body)
	}
	for query, want := range map[string]string{
		"search=TEAM": "wiki", "search=key&version=latest": "keyed", "version=0.9": "", "limit=5000&search=l": "hosted keyed leads wiki",
		"updated_since=2020-01-01T00:00:00Z&search=wiki": "wiki", "updated_since=2999-01-01T00:00:00Z": "",
	} {
		reply := g.Get(list+"?"+query, rootKey)
		valid("ServerList", reply)
		wantListed(t, reply, want)
	}
	g.Get(list+"?limit=0", rootKey).Want(400)
	g.Get(list+"?updated_since=yesterday", rootKey).Want(400)
}
