package access

import (
	"fmt"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/claims"
)

const withKeys = `
organisations: {acme: {jwt_validation: {jwks: "${JWKS}"}, default_scopes: [mcp.invoke]}}
users: {ana: {email: ana@example.com}}
api_keys:
  - {name: ana, key: pk_ana, user: ana}
  - {name: ci, key: pk_ci, servers: [s, two]}
  - {name: admin, key: pk_admin, role: ADMIN}
  - {name: security, key: pk_security, role: SECURITY}
  - {name: auditor, key: pk_auditor, role: AUDITOR}
  - {name: viewer, key: pk_viewer, role: VIEWER}
  - {name: logs, key: pk_logs, scopes: [logs.view]}
  - {name: old, key: pk_old, expires_at: "2020-01-01T00:00:00Z"}
servers:
  s: {url: "${UP}"}
  two: {url: "${UP}"}
  open: {url: "${UP}", accept: [anonymous, api_key, jwt]}
  keys-only: {url: "${UP}", accept: [api_key]}
  own: {url: "${UP}", jwt_validation: {jwks: "${JWKS}"}}
`

// buy returns the access and refresh tokens that a key buys.
func (f *fixture) buy(key, body string) (access, refresh string) {
	f.t.Helper()
	r := f.Post("/auth/token", key, body).Want(200)
	return r.Field("access_token"), r.Field("refresh_token")
}

func (f *fixture) refresh(token string) *gwtest.Reply {
	return f.Post("/auth/refresh", "", fmt.Sprintf(`{"refresh_token":%q}`, token))
}

func (f *fixture) revoke(credential, token string) *gwtest.Reply {
	return f.Post("/auth/revoke", credential, fmt.Sprintf(`{"token":%q}`, token))
}

func TestWhatAKeyMayDo(t *testing.T) {
	t.Parallel()
	f := start(t, withKeys)
	for _, key := range []string{"pk_ana", "pk_ci", "pk_admin", "pk_security"} {
		f.admits("s", key)
	}
	f.refuses(403, "execute_agent", "s", "pk_auditor")
	f.refuses(403, "execute_agent", "s", "pk_viewer")
	f.refuses(403, "mcp.invoke", "s", "pk_logs")
	f.refuses(403, "not granted", "open", "pk_ci")
	f.refuses(401, "Token is expired", "s", "pk_old")
	f.refuses(401, "does not accept", "keys-only", f.idp.Token(`{}`))
	f.refuses(404, "no server", "absent", "pk_ana")
	f.refuses(401, "Missing Authorization header", "absent", "")

	t.Log("a bad credential never falls back to another")
	f.admits("open", "")
	f.refuses(401, "Invalid API key", "open", "pk_wrong")
	f.refuses(401, "Token is expired", "open", f.idp.Token(at("exp", -time.Hour)))
	f.refuses(401, "Invalid API key", "s", "pk_ana", "X-Portkey-Api-Key", "pk_wrong")
	f.admits("s", "pk_wrong", "X-Portkey-Api-Key", "pk_ana")
}

func TestAKeyBuysTokens(t *testing.T) {
	t.Parallel()
	f := start(t, withKeys, gwtest.Env{"JWT_EXPIRY_MINUTES": "3"})
	r := f.Post("/auth/token", "pk_ana", "").Want(200)
	equal(t, "the reply", r.Field("token_type")+" "+r.Field("expires_in")+" "+r.Header.Get("Cache-Control"), "Bearer 180 no-store")
	service, refresh := f.buy("pk_ci", "")
	for token, names := range map[string]string{r.Field("access_token"): "user_id", service: "agent_id agent_status permissions"} {
		f.admits("s", token)
		parsed := parse(t, token)
		equal(t, "alg", parsed.Header.String("alg"), "HS256")
		for name := range strings.FieldsSeq("iss aud sub org_id tenant_id role jti iat exp " + names) {
			equal(t, "the presence of "+name, parsed.Claims.Has(name), true)
		}
	}
	f.admits("s", f.refresh(refresh).Want(200).Field("access_token"))
	f.refuses(401, "refresh token", "s", refresh)
	f.refresh(service).Want(401)
	f.refresh(strings.Split(refresh, ".")[0] + ".guess.guess").Want(401)
	f.admits("s", service)
	f.Post("/auth/token", service, "").Want(403)
	f.Post("/auth/token", f.idp.Token(`{}`), "").Want(403)
	f.Post("/auth/token", "", "").Want(401)
}

