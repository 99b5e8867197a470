package relay_test

import (
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/identity"
)

func TestOnlyProtocolHeadersTravelByDefault(t *testing.T) {
	t.Parallel()
	g, up := start(t, nil, "")
	g.Call("up", anaKey, "echo", "X-Request-Id", "r", "Traceparent", "t", "Cookie", "c", "User-Agent", "mine", "X-Forwarded-For", "f").Want(200)
	if got, want := slices.Sorted(maps.Keys(up.Last().Header)), []string{"Accept", "Content-Length", "Content-Type", "User-Agent"}; !slices.Equal(got, want) {
		t.Errorf("the upstream got %v, want %v", got, want)
	}
	wantHeaders(t, up.Last().Header, "User-Agent", "mcpgw")
}

func TestForwardingModes(t *testing.T) {
	t.Parallel()
	for settings, want := range map[string][]string{
		"[x-a]": {"X-A", "a", "X-B", "", "X-C", ""},
		"{mode: allowlist, headers: [X-A, {from: x-b, to: x-new}]}":  {"X-A", "a", "X-B", "", "X-C", "", "X-New", "b"},
		"{mode: all-except, headers: [x-a, {from: x-b, to: x-new}]}": {"X-A", "", "X-B", "", "X-C", "c", "X-New", "b"},
	} {
		g, up := start(t, nil, "forward_headers: "+settings)
		g.Call("up", anaKey, "echo", "X-A", "a", "X-B", "b", "X-C", "c", "X-New", "mine").Want(200)
		wantHeaders(t, up.Last().Header, want...)
	}
}

func TestProtectedHeadersAreNeverForwarded(t *testing.T) {
	t.Parallel()
	var sent, entries []string
	for i, name := range []string{
		"authorization", "cookie", "set-cookie", "x-api-key", "x-portkey-api-key", "api-key", "apikey", "x-auth-token", "x-access-token",
		"x-user-claims", "x-user-jwt", "x-who", "proxy-authorization", "keep-alive", "te", "upgrade",
	} {
		for _, spelling := range []string{name, strings.ToUpper(strings.ReplaceAll(name, "-", "_"))} {
			sent = append(sent, spelling, "smuggled")
			entries = append(entries, spelling, fmt.Sprintf("{from: %s, to: x-copy-%d}", spelling, i), fmt.Sprintf("{from: x-source, to: %s}", spelling))
		}
	}
	sent = append(sent, "x-portkey-api-key", anaKey, "x-hop", "smuggled", "Connection", "x-hop", "x-fine", "yes")
	for _, forward := range []string{"{mode: all-except, headers: [x-source]}", "[x-fine, x-hop, " + strings.Join(entries, ", ") + "]"} {
		g, up := start(t, nil, "user_identity_forwarding: {method: claims_header, header_name: X-Who}, forward_headers: "+forward)
		g.Call("up", "", "echo", append(sent, "x-source", "smuggled")...).Want(200)
		wantNone(t, "what the upstream saw", fmt.Sprint(up.Last().Header), "smuggled", anaKey)
		wantHeaders(t, up.Last().Header, "X-Fine", "yes")
	}
}

func TestAnotherServersTokenHeaderIsNotForwarded(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, nil)
	g := gwtest.Start(t, fmt.Sprintf(`
api_keys: [{name: k, key: %s}]
servers:
  up: {url: %q, forward_headers: {mode: all-except}}
  other: {url: "builtin:demo", jwt_validation: {secret: %s, headerKey: X-Other-Token}}
`, anaKey, up.URL, strings.Repeat("s", 32)))
	g.Call("up", anaKey, "echo", "X-Other-Token", "smuggled", "X-Fine", "yes").Want(200)
	wantNone(t, "what the upstream saw", fmt.Sprint(up.Last().Header), "smuggled")
	wantHeaders(t, up.Last().Header, "X-Fine", "yes")
	g.Post("/default/mcp/mcp", anaKey, "{}").Want(404, "No such route")
}

func TestLaterHeadersWin(t *testing.T) {
	t.Parallel()
	g, up := start(t, nil, `forward_headers: [x-1, x-2, x-3], headers: {x-2: auth, x-3: auth, x-4: auth}, passthrough_headers: {X-3: passed, X-4: passed},
      user_identity_forwarding: {method: claims_header, header_name: x-4, include_claims: [sub]}`)
	g.Call("up", anaKey, "echo", "X-1", "caller", "X-2", "caller", "X-3", "caller", "X-4", "caller").Want(200)
	wantHeaders(t, up.Last().Header, "X-1", "caller", "X-2", "auth", "X-3", "passed", "X-4", `{"sub":"ana"}`)
}

func TestClaimsHeader(t *testing.T) {
	t.Parallel()
	g, up := start(t, nil, "user_identity_forwarding: {method: claims_header}, accept: [api_key, anonymous]")
	for key, want := range map[string]string{
		anaKey: `{"sub":"ana","email":"ana@example.com","username":"ana","user_id":"ana","workspace_id":"default","organisation_id":"default","scope":"mcp.invoke"}`,
		bobKey: `{"sub":"bob","username":"bob","user_id":"bob","workspace_id":"default","organisation_id":"default","scope":"mcp.invoke"}`,
		"":     "",
	} {
		g.Call("up", key, "echo", "X-User-Claims", `{"sub":"root"}`).Want(200)
		wantHeaders(t, up.Last().Header, "X-User-Claims", want)
	}
	g.Restart(serverConfig(up.URL, "user_identity_forwarding: {method: claims_header, include_claims: [name, absent, groups]}"))
	g.Call("up", anaKey, "echo").Want(200)
	wantHeaders(t, up.Last().Header, "X-User-Claims", `{"name":"Ana Mu\u00f1oz \ud83c\udf31","groups":["eng","ops"]}`)
}

