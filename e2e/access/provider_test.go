package access

import (
	"net/url"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

const realProvider = `
organisations:
  acme:
    jwt_validation: {issuer: "${OIDC}", claimValues: {aud: {values: ["https://jwt.example"]}}}
servers:
  org: {url: "${UP}", user_identity_forwarding: {method: claims_header}}
  keys:
    url: ${UP}
    jwt_validation:
      jwksUri: ${OIDC}/jwks
      claimValues: {iss: {values: ["${OIDC}"]}, aud: {values: ["https://jwt.example"]}, groups: {values: [eng], matchType: contains}}
  opaque:
    url: ${UP}
    user_identity_forwarding: {method: claims_header}
    jwt_validation:
      introspectEndpoint: ${OIDC}/token/introspection
      introspectContentType: application/x-www-form-urlencoded
      introspectClientId: test
      introspectClientSecret: test-client-secret
      claimValues: {iss: {values: ["${OIDC}"]}, aud: {values: ["https://opaque.example"]}}
  misconfigured:
    url: ${UP}
    jwt_validation:
      introspectEndpoint: ${OIDC}/token/introspection
      introspectContentType: application/x-www-form-urlencoded
      introspectClientId: test
      introspectClientSecret: not-the-secret
`

func TestTokensOfARealProvider(t *testing.T) {
	t.Parallel()
	p := gwtest.StartOIDC(t, `{
		"accounts": {"ana": {"password": "pw", "claims": {"email": "ana@example.com", "groups": ["eng"]}}, "bo": {}},
		"resources": {"https://opaque.example": {"format": "opaque"}}}`)
	f := start(t, realProvider, gwtest.Env{"OIDC": p.URL})

	t.Log("by JWKS and by discovery")
	signed := p.Tokens("ana", "pw", "openid mcp.invoke", "https://jwt.example")
	f.admits("keys", signed.Field("access_token"))
	f.admits("org", signed.Field("access_token"))
	equal(t, "the forwarded email", f.forwarded("email"), "ana@example.com")
	f.refuses(401, "JWT validation failed", "keys", signed.Field("id_token"))
	f.refuses(401, "JWT validation failed", "keys", p.Tokens("ana", "pw", "mcp", "https://other.example").Field("access_token"))
	f.refuses(403, "groups", "keys", p.Tokens("bo", "", "mcp", "https://jwt.example").Field("access_token"))

	t.Log("by introspection")
	opaque := p.Tokens("ana", "pw", "mcp", "https://opaque.example")
	f.admits("opaque", opaque.Field("access_token"))
	equal(t, "the forwarded sub", f.forwarded("sub"), "ana")
	f.refuses(401, "", "opaque", opaque.Field("refresh_token"))
	f.refuses(401, "Token is not active", "opaque", "made-up")
	f.refuses(401, "JWT validation failed", "opaque", signed.Field("access_token")) // this provider does not introspect JWTs
	f.refuses(503, "identity provider", "misconfigured", opaque.Field("access_token"))
	f.WaitForLog("check introspectClientId")
	machine := p.Form("/token", url.Values{"grant_type": {"client_credentials"}, "resource": {"https://opaque.example"}, "scope": {"mcp"}})
	f.admits("opaque", machine.Want(200).Field("access_token"))

	t.Log("revoked or disabled at the provider")
	p.Form("/token/revocation", url.Values{"token": {opaque.Field("access_token")}}).Want(200)
	f.refuses(401, "Token is not active", "opaque", opaque.Field("access_token"))
	token := p.Tokens("bo", "", "mcp", "https://opaque.example").Field("access_token")
	f.admits("opaque", token)
	p.SetAccount("bo", `{"disabled": true}`)
	f.refuses(401, "Token is not active", "opaque", token)
}

func TestARefreshedTokenCarriesTheAccountsNewClaims(t *testing.T) {
	t.Parallel()
	p := gwtest.StartOIDC(t, `{"accounts": {"ana": {"claims": {"groups": ["eng"]}}}, "rotate_refresh_tokens": true, "skip_consent": true,
		"ttl": {"AccessToken": 120}}`)
	f := start(t, realProvider, gwtest.Env{"OIDC": p.URL})
	refresh := func(old *gwtest.Reply) *gwtest.Reply {
		return p.Form("/token", url.Values{"grant_type": {"refresh_token"}, "refresh_token": {old.Field("refresh_token")}})
	}
	first := p.Tokens("ana", "", "openid mcp", "https://jwt.example")
	equal(t, "expires_in", first.Field("expires_in"), "120")
	f.admits("keys", first.Field("access_token"))
	p.SetAccount("ana", `{"claims": {"groups": ["sales"]}}`)
	second := refresh(first).Want(200)
	f.refuses(403, "groups", "keys", second.Field("access_token"))
	equal(t, "the number of refreshes", p.Count("refresh_token"), 1)
	equal(t, "the number of key fetches", p.Count("/jwks"), 1)
	p.SetAccount("ana", `{"disabled": true}`)
	refresh(second).Want(400, "invalid_grant")
}

func TestTheProviderTakesClientsAfterItsStart(t *testing.T) {
	t.Parallel()
	p := gwtest.StartOIDC(t, `{"accounts": {"ana": {}}, "registration": true, "dpop_nonce": true}`)
	p.AddClient(`{"client_id": "late", "client_secret": "s", "redirect_uris": ["http://127.0.0.1:1/back"]}`)
	registered := p.Post("/reg", "", `{"redirect_uris": ["http://127.0.0.1:1/back"]}`).Want(201).Field("client_id")
	for _, id := range []string{"late", registered} {
		path := "/auth?response_type=code&scope=openid&client_id=" + id
		if back := p.SignIn(p.URL+path, "ana", ""); back.Path != "/back" || !back.Query().Has("code") {
			t.Errorf("the client %s is sent to %s", id, back)
		}
		p.ForgetClient(id)
		p.Get(path, "").Want(400, "invalid_client")
	}
}
