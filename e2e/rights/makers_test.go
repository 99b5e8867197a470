package rights

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

// tenants has the workspaces eng and ops in the organisation acme, and lab in another. It returns acme's provider too.
func tenants(t *testing.T, keys string) (*gateway, *gwtest.IdP) {
	idp := gwtest.NewIdP(t)
	return start(t, `
organisations: {acme: {jwt_validation: {issuer: `+idp.URL+`}, trust_roles: true, default_workspace: eng}, other: {}}
workspaces:
  eng: {organisation: acme, policies: [{unit: rpd, value: 0.5, conditions: [{key: mcp_tool, value: write}, {key: mcp_server, value: metered}, {key: user, excludes: [dba]}]}]}
  ops: {organisation: acme}
  lab: {organisation: other}
users:
  boss: {workspace: eng, role: ADMIN, password: "${PASSWORD}"}
  bo: {workspace: lab, email: bo@example.com, password: "${PASSWORD}"}
servers:
  a:
    url: ${UP}
    workspaces: ["*"]
    user_identity_forwarding: {method: claims_header}
    tools: {rules: [{tools: [purge], claimValues: {sub: {values: [dba]}}}]}
  b: {url: "${UP}", workspaces: ["*"]}
  metered: {url: "${UP}", workspaces: [eng]}
  keys: {url: "${UP}", workspaces: ["*"], accept: [api_key]}
  hosted: {url: `+gwtest.NewHosted(t, true).URL+`/mcp, auth_type: oauth_auto, workspaces: ["*"]}
api_keys:
`+declare("root", "user: boss")+declare("hr", `workspace: eng, scopes: [mcp.invoke, "workspace_users.*", logs.list]`)+keys), idp
}

func orgAdmin(idp *gwtest.IdP) string {
	return idp.Token(`{"portkey_oid":"acme","role":"ADMIN","scope":"mcp.invoke"}`)
}

func withPassword(name string) string {
	return `{"name":"` + name + `","workspace":"eng","password":"` + password + `"}`
}

func wantWithin(t *testing.T, what, end string, most time.Duration) {
	t.Helper()
	if at := endOf(end); at.IsZero() || time.Until(at) > most+time.Second {
		t.Errorf("%s ends at %q, want within %s", what, end, most)
	}
}

func TestWhatATokenMakesEndsWithIt(t *testing.T) {
	t.Parallel()
	g, idp := tenants(t, "")
	token, reader := g.buy(rootKey, ""), g.buy(rootKey, `{"scopes":["mcp:read"]}`)
	g.Post(api+"/keys", reader, `{"name":"x","workspace":"eng"}`).Want(403, "mcp.invoke")
	g.Post(api+"/users", reader, withPassword("x")).Want(403, "mcp.invoke")
	g.refuses("a", g.makeKey(reader, `{"name":"r","workspace":"eng","scopes":["mcp:read"]}`), "write", 200)

	wantWithin(t, "a token's key", g.Post(api+"/keys", token, `{"name":"k","workspace":"eng","role":"ADMIN"}`).Want(201).Field("expires_at"), 15*time.Minute)
	wantWithin(t, "a JWT's key", g.Post(api+"/keys", orgAdmin(idp), `{"name":"j","expires_at":"2090-01-01"}`).Want(201).Field("expires_at"), time.Hour)
	wantWithin(t, "a token's password", g.Post(api+"/users", token, withPassword("eve")).Want(201).Field("password_expires_at"), 15*time.Minute)
	g.console("eve", password).post("/access", "action=create&name=own").Want(200)
	wantWithin(t, "that password's key", g.Get(api+"/keys?after=eve", rootKey).Want(200, "eve:own").Field("items", "0", "expires_at"), 15*time.Minute)

	g.makeKey(rootKey, `{"name":"lasting","workspace":"eng"}`)
	g.Post(api+"/keys/lasting/rotate", token, "").Want(403, "lasts longer")
	g.Post(api+"/keys/k/rotate", token, "").Want(200)
}

func TestAPasswordExpiresWithItsMakerUntilAnAdminSetsAnother(t *testing.T) {
	t.Parallel()
	g, idp := tenants(t, "")
	end := time.Now().Add(-time.Second) // within clockTolerance
	g.Post(api+"/users", idp.Token(fmt.Sprintf(`{"portkey_oid":"acme","scope":"mcp.invoke workspace_users.create","exp":%d}`, end.Unix())), withPassword("eve")).Want(201)
	gwtest.NewBrowser(t).Open(g.URL+"/console").Submit("username", "eve", "password", password).Shows(401, "password has expired")
	wantNone(t, "the user", g.Do("PATCH", api+"/users/eve", rootKey, `{"password":"`+password+`"}`).Want(200).Body, "password_expires_at")
	g.console("eve", password)
}

