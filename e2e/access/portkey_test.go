package access

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

const acme = `
organisations:
  acme: {jwt_validation: {jwks: "${JWKS}", claimValues: {aud: {values: [mcp]}}}, default_scopes: [mcp.invoke]}
workspaces: {eng: {}}
users: {ana: {email: ana@example.com}}
api_keys:
  - {name: ana, key: pk_ana, user: ana}
  - {name: bound, key: pk_bound, claims: {tenant_id: t1}}
  - {name: admin, key: pk_admin, role: ADMIN}
servers:
  s: {url: "${UP}", user_identity_forwarding: {method: claims_header}}
`

func TestADefaultedTenantDoesNotBindAForwardedHeader(t *testing.T) {
	t.Parallel()
	servers := acme + `
  listed: {url: "${UP}", forward_headers: [x-tenant-id]}
  rest: {url: "${UP}", forward_headers: {mode: all-except, headers: [x-other]}}
  kept: {url: "${UP}", forward_headers: {mode: all-except, headers: [X-Tenant-ID]}}
`
	f := start(t, servers)
	for _, server := range []string{"listed", "rest"} {
		f.admits(server, "pk_ana", "X-Tenant-ID", "t2")
		equal(t, "the header", f.up.Last().Header.Get("X-Tenant-ID"), "t2")
		f.refuses(401, "does not match", server, "pk_bound", "X-Tenant-ID", "t2")
	}
	f.refuses(401, "does not match", "kept", "pk_ana", "X-Tenant-ID", "t2")
	f.Post("/mcp", "pk_ana", gwtest.CallBody("listed__echo"), "X-Tenant-ID", "t3").Want(200, "called echo")
	equal(t, "the header from /mcp", f.up.Last().Header.Get("X-Tenant-ID"), "t3")
	f.Restart(servers + "tenant_binding: required")
	f.refuses(401, "does not match", "listed", "pk_ana", "X-Tenant-ID", "t2")
}

func TestScopesAsProvidersSpellThem(t *testing.T) {
	t.Parallel()
	f := start(t, acme)
	f.check("s", []outcome{
		{"scp with none of the gateway's", `{"scp":["openid","profile"]}`, 200, ""},
		{"scp with another of the gateway's", `{"scp":"openid logs.list"}`, 403, "mcp.invoke"},
		{"scope with none of the gateway's", `{"scope":"completions.write"}`, 403, "mcp.invoke"},
		{"under a resource server's name", `{"scope":"https://api.example/mcp.invoke"}`, 200, ""},
	})
	for scope, status := range map[string]int{"logs.read": 200, "mcp/logs.list": 200, "billing/logs.list": 403, "mcp.invoke": 403} {
		f.Get("/admin/v1/audit", f.idp.Token(`{"scope":"`+scope+`"}`)).Want(status)
	}
	f.Get("/admin/v1/audit.csv", f.idp.Token(`{"scope":"logs.read"}`)).Want(403)
}

func TestATokenThatNamesNoUser(t *testing.T) {
	t.Parallel()
	endpoint := gwtest.NewUpstream(t, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, `{"active":true}`) })
	f := start(t, acme+`
  mail: {url: "${UP}", jwt_validation: {jwks: "${JWKS}", requiredClaims: [email]}}
  personal: {url: "${UP}", auth_type: oauth_auto}
  door:
    url: ${UP}
    user_identity_forwarding: {method: claims_header}
    jwt_validation: {introspectEndpoint: "`+endpoint.URL+`", headerKey: X-Auth-Token}`)
	const service = `{"sub":null,"portkey_oid":"acme","portkey_workspace":"eng"}`
	f.check("s", []outcome{
		{"nor its workspace", `{"sub":null,"portkey_oid":"acme"}`, 401, "sub"},
		{"nor its organisation", `{"sub":null,"portkey_workspace":"eng"}`, 401, "sub"},
		{"is a service of its workspace", service, 200, ""},
	})
	equal(t, "sub", f.forwarded("sub"), "workspace/eng")
	f.refuses(403, "acts for a user", "personal", f.idp.Token(service))

	f.refuses(401, "sub", "door", "", "X-Auth-Token", "opaque")
	f.admits("door", "pk_ana", "X-Auth-Token", "opaque")
	equal(t, "whom the server is told of", f.forwarded("sub")+" "+f.forwarded("email"), "ana ana@example.com")

	f.admits("mail", f.idp.Token(`{"email_id":"a@example.com","rate_limits":[{"name":1,"target":"mcp","unit":"tpd","value":900}]}`))
	f.admits("s", f.idp.Token(`{"email_id":"a@example.com"}`))
	equal(t, "email", f.forwarded("email"), "a@example.com")
	f.admits("s", f.idp.Token(`{"email_id":"a@example.com","email":"b@example.com"}`))
	equal(t, "email", f.forwarded("email"), "b@example.com")
}

func TestAProviderUnderAPrivateAuthority(t *testing.T) {
	t.Parallel()
	f, certificate := start(t, acme), gwtest.NewCertificate(t)
	provider := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/jwks" {
			fmt.Fprint(w, f.idp.JWKS())
		} else {
			fmt.Fprintf(w, `{"issuer":"https://%s","jwks_uri":"https://%[1]s/jwks","authorization_endpoint":"https://%[1]s/a"}`, r.Host)
		}
	}))
	provider.TLS = &tls.Config{Certificates: []tls.Certificate{certificate.Pair}}
	provider.StartTLS()
	defer provider.Close()
	token := f.idp.Token(`{"iss":"` + provider.URL + `"}`)
	const config = acme + `  own: {url: "${UP}", jwt_validation: {issuer: %q, %s}, external_auth_config: {issuer: %[1]q, client_id: c, %[2]s}}`

	f.Restart(fmt.Sprintf(config, provider.URL, ""))
	f.refuses(503, "unavailable", "own", token)
	equal(t, "the remedies", strings.Count(f.Post("/admin/v1/doctor", "pk_admin", `{"server":"own"}`).Want(200).Body, "ca_file"), 2)
	f.Restart(fmt.Sprintf(config, provider.URL, "tls: {ca_file: "+certificate.File+"}"))
	f.admits("own", token)
	f.Post("/admin/v1/doctor", "pk_admin", `{"server":"own"}`).Want(200, "signs in at")
}
