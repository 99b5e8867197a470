package rights

import (
	"fmt"
	"net/http"
	"net/url"
	"sync/atomic"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// provider signs everyone in at once as "cy", with the claims that it has been given.
type provider struct {
	settings string
	asked    *gwtest.Upstream
	claims   atomic.Value
	failure  atomic.Value // the OAuth error with which it answers, if any
}

func newProvider(t *testing.T, claims string) *provider {
	p := &provider{}
	p.claims.Store(claims)
	up := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		switch failure, _ := p.failure.Load().(string); {
		case r.URL.Path == "/authorize":
			back := url.Values{"code": {"c"}, "state": {r.FormValue("state")}}
			if failure != "" {
				back.Set("error", failure)
			}
			http.Redirect(w, r, r.FormValue("redirect_uri")+"?"+back.Encode(), http.StatusSeeOther)
		case failure != "" && (r.URL.Path == "/userinfo") == (failure == "invalid_token"):
			w.WriteHeader(http.StatusBadRequest)
			fmt.Fprintf(w, `{"error":%q,"sub":"cy"}`, failure)
		case r.URL.Path == "/token":
			fmt.Fprint(w, `{"access_token":"a","refresh_token":"r","token_type":"Bearer"}`)
		default:
			_, _ = w.Write(rpc.ParseObject(fmt.Appendf(nil, `{"sub":"cy",%s}`, p.claims.Load())).Raw())
		}
	})
	p.asked = up
	p.settings = fmt.Sprintf("{client_id: c, authorization_endpoint: %[1]s/authorize, token_endpoint: %[1]s/token, userinfo_endpoint: %[1]s/userinfo}", up.URL)
	return p
}

// ssoConsole signs a browser in at a server's provider, or at the global one.
func (g *gateway) ssoConsole(server string) *console {
	g.T.Helper()
	b := gwtest.NewBrowser(g.T)
	csrf := b.Open(g.URL + "/console").Forms[0].Fields["csrf"]
	b.Post(g.URL, g.URL+"/oauth/sign-in", url.Values{"csrf": csrf, "sso": {"1"}, "server": {server}}).Shows(200, "My servers")
	return &console{b, g.URL}
}

func TestAServersClaimRulesHoldForThoseWhoSignIn(t *testing.T) {
	t.Parallel()
	p := newProvider(t, `"groups":["ops"],"email":"cy@example.com"`)
	g := start(t, `
servers:
  a:
    url: ${UP}
    external_auth_config: `+p.settings+`
    jwt_validation: {issuer: `+gwtest.NewIdP(t).URL+`, requiredClaims: [email], claimValues: {aud: {values: [api]}, groups: {values: [ops], matchType: contains}}}
`)
	app := g.RegisterApp()
	tokens := app.SignIn("a", "", "")
	g.allows("a", tokens.Field("access_token"), "write")
	for claims, missed := range map[string]string{`"groups":["eng"],"email":"cy@example.com"`: "groups", `"groups":["ops"]`: "email"} {
		p.claims.Store(claims)
		gwtest.NewBrowser(t).Open(app.AuthorizeURL("a")).Approve("", "").Shows(403, missed)
		tokens = app.Refresh(tokens.Field("refresh_token")).Want(200)
		g.refuses("a", tokens.Field("access_token"), "read", 403, missed)
	}
}

func TestASignInEndsWhenItsProviderIsReplaced(t *testing.T) {
	t.Parallel()
	first, second := newProvider(t, `"name":"Cy"`).settings, newProvider(t, `"name":"Cy"`)
	config := func(global, own string) string {
		return "external_auth_config: " + global + "\nservers:\n  b: {url: \"${UP}\"}\n  a: {url: \"${UP}\"" + own + "}"
	}
	g := start(t, config(first, ", external_auth_config: "+first))
	app := g.RegisterApp()
	own, global, b := app.SignIn("a", "", ""), app.SignIn("b", "", ""), g.ssoConsole("")
	away := gwtest.NewBrowser(t)
	away.StopAt = g.URL + "/oauth/callback"
	back := away.Open(app.AuthorizeURL("b")).Approve("", "").URL.String()

	g.reload(config(first, "")) // the same provider as the global one is still another block
	g.refuses("a", own.Field("access_token"), "read", 401)
	g.allows("b", global.Field("access_token"), "read")
	g.reload(config(second.settings, ""))
	g.refuses("b", global.Field("access_token"), "read", 401)
	app.Refresh(global.Field("refresh_token")).Want(400, "invalid_grant")
	b.get("").Shows(200, "Password")
	away.Open(back).Shows(400, "expired")
	if asked := len(second.asked.Seen()); asked > 0 {
		t.Errorf("the new provider was sent %d requests with what the old one gave", asked)
	}

	global, back = app.SignIn("b", "", ""), away.Open(app.AuthorizeURL("b")).Approve("", "").URL.String()
	g.reload(`servers: {b: {url: "${UP}"}}`)
	g.refuses("b", global.Field("access_token"), "read", 401)
	app.Refresh(global.Field("refresh_token")).Want(400, "invalid_grant")
	away.Open(back).Shows(400, "expired")
}