func TestBearerNeverCarriesAnAPIKey(t *testing.T) {
	t.Parallel()
	g, up := start(t, nil, "user_identity_forwarding: {method: bearer}")
	wantRefusal(t, g.Call("up", anaKey, "echo"), 403, "forbidden", "an API key is never sent upstream")
	up.WantSeen(0)
}

func verify(t *testing.T, g *gwtest.Gateway, settings identity.Config, token string) *identity.User {
	t.Helper()
	settings.JWKSURL = g.URL + "/.well-known/jwks.json"
	verifier, err := identity.NewVerifier(settings)
	gwtest.Must(t, err)
	user, err := verifier.Verify(t.Context(), token)
	gwtest.Must(t, err)
	return user
}

func TestIdentityJWTCanBeSignedWithES256(t *testing.T) {
	t.Parallel()
	g, up := start(t, nil, "user_identity_forwarding: {method: jwt_header, algorithm: ES256}")
	g.Call("up", anaKey, "echo").Want(200)
	token := up.Last().Header.Get("X-User-JWT")
	header, _, _ := strings.Cut(token, ".")
	if text, _ := base64.RawURLEncoding.DecodeString(header); gwtest.Field(text, "alg") != "ES256" || verify(t, g, identity.Config{Server: "up"}, token) == nil {
		t.Errorf("the header is %s", text)
	}
	plain, _ := start(t, nil, "user_identity_forwarding: {method: jwt_header}")
	if keys := plain.Get("/.well-known/jwks.json", "").Want(200).Body; strings.Contains(keys, "ES256") {
		t.Errorf("a gateway that signs nothing with ES256 publishes %s", keys)
	}
}

func TestIdentityJWT(t *testing.T) {
	t.Parallel()
	const greedy = "include_claims: [sub, email, iss, exp, aud, mcp_server]"
	for _, tc := range []struct {
		settings, top, header, issuer, audience string
		life                                    int
	}{
		{greedy, "", "X-User-JWT", "portkey-mcp-gateway", "", 300},
		{greedy + ", header_name: X-Who, audience: billing, jwt_expiry_seconds: 600", "identity: {issuer: acme}", "X-Who", "acme", "billing", 600},
	} {
		g, up := start(t, nil, "user_identity_forwarding: {method: jwt_header, "+tc.settings+"}", tc.top)
		tokenOf := func(key string) string {
			g.Call("up", key, "echo", tc.header, "forged").Want(200)
			return strings.Join(up.Last().Header.Values(tc.header), ",")
		}
		token := tokenOf(anaKey)
		user := verify(t, g, identity.Config{Server: "up", Issuer: tc.issuer}, token)
		issued, _ := strconv.Atoi(gwtest.Field(user.Claims, "iat"))
		if user.Subject != "ana" || user.Email != "ana@example.com" || user.Workspace != "" ||
			gwtest.Field(user.Claims, "aud") != tc.audience || gwtest.Field(user.Claims, "exp") != strconv.Itoa(issued+tc.life) {
			t.Errorf("the claims are %s", user.Claims)
		}
		if other := verify(t, g, identity.Config{Server: "up", Issuer: tc.issuer}, tokenOf(bobKey)); other.Subject != "bob" {
			t.Errorf("bob's claims are %s", other.Claims)
		}
		if tokenOf(anaKey) != token {
			t.Error("the JWT was signed again")
		}
		wantRefusal(t, g.Call("up", token, "echo"), http.StatusUnauthorized, "unauthorized", "")
		up.WantSeen(3)
	}
}

func TestSigningKeyComesFromTheEnvironment(t *testing.T) {
	t.Parallel()
	der, err := x509.MarshalPKCS8PrivateKey(signingKey())
	gwtest.Must(t, err)
	pkcs8 := string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}))
	ids := map[string]bool{}
	for _, text := range []string{signingKeyPEM(), pkcs8, strings.ReplaceAll(signingKeyPEM(), "\n", `\n`), strings.ReplaceAll(pkcs8, "\n", `\n`)} {
		g := gwtest.Start(t, accounts+demoConfig, gwtest.Env{"JWT_PRIVATE_KEY": text})
		r := g.Get("/.well-known/jwks.json", "").Want(200, `"alg":"RS256"`, `"use":"sig"`, base64.RawURLEncoding.EncodeToString(signingKey().N.Bytes()))
		wantNone(t, "the key set", r.Body, `"d"`, `"p"`, `"q"`)
		g.Call("demo", anaKey, "whoami").Want(200, `"sub":"ana"`)
		ids[r.Field("keys", "0", "kid")] = true
	}
	if len(ids) != 1 || ids[""] {
		t.Errorf("one key has the ids %v", ids)
	}
}

func TestServiceKeyCannotPassForAUserOfTheSameName(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, nil)
	g := startConfig(t, serverConfig(up.URL, "user_identity_forwarding: {method: claims_header, include_claims: [sub]}",
		"  - {name: ana, key: pk_service-named-ana}"))
	g.Call("up", "pk_service-named-ana", "echo").Want(200)
	wantNone(t, "the service key's identity", up.Last().Header.Get("X-User-Claims"), `"sub":"ana"`)
}
