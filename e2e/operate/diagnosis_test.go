package operate

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/operate/diagnosis"
)

// wantFault fails the test unless one check failed, with this cause and this remedy.
func wantFault(t *testing.T, r *gwtest.Reply, cause, remedy string) {
	t.Helper()
	report := rpc.As[diagnosis.Report](r.Want(200).JSON())
	failed := slices.DeleteFunc(report.Checks, func(c diagnosis.Check) bool { return c.Outcome != diagnosis.Failed })
	if report.OK || len(failed) != 1 || !strings.Contains(failed[0].Detail, cause) || !strings.Contains(failed[0].Detail+failed[0].Remedy, remedy) {
		t.Errorf("got the failures %+v\nwant one with the cause %q and the remedy %q", failed, cause, remedy)
	}
}

func explain(g *gwtest.Gateway, server, tool, credential string) *gwtest.Reply {
	return g.Post(api+"/explain", rootKey, string(rpc.Raw(diagnosis.Question{Server: server, Tool: tool, Credential: credential})))
}

func TestExplainNamesCauseAndRemedy(t *testing.T) {
	t.Parallel()
	idp, up := gwtest.NewIdP(t), gwtest.NewUpstream(t, nil)
	g := start(t, strings.NewReplacer("IDP", idp.URL, "UP", up.URL, "NOWHERE", gwtest.FreeAddress(t)).Replace(`
organisations: {acme: {}}
workspaces: {eng: {organisation: acme}, ops: {organisation: acme}}
servers:
  keyed: {url: UP, workspaces: [eng], tools: {deny: [wipe]}}
  jwt: {url: UP, workspaces: [eng], jwt_validation: {jwksUri: IDP/jwks, claimValues: {iss: {values: IDP}, aud: {values: [mcp], matchType: contains}}}}
  lost: {url: UP, workspaces: [eng], jwt_validation: {jwksUri: "http://NOWHERE/jwks"}}
api_keys:
`)+declare("root", "role: ADMIN, workspace: eng")+declare("logs", "workspace: eng, scopes: [logs.list]")+declare("ops", "workspace: ops"))
	for _, c := range []struct{ name, server, credential, cause, remedy string }{
		{"wrong audience", "jwt", idp.Token(`{"aud":"billing"}`), "billing", "add its `aud` to `claimValues.aud`"},
		{"issuer with a missing slash", "jwt", idp.Token(`{"iss":"` + idp.URL + `/"}`), idp.URL + "/", "trailing slash"},
		{"expired token", "jwt", idp.Token(fmt.Sprintf(`{"exp":%d}`, time.Now().Unix()-3600)), "expired", "Get a new token"},
		{"unreachable JWKS", "lost", idp.Token(`{}`), "refused", "can reach `jwksUri`"},
		{"missing scope", "keyed", keyOf("logs"), "lacks the scope mcp.invoke", "Give the credential the scope"},
		{"wrong workspace", "keyed", keyOf("ops"), `not open to the workspace "ops"`, "Add the workspace"},
		{"unknown key", "keyed", "pk_mistyped", "key", "copying error"},
		{"no credential", "keyed", "", "Missing Authorization", "Send an API key"},
	} {
		t.Run(c.name, func(t *testing.T) {
			r := explain(g, c.server, "echo", c.credential)
			wantFault(t, r, c.cause, c.remedy)
			wantEqual(t, "the status that a real call gets", r.Field("status"), fmt.Sprint(g.Call(c.server, c.credential, "echo").Status))
			if c.credential != "" {
				wantNone(t, "the report", r.Body, c.credential)
			}
		})
	}
	for i := range 30 { // more failures than a client's address is allowed
		wantFault(t, explain(g, "jwt", "", idp.Token(fmt.Sprintf(`{"aud":"other-%d"}`, i))), "other-", "claimValues.aud")
	}
	wantFault(t, explain(g, "keyed", "wipe", rootKey), "wipe", "`tools` policy")
	up.WantSeen(0)
}

func TestExplainMasksSecretsAndSpendsNothing(t *testing.T) {
	t.Parallel()
	idp, up := gwtest.NewIdP(t), gwtest.NewUpstream(t, nil)
	g := start(t, strings.NewReplacer("IDP", idp.URL, "UP", up.URL).Replace(`
servers:
  up: {url: "UP/?key=secret-in-url", headers: {authorization: Bearer secret-static-0123456789abcdef, x-key: secret-1}, passthrough_headers: {x-other: secret-2},
    user_identity_forwarding: {method: jwt_header}}
  bearer: {url: UP, jwt_validation: {issuer: IDP}, user_identity_forwarding: {method: bearer}}
  local: {command: never-run, env: {TOKEN: secret-3}, user_identity_forwarding: {method: jwt_header}}
api_keys:
`)+declare("root", "role: ADMIN, usage_limits: [{type: requests, credit_limit: 1}]"))
	for range 2 {
		r := explain(g, "up", "echo", "Bearer "+rootKey).Want(200, `"ok":true`, "Bearer [masked", "X-Other", `key:root`)
		wantNone(t, "the report", r.Body, "secret-", "eyJ", rootKey)
	}
	wantNone(t, "the report", explain(g, "bearer", "", idp.Token(`{}`)).Want(200, `"ok":true`, "Bearer [masked").Body, "eyJ")
	wantNone(t, "the report", explain(g, "local", "echo", rootKey).Want(200, `"ok":true`, "_meta").Body, "secret-", "eyJ", "Content-Type")
	up.WantSeen(0)
	g.Call("up", rootKey, "echo").Want(200)
	wantFault(t, explain(g, "up", "echo", rootKey), "limit", "raise the limit")
}

