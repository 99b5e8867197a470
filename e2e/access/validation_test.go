package access

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/jose"
)

const sharedSecret = "0123456789abcdef0123456789abcdef"

var b64 = base64.RawURLEncoding.EncodeToString

// guarded returns a config whose server s has these jwt_validation settings.
func guarded(settings string) string {
	return `servers: {s: {url: "${UP}", user_identity_forwarding: {method: claims_header}, jwt_validation: {` + settings + `}}}`
}

func parse(t *testing.T, token string) *jose.Token {
	t.Helper()
	parsed, err := jose.Parse(token)
	gwtest.Must(t, err)
	return parsed
}

func signHS256(t *testing.T, secret []byte, header, payload claims.Set) string {
	t.Helper()
	token, err := jose.SignHS256(secret, header, payload)
	gwtest.Must(t, err)
	return token
}

// signRS256 signs the payload of a token again, under a header that has no typ.
func signRS256(t *testing.T, key *rsa.PrivateKey, id, token string) string {
	t.Helper()
	signed := b64([]byte(`{"alg":"RS256","kid":"`+id+`"}`)) + "." + strings.Split(token, ".")[1]
	sum := sha256.Sum256([]byte(signed))
	signature, err := rsa.SignPKCS1v15(nil, key, crypto.SHA256, sum[:])
	gwtest.Must(t, err)
	return signed + "." + b64(signature)
}

// typed returns a token of the provider's with this typ, or with none if it is empty.
func (f *fixture) typed(typ, claims string) string {
	if typ != "" {
		return f.idp.Token(claims, `{"typ":"`+typ+`"}`)
	}
	key, id := f.idp.Key()
	return signRS256(f.t, key, id, f.idp.Token(claims))
}

func TestEachSourceOfKeysAdmitsOnlyItsOwnTokens(t *testing.T) {
	t.Parallel()
	stranger := gwtest.NewIdP(t)
	for _, source := range []string{`jwksUri: "${IDP}/jwks"`, `issuer: "${IDP}"`, `jwks: "${JWKS}"`} {
		f := start(t, guarded(source))
		_, id := f.idp.Key()
		f.admits("s", f.idp.Token(`{}`))
		f.refuses(401, "JWT validation failed", "s", stranger.Token(fmt.Sprintf(`{"iss":%q}`, f.idp.URL), fmt.Sprintf(`{"kid":%q}`, id)))
	}
	f := start(t, guarded("secret: "+sharedSecret))
	payload := parse(t, f.idp.Token(`{}`)).Claims
	f.admits("s", signHS256(t, []byte(sharedSecret), nil, payload))
	f.refuses(401, "JWT validation failed", "s", signHS256(t, []byte(sharedSecret+"x"), nil, payload))
	f.refuses(401, "JWT validation failed", "s", f.idp.Token(`{}`))
}

func TestEachSentenceOfA401(t *testing.T) {
	t.Parallel()
	f := start(t, guarded(`issuer: "${IDP}", requiredClaims: [aud, jti]`))
	revoked := f.idp.Token(`{}`)
	f.Post("/auth/revoke", revoked, `{"token":"`+revoked+`"}`).Want(200)
	for _, row := range [][2]string{
		{"", "Missing Authorization header"},
		{"Basic YTpi", "Invalid authorization header format"},
		{"Bearer", "Invalid authorization header format"},
		{"Bearer a b", "Invalid authorization header format"},
		{f.idp.Token(`{}`), "Invalid authorization header format"},
		{"Bearer a.b.c", "JWT validation failed"},
		{"Bearer " + f.idp.Token(at("exp", -time.Hour)), "Token is expired"},
		{"Bearer " + f.idp.Token(at("nbf", time.Hour)), "Token is not yet valid"},
		{"Bearer " + f.idp.Token(`{"aud":null,"jti":null}`), "Missing required claims: aud, jti"},
		{"Bearer " + revoked, "Token is not active"},
	} {
		r := f.refuses(401, row[1], "s", "", "Authorization", row[0])
		equal(t, "the refusal", r.Field("error")+": "+r.Field("error_description"), "unauthorized: "+row[1])
	}
	f.admits("s", "", "Authorization", "bearer  "+f.idp.Token(`{}`))
}