func TestAUserMadeByATokenMakesNoKeyForAServerThatRefusesTokens(t *testing.T) {
	t.Parallel()
	g, idp := tenants(t, "")
	g.Post(api+"/users", idp.Token(`{"portkey_oid":"acme","scope":"mcp.invoke workspace_users.create"}`), withPassword("eve")).Want(201)
	key := keyOnPage.FindString(g.console("eve", password).post("/access", "action=create&name=own").Body)
	g.allows("a", key, "write")
	g.refuses("keys", key, "read", 401)
}

func TestARestrictedAdminMakesOnlyWhatIsAsRestricted(t *testing.T) {
	t.Parallel()
	restrictions := map[string]string{
		"tools": "tools: {deny: [purge]}", "rate": "rate_limits: [{unit: rpm, value: 5}]", "usage": "usage_limits: [{credit_limit: 5}]",
		"metadata": "defaults: {metadata: {team: a}}", "servers": "servers: [a]", "scopes": "scopes: []",
	}
	var keys string
	for name, restriction := range restrictions {
		keys += declare(name, "workspace: eng, role: ADMIN, "+restriction)
	}
	g, _ := tenants(t, keys)
	g.makeKey(rootKey, `{"name":"free","workspace":"eng"}`)
	g.Post(api+"/users", rootKey, withPassword("ana")).Want(201)
	for name := range restrictions {
		for _, maker := range []string{keyOf(name), g.buy(keyOf(name), "")} {
			g.Post(api+"/keys", maker, `{"name":"x","workspace":"eng"}`).Want(403)
			g.Post(api+"/keys", maker, `{"name":"`+name+`","workspace":"eng"}`).Want(403)
			g.Post(api+"/keys/free/rotate", maker, "").Want(403)
			g.Post(api+"/users", maker, withPassword("x")).Want(403)
			g.Post(api+"/users", maker, `{"name":"x","workspace":"eng","disabled":true}`).Want(403)
			g.Do("PATCH", api+"/users/ana", maker, `{"password":"`+password+`"}`).Want(403)
			g.Do("PATCH", api+"/users/ana", maker, `{"disabled":false}`).Want(403)
			g.Do("PATCH", api+"/users/ana", maker, `{"disabled":true}`).Want(200)
		}
	}
	g.Post(api+"/keys", keyOf("servers"), `{"name":"x","workspace":"eng","servers":["a","b"]}`).Want(403)
	g.Post(api+"/keys", keyOf("servers"), `{"name":"x","workspace":"eng","servers":["*"]}`).Want(403)
	g.allows("a", g.makeKey(keyOf("servers"), `{"name":"x","workspace":"eng","servers":["a"]}`), "write")
	g.Do("DELETE", api+"/keys/free", keyOf("tools"), "").Want(200)
}

func TestAnOrganisationsAdminDoesNotActAsSomeoneAboveIt(t *testing.T) {
	t.Parallel()
	g, idp := tenants(t, "")
	org := orgAdmin(idp)
	g.ConnectInConsole("hosted", rootKey)
	g.makeKey(rootKey, `{"name":"boss-agent","user":"boss","expires_at":"`+time.Now().Add(time.Minute).UTC().Format(time.RFC3339)+`"}`)
	g.Post(api+"/keys", org, `{"name":"x","user":"boss"}`).Want(403)
	g.Post(api+"/keys/boss-agent/rotate", org, "").Want(403)
	g.Do("DELETE", api+"/keys/boss-agent", org, "").Want(403)
	g.Do("DELETE", api+"/connections/"+g.Get(api+"/connections", rootKey).Field("items", "0", "id"), org, "").Want(403)

	g.Post(api+"/users", rootKey, withPassword("ana")).Want(201)
	g.ConnectInConsole("hosted", g.makeKey(org, `{"name":"near","user":"ana"}`))
	g.Do("DELETE", api+"/connections/"+g.Get(api+"/connections?user=ana", rootKey).Field("items", "0", "id"), org, "").Want(200)
	g.makeKey(rootKey, `{"name":"far","user":"ana","workspace":"lab"}`)
	g.Post(api+"/keys", org, `{"name":"x","user":"ana"}`).Want(403)
	g.Do("PATCH", api+"/users/ana", org, `{"password":"`+password+`"}`).Want(403)
	g.Do("DELETE", api+"/keys/near", org, "").Want(200)
}

