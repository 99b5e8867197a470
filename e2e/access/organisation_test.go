package access

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

const threeOrganisations = `
organisations:
  acme: {jwt_validation: {jwks: "${JWKS}"}, default_scopes: [mcp.invoke]}
  globex: {jwt_validation: {jwks: "${GLOBEX}"}, default_scopes: [mcp.invoke]}
  keyless: {}
workspaces: {a: {organisation: acme}, g: {organisation: globex}, k: {organisation: keyless}}
api_keys: [{name: a, key: pk_a, workspace: a}, {name: g, key: pk_g, workspace: g}]
servers:
  s: {url: "${UP}", workspaces: ["*"], user_identity_forwarding: {method: claims_header}}
  only-a: {url: "${UP}", workspaces: [a]}
`

func TestTheOrganisationOfAToken(t *testing.T) {
	t.Parallel()
	globex := gwtest.NewIdP(t)
	keys := gwtest.Env{"GLOBEX": globex.JWKS()}
	const failed = "JWT validation failed"

	f := start(t, threeOrganisations, keys)
	f.check("s", []outcome{
		{"portkey_oid", `{"portkey_oid":"acme"}`, 200, ""},
		{"organisation_id", `{"organisation_id":"acme"}`, 200, ""},
		{"none, and several served", `{}`, 401, failed},
		{"unknown", `{"portkey_oid":"initech"}`, 401, failed},
		{"without jwt_validation", `{"portkey_oid":"keyless"}`, 403, "not set up"},
		{"signed with another organisation's key", `{"portkey_oid":"globex"}`, 401, failed},
		{"another organisation's workspace", `{"portkey_oid":"acme","portkey_workspace":"g"}`, 403, "workspace"},
		{"portkey_oid wins", `{"portkey_oid":"acme","organisation_id":"globex"}`, 200, ""},
	})
	equal(t, "the forwarded organisation", f.forwarded("organisation_id"), "acme")
	f.refuses(401, failed, "s", f.idp.Token(`{"portkey_oid":"acme"}`, `{"kid":null}`))
	f.refuses(401, failed, "s", f.typed("", `{"portkey_oid":"acme"}`))
	f.refuses(401, failed, "s", f.typed("at+jwt", `{"portkey_oid":"acme"}`))
	f.admits("s", globex.Token(`{"portkey_oid":"globex"}`))
	f.refuses(403, "workspace", "only-a", globex.Token(`{"portkey_oid":"globex"}`))

	t.Log("ORGANISATIONS_TO_SYNC")
	f = start(t, threeOrganisations, keys, gwtest.Env{"ORGANISATIONS_TO_SYNC": "acme"})
	f.admits("s", f.idp.Token(`{}`))
	f.refuses(401, failed, "s", f.idp.Token(`{}`, `{"kid":null}`))
	f.refuses(403, "does not serve", "s", globex.Token(`{"portkey_oid":"globex"}`))
	f.refuses(403, "does not serve", "s", "pk_g")

	t.Log("JWT_ENABLED")
	f = start(t, threeOrganisations, keys, gwtest.Env{"JWT_ENABLED": "OFF"})
	f.refuses(401, failed, "s", f.idp.Token(`{"portkey_oid":"acme"}`))
	f.admits("s", "pk_a")
	f = start(t, threeOrganisations, keys, gwtest.Env{"JWT_ENABLED": "ON"})
	f.admits("s", f.idp.Token(`{"portkey_oid":"acme"}`))

	t.Log("no organisation has jwt_validation")
	f = start(t, `servers: {s: {url: "${UP}"}}`)
	f.refuses(403, "not set up", "s", f.idp.Token(`{"portkey_oid":"default"}`))
	f.refuses(401, failed, "s", f.idp.Token(`{}`))
}

func TestAnOpaqueTokenOfAnotherOrganisationIsRefused(t *testing.T) {
	t.Parallel()
	endpoint := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, `{"active":true,"sub":"u","scope":"mcp","portkey_oid":%q}`, r.FormValue("token"))
	})
	f := start(t, `
organisations: {acme: {jwt_validation: {introspectEndpoint: "`+endpoint.URL+`", introspectContentType: application/x-www-form-urlencoded}}}
servers: {s: {url: "${UP}"}}`)
	f.admits("s", "acme")
	f.refuses(401, "JWT validation failed", "s", "globex")
}

