package signin

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"net/url"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/oauthclient"
)

const (
	machineSecret = "s3cret+with/signs=0123456789abcdef"
	machines      = `oauth:
  clients:
    - {client_id: ci, client_secret: "` + machineSecret + `", servers: [notes], claims: {groups: [ops]}}
    - {client_id: reader, client_secret: "` + machineSecret + `", scopes: ["mcp:read"]}
    - {client_id: web, client_secret: "` + machineSecret + `", redirect_uris: [` + gwtest.Callback + `]}
`
)

func basic(user, secret string) string {
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(user+":"+secret))
}

func machineToken(f *fixture, id string, params ...string) *gwtest.Reply {
	return f.App(id).Post("/oauth/token", append([]string{"grant_type", "client_credentials", "client_secret", machineSecret}, params...)...)
}

func TestMachineClientHasItsConfiguredRights(t *testing.T) {
	t.Parallel()
	f := start(t, machines)
	tokens := machineToken(f, "ci")
	f.Call("notes", access(tokens), "deploy").Want(http.StatusOK, "called deploy")
	f.Call("demo", access(tokens), "whoami").Want(http.StatusForbidden)
	equal(t, "the refresh token", refresh(tokens), "")
	for _, secret := range []string{machineSecret, url.QueryEscape(machineSecret)} {
		f.works(f.Post("/oauth/token", "", "grant_type=client_credentials", "Authorization", basic("ci", secret)))
	}
	f.dead(machineToken(f, "ci", "resource", f.URL+"/demo/mcp"))
	for _, scope := range []string{"", " ", "openid", "mcp:read"} {
		equal(t, "the scope for "+scope, machineToken(f, "reader", "scope", scope).Field("scope"), "mcp:read")
	}
	machineToken(f, "reader", "scope", "mcp").Want(http.StatusBadRequest, "invalid_scope")
}

func TestOnlyMachineClientsHaveClientCredentials(t *testing.T) {
	t.Parallel()
	f := start(t, machines)
	machineToken(f, "ci", "client_secret", "wrong").Want(http.StatusUnauthorized, "invalid_client")
	machineToken(f, "ci", "client_secret", "").Want(http.StatusUnauthorized, "invalid_client")
	machineToken(f, "web").Want(http.StatusBadRequest, "unauthorized_client")
	machineToken(f, f.RegisterApp().ID).Want(http.StatusBadRequest, "unauthorized_client")
	own := f.Post("/oauth/register", "", `{"redirect_uris":["`+gwtest.Callback+`"],"grant_types":["authorization_code","client_credentials"]}`)
	machineToken(f, own.Field("client_id"), "client_secret", own.Field("client_secret")).Want(http.StatusBadRequest, "unauthorized_client")
	f.browser().Open(f.App("ci").AuthorizeURL("notes")).Shows(http.StatusBadRequest)
}

func TestConfidentialClientMustAuthenticate(t *testing.T) {
	t.Parallel()
	f := start(t, machines)
	app := f.App("web")
	code := f.browser().Open(app.AuthorizeURL("notes")).Shows(http.StatusOK, "operator").Submit("decision", "allow").Code()
	app.Redeem(code).Want(http.StatusUnauthorized, "invalid_client")
	tokens := app.Redeem(code, "client_secret", machineSecret)
	app.Refresh(refresh(tokens)).Want(http.StatusUnauthorized, "invalid_client")
	app.Refresh(refresh(tokens), "client_id", "").Want(http.StatusUnauthorized, "invalid_client")
	f.works(app.Refresh(refresh(tokens), "client_secret", machineSecret))
}

// assertion returns the parameters of private_key_jwt. more is further claims, each followed by a comma.
func assertion(keys *gwtest.IdP, subject, audience, more string) []string {
	token := keys.Token(fmt.Sprintf(`{%s"iss":%q,"sub":%[2]q,"aud":%q}`, more, subject, audience))
	return []string{"client_assertion_type", oauthclient.AssertionType, "client_assertion", token}
}

func TestPrivateKeyJWT(t *testing.T) {
	t.Parallel()
	keys := gwtest.NewIdP(t)
	f := start(t, "oauth: {clients: [{client_id: ci, jwks_uri: "+keys.URL+"/jwks}]}\n")
	good := assertion(keys, "ci", f.URL+"/oauth/token", "")
	f.works(machineToken(f, "ci", good...))
	expiring := func(d time.Duration) string { return fmt.Sprintf(`"exp":%d,`, time.Now().Add(d).Unix()) }
	for name, params := range map[string][]string{
		"used before": good, "none": nil, "for another server": assertion(keys, "ci", "https://other.example", ""),
		"of another client": assertion(keys, "other", f.URL, ""), "by another key": assertion(gwtest.NewIdP(t), "ci", f.URL, ""),
		"without a jti": assertion(keys, "ci", f.URL, `"jti":null,`), "without exp": assertion(keys, "ci", f.URL, `"exp":null,`),
		"expired": assertion(keys, "ci", f.URL, expiring(-time.Minute)), "good for a day": assertion(keys, "ci", f.URL, expiring(24*time.Hour)),
	} {
		equal(t, "the error for an assertion "+name, machineToken(f, "ci", params...).Field("error"), "invalid_client")
	}
}