func TestAScopeManagesAgentsWhateverItsHoldersRole(t *testing.T) {
	t.Parallel()
	g, _ := tenants(t, declare("security", `workspace: eng, role: SECURITY, scopes: [mcp.invoke, "workspace_users.*"]`)+
		declare("auditor", `workspace: eng, role: AUDITOR, scopes: [mcp.invoke, "workspace_users.*"]`))
	g.Post(api+"/users", keyOf("security"), `{"name":"x","role":"SECURITY"}`).Want(403)
	g.Post(api+"/users", keyOf("auditor"), `{"name":"x"}`).Want(403)
	g.Post(api+"/users", keyOf("security"), `{"name":"ana"}`).Want(201)
	g.Do("PATCH", api+"/users/ana", keyOf("auditor"), `{"disabled":true}`).Want(200)
	g.makeKey(rootKey, `{"name":"logs","user":"ana","scopes":["logs.export"]}`)
	g.Do("DELETE", api+"/users/ana", keyOf("security"), "").Want(403)
}

func TestAUserWhomAScopeMakesPassesForNobody(t *testing.T) {
	t.Parallel()
	g, idp := tenants(t, "")
	dba := idp.Token(`{"portkey_oid":"acme","sub":"dba","scope":"mcp.invoke"}`)
	g.allows("a", dba, "purge")
	g.allows("metered", dba, "write")
	subject := g.Post(api+"/users", keyOf("hr"), withPassword("dba")).Want(201).Field("sub")
	token := g.SignIn("", "dba", password)
	g.refuses("a", token, "purge", 200)
	g.refuses("metered", token, "write", 429)
	g.allows("a", token, "write")
	wantNone(t, "the claims", g.up.Last().Header.Get("X-User-Claims"), `"dba"`)
	wantEqual(t, "sub", gwtest.Field([]byte(g.up.Last().Header.Get("X-User-Claims")), "sub"), subject)
	wantNone(t, "introspection", g.Post("/oauth/introspect", rootKey, "token="+token).Want(200, `"active":true`).Body, `"dba"`)
	g.allows("a", g.makeKey(orgAdmin(idp), `{"name":"billing"}`), "write")
	wantNone(t, "the claims of an organisation's key", g.up.Last().Header.Get("X-User-Claims"), `"key:billing"`)
	wantEqual(t, "the sub of an admin's user", g.Post(api+"/users", rootKey, withPassword("ana")).Want(201).Field("sub"), "ana")
}

func TestNobodyTakesAnotherUsersLogin(t *testing.T) {
	t.Parallel()
	g, idp := tenants(t, "")
	g.Post(api+"/users", keyOf("hr"), `{"name":"bo@example.com"}`).Want(409)
	g.Post(api+"/users", orgAdmin(idp), `{"name":"x","email":"BO@example.com"}`).Want(409)
	g.Post(api+"/users", keyOf("hr"), withPassword("cy@example.com")).Want(201)
	g.Post(api+"/users", orgAdmin(idp), `{"name":"x","email":"cy@example.com"}`).Want(409)
	g.Post(api+"/users", orgAdmin(idp), `{"name":"early","email":"di@example.com"}`).Want(201)
	g.Do("PATCH", api+"/users/early", orgAdmin(idp), `{"email":"bo@example.com"}`).Want(409)
	g.console("cy@example.com", password)
	for _, name := range []string{"cy", "di"} {
		g.Post(api+"/users", rootKey, `{"name":"`+name+`","email":"`+name+`@example.com","workspace":"lab","password":"another password"}`).Want(201)
		g.console(name+"@example.com", "another password")
	}
}