func TestTheWorkspaceOfAToken(t *testing.T) {
	t.Parallel()
	const all = `user_workspaces: {mapped: c, strayed: e}, allowed_workspaces: [d, a, b, c], default_workspace: e`
	for settings, rows := range map[string][]outcome{
		all: {
			{"portkey_workspace first", `{"portkey_workspace":"a","workspace_slug":"b","sub":"mapped"}`, 200, "a"},
			{"then workspace_slug", `{"workspace_slug":"b","sub":"mapped"}`, 200, "b"},
			{"then user_workspaces", `{"sub":"mapped"}`, 200, "c"},
			{"then the first allowed", `{"workspace_id":"a"}`, 200, "d"},
			{"not allowed", `{"portkey_workspace":"e"}`, 403, "allowed_workspaces"},
			{"mapped to one that is not allowed", `{"sub":"strayed"}`, 403, "allowed_workspaces"},
			{"unknown", `{"portkey_workspace":"z"}`, 403, "not one of"},
		},
		`default_workspace: e`: {{"then default_workspace", `{}`, 200, "e"}},
		`trust_roles: false`:   {{"none at all", `{}`, 403, "default_workspace"}},
		`default_workspace: a, allowed_users: [ana]`: {
			{"an allowed user", `{"sub":"ana"}`, 200, "a"},
			{"another user", `{"sub":"bo","email_id":"ana"}`, 403, "not allowed"},
			{"no sub", `{"sub":null,"uid":"ana"}`, 403, "not allowed"},
		},
	} {
		f := start(t, `
organisations: {acme: {jwt_validation: {jwks: "${JWKS}"}, default_scopes: [mcp.invoke], `+settings+`}}
workspaces: {a: {}, b: {}, c: {}, d: {}, e: {}}
servers: {s: {url: "${UP}", workspaces: ["*"], user_identity_forwarding: {method: claims_header}}}`)
		for _, row := range rows {
			if f.check("s", []outcome{row}); row.status == 200 {
				equal(t, row.name+": the workspace", f.forwarded("workspace_id"), row.text)
				f.admits(row.text+"/s", f.idp.Token(row.claims))
				f.refuses(403, "workspace", "z/s", f.idp.Token(row.claims))
			}
		}
	}
}

// oneOrganisation returns a config whose only organisation trusts the provider and has these settings.
func oneOrganisation(settings string) string {
	return `
organisations: {acme: {jwt_validation: {issuer: "${IDP}"}, ` + settings + `}}
servers: {s: {url: "${UP}"}}
`
}

func TestTheScopesOfAToken(t *testing.T) {
	t.Parallel()
	start(t, oneOrganisation(`default_scopes: [mcp.invoke]`)).check("s", []outcome{
		{"no claim takes the default", `{}`, 200, ""},
		{"a claim replaces the default", `{"scope":"openid"}`, 403, "mcp.invoke"},
		{"even an empty one", `{"scope":""}`, 403, "mcp.invoke"},
	})
	start(t, oneOrganisation(``)).check("s", []outcome{
		{"no claim and no default", `{}`, 403, "mcp.invoke"},
		{"scope", `{"scope":"openid mcp.invoke"}`, 200, ""},
		{"scopes", `{"scopes":["portkey.mcp.invoke"]}`, 200, ""},
		{"scp as an array", `{"scp":["mcp"]}`, 200, ""},
		{"scp as a string", `{"scp":"a mcp:write"}`, 200, ""},
		{"a longer scope", `{"scope":"mcp.invoker"}`, 403, "mcp.invoke"},
	})
	start(t, oneOrganisation(``), gwtest.Env{"JWT_LOCAL_AUTH_DEFAULT_SCOPES": "logs.view, mcp.invoke"}).check("s", []outcome{{"the environment", `{}`, 200, ""}})
	start(t, oneOrganisation(`default_scopes: [mcp.invoke]`), gwtest.Env{"JWT_LOCAL_AUTH_DEFAULT_SCOPES": "logs.view"}).
		check("s", []outcome{{"the environment wins", `{}`, 403, "mcp.invoke"}})
}

func TestARoleClaimCountsOnlyWithTrustRoles(t *testing.T) {
	t.Parallel()
	for trust, status := range map[bool]int{false: 403, true: 200} {
		f := start(t, oneOrganisation(fmt.Sprint("default_scopes: [mcp], trust_roles: ", trust)))
		f.Post("/auth/revoke", f.idp.Token(`{"role":"SECURITY"}`), `{"jti":"x","issuer":"`+f.idp.URL+`"}`).Want(status)
		other := 603 - status
		f.check("s", []outcome{{"a viewer", `{"role":"VIEWER"}`, other, "execute_agent"}, {"an unknown role", `{"role":"root"}`, other, "execute_agent"}})
	}
}

