package clients_test

import (
	"crypto/rand"
	"crypto/rsa"
	"encoding/base64"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/identity"
	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/jose"
)

func TestVerifierNeedsKeysAndAName(t *testing.T) {
	for _, settings := range []identity.Config{{Server: "up"}, {JWKSURL: "/keys", Server: "up"}, {JWKSURL: "https://mcp.example.com/keys"}} {
		if _, err := identity.NewVerifier(settings); err == nil {
			t.Errorf("%+v is accepted", settings)
		}
	}
}

func TestMiddleware(t *testing.T) {
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	gwtest.Must(t, err)
	public, _, err := jose.PublicJWK(key)
	gwtest.Must(t, err)
	keys := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/down" {
			w.WriteHeader(http.StatusBadGateway)
		}
		fmt.Fprintf(w, `{"keys":[{"kid":"k",%s]}`, public[1:])
	})
	header := claims.Set{"kid": claims.Quote("k")}
	payload := func(overrides string) claims.Set {
		set, _ := claims.Parse([]byte(`{"iss":"portkey-mcp-gateway","mcp_server":"up","aud":"billing","sub":"ana","email":"a@example.com","workspace_id":"eng","organisation_id":"acme"}`))
		set.PutTime("exp", time.Now().Add(time.Hour))
		more, err := claims.Parse([]byte(overrides))
		gwtest.Must(t, err)
		maps.Copy(set, more)
		return set
	}
	sign := func(overrides string) string {
		token, err := jose.Sign(key, header, payload(overrides))
		gwtest.Must(t, err)
		return token
	}
	symmetric, err := jose.SignHS256(key.N.Bytes(), header, payload("{}"))
	gwtest.Must(t, err)
	good, other := strings.Split(sign("{}"), "."), strings.Split(sign(`{"sub":"bob"}`), ".")
	byServer, byAudience := identity.Config{Server: "up"}, identity.Config{Audience: "billing"}

	for name, tc := range map[string]struct {
		settings identity.Config
		token    string
		status   int
	}{
		"by server":         {byServer, sign("{}"), 200},
		"by audience":       {byAudience, sign(`{"mcp_server":"other"}`), 200},
		"another server":    {byServer, sign(`{"mcp_server":"other"}`), 401},
		"another audience":  {byAudience, sign(`{"aud":"billing2"}`), 401},
		"no audience":       {byAudience, sign(`{"aud":null}`), 401},
		"another issuer":    {identity.Config{Server: "up", Issuer: "acme"}, sign("{}"), 401},
		"another header":    {identity.Config{Server: "up", Header: "X-Who"}, sign("{}"), 401},
		"expired":           {byServer, sign(`{"exp":1000}`), 401},
		"no expiry":         {byServer, sign(`{"exp":null}`), 401},
		"changed claims":    {byServer, good[0] + "." + other[1] + "." + good[2], 401},
		"unsigned":          {byServer, base64.RawURLEncoding.EncodeToString([]byte(`{"alg":"none","kid":"k"}`)) + "." + good[1] + ".", 401},
		"HS256":             {byServer, symmetric, 401},
		"keys out of reach": {identity.Config{Server: "up", JWKSURL: "/down"}, sign("{}"), 503},
	} {
		tc.settings.JWKSURL = keys.URL + tc.settings.JWKSURL
		verifier, err := identity.NewVerifier(tc.settings)
		gwtest.Must(t, err)
		r, w, saw := httptest.NewRequest(http.MethodPost, "/mcp", nil), httptest.NewRecorder(), ""
		r.Header.Set("X-User-JWT", tc.token)
		verifier.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			user, _ := identity.FromContext(r.Context())
			saw = strings.Join([]string{user.Subject, user.Email, user.Workspace, user.Organisation}, " ")
		})).ServeHTTP(w, r)
		if want := map[int]string{200: "ana a@example.com eng acme"}[tc.status]; w.Code != tc.status || saw != want {
			t.Errorf("%s: got %d, want %d; the handler saw %q", name, w.Code, tc.status, saw)
		}
	}
}