func TestForgedTokensAreRefused(t *testing.T) {
	t.Parallel()
	f := start(t, guarded(`jwks: "${JWKS}"`))
	key, id := f.idp.Key()
	good := f.idp.Token(`{}`)
	parts, payload, kid := strings.Split(good, "."), parse(t, good).Claims, claims.Set{"kid": claims.Quote(id)}
	der, err := x509.MarshalPKIXPublicKey(key.Public())
	gwtest.Must(t, err)
	stranger := gwtest.NewIdP(t)
	f.admits("s", good)
	for name, token := range map[string]string{
		"alg none":                 b64([]byte(`{"alg":"none","kid":"`+id+`"}`)) + "." + parts[1] + ".",
		"alg None":                 b64([]byte(`{"alg":"None"}`)) + "." + parts[1] + ".",
		"no signature":             parts[0] + "." + parts[1] + ".",
		"another payload":          parts[0] + "." + strings.Split(f.idp.Token(`{"sub":"root"}`), ".")[1] + "." + parts[2],
		"HS256 with the key's PEM": signHS256(t, pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der}), kid, payload),
		"HS256 with the key's DER": signHS256(t, der, kid, payload),
		"HS256 with the modulus":   signHS256(t, key.N.Bytes(), kid, payload),
		"its own key in jwk":       stranger.Token(`{}`, `{"kid":null,"jwk":`+gwtest.Field([]byte(stranger.JWKS()), "keys", "0")+`}`),
		"its own keys at jku":      stranger.Token(`{}`, `{"jku":"`+stranger.URL+`/jwks"}`),
		"a critical extension":     f.idp.Token(`{}`, `{"crit":["x"],"x":1}`),
		"a logout token":           f.idp.Token(`{}`, `{"typ":"logout+jwt"}`),
		"nbf as text":              f.idp.Token(`{"nbf":"0"}`),
		"bound to a DPoP key":      f.idp.Token(`{"cnf":{"jkt":"thumbprint"}}`),
		"bound to a certificate":   f.idp.Token(`{"cnf":{"x5t#S256":"thumbprint"}}`),
	} {
		t.Log(name)
		f.refuses(401, "JWT validation failed", "s", token)
	}
	f.refuses(401, "Missing required claims: exp", "s", f.idp.Token(`{"exp":null}`))
	f.refuses(401, "Missing required claims: exp", "s", f.idp.Token(`{"exp":"99999999999"}`))
	stranger.WantSeen(0)
}

func TestA1024BitKeyIsRefused(t *testing.T) {
	t.Parallel()
	weak, err := rsa.GenerateKey(rand.Reader, 1024)
	gwtest.Must(t, err)
	jwks := fmt.Sprintf(`{"keys":[{"kty":"RSA","kid":"weak","e":"AQAB","n":%q}]}`, b64(weak.N.Bytes()))
	keys := gwtest.NewUpstream(t, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, jwks) })
	f := start(t, guarded(`jwksUri: "`+keys.URL+`"`))
	f.refuses(401, "JWT validation failed", "s", signRS256(t, weak, "weak", f.idp.Token(`{}`)))
	f.WaitForLog("fewer than 2048 bits")
	if _, err := f.Load(guarded("jwks: " + jwks)); err == nil || !strings.Contains(err.Error(), "2048") {
		t.Errorf("the key is taken inline: %v", err)
	}
}

func TestOnlyListedAlgorithmsPass(t *testing.T) {
	t.Parallel()
	ec, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	gwtest.Must(t, err)
	_, ed, err := ed25519.GenerateKey(nil)
	gwtest.Must(t, err)
	for alg, key := range map[string]crypto.Signer{"ES256": ec, "EdDSA": ed} {
		public, _, err := jose.PublicJWK(key)
		gwtest.Must(t, err)
		f := start(t, fmt.Sprintf(`
servers:
  listed: {url: "${UP}", jwt_validation: {jwks: {keys: [%[1]s]}, algorithms: [%[2]s]}}
  unlisted: {url: "${UP}", jwt_validation: {jwks: {keys: [%[1]s]}}}`, public, alg))
		token, err := jose.Sign(key, nil, parse(t, f.idp.Token(`{}`)).Claims)
		gwtest.Must(t, err)
		f.admits("listed", token)
		f.refuses(401, "JWT validation failed", "unlisted", token)
	}
}

func TestTimeOptions(t *testing.T) {
	t.Parallel()
	f := start(t, guarded(`jwks: "${JWKS}", clockTolerance: 600, maxTokenAge: 12h`))
	f.check("s", []outcome{
		{"expired within the tolerance", at("exp", -5*time.Minute), 200, ""},
		{"expired beyond it", at("exp", -11*time.Minute), 401, "Token is expired"},
		{"early within the tolerance", at("nbf", 5*time.Minute), 200, ""},
		{"early beyond it", at("nbf", 20*time.Minute), 401, "Token is not yet valid"},
		{"young enough", at("iat", -11*time.Hour), 200, ""},
		{"too old", at("iat", -13*time.Hour), 401, "Token is expired"},
		{"issued in the future", at("iat", time.Hour), 401, "Token is not yet valid"},
		{"of no age", `{"iat":null}`, 401, "Missing required claims: iat"},
	})
}

