package recipes

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/oauth2"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/jose"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

const publicURL = "https://mcp.example.com"

// provider says how to try the recipe for an identity provider. The user ana is entitled, and bo is not.
type provider struct {
	vendor          func() *vendor
	client          string // of single sign-on, if not clientID
	signOn          string // a setting that single sign-on needs beside the issuer and the client
	scope           string // mcp.invoke, as a client asks for it
	otherScope      string // for a recipe with a rule on scopes, one of the same API that does not meet it
	audience        string // the parameter by which a client that sends no resource names the API
	refusesResource bool
	strangers       []stranger
}

// stranger is a change to a good access token, and the status that it draws.
type stranger struct {
	claims object
	status int
}

// trial is a gateway with the server wiki behind it.
type trial struct {
	*world
	idp  *vendor
	seen atomic.Int64 // requests to wiki
}

func (p provider) start(t *testing.T, yaml string) *trial {
	t.Helper()
	x := &trial{world: newWorld(t)}
	x.idp = x.add(p.vendor())
	x.idp.clients[cmp.Or(p.client, clientID)] = secret
	x.route("https://wiki.example.com/mcp", func(out http.ResponseWriter, r *http.Request) {
		x.seen.Add(1)
		gwtest.Tools("echo")(out, r)
	})
	x.start(yaml)
	return x
}

func (p provider) startSignOn(t *testing.T, yaml string) *trial {
	t.Helper()
	return p.start(t, fmt.Sprintf("%s    external_auth_config:\n      issuer: %s\n      client_id: %s\n      client_secret: %s\n      %s\n",
		yaml, p.vendor().metadata["issuer"], cmp.Or(p.client, clientID), secret, p.signOn))
}

func (x *trial) admits(token string) {
	x.t.Helper()
	x.Call("wiki", token, "echo").Want(200, "called echo")
}

func (x *trial) refuses(what, token string, statuses ...int) {
	x.t.Helper()
	before := x.seen.Load()
	reply := x.Call("wiki", token, "echo")
	for _, status := range statuses {
		if token != "" && reply.Status == status && x.seen.Load() == before {
			return
		}
	}
	x.t.Errorf("%s: got %d %s, and the server saw %d requests; want %v and none", what, reply.Status, reply.Body, x.seen.Load()-before, statuses)
}

// authorize is a client that signs a user in at an issuer. It returns the token response, or the error that came in its place.
func (x *trial) authorize(issuer, user string, params url.Values) (tokens []byte, refused string) {
	x.t.Helper()
	found := x.fetch(strings.TrimSuffix(issuer, "/")+"/.well-known/openid-configuration", "", nil)
	if found.Code != http.StatusOK {
		x.t.Fatalf("a client cannot sign in at %q", issuer)
	}
	verifier, metadata := oauth2.GenerateVerifier(), found.Body.Bytes()
	client := oauth2.Config{ClientID: clientID, RedirectURL: gwtest.Callback, Endpoint: oauth2.Endpoint{AuthURL: gwtest.Field(metadata, "authorization_endpoint")}}
	location := client.AuthCodeURL("state", oauth2.S256ChallengeOption(verifier)) + "&" + params.Encode()
	back, err := url.Parse(x.fetch(location, user, nil).Header().Get("Location"))
	gwtest.Must(x.t, err)
	if back.Query().Has("error") {
		return nil, back.Query().Get("error")
	}
	return x.fetch(gwtest.Field(metadata, "token_endpoint"), "", url.Values{
		"grant_type": {"authorization_code"}, "code": {back.Query().Get("code")}, "code_verifier": {verifier},
		"redirect_uri": {gwtest.Callback}, "client_id": {clientID}, "client_secret": {secret},
	}).Body.Bytes(), ""
}

// token returns a token of the response to a request that the provider must grant.
func (x *trial) token(name, issuer, user string, params url.Values) string {
	x.t.Helper()
	tokens, refused := x.authorize(issuer, user, params)
	if gwtest.Field(tokens, name) == "" {
		x.t.Fatalf("the provider gave no %s for %v: %s%s", name, params, refused, tokens)
	}
	return gwtest.Field(tokens, name)
}