func TestAPasswordThatAScopeKnowsDoesNotBecomeAnAdmins(t *testing.T) {
	t.Parallel()
	g, _ := tenants(t, "")
	g.Post(api+"/users", keyOf("hr"), withPassword("eve")).Want(201)
	g.Do("PATCH", api+"/users/eve", rootKey, `{"role":"ADMIN"}`).Want(409, "new password")
	g.Do("PATCH", api+"/users/eve", rootKey, `{"workspace":"lab"}`).Want(409, "new password")
	g.console("eve", password).get("/keys").Want(403)
	planted := keyOnPage.FindString(g.console("eve", password).post("/access", "action=create&name=k").Body)
	given := g.makeKey(rootKey, `{"name":"given","user":"eve"}`)
	g.Do("PATCH", api+"/users/eve", rootKey, `{"role":"ADMIN","password":"another password"}`).Want(200)
	g.console("eve", "another password").get("/keys").Want(200)
	g.refuses("a", planted, "read", 401)
	g.allows("a", given, "read")
	g.Do("PATCH", api+"/users/eve", rootKey, `{"disabled":true}`).Want(200)
	g.Do("PATCH", api+"/users/eve", g.buy(rootKey, ""), `{"disabled":false}`).Want(403, "expires")
}

func TestAKillSwitchIsNotShed(t *testing.T) {
	t.Parallel()
	g, idp := tenants(t, "")
	g.Post(api+"/users", rootKey, `{"name":"eve","email":"eve@example.com","workspace":"eng"}`).Want(201)
	key := g.makeKey(rootKey, `{"name":"eve","user":"eve","scopes":["mcp.invoke","workspace_users.*"]}`)
	token := g.buy(key, `{"server":"a"}`)
	g.Do("PATCH", api+"/users/eve", key, `{"email":""}`).Want(403)
	for _, name := range []string{"eve@example.com", "user-1", "boss"} {
		g.Post(api+"/kill-switches", rootKey, `{"scope":"user","name":"`+name+`"}`).Want(201)
	}
	g.Post(api+"/users", key, withPassword("free")).Want(403, "kill switch")
	g.Post(api+"/keys", orgAdmin(idp), `{"name":"free"}`).Want(403, "kill switch")
	g.Do("DELETE", api+"/users/eve", key, "").Want(403, "kill switch")
	g.Post("/oauth/introspect", keyOf("hr"), "token="+token).Want(200, `"active":false`)

	g.Do("PATCH", api+"/users/eve", rootKey, `{"email":"new@example.com"}`).Want(200) // the admin could lift its own switch
	g.Post(api+"/kill-switches", rootKey, `{"scope":"user","name":"eve@example.com"}`).Want(201)
	g.refuses("a", key, "read", 403, "kill switch")
	g.Do("DELETE", api+"/kill-switches?scope=user&name=eve@example.com", rootKey, "").Want(200)
	g.allows("a", key, "read")
	g.Post(api+"/kill-switches", rootKey, `{"scope":"all"}`).Want(201)
	g.Post(api+"/users", key, withPassword("stopped-too")).Want(201)
}

func TestAnOrganisationsAdminDoesNotUndoTheOperatorsSwitch(t *testing.T) {
	t.Parallel()
	g, idp := tenants(t, "")
	org := orgAdmin(idp)
	g.Post(api+"/users", org, `{"name":"cy","workspace":"ops"}`).Want(201)
	g.makeKey(org, `{"name":"cy","user":"cy"}`)
	g.Post(api+"/kill-switches", rootKey, `{"scope":"workspace","name":"ops","reason":"a breach"}`).Want(201)
	g.Do("PATCH", api+"/users/cy", org, `{"workspace":"eng"}`).Want(403, "kill switch")
	g.Post(api+"/keys", org, `{"name":"k","user":"cy","workspace":"eng"}`).Want(403, "kill switch")
	g.Post(api+"/keys/cy/rotate", org, "").Want(403, "kill switch")
	g.Post(api+"/kill-switches", org, `{"scope":"workspace","name":"ops","reason":"a test"}`).Want(201)
	g.Get(api+"/kill-switches", rootKey).Want(200, "a breach")
	g.Post(api+"/kill-switches", org, `{"scope":"organisation","name":"acme"}`).Want(201)
	g.Post(api+"/keys", org, `{"name":"k"}`).Want(403, "kill switch")
	g.Do("DELETE", api+"/keys/cy", org, "").Want(200) // it can still clean up
}

