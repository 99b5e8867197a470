package operate

import (
	"fmt"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

// tenants has the workspaces eng and ops in the organisation acme, and lab in the organisation other.
func tenants(t *testing.T) (*gwtest.Gateway, *gwtest.IdP) {
	idp := gwtest.NewIdP(t)
	g := start(t, `
organisations:
  acme: {jwt_validation: {issuer: `+idp.URL+`}, trust_roles: true, default_workspace: eng, configs: {of-acme: {}}}
  other: {configs: {of-other: {}}}
workspaces:
  eng: {organisation: acme, rate_limits: [{type: requests, unit: rpd, value: 100}]}
  ops: {organisation: acme, rate_limits: [{type: requests, unit: rpd, value: 100}]}
  lab: {organisation: other, rate_limits: [{type: requests, unit: rpd, value: 100}]}
servers:
  shared: {url: "builtin:demo", workspaces: ["*"]}
  of-ops: {url: "builtin:demo", workspaces: [ops]}
  of-lab: {url: "builtin:demo", workspaces: [lab]}
api_keys:
`+declare("root", "role: ADMIN, workspace: lab")+
		declare("scoped", `workspace: eng, scopes: [mcp.invoke, "workspace_users.*", logs.list, logs.view, logs.export, analytics.view, workspaces.list, workspaces.read, configs.list, configs.read]`)+
		declare("no-invoke", `workspace: eng, scopes: ["workspace_users.*"]`)+
		declare("one-server", "role: ADMIN, workspace: eng, servers: [shared]")+
		declare("few-tools", "role: ADMIN, workspace: eng, tools: {deny: [echo]}")+
		declare("expiring", "role: ADMIN, workspace: eng, expires_at: 2090-01-01"))
	for _, w := range []string{"eng", "ops", "lab"} {
		g.Post(api+"/users", rootKey, fmt.Sprintf(`{"name":"user-%s","workspace":%[1]q}`, w)).Want(201)
		key := g.Post(api+"/keys", rootKey, fmt.Sprintf(`{"name":"key-%s","user":"user-%[1]s"}`, w)).Want(201).Field("key")
		g.Call("shared", key, "whoami").Want(200)
	}
	g.Post(api+"/users", rootKey, `{"name":"boss","workspace":"eng","role":"ADMIN"}`).Want(201)
	g.Post(api+"/keys", rootKey, `{"name":"boss","user":"boss","role":"ADMIN"}`).Want(201)
	return g, idp
}

func TestConfinedCallersSeeOnlyTheirOwn(t *testing.T) {
	t.Parallel()
	g, idp := tenants(t)
	orgAdmin := idp.Token(`{"portkey_oid":"acme","role":"ADMIN","scope":"mcp.invoke"}`)
	for _, list := range []string{"/users", "/servers", "/usage", "/calls", "/audit", "/audit.csv", "/workspaces"} {
		gwtest.Eventually(t, list+" to be whole", func() bool {
			return len(g.Get(api+list, rootKey).Want(200).Body) > len(g.Get(api+list, orgAdmin).Want(200).Body)
		})
		g.Get(api+list, rootKey).Want(200, "lab")
		wantNone(t, list+" for a scope", g.Get(api+list, keyOf("scoped")).Want(200).Body, "ops", "lab", "minutes")
		wantNone(t, list+" for an organisation", g.Get(api+list, orgAdmin).Want(200, "ops").Body, "lab", "minutes")
	}
	wantNone(t, "the keys", g.Get(api+"/keys", orgAdmin).Want(200, "key-ops").Body, "lab")
	foreignEvent := g.Get(api+"/audit?type=user_created", rootKey).Field("items", "1", "id")
	for _, credential := range []string{orgAdmin, keyOf("scoped")} {
		wantEqual(t, "configs", column(g.Get(api+"/configs", credential), "id"), "of-acme")
		for _, path := range []string{"/users/user-lab", "/workspaces/lab", "/configs/other/of-other", "/audit/" + foreignEvent} {
			g.Get(api+path, rootKey).Want(200)
			g.Get(api+path, credential).Want(404)
		}
	}
}

func TestNobodyGrantsMoreThanTheyHold(t *testing.T) {
	t.Parallel()
	g, idp := tenants(t)
	orgAdmin, scoped := idp.Token(`{"portkey_oid":"acme","role":"ADMIN","scope":"mcp.invoke"}`), keyOf("scoped")
	state := func() string {
		return g.Get(api+"/keys", rootKey).Body + g.Get(api+"/users", rootKey).Body + g.Get(api+"/kill-switches", rootKey).Body
	}
	g.Post(api+"/kill-switches", rootKey, `{"scope":"workspace","name":"ops"}`).Want(201)
	before := state()
	for _, c := range []struct {
		name, credential, method, path, body string
		status                               int
	}{
		{"a scope makes an admin", scoped, "POST", "/users", `{"name":"x","role":"ADMIN"}`, 403},
		{"a scope makes a viewer", scoped, "POST", "/users", `{"name":"x","role":"VIEWER"}`, 403},
		{"a scope makes a user elsewhere", scoped, "POST", "/users", `{"name":"x","workspace":"ops"}`, 403},
		{"a scope gives claims", scoped, "POST", "/users", `{"name":"x","claims":{"groups":["ops"]}}`, 403},
		{"a scope takes a name from elsewhere", scoped, "POST", "/users", `{"name":"user-ops"}`, 409},
		{"a scope promotes", scoped, "PATCH", "/users/user-eng", `{"role":"SECURITY"}`, 403},
		{"a scope moves a user", scoped, "PATCH", "/users/user-eng", `{"workspace":"ops"}`, 403},
		{"a scope takes over an account", scoped, "PATCH", "/users/user-eng", `{"password":"a new password"}`, 403},
		{"a scope disables an admin", scoped, "PATCH", "/users/boss", `{"disabled":true}`, 403},
		{"a scope removes an admin", scoped, "DELETE", "/users/boss", "", 403},
		{"a scope removes a user elsewhere", scoped, "DELETE", "/users/user-ops", "", 404},
		{"a key that cannot call makes a user who can", keyOf("no-invoke"), "POST", "/users", `{"name":"x"}`, 403},
		{"a key for one server makes a key", keyOf("one-server"), "POST", "/keys", `{"name":"x","workspace":"eng"}`, 403},
		{"a key for some tools gets another's secret", keyOf("few-tools"), "POST", "/keys/boss/rotate", "", 403},
		{"an expiring key gets a lasting secret", keyOf("expiring"), "POST", "/keys/boss/rotate", "", 403},
		{"an expiring key makes a lasting admin", keyOf("expiring"), "POST", "/users", `{"name":"x","workspace":"eng","role":"ADMIN","password":"a new password"}`, 403},
		{"an expiring key sets an admin's password", keyOf("expiring"), "PATCH", "/users/boss", `{"password":"a new password"}`, 403},
		{"an expiring key promotes", keyOf("expiring"), "PATCH", "/users/user-eng", `{"role":"ADMIN"}`, 403},
		{"an organisation makes an admin key", orgAdmin, "POST", "/keys", `{"name":"x","role":"ADMIN"}`, 403},
		{"an organisation makes a key elsewhere", orgAdmin, "POST", "/keys", `{"name":"x","workspace":"lab"}`, 403},
		{"an organisation borrows a user", orgAdmin, "POST", "/keys", `{"name":"x","user":"user-lab","workspace":"eng"}`, 404},
		{"an organisation gets an admin's secret", orgAdmin, "POST", "/keys/boss/rotate", "", 403},
		{"an organisation revokes an admin's key", orgAdmin, "DELETE", "/keys/boss", "", 403},
		{"an organisation revokes a key elsewhere", orgAdmin, "DELETE", "/keys/key-lab", "", 404},
		{"an organisation stops everything", orgAdmin, "POST", "/kill-switches", `{"scope":"all"}`, 403},
		{"an organisation stops another", orgAdmin, "POST", "/kill-switches", `{"scope":"workspace","name":"lab"}`, 403},
		{"an organisation lifts the operator's switch", orgAdmin, "DELETE", "/kill-switches?scope=workspace&name=ops", "", 403},
		{"an organisation rotates the signing key", orgAdmin, "POST", "/signing-keys/rotate", "{}", 403},
		{"an organisation runs doctor", orgAdmin, "POST", "/doctor", "{}", 403},
		{"an organisation lists all sign-ins", orgAdmin, "GET", "/grants", "", 403},
	} {
		if r := g.Do(c.method, api+c.path, c.credential, c.body); r.Status != c.status {
			t.Errorf("%s: got %d %s, want %d", c.name, r.Status, r.Body, c.status)
		}
	}
	wantEqual(t, "the state", state(), before)

	g.Post(api+"/keys", keyOf("expiring"), `{"name":"child","workspace":"eng"}`).Want(201, `"expires_at":"2090-01-01`)
	g.Post(api+"/users", keyOf("expiring"), `{"name":"plain","workspace":"eng"}`).Want(201)
	g.Post(api+"/keys", orgAdmin, `{"name":"of-ops","workspace":"ops"}`).Want(201, `"role":"agent"`)
	g.Post(api+"/kill-switches", orgAdmin, `{"scope":"organisation","name":"acme"}`).Want(201)
}