func TestClaimValues(t *testing.T) {
	t.Parallel()
	f := start(t, `
servers:
  exact: {url: "${UP}", jwt_validation: {issuer: "${IDP}", claimValues: {aud: {values: [mcp]}, team: {values: [eng, ops], matchType: exact}}}}
  any: {url: "${UP}", jwt_validation: {jwks: "${JWKS}", claimValues: {groups: {values: [eng, ops], matchType: contains}}}}
  all: {url: "${UP}", jwt_validation: {jwks: "${JWKS}", claimValues: {scope: {values: [read, write], matchType: containsAll}}}}
  regex: {url: "${UP}", jwt_validation: {jwks: "${JWKS}", claimValues: {email: {values: '.*@example\.com', matchType: regex}}}}
  match: {url: "${UP}", jwt_validation: {jwks: "${JWKS}", headerPayloadMatch: [kid]}}`)
	f.check("exact", []outcome{
		{"one of the values", `{"team":"ops"}`, 200, ""},
		{"one of several audiences", `{"team":"ops","aud":["x","mcp"]}`, 200, ""},
		{"a longer value", `{"team":"devops"}`, 403, "team"},
		{"absent", `{}`, 403, "team"},
		{"a wrong aud is 401 whatever else fails", `{"aud":"mcp2"}`, 401, "JWT validation failed"},
		{"a wrong iss", `{"team":"ops","iss":"https://other.example"}`, 401, "JWT validation failed"},
	})
	f.check("any", []outcome{
		{"a member", `{"groups":["x","ops"]}`, 200, ""},
		{"one string", `{"groups":"eng"}`, 200, ""},
		{"10 KB of groups", `{"groups":[` + strings.Repeat(`"0123456789abcdef0123456789abcdef0123",`, 280) + `"eng"]}`, 200, ""},
		{"a substring", `{"groups":"engineering ops"}`, 403, "groups"},
		{"an overage", `{"_claim_names":{"groups":"src1"}}`, 403, "_claim_names"},
	})
	f.check("all", []outcome{
		{"all, split on spaces", `{"scope":"write x read"}`, 200, ""},
		{"some", `{"scope":"read writer"}`, 403, "scope"},
	})
	f.check("regex", []outcome{
		{"the whole value", `{"email":"a@example.com"}`, 200, ""},
		{"a part", `{"email":"a@example.com.test"}`, 403, "email"},
	})
	_, id := f.idp.Key()
	f.check("match", []outcome{
		{"in the header alone", `{}`, 200, ""},
		{"equal", `{"kid":"` + id + `"}`, 200, ""},
		{"different", `{"kid":"other"}`, 401, "JWT validation failed"},
	})
}

func TestATokenCachedForOneServerDoesNotPassAStricterOne(t *testing.T) {
	t.Parallel()
	f := start(t, `
organisations: {acme: {jwt_validation: {jwksUri: "${IDP}/jwks"}, default_scopes: [mcp.invoke]}}
servers:
  org: {url: "${UP}"}
  lax: {url: "${UP}", jwt_validation: {jwksUri: "${IDP}/jwks"}}
  strict: {url: "${UP}", jwt_validation: {jwksUri: "${IDP}/jwks", claimValues: {groups: {values: [ops], matchType: contains}}}}
  other: {url: "${UP}", jwt_validation: {secret: `+sharedSecret+`}}`)
	token := f.idp.Token(`{}`)
	for range 2 {
		f.admits("org", token)
		f.admits("lax", token)
		f.refuses(403, "groups", "strict", token)
		f.refuses(401, "JWT validation failed", "other", token)
		f.refuses(401, "needs a token of its own identity provider in the Authorization header", "strict", "", "X-Portkey-Api-Key", token)
	}
}

func TestACachedTokenExpires(t *testing.T) {
	t.Parallel()
	f := start(t, guarded(`jwks: "${JWKS}", clockTolerance: 0`))
	var token string
	gwtest.Eventually(t, "a call within the token's short life", func() bool {
		token = f.idp.Token(at("exp", 2*time.Second))
		return f.Call("s", token, "echo").Status == 200
	})
	expires, _ := parse(t, token).Claims.Time("exp")
	time.Sleep(time.Until(expires))
	f.refuses(401, "Token is expired", "s", token)
}