func TestATokenHasTheSameOrFewerRights(t *testing.T) {
	t.Parallel()
	f := start(t, withKeys)
	for body, status := range map[string]int{
		`{"role":"ADMIN"}`: 403, `{"role":"VIEWER"}`: 403, `{"scopes":["logs.view"]}`: 403, `{"server":"open"}`: 403, `{"server":"*"}`: 403,
		`{"servers":["s","open"]}`: 403, `{"server":{}}`: 403, `{"workspace":"other"}`: 400, `{"role":`: 400,
	} {
		equal(t, "the status of "+body, f.Post("/auth/token", "pk_ci", body).Status, status)
	}
	for _, row := range []struct {
		key, body string
		status    int
		text      string
	}{
		{"pk_admin", `{"role":"VIEWER"}`, 403, "execute_agent"},
		{"pk_ci", `{"scopes":[]}`, 403, "mcp.invoke"},
		{"pk_ci", `{"servers":["two"]}`, 403, "not granted"},
		{"pk_ci", `{"servers":[]}`, 403, "not granted"},
		{"pk_ci", `{"server":"two"}`, 401, "another resource"},
	} {
		access, refresh := f.buy(row.key, row.body)
		f.refuses(row.status, row.text, "s", access)
		f.refuses(row.status, row.text, "s", f.refresh(refresh).Want(200).Field("access_token"))
	}
	f.Post("/auth/token", "pk_admin", `{"role":["ADMIN","x"]}`).Want(403)
	f.Post("/auth/token", "pk_admin", `{"role":{"name":"agent"}}`).Want(403)
	bound, _ := f.buy("pk_ci", `{"server":"two"}`)
	f.admits("two", bound)
	f.refuses(401, "another resource", "own", f.idp.Token(`{}`), "X-Portkey-Api-Key", bound)
}

func TestASignedTokenNeedsItsActiveRecord(t *testing.T) {
	t.Parallel()
	f := start(t, withKeys, gwtest.Env{"JWT_SECRET_KEY": sharedSecret})
	access, _ := f.buy("pk_ci", "")
	real := parse(t, access)
	equal(t, "the token signed again with JWT_SECRET_KEY", signHS256(t, []byte(sharedSecret), real.Header, real.Claims), access)
	f.admits("s", access)
	for name, value := range map[string]string{"jti": "new", "role": "ADMIN", "sub": "ana"} {
		forged := maps.Clone(real.Claims)
		forged[name] = claims.Quote(value)
		f.refuses(401, "Token is not active", "s", signHS256(t, []byte(sharedSecret), real.Header, forged))
	}
	f.refuses(401, "JWT validation failed", "s", signHS256(t, []byte(sharedSecret+"x"), real.Header, real.Claims))
}

func TestTokensFollowTheirKeyAndUser(t *testing.T) {
	t.Parallel()
	f := start(t, withKeys)
	access, refresh := f.buy("pk_ana", "")
	f.Restart("")
	f.admits("s", access)
	f.Restart(strings.Replace(withKeys, "user: ana}", "user: ana, tools: {deny: [echo]}}", 1))
	f.want(func() *gwtest.Reply { return f.Call("s", access, "echo") }, 200, "-32602")
	for _, change := range [][2]string{{"key: pk_ana", "key: pk_new"}, {"{email:", "{disabled: true, email:"}, {", user: ana}", "}"}} {
		f.Restart(strings.Replace(withKeys, change[0], change[1], 1))
		f.refuses(401, "Token is not active", "s", access)
		f.refresh(refresh).Want(401, "Token is not active")
	}
}

