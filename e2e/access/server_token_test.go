package access

import (
	"fmt"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

func TestAnIdentityJWTIsNeverACredential(t *testing.T) {
	t.Parallel()
	f := start(t, `
organisations: {acme: {jwt_validation: {jwksUri: "${GATEWAY}/.well-known/jwks.json"}, default_scopes: [mcp.invoke]}}
api_keys: [{name: k, key: pk_k}]
servers:
  s: {url: "${UP}", user_identity_forwarding: {method: jwt_header}}
  trusting: {url: "${UP}", jwt_validation: {jwksUri: "${GATEWAY}/.well-known/jwks.json"}}`)
	f.admits("s", "pk_k")
	identity := f.up.Last().Header.Get("X-User-JWT")
	f.refuses(401, "JWT validation failed", "s", identity)
	f.refuses(401, "JWT validation failed", "trusting", identity)
	f.WaitForLog("an identity JWT of this gateway is not a credential")
}

func TestAKeyBesideAServersToken(t *testing.T) {
	t.Parallel()
	f := start(t, `
workspaces: {first: {}, second: {}, third: {}}
api_keys:
  - {name: second, key: pk_second, workspace: second}
  - {name: third, key: pk_third, workspace: third}
  - {name: viewer, key: pk_viewer, workspace: second, role: VIEWER}
  - {name: narrow, key: pk_narrow, workspace: second, tools: {deny: [echo]}}
servers:
  s: {url: "${UP}", workspaces: [first, second], user_identity_forwarding: {method: claims_header}, jwt_validation: {jwks: "${JWKS}"}}
  custom: {url: "${UP}", workspaces: [first, second], forward_headers: {mode: all-except, headers: []}, jwt_validation: {jwks: "${JWKS}", headerKey: X-IdP}}`)
	token := f.idp.Token(`{"scope":"none","role":"ADMIN","workspace_id":"second"}`)
	f.admits("s", token)
	equal(t, "the workspace of a token alone", f.forwarded("workspace_id"), "first")
	f.Post("/auth/revoke", token, `{"jti":"x","issuer":"y"}`).Want(403)
	f.admits("s", token, "X-Portkey-Api-Key", "pk_second")
	equal(t, "the caller beside a key", f.forwarded("sub")+" in "+f.forwarded("workspace_id"), "user-1 in second")
	f.refuses(401, "Invalid API key", "s", token, "X-Portkey-Api-Key", "pk_wrong")
	f.refuses(403, "workspace", "s", token, "X-Portkey-Api-Key", "pk_third")
	f.refuses(403, "execute_agent", "s", token, "X-Portkey-Api-Key", "pk_viewer")
	f.want(func() *gwtest.Reply { return f.Call("s", token, "echo", "X-Portkey-Api-Key", "pk_narrow") }, 200, "-32602")
	f.refuses(401, "only if its accept lists api_key", "s", "pk_second")
	f.refuses(401, "only if its accept lists api_key", "s", "", "X-Portkey-Api-Key", "pk_second")

	f.admits("custom", "", "X-IdP", token)
	f.admits("custom", "pk_second", "X-IdP", "Bearer "+token)
	if sent := fmt.Sprint(f.up.Last().Header); strings.Contains(sent, token) || strings.Contains(sent, "pk_second") {
		t.Errorf("a credential went upstream: %s", sent)
	}
	f.refuses(401, "Missing X-I", "custom", "")
	f.refuses(401, "", "custom", token)
	f.refuses(401, "Invalid API key", "custom", "pk_wrong", "X-IdP", token)
}

func TestBearerForwarding(t *testing.T) {
	t.Parallel()
	f := start(t, `
organisations: {acme: {jwt_validation: {issuer: "${IDP}"}, default_scopes: [mcp.invoke]}}
api_keys: [{name: k, key: pk_k, role: ADMIN}]
servers:
  s: {url: "${UP}", user_identity_forwarding: {method: bearer}}
  other: {url: "${UP}"}`)
	bound := f.Post("/auth/token", "pk_k", `{"server":"s"}`).Want(200).Field("access_token")
	for _, token := range []string{f.idp.Token(`{}`), bound} {
		f.admits("s", token)
		equal(t, "the upstream's Authorization", f.up.Last().Header.Get("Authorization"), "Bearer "+token)
	}
	f.refuses(403, "API key is never sent", "s", "pk_k")
	f.refuses(403, "other servers", "s", f.Post("/auth/token", "pk_k", "").Want(200).Field("access_token"))

	t.Log("the upstream can do nothing else with the token that it got")
	f.refuses(401, "another resource", "other", bound)
	f.Post("/auth/token", bound, "").Want(403)
	f.Post("/auth/revoke", bound, `{"jti":"x","issuer":"y"}`).Want(403)
}

func TestResourceMetadataNamesAKnownIssuer(t *testing.T) {
	t.Parallel()
	f := start(t, `
servers:
  found: {url: "${UP}", jwt_validation: {issuer: "${IDP}"}}
  listed: {url: "${UP}", jwt_validation: {jwks: "${JWKS}", claimValues: {iss: {values: ["${IDP}"]}}}}
  unknown: {url: "${UP}", jwt_validation: {jwks: "${JWKS}"}}`)
	for _, server := range []string{"found", "listed"} {
		path := "/.well-known/oauth-protected-resource/" + server + "/mcp"
		if challenge := f.refuses(401, "Missing", server, "").Header.Get("WWW-Authenticate"); !strings.Contains(challenge, f.URL+path) {
			t.Errorf("the challenge is %s", challenge)
		}
		equal(t, "authorization_servers", f.Get(path, "").Want(200).Field("authorization_servers"), string(rpc.Raw([]string{f.idp.URL})))
	}
	f.Get("/.well-known/oauth-protected-resource/unknown/mcp", "").Want(404)
}
