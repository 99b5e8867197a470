package people

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/jose"
)

const jwtBearer, idJAG = "urn:ietf:params:oauth:grant-type:jwt-bearer", `{"typ":"oauth-id-jag+jwt"}`

// managed is a gateway that takes ID-JAGs for its server "s".
type managed struct {
	*gwtest.Gateway
	idp *gwtest.IdP
	up  *gwtest.Upstream
}

func startManaged(t *testing.T) *managed {
	m := &managed{idp: gwtest.NewIdP(t), up: gwtest.NewUpstream(t, nil)}
	m.Gateway = gwtest.Start(t, m.config("true"))
	return m
}

func (m *managed) config(accepts string) string {
	return `
external_auth_config: {issuer: ` + m.idp.URL + `, client_id: gateway, accept_id_jag: ` + accepts + `, claimValues: {groups: {values: [staff], matchType: contains}}}
oauth:
  clients:
    - {client_id: app, client_secret: app-secret, grant_types: [jwt-bearer]}
    - {client_id: other, client_secret: app-secret, grant_types: [jwt-bearer]}
    - {client_id: machine, client_secret: app-secret, grant_types: [client_credentials]}
    - {client_id: narrow, client_secret: app-secret, servers: [t]}
servers:
  s: {url: ` + m.up.URL + `, user_identity_forwarding: {method: claims_header}}
  t: {url: ` + m.up.URL + `}
  own: {url: ` + m.up.URL + `, external_auth_config: {issuer: "http://127.0.0.1:1", client_id: c}}`
}

// assertion makes a good one, with some claims changed.
func (m *managed) assertion(changes string, header string) string {
	set := map[string]string{"aud": `"` + m.URL + `"`, "resource": `"` + m.URL + `/s/mcp"`, "client_id": `"app"`, "groups": `["staff"]`, "exp": fmt.Sprint(time.Now().Unix() + 300)}
	for name, value := range set {
		if !strings.Contains(changes, `"`+name+`"`) {
			changes += fmt.Sprintf(`,%q:%s`, name, value)
		}
	}
	return m.idp.Token("{"+strings.TrimPrefix(changes, ",")+"}", header)
}

func (m *managed) redeem(client, assertion string, params ...string) *gwtest.Reply {
	return m.App(client).Post("/oauth/token", append([]string{"client_secret", "app-secret", "grant_type", jwtBearer, "assertion", assertion}, params...)...)
}

// exchange serves a provider's token endpoint, which trades a token for an ID-JAG.
func (m *managed) exchange(t *testing.T) string {
	return gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		claims := fmt.Sprintf(`"aud":%q,"resource":%q,"scope":%q`, r.FormValue("audience"), r.FormValue("resource"), r.FormValue("scope"))
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprintf(w, `{"access_token":%q,"issued_token_type":"urn:ietf:params:oauth:token-type:id-jag","token_type":"N_A"}`, m.assertion(claims, idJAG))
	}).URL
}