func TestAReusedRefreshTokenEndsTheGrant(t *testing.T) {
	t.Parallel()
	f := start(t, withKeys+"oauth: {refresh_grace: 1ms}")
	_, first := f.buy("pk_ci", "")
	second := f.refresh(first).Want(200)
	f.admits("s", second.Field("access_token"))
	gwtest.Eventually(t, "the grace to pass", func() bool { return f.refresh(first).Status == 401 })
	f.refuses(401, "Token is not active", "s", second.Field("access_token"))
	f.refresh(second.Field("refresh_token")).Want(401)
}

func TestWhoMayRevokeAToken(t *testing.T) {
	t.Parallel()
	f := start(t, withKeys+"trusted_proxies: [127.0.0.1/32]")
	own := func() string { access, _ := f.buy("pk_ana", ""); return access }
	external := func() string { return f.idp.Token(`{}`) }
	byToken := func(token string) string { return fmt.Sprintf(`{"token":%q}`, token) }
	byJTI := func(token string) string {
		set := parse(t, token).Claims
		return fmt.Sprintf(`{"jti":%q,"issuer":%q}`, set.String("jti"), set.String("iss"))
	}
	var revoked []string
	for _, issue := range []func() string{own, external} {
		for _, body := range []func(string) string{byToken, byJTI} {
			for _, revoker := range []string{"itself", "pk_admin", "pk_security"} {
				token, sibling := issue(), issue()
				for _, stranger := range []string{"pk_ci", "pk_auditor", f.idp.Token(`{"sub":"other"}`)} {
					f.Post("/auth/revoke", stranger, body(token)).Want(403)
				}
				f.admits("s", token)
				f.Post("/auth/revoke", strings.Replace(revoker, "itself", token, 1), body(token)).Want(200)
				f.refuses(401, "Token is not active", "s", token)
				f.admits("s", sibling)
				revoked = append(revoked, token)
			}
		}
	}
	f.Restart("")
	for _, token := range revoked {
		f.refuses(401, "Token is not active", "s", token, "X-Forwarded-For", "192.0.2.1")
	}
	f.Post("/auth/revoke", "", byToken(own())).Want(401)
	f.Post("/auth/revoke", "pk_admin", `{}`).Want(400)
	f.Post("/auth/revoke", "pk_admin", `{"jti":"absent"}`).Want(404, "issuer")
	f.revoke("pk_admin", "pk_ci").Want(400, "API key")
}

func TestRevokingARefreshTokenEndsItsAccessTokens(t *testing.T) {
	t.Parallel()
	f := start(t, withKeys)
	access, refresh := f.buy("pk_ana", "")
	f.admits("s", access)
	f.revoke("pk_ci", refresh).Want(403)
	f.revoke("pk_ana", refresh).Want(200)
	f.refuses(401, "Token is not active", "s", access)
	f.refresh(refresh).Want(401)
}

func TestAJTIIsRevokedPerIssuer(t *testing.T) {
	t.Parallel()
	f := start(t, withKeys)
	token := func(issuer, jti string) string { return f.idp.Token(fmt.Sprintf(`{"iss":%q,"jti":%q}`, issuer, jti)) }
	f.Post("/auth/revoke", "pk_admin", `{"jti":"1","issuer":"https://a.example"}`).Want(200)
	f.refuses(401, "Token is not active", "s", token("https://a.example", "1"))
	f.refuses(401, "Token is not active", "own", token("https://a.example", "1"))
	f.admits("s", token("https://b.example", "1"))

	t.Log("a provider cannot end a token of the gateway's by copying its jti")
	access, _ := f.buy("pk_ana", "")
	jti := parse(t, access).Claims.String("jti")
	f.Post("/auth/revoke", token("mcpgw:", jti), `{"jti":"`+jti+`"}`).Want(403)
	f.admits("s", access)
}