func TestTheLastGoodKeysOutlastAnOutage(t *testing.T) {
	t.Parallel()
	f := start(t, `
servers:
  warm: {url: "${UP}", jwt_validation: {jwksUri: "${IDP}/jwks", cacheMaxAge: 0}}
  cold: {url: "${UP}", jwt_validation: {jwksUri: "${IDP}/jwks"}}`)
	f.admits("warm", f.idp.Token(`{}`))
	f.idp.SetDown(true)
	for range 5 {
		f.admits("warm", f.idp.Token(`{}`))
	}
	if r := f.refuses(503, "identity provider", "cold", f.idp.Token(`{}`)); r.Header.Get("Retry-After") == "" || strings.Contains(r.Body, f.idp.URL) {
		t.Errorf("the 503 lacks Retry-After or names an internal URL: %s", r.Body)
	}
	f.idp.SetDown(false)
	f.admits("cold", f.idp.Token(`{}`))
}

func TestARotatedKeyWorksAtOnceAfterAFloodOfUnknownKeyIDs(t *testing.T) {
	t.Parallel()
	f := start(t, guarded(`jwksUri: "${IDP}/jwks"`))
	old := f.idp.Token(`{}`)
	f.admits("s", f.idp.Token(`{}`))
	began := time.Now()
	var flood sync.WaitGroup
	for i := range 200 {
		token := b64(fmt.Appendf(nil, `{"alg":"RS256","kid":"%d"}`, i)) + "." + strings.SplitN(old, ".", 2)[1]
		flood.Go(func() {
			if r := f.Call("s", token, "echo"); r.Status != 401 && r.Status != 429 {
				t.Errorf("got %d %s", r.Status, r.Body)
			}
		})
	}
	flood.Wait()
	if fetches, most := len(f.idp.Seen()), 5+int(time.Since(began)/(2*time.Second)); fetches > most {
		t.Errorf("the keys were fetched %d times, want at most %d", fetches, most)
	}
	f.up.WantSeen(1)
	f.idp.Rotate()
	f.admits("s", f.idp.Token(`{}`))
}

func TestIntrospectionReplies(t *testing.T) {
	t.Parallel()
	// A token is the reply that it is to get, in base64.
	endpoint := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		reply, _ := base64.RawURLEncoding.DecodeString(gwtest.Field(body, "token"))
		_, _ = w.Write(reply)
	})
	f := start(t, `
api_keys: [{name: k, key: declared-without-prefix}]
servers:
  s: {url: "${UP}", jwt_validation: {introspectEndpoint: "${AT}", introspectClientId: id, introspectClientSecret: secret}}
  cached: {url: "${UP}", jwt_validation: {introspectEndpoint: "${AT}", introspectCacheMaxAge: 300}}`, gwtest.Env{"AT": endpoint.URL})
	good := b64([]byte(`{"active":true,"sub":"u"}`))
	f.admits("s", good)
	equal(t, "the Authorization header", endpoint.Last().Header.Get("Authorization"), "Basic aWQ6c2VjcmV0")
	equal(t, "the content type", endpoint.Last().Header.Get("Content-Type"), "application/json")
	f.admits("s", good)
	endpoint.WantSeen(2)
	f.admits("cached", good)
	f.admits("cached", good)
	endpoint.WantSeen(3)

	t.Log("the gateway's own secrets are never sent for introspection")
	bought := f.Post("/auth/token", "declared-without-prefix", "").Want(200)
	for _, credential := range []string{"declared-without-prefix", "pk_mistyped", bought.Field("access_token"), bought.Field("refresh_token")} {
		f.refuses(401, "", "s", credential)
	}
	endpoint.WantSeen(3)

	for _, row := range []outcome{
		{"no active", `{"sub":"u"}`, 401, "Token is not active"},
		{"false", `{"active":false,"sub":"u"}`, 401, "Token is not active"},
		{"true as text", `{"active":"true","sub":"u"}`, 401, "Token is not active"},
		{"in another case", `{"Active":true,"sub":"u"}`, 401, "Token is not active"},
		{"expired", `{"active":true,"sub":"u","exp":1}`, 401, "Token is expired"},
		{"nobody's", `{"active":true}`, 401, "Missing required claims: sub"},
		{"a refresh token", `{"active":true,"sub":"u","token_type":"Refresh"}`, 401, "JWT validation failed"},
		{"bound to a certificate", `{"active":true,"sub":"u","token_type":"Bearer","cnf":{"x5t#S256":"x"}}`, 401, "JWT validation failed"},
		{"active twice", `{"active":false,"active":true,"sub":"u"}`, 503, "identity provider"},
		{"a page", `<html>`, 503, "identity provider"},
	} {
		t.Log(row.name)
		f.refuses(row.status, row.text, "s", b64([]byte(row.claims)))
	}
}
