package signin

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

const (
	password = "correct horse battery"
	anaKey   = "pk_ana_0123456789abcdef0123456789abcdef"
)

// servers has two servers that take OAuth and one that does not. Lines that are indented may follow it, to add servers.
const servers = `
users:
  ana: {email: ana@example.com, password: ` + password + `, claims: {groups: [eng]}}
  bo: {password: ` + password + `}
api_keys:
  - {name: ana, user: ana, key: ` + anaKey + `}
servers:
  demo: {url: "builtin:demo", user_identity_forwarding: {method: jwt_header}}
  notes:
    url: ${UPSTREAM}
    user_identity_forwarding: {method: claims_header, include_claims: [sub, email, groups, client_id]}
    tools: {rules: [{tools: [deploy], claimValues: {groups: {values: [ops], matchType: contains}}}]}
  keys-only: {url: "${UPSTREAM}", accept: [api_key]}
`

type fixture struct {
	*gwtest.Gateway
	upstream *gwtest.Upstream
}

// start serves the usual servers, followed by more config.
func start(t *testing.T, more string, env ...gwtest.Env) *fixture {
	t.Helper()
	upstream := gwtest.NewUpstream(t, gwtest.Tools("echo", "deploy"))
	return &fixture{gwtest.Start(t, servers+more, append(env, gwtest.Env{"UPSTREAM": upstream.URL})...), upstream}
}

// browser returns a browser in which ana is signed in. It uses her key, since checking a password is slow on purpose.
func (f *fixture) browser() *gwtest.Browser {
	f.T.Helper()
	b := gwtest.NewBrowser(f.T)
	b.Open(f.RegisterApp().AuthorizeURL("notes")).Submit("password", anaKey).Shows(http.StatusOK, "Signed in as")
	return b
}

// works ends the test unless the access token in a token response can call a tool of the server notes.
func (f *fixture) works(tokens *gwtest.Reply) {
	f.T.Helper()
	f.Call("notes", access(tokens.Want(http.StatusOK)), "echo").Want(http.StatusOK, "called echo")
}

// dead ends the test unless that token gets 401, with nothing sent upstream.
func (f *fixture) dead(tokens *gwtest.Reply) {
	f.T.Helper()
	before := len(f.upstream.Seen())
	f.Call("notes", access(tokens.Want(http.StatusOK)), "echo").Want(http.StatusUnauthorized)
	f.upstream.WantSeen(before)
}

func register(f *fixture, name string, redirectURIs ...string) *gwtest.Reply {
	return f.Post("/oauth/register", "", fmt.Sprintf(`{"client_name":%q,"redirect_uris":["%s"],"token_endpoint_auth_method":"none"}`,
		name, strings.Join(redirectURIs, `","`)))
}

// waitUntil lets something expire. It does not matter how much later it returns.
func waitUntil(t testing.TB, at time.Time) {
	t.Helper()
	gwtest.Eventually(t, "the time to pass", func() bool { return time.Now().After(at) })
}

// forwarded returns a claim that the upstream was sent last.
func (f *fixture) forwarded(claim string) string {
	return gwtest.Field([]byte(f.upstream.Last().Header.Get("X-User-Claims")), claim)
}

func access(tokens *gwtest.Reply) string  { return tokens.Field("access_token") }
func refresh(tokens *gwtest.Reply) string { return tokens.Field("refresh_token") }

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s is %v, want %v", what, got, want)
	}
}

// startSSO is start with a provider at ${IDP}, which knows the gateway as the client "gateway" and has the user cy.
func startSSO(t *testing.T, settings, more string) (*fixture, *gwtest.OIDC) {
	t.Helper()
	idp := gwtest.StartOIDC(t, `{`+settings+`"accounts":{"cy":{"password":"`+password+`","claims":{"email":"cy@example.com","groups":["staff","ops"]}}}}`)
	f := start(t, more, gwtest.Env{"IDP": idp.URL})
	idp.AddClient(`{"client_id":"gateway","client_secret":"gateway-secret","redirect_uris":["` + f.URL + `/oauth/callback"]}`)
	return f, idp
}

const globalSSO = `
external_auth_config:
  issuer: ${IDP}
  client_id: gateway
  client_secret: gateway-secret
  claimValues: {groups: {values: [staff], matchType: contains}}
`