func TestAnIDJAGIsCheckedInEveryPartAndTakenOnce(t *testing.T) {
	t.Parallel()
	m := startManaged(t)
	m.Get("/.well-known/oauth-authorization-server", "").Want(200, jwtBearer, "grant-profile:id-jag")
	now := time.Now().Unix()
	for _, changes := range []string{
		`"iss":"https://other.example"`, `"aud":"https://other.example"`, `"aud":["` + m.URL + `","https://other.example"]`, `"client_id":"other"`,
		`"resource":null`, `"resource":"https://other.example/s/mcp"`, `"resource":"` + m.URL + `/own/mcp"`, `"jti":null`, `"sub":null`, `"iat":null`, `"exp":null`,
		fmt.Sprint(`"exp":`, now-5), fmt.Sprint(`"exp":`, now+7200), fmt.Sprint(`"nbf":`, now+200), `"groups":["guests"]`, `"cnf":{"jkt":"x"}`,
	} {
		t.Log(changes)
		m.redeem("app", m.assertion(changes, idJAG)).Want(400, "invalid_grant")
	}
	good := m.assertion("", idJAG)
	m.redeem("app", m.assertion("", `{"typ":"JWT"}`)).Want(400, "typ")
	m.redeem("app", good[:len(good)-8]+"AAAAAAAA").Want(400, "signature")
	m.redeem("app", m.assertion(`"scope":"chat.read"`, idJAG)).Want(400, "invalid_scope")
	m.redeem("app", m.assertion(`"scope":""`, idJAG)).Want(400, "invalid_scope")
	m.redeem("narrow", m.assertion(`"client_id":"narrow"`, idJAG)).Want(400, "unauthorized_client")
	m.redeem("app", good, "resource", m.URL+"/t/mcp").Want(400, "invalid_target")
	m.redeem("app", good, "client_secret", "wrong").Want(401, "invalid_client")
	m.redeem("machine", m.assertion(`"client_id":"machine"`, idJAG)).Want(400, "unauthorized_client")
	m.Call("s", good, "echo").Want(401)
	m.up.WantSeen(0)
	equal(t, "the scope", m.redeem("app", m.assertion(`"scope":"mcp:read"`, idJAG), "scope", "mcp").Field("scope"), "mcp:read")

	replies, group := make([]*gwtest.Reply, 8), sync.WaitGroup{}
	for i := range replies {
		group.Go(func() { replies[i] = m.redeem("app", good) })
	}
	group.Wait()
	replies = slices.DeleteFunc(replies, func(r *gwtest.Reply) bool { return strings.Contains(r.Body, "used before") })
	if len(replies) != 1 || replies[0].Field("refresh_token") != "" {
		t.Fatalf("%d were not refused, the first with %s", len(replies), replies[0].Body)
	}
	token := replies[0].Want(200).Field("access_token")
	m.Call("s", token, "echo").Want(200, "called echo")
	equal(t, "sub", gwtest.Field([]byte(m.up.Last().Header.Get("X-User-Claims")), "sub"), "user-1")
	m.Call("t", token, "echo").Want(401)
	m.Get("/admin/v1/grants", m.AdminKey).Want(200, `"issuer":"`+m.idp.URL+`"`)

	m.Restart(m.config("false"))
	m.redeem("app", m.assertion("", idJAG)).Want(400, "unsupported_grant_type")
	m.Call("s", token, "echo").Want(401)
}

func TestARevokedIDJAGBuysNothing(t *testing.T) {
	t.Parallel()
	m := startManaged(t)
	whole := m.assertion("", idJAG)
	m.Post("/auth/revoke", m.AdminKey, `{"token":"`+whole+`"}`).Want(200)
	m.Post("/auth/revoke", m.AdminKey, `{"jti":"stolen","issuer":"`+m.idp.URL+`/"}`).Want(404, "nothing was revoked")
	m.Post("/auth/revoke", m.AdminKey, `{"jti":"stolen","issuer":"`+m.idp.URL+`"}`).Want(200)
	for _, revoked := range []string{whole, m.assertion(`"jti":"stolen"`, idJAG)} {
		m.redeem("app", revoked).Want(400, "invalid_grant", "not active")
	}
	m.redeem("app", m.assertion("", idJAG)).Want(200)
}

func TestOneGatewayReachesAnotherByIDJAG(t *testing.T) {
	t.Parallel()
	m := startManaged(t)
	near := gwtest.Start(t, `servers:
  far:
    url: `+m.URL+`/s/mcp
    jwt_validation: {issuer: `+m.idp.URL+`}
    token_exchange: {mode: id_jag, client_id: app, client_secret: app-secret, idp: {token_endpoint: `+m.exchange(t)+`, client_id: near}}`)
	near.Call("far", m.idp.Token(`{}`), "echo").Want(200, "called echo")
	equal(t, "client_id", gwtest.Field([]byte(m.up.Last().Header.Get("X-User-Claims")), "client_id"), "app")
}

func TestTheOfficialClientGetsInByIDJAG(t *testing.T) {
	t.Parallel()
	m := startManaged(t)
	out, err := gwtest.Command(t, "node", filepath.Join(gwtest.NodeDir(t), "managed-client.ts"), m.URL+"/s/mcp", m.exchange(t)).CombinedOutput()
	if err != nil || !strings.Contains(string(out), "called echo") {
		t.Errorf("%v: %s", err, out)
	}
}