func TestTheConfigInForce(t *testing.T) {
	t.Parallel()
	f := start(t, `
organisations:
  acme:
    jwt_validation: {jwks: "${JWKS}"}
    default_scopes: [mcp.invoke]
    configs: {header: {tools: {allow: [echo]}}, token: {tools: {allow: [search]}}, workspace: {tools: {allow: [delete_all]}}}
  globex: {configs: {foreign: {}}}
workspaces:
  open: {organisation: acme, default_config: workspace, allow_config_override: true}
  closed: {organisation: acme, default_config: workspace}
servers: {s: {url: "${UP}", workspaces: ["*"]}}`)
	for _, row := range []struct{ workspace, header, token, tool string }{
		{"open", "header", "token", "echo"},
		{"closed", "header", "token", "search"},
		{"open", "", "token", "search"},
		{"open", "foreign", "token", "search"},
		{"open", "", "foreign", "delete_all"},
		{"closed", "header", "", "delete_all"},
	} {
		token := f.idp.Token(fmt.Sprintf(`{"portkey_oid":"acme","portkey_workspace":%q,"defaults":{"config_id":%q}}`, row.workspace, row.token))
		equal(t, fmt.Sprint("the list of ", row), listed(f.Post("/s/mcp", token, gwtest.ListBody, "X-Portkey-Config", row.header)), row.tool)
	}
}

func TestTheLogNamesTheUserAndTheirMetadata(t *testing.T) {
	t.Parallel()
	f := start(t, oneOrganisation(`default_scopes: [mcp]`))
	for claims, user := range map[string]string{`{"email_id":"e","sub":"s","uid":"u"}`: "e", `{"sub":"s","uid":"u"}`: "s", `{"sub":null,"uid":"u"}`: "u"} {
		f.admits("s", f.idp.Token(claims))
		f.WaitForLog(`"user":"` + user + `"`)
	}
	f.admits("s", f.idp.Token(`{"defaults":{"metadata":{"team":"signed"}}}`), "X-Portkey-Metadata", `{"team":"claimed","run":7}`)
	f.WaitForLog(`"metadata":{"run":"7","team":"signed"}`)
	f.refuses(400, "x-portkey-metadata", "s", f.idp.Token(`{}`), "X-Portkey-Metadata", `[]`)
}

func echoInASession(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Mcp-Session-Id", "upstream-session")
	gwtest.Tools("echo")(w, r)
}

func TestOneSubjectAtTwoProvidersIsTwoPeople(t *testing.T) {
	t.Parallel()
	globex := gwtest.NewIdP(t)
	f := startWith(t, echoInASession, `
organisations:
  acme: {jwt_validation: {jwks: "${JWKS}", claimValues: {iss: {values: ["${IDP}"]}}}, default_scopes: [mcp]}
  globex: {jwt_validation: {jwks: "${GLOBEX}"}, default_scopes: [mcp]}
workspaces: {a: {organisation: acme}, g: {organisation: globex}}
api_keys: [{name: user-1, key: pk_k, workspace: a}]
servers: {s: {url: "${UP}", workspaces: ["*"]}}`, gwtest.Env{"GLOBEX": globex.JWKS()})
	for owner, issuer := range map[string]string{f.idp.Token(`{"portkey_oid":"acme"}`): f.idp.URL, "pk_k": "mcpgw:keys"} {
		session := f.Call("s", owner, "echo").Want(200).Header.Get("Mcp-Session-Id")
		f.admits("s", owner, "Mcp-Session-Id", session)
		f.refuses(404, "", "s", globex.Token(`{"portkey_oid":"globex"}`), "Mcp-Session-Id", session)
		f.refuses(404, "", "s", globex.Token(`{"portkey_oid":"globex","iss":"`+issuer+`"}`), "Mcp-Session-Id", session)
	}
}

func TestAnIssuerGivenAsAListDoesNotMergePeople(t *testing.T) {
	t.Parallel()
	globex := gwtest.NewIdP(t)
	f := startWith(t, echoInASession, `
organisations:
  acme: {jwt_validation: {issuer: "${IDP}"}, default_scopes: [mcp]}
  globex: {jwt_validation: {issuer: "${GLOBEX}"}, default_scopes: [mcp]}
workspaces: {a: {organisation: acme}, g: {organisation: globex}}
servers: {s: {url: "${UP}", workspaces: ["*"]}}`, gwtest.Env{"GLOBEX": globex.URL})
	session := f.Call("s", f.idp.Token(`{"portkey_oid":"acme","iss":["`+f.idp.URL+`"]}`), "echo").Want(200).Header.Get("Mcp-Session-Id")
	f.refuses(404, "", "s", globex.Token(`{"portkey_oid":"globex","iss":["`+globex.URL+`"]}`), "Mcp-Session-Id", session)
}