func TestDoctorNamesCauseAndRemedy(t *testing.T) {
	t.Parallel()
	idp := gwtest.NewIdP(t)
	site := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/mcp":
			gwtest.Tools("echo")(w, r)
		case "/token":
			reply(401, `{"error":"invalid_client"}`)(w, r)
		case "/locked":
			reply(401, `{}`)(w, r)
		case "/home":
			w.Header().Set("Content-Type", "text/html")
		default:
			http.NotFound(w, r)
		}
	})
	untrusted := httptest.NewTLSServer(gwtest.Tools())
	t.Cleanup(untrusted.Close)
	places := strings.NewReplacer("SITE", site.URL, "IDP", idp.URL, "NOWHERE", gwtest.FreeAddress(t), "UNTRUSTED", untrusted.URL,
		"CLOSED", gwtest.NewHosted(t, false).URL, "OTHER", gwtest.Start(t, "servers: {demo: {url: 'builtin:demo'}}").URL)
	for _, c := range []struct{ name, top, server, cause, remedy string }{
		{"upstream URL without /mcp", "", "url: SITE", "not an MCP endpoint", "Add /mcp"},
		{"OAuth upstream URL without /mcp", "", "url: CLOSED, auth_type: oauth_auto", "not an MCP endpoint", "Add /mcp"},
		{"upstream without dynamic registration", "", "url: CLOSED/mcp, auth_type: oauth_auto", "registration", "client_id"},
		{"wrong client secret", "", "url: SITE/mcp, client_credentials: {token_endpoint: SITE/token, client_id: a, client_secret: secret-1}", "invalid_client", "client_secret"},
		{"public_url of another port", "public_url: http://NOWHERE", "url: SITE/mcp", "does not lead to this gateway", "Set public_url"},
		{"public_url of another site", "public_url: SITE", "url: SITE/mcp", "not this gateway", "Set public_url"},
		{"public_url of another gateway", "public_url: OTHER", "url: SITE/mcp", "not this gateway", "Set public_url"},
		{"unreachable JWKS", "", `url: SITE/mcp, jwt_validation: {jwksUri: "http://NOWHERE/jwks"}`, "refused", "can reach it"},
		{"issuer with a slash too many", "", "url: SITE/mcp, jwt_validation: {issuer: IDP/}", "issuer", "letter for letter"},
		{"upstream that is down", "", `url: "http://NOWHERE/mcp?key=secret-1"`, "refused", "Check that the server runs"},
		{"private authority", "", "url: UNTRUSTED", "certificate", "tls.ca_file"},
		{"wrong header", "", `url: "SITE/locked?key=secret-1", headers: {X-Key: secret-1}`, "401", "Check the server's headers"},
		{"a web page", "", `url: "SITE/home?key=secret-1"`, "", "MCP endpoint"},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			g := start(t, places.Replace(c.top+"\nservers: {up: {"+c.server+"}}\napi_keys:\n")+declare("root", "role: ADMIN"))
			r := g.Post(api+"/doctor", rootKey, "{}")
			wantFault(t, r, c.cause, c.remedy)
			wantNone(t, "the report", r.Body, "secret-1")
		})
	}
}

func TestDoctorPassesASoundGatewayAndCallsNoTool(t *testing.T) {
	t.Parallel()
	up, hosted := gwtest.NewUpstream(t, nil), gwtest.NewHosted(t, true)
	g := start(t, fmt.Sprintf("servers: {demo: {url: 'builtin:demo'}, up: {url: %s}, hosted: {url: %s/mcp, auth_type: oauth_auto}}", up.URL, hosted.URL))
	g.Post(api+"/doctor", g.AdminKey, "").Want(200, `"ok":true`, "leads to this gateway", "1 tool(s)", "users consent at")
	wantNone(t, "the requests", fmt.Sprint(up.Seen(), hosted.Seen()), "tools/call", "/register", g.AdminKey)
}

func TestDoctorWarnsOfNamesThatNoModelTakes(t *testing.T) {
	t.Parallel()
	fits, long := strings.Repeat("a", 51), strings.Repeat("b", 52)
	up := gwtest.NewUpstream(t, gwtest.Tools(fits, long))
	g := start(t, "servers: {up: {url: "+up.URL+"}}\napi_keys:\n"+declare("root", "role: ADMIN"))
	g.Post(api+"/doctor", rootKey, "{}").Want(200, "on /mcp, 1 will be over the 64 characters", "mcp__gw__up__"+long)
}