// The mocks refuse what Entra's and Okta's documentation of client assertions, and Entra's of on-behalf-of, rule out.
func TestClientAssertionsAndOnBehalfOfAsEntraAndOktaWantThem(t *testing.T) {
	t.Parallel()
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	gwtest.Must(t, err)
	der, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{}, &x509.Certificate{}, key.Public(), key)
	gwtest.Must(t, err)
	keyPEM, _ := jose.EncodePrivateKey(key)
	public, _, _ := jose.PublicJWK(key)
	keys, _ := jose.ParseKeys([]byte(`{"keys":[` + strings.Replace(string(public), `"alg":"RS256",`, "", 1) + `]}`))
	idp, thumbprint := gwtest.NewIdP(t), sha256.Sum256(der)
	up := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet { // it has no metadata
			http.NotFound(w, r)
		} else {
			gwtest.Tools("echo")(w, r)
		}
	})
	user, needsMFA := idp.Token(`{}`), idp.Token(`{"sub":"mfa"}`)
	vendor := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		base, endpoint := "http://"+r.Host, map[string]string{"/tenant/v2.0": "/tenant/oauth2/v2.0/token", "/oauth2/default": "/oauth2/default/v1/token"}
		if issuer, ok := strings.CutSuffix(r.URL.Path, "/.well-known/openid-configuration"); ok && endpoint[issuer] != "" {
			fmt.Fprintf(w, `{"issuer":%q,"token_endpoint":%q}`, base+issuer, base+endpoint[issuer])
			return
		} else if r.Method == http.MethodGet {
			http.NotFound(w, r)
			return
		}
		assertion, err := jose.Parse(r.FormValue("client_assertion"))
		entra := strings.HasPrefix(r.URL.Path, "/tenant")
		form := url.Values{"grant_type": {jwtBearer}, "requested_token_use": {"on_behalf_of"}, "scope": {"api://s/.default"}, "resource": nil, "subject_token": nil}
		switch {
		case err != nil || assertion.Claims.String("aud") != base+r.URL.Path || assertion.Verify(keys, map[bool][]string{true: {"PS256"}, false: {"RS256"}}[entra]) != nil,
			entra && (assertion.Header.String("x5t#S256") != base64.RawURLEncoding.EncodeToString(thumbprint[:]) || !assertion.Claims.Has("nbf")):
			http.Error(w, `{"error":"invalid_client"}`, http.StatusUnauthorized)
		case entra && r.FormValue("assertion") == needsMFA:
			http.Error(w, `{"error":"interaction_required","claims":"{}"}`, http.StatusBadRequest)
		case entra && (r.FormValue("assertion") != user || slices.ContainsFunc(slices.Collect(maps.Keys(form)), func(name string) bool { return r.FormValue(name) != form.Get(name) })):
			http.Error(w, `{"error":"invalid_request"}`, http.StatusBadRequest)
		default:
			fmt.Fprintf(w, `{"access_token":"for%s","token_type":"Bearer","expires_in":3269}`, r.URL.Path)
		}
	})
	g := gwtest.Start(t, strings.NewReplacer("UP", up.URL, "VENDOR", vendor.URL).Replace(team+`
organisations: {acme: {jwt_validation: {issuer: `+idp.URL+`}, default_scopes: [mcp.invoke]}}
servers:
  entra: {url: UP, token_exchange: {mode: on_behalf_of, issuer: VENDOR/tenant/v2.0, client_id: c, private_key: "${KEY}", certificate: "${CERT}", scope: "api://s/.default"}}
  okta: {url: UP, client_credentials: {issuer: VENDOR/oauth2/default, client_id: c, private_key: "${KEY}", assertion_audience: token_endpoint}}
  plain: {url: UP, client_credentials: {issuer: VENDOR/oauth2/default, client_id: c, private_key: "${KEY}"}}`),
		gwtest.Env{"KEY": keyPEM, "CERT": string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))})
	g.Call("entra", anaKey, "echo").Want(403, "needs a token")
	g.Call("entra", needsMFA, "echo").Want(502, "a second factor")
	up.WantSeen(0)
	g.Call("plain", anaKey, "echo").Want(502, "invalid_client")
	for server, path := range map[string]string{"entra": "/tenant/oauth2/v2.0/token", "okta": "/oauth2/default/v1/token"} {
		g.Call(server, user, "echo").Want(200, "called echo")
		equal(t, "the token", up.Last().Header.Get("Authorization"), "Bearer for"+path)
	}
}