func TestASwitchHoldsForACredentialThatComesBesideAServersToken(t *testing.T) {
	t.Parallel()
	own := gwtest.NewIdP(t)
	g := start(t, strings.Replace(plain, "servers:\n", "servers:\n  own: {url: \"${UP}\", jwt_validation: {issuer: "+own.URL+"}}\n", 1))
	token := g.SignIn("", "ana", password)
	g.Call("own", own.Token("{}"), "read", "X-Portkey-Api-Key", token).Want(200)
	g.Post(api+"/kill-switches", rootKey, `{"scope":"user","name":"ana"}`).Want(201)
	g.Call("own", own.Token("{}"), "read", "X-Portkey-Api-Key", token).Want(403, "kill switch")
	g.Post(api+"/kill-switches", rootKey, `{"scope":"tool","name":"a*"}`).Want(201)
	g.allows("a", rootKey, "read") // a pattern without a server is not held against SERVER/TOOL
	g.Post(api+"/kill-switches", rootKey, `{"scope":"tool","name":"*"}`).Want(201)
	g.Post("/a/mcp", rootKey, gwtest.ListBody).Want(200)
}

func TestRevocationAndIntrospectionStayInTheOrganisation(t *testing.T) {
	t.Parallel()
	g, idp := tenants(t, declare("lab", "workspace: lab"))
	org, bought := orgAdmin(idp), g.Post("/auth/token", keyOf("lab"), "").Want(200)
	token := bought.Field("access_token")
	jti := g.Post("/oauth/introspect", keyOf("lab"), "token="+token).Want(200, `"active":true`).Field("jti")
	g.Post("/oauth/introspect", org, "token="+token).Want(200, `"active":false`)
	for _, body := range []string{"token=" + token, "token=" + bought.Field("refresh_token"), "jti=" + jti, "jti=j&issuer=https://idp.example.com"} {
		g.Post("/auth/revoke", org, body).Want(403)
		g.Post("/auth/revoke", g.buy(rootKey, `{"server":"a"}`), body).Want(403)
	}
	g.allows("a", token, "read")
	g.Post("/auth/revoke", rootKey, "jti="+jti).Want(200)
	g.Post("/auth/revoke", keyOf("hr"), "token="+g.buy(keyOf("hr"), "")).Want(200)
	g.Get(api+"/audit?type=token_revoked", rootKey).Want(200, jti)
	wantNone(t, "the trail of the admin's workspace", g.Get(api+"/audit?type=token_revoked", keyOf("hr")).Want(200, `"actor":"hr"`).Body, jti)
}

func TestAFloodPushesOutOnlyItsOwnEvents(t *testing.T) {
	t.Parallel()
	g := start(t, "audit: {max_events: 30}"+plain+declare("hr", "scopes: [mcp.invoke, workspace_users.create]"))
	g.makeKey(rootKey, `{"name":"evidence"}`)
	g.console("ana", password)
	g.Post("/auth/revoke", keyOf("ana"), "token=rt_a.b.c").Want(200)
	wantEqual(t, "the events of a token that never was", g.Get(api+"/audit?type=token_revoked", rootKey).Field("items"), "[]")
	g.console("", keyOf("ana")).post("/access", "action=revoke-app&name="+g.Get(api+"/grants?user=ana", rootKey).Field("items", "0", "id")).Want(200)
	for i := range 40 {
		g.Post("/auth/revoke", keyOf("read"), "token="+g.buy(keyOf("read"), "")).Want(200)
		g.Post(api+"/users", keyOf("hr"), fmt.Sprintf(`{"name":"u%d"}`, i)).Want(201)
	}
	gwtest.Must(t, errors.Join(g.Audit().Flush(t.Context()), g.Audit().Trim(t.Context())))
	trail := g.Get(api+"/audit", rootKey).Want(200, "evidence", "signed_in", `"u39"`, `"detail":"of ana"`).Body
	if n := strings.Count(trail, `"type"`); n > 30 {
		t.Errorf("the trail has %d events", n)
	}
}

func TestThoseWhomACallerMadeDoNotPushOutItsEvents(t *testing.T) {
	t.Parallel()
	g, idp := tenants(t, "")
	yaml, err := os.ReadFile(g.ConfigPath())
	gwtest.Must(t, err)
	g.reload("audit: {max_events: 20}" + string(yaml))
	org := orgAdmin(idp)
	for i := range 30 {
		key := g.makeKey(org, fmt.Sprintf(`{"name":"k%d"}`, i))
		g.Post("/auth/revoke", key, "token="+g.buy(key, "")).Want(200)
	}
	gwtest.Must(t, errors.Join(g.Audit().Flush(t.Context()), g.Audit().Trim(t.Context())))
	g.Get(api+"/audit?type=key_created", rootKey).Want(200, `"k29"`, `"k25"`)
}