func (p provider) test(t *testing.T, r recipe) {
	run(t, "a client follows the resource metadata", func(t *testing.T) { p.testOwnToken(t, r) })
	run(t, "on an organisation", func(t *testing.T) { p.testOrganisation(t, r) })
	run(t, "single sign-on", func(t *testing.T) {
		x := p.startSignOn(t, r.yaml)
		x.refusesSignIn("bo")
		x.signsInAndRefreshes()
	})
	if p.otherScope != "" {
		run(t, "single sign-on with another scope", func(t *testing.T) {
			x := p.startSignOn(t, r.yaml+"      scope: "+p.otherScope+"\n")
			x.refusesSignIn("ana")
			if g := x.idp.last(); !g.has(p.otherScope) || g.access == "" {
				t.Errorf("the provider issued no token for %s, but had a request for %q", p.otherScope, g.scopes)
			}
		})
	}
}

func (p provider) testOwnToken(t *testing.T, r recipe) {
	x := p.start(t, r.yaml+"public_url: "+publicURL)
	if output := x.gateway.Output.String(); strings.Contains(output, "not checked") {
		t.Errorf("the recipe draws a warning: %s", output)
	}
	challenge := x.Call("wiki", "", "echo").Want(401).Header.Get("WWW-Authenticate")
	parameter := func(name string) string {
		return regexp.MustCompile(`\b` + name + `="([^"]*)"|$`).FindStringSubmatch(challenge)[1]
	}
	metadata := x.Get(strings.TrimPrefix(parameter("resource_metadata"), publicURL), "").Want(200)
	issuer, scope := metadata.Field("authorization_servers", "0"), strings.Join(rpc.As[[]string]([]byte(metadata.Field("scopes_supported"))), " ")
	if parameter("scope") != scope {
		t.Errorf("the challenge is %s, but the metadata has the scopes %q", challenge, scope)
	}
	params := url.Values{"scope": {scope}, "resource": {metadata.Field("resource")}}
	if p.refusesResource {
		params.Del("resource")
	}
	token := x.token("access_token", issuer, "ana", params)
	x.admits(token)

	parsed, err := jose.Parse(token)
	gwtest.Must(t, err)
	for _, s := range p.strangers {
		x.refuses(fmt.Sprint(s.claims), sign(with(rpc.As[object](rpc.Raw(parsed.Claims)), s.claims)), s.status)
	}
	if p.otherScope == "" { // otherwise it is the provider that keeps bo out
		x.refuses("a user who is not entitled", x.token("access_token", issuer, "bo", params), 403)
	} else {
		x.refuses("another scope", x.token("access_token", issuer, "ana", url.Values{"scope": {p.otherScope}}), 403)
	}
	x.refuses("an ID token", x.token("id_token", issuer, "ana", url.Values{"scope": {"openid"}}), 401, 403)
}

func (p provider) testOrganisation(t *testing.T, r recipe) {
	server, block, _ := strings.Cut(r.yaml, "    jwt_validation:\n")
	x := p.start(t, server+"organisations:\n  acme:\n    jwt_validation:\n"+block)
	token := func(scope string) string {
		return x.token("access_token", x.idp.metadata["issuer"].(string), "ana", url.Values{"scope": {"openid " + scope}, "audience": {p.audience}})
	}
	x.refuses("a token without mcp.invoke", token(p.otherScope), 403)
	x.admits(token(p.scope))
}

// signsInAndRefreshes ends by taking ana's entitlement away, which must end her access at the next refresh.
func (x *trial) signsInAndRefreshes() {
	x.t.Helper()
	app := x.RegisterApp()
	tokens := app.Redeem(x.browse(app.AuthorizeURL("wiki"), "ana").Shows(http.StatusSeeOther).Code()).Want(200)
	x.admits(tokens.Field("access_token"))
	for want := 1; want <= 2; want++ {
		tokens = app.Refresh(tokens.Field("refresh_token")).Want(200)
		x.admits(tokens.Field("access_token"))
		if got := x.idp.last().refreshes; got != want {
			x.t.Fatalf("the provider saw %d refreshes, want %d", got, want)
		}
	}
	x.locked(func() { x.idp.demoted = true })
	if last := app.Refresh(tokens.Field("refresh_token")); last.Status == http.StatusOK {
		x.refuses("the new token of a user who is no longer entitled", last.Field("access_token"), 403)
	} else {
		last.Want(400, "invalid_grant")
	}
	x.refuses("the old token of a user who is no longer entitled", tokens.Field("access_token"), 401, 403)
}

func (x *trial) refusesSignIn(user string) {
	x.t.Helper()
	page := x.browse(x.RegisterApp().AuthorizeURL("wiki"), user)
	if denied := page.Status == http.StatusForbidden || page.URL.Query().Get("error") == "access_denied"; !denied || x.seen.Load() != 0 {
		x.t.Errorf("%s came to %s: %d %s, and the server saw %d requests", user, page.URL, page.Status, page.Text, x.seen.Load())
	}
}