func TestOneServersProviderOpensNoOtherServerInTheConsole(t *testing.T) {
	t.Parallel()
	p := newProvider(t, `"email":"cy@example.com"`)
	upstream, hub := accounts(t)
	g := start(t, "external_auth_config: "+p.settings+"\nservers:\n  hub: "+hub+"\n  b: {url: \"${UP}\"}\n  partner: {url: \"${UP}\", external_auth_config: "+p.settings+"}")
	partner := g.ssoConsole("partner")
	wantNone(t, "the page", partner.get("").Shows(200, "/partner/mcp").Text, "/hub/mcp", "/b/mcp", "All your servers")
	partner.post("", "action=connect&server=hub").Want(403)
	upstream.WantSeen(0)

	global, token := g.ssoConsole(""), g.SignIn("hub", "", "")
	wantNone(t, "the page", global.get("").Shows(200, "/hub/mcp", "All your servers").Text, "/partner/mcp")
	partner.post("", "action=disconnect&server=hub").Want(403)
	partner.post("/access", "action=revoke-app&name="+grantOnPage.FindString(global.get("/access").Body)).Want(403)
	global.post("/access", "action=create&name=k").Shows(403, "Only a local user")
	g.allows("hub", token, "write")
	g.refuses("partner", g.SignIn("", "", ""), "read", 401)
}

func TestAPersonAtAProviderDoesNotShedASwitchWithTheirAddress(t *testing.T) {
	t.Parallel()
	p := newProvider(t, `"email":"cy@example.com"`)
	g := start(t, "external_auth_config: "+p.settings+plain)
	g.allows("a", g.SignIn("a", "", ""), "read")
	g.Post(api+"/kill-switches", rootKey, `{"scope":"user","name":"cy@example.com"}`).Want(201)
	p.claims.Store(`"email":"other@example.com"`)
	g.refuses("a", g.SignIn("a", "", ""), "read", 403, "kill switch")
}

func TestAProviderThatDisownsAPersonEndsTheSignIn(t *testing.T) {
	t.Parallel()
	p := newProvider(t, `"name":"Cy"`)
	g := start(t, "external_auth_config: "+p.settings+plain)
	app := g.RegisterApp()
	for _, failure := range []string{"access_denied", "interaction_required", "invalid_token", ""} {
		p.failure.Store("")
		tokens := app.SignIn("a", "", "")
		if p.failure.Store(failure); failure == "" {
			p.claims.Store(`"sub":"someone else"`)
		}
		app.Refresh(tokens.Field("refresh_token")).Want(400, "invalid_grant")
		g.refuses("a", tokens.Field("access_token"), "read", 401)
	}
	p.failure.Store("access_denied")
	wantEqual(t, "what the app hears", gwtest.NewBrowser(t).Open(app.AuthorizeURL("a")).Approve("", "").URL.Query().Get("error"), "access_denied")
}

func TestAnIDTokenMustVerifyAndNameTheUserOfUserinfo(t *testing.T) {
	t.Parallel()
	idp, forger := gwtest.NewIdP(t), gwtest.NewIdP(t)
	for _, test := range []struct {
		signer  *gwtest.IdP
		subject string
		signsIn bool
	}{{idp, "cy", true}, {idp, "di", false}, {forger, "cy", false}} {
		up := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
			switch w.Header().Set("Content-Type", "application/json"); r.URL.Path {
			case "/authorize":
				http.Redirect(w, r, r.FormValue("redirect_uri")+"?"+url.Values{"code": {r.FormValue("nonce")}, "state": {r.FormValue("state")}}.Encode(), http.StatusSeeOther)
			case "/token":
				id := test.signer.Token(fmt.Sprintf(`{"iss":%q,"aud":"c","sub":%q,"nonce":%q}`, idp.URL, test.subject, r.FormValue("code")))
				fmt.Fprintf(w, `{"access_token":"a","token_type":"Bearer","id_token":%q}`, id)
			default:
				fmt.Fprint(w, `{"sub":"cy"}`)
			}
		})
		g := start(t, fmt.Sprintf("servers: {a: {url: '${UP}', external_auth_config: {client_id: c, issuer: %[2]s, jwks_uri: %[2]s/jwks, "+
			"authorization_endpoint: %[1]s/authorize, token_endpoint: %[1]s/token, userinfo_endpoint: %[1]s/userinfo}}}", up.URL, idp.URL))
		page := gwtest.NewBrowser(t).Open(g.RegisterApp().AuthorizeURL("a")).Approve("", "")
		if signedIn := page.Status < 400; signedIn != test.signsIn || page.Status == 0 {
			t.Errorf("an ID token for %s, forged %t, got %d", test.subject, test.signer == forger, page.Status)
		}
	}
}
