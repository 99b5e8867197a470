package signin

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func TestProviderClaimsAreRenewedAtRefresh(t *testing.T) {
	t.Parallel()
	for name, settings := range map[string]string{"by refresh token": `"rotate_refresh_tokens":true,`, "by userinfo": `"no_refresh_tokens":true,`} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f, idp := startSSO(t, settings, strings.Replace(globalSSO, "groups: {values: [staff], matchType: contains}", "email: {values: [cy@example.com]}", 1))
			app := f.RegisterApp()
			tokens := app.SignIn("notes", "cy", password)
			f.Call("notes", access(tokens), "deploy").Want(http.StatusOK, "called deploy")
			equal(t, "the groups", f.forwarded("groups"), `["staff","ops"]`)

			for _, tokens = range inParallel(5, func() *gwtest.Reply { return app.Refresh(refresh(tokens)) }) {
				f.works(tokens)
			}
			// Some providers leave the claim out for a user who is in no group.
			for _, groups := range []string{`["staff"]`, `["ops"]`, ``, ``} {
				claims := `"email":"cy@example.com"`
				if groups != "" {
					claims += `,"groups":` + groups
				}
				idp.SetAccount("cy", `{"claims":{`+claims+`}}`)
				old := tokens
				tokens = app.Refresh(refresh(tokens))
				f.works(tokens)
				equal(t, "the groups", f.forwarded("groups"), groups)
				for _, token := range []string{access(old), access(tokens)} {
					equal(t, "whether "+groups+" may deploy", strings.Contains(f.Call("notes", token, "deploy").Body, "called"), groups == `["ops"]`)
				}
			}

			idp.SetAccount("cy", `{"disabled":true}`)
			app.Refresh(refresh(tokens)).Want(http.StatusBadRequest, "invalid_grant")
			f.dead(tokens)
		})
	}
}

func TestSingleSignOn(t *testing.T) {
	t.Parallel()
	f, idp := startSSO(t, `"skip_consent":true,`, globalSSO)
	app := f.RegisterApp()
	// atProvider returns a browser that the provider is about to send back, and where to.
	atProvider := func() (*gwtest.Browser, *url.URL) {
		b := gwtest.NewBrowser(t)
		b.StopAt = f.URL + "/oauth/callback"
		return b, b.Open(app.AuthorizeURL("notes")).Approve("cy", password).URL
	}

	t.Log("consent comes before a provider that would not ask")
	b, callback := atProvider()
	f.works(app.Redeem(b.Open(callback.String()).Code()))
	asked := idp.Count("/auth")
	b.Open(f.RegisterApp().AuthorizeURL("notes")).Shows(http.StatusOK, "Allow").Submit("decision", "deny").Want(http.StatusSeeOther)
	equal(t, "the number of trips to the provider", idp.Count("/auth"), asked)

	t.Log("a callback works once, and only in the browser that began it")
	b.Open(callback.String()).Shows(http.StatusBadRequest, "expired")
	b, callback = atProvider()
	gwtest.NewBrowser(t).Open(callback.String()).Shows(http.StatusBadRequest, "another browser")
	f.works(app.Redeem(b.Open(callback.String()).Code()))

	t.Log("a callback from another issuer, or with another trip's code, is refused")
	_, stolen := atProvider()
	for name, value := range map[string]string{"iss": "https://evil.example", "code": stolen.Query().Get("code")} {
		b, callback = atProvider()
		query := callback.Query()
		query.Set(name, value)
		if page := b.Open(f.URL + "/oauth/callback?" + query.Encode()); page.Status < 400 {
			t.Errorf("with a foreign %s the browser went to %s", name, page.URL)
		}
	}

	t.Log("a local account still works")
	b = gwtest.NewBrowser(t)
	f.works(app.Redeem(b.Open(b.Open(app.AuthorizeURL("notes")).Links["Use a local account or an API key"]).Approve("", anaKey).Code()))
	equal(t, "the user", f.forwarded("sub"), "ana")

	t.Log("a user who leaves the group loses access, and cannot sign in")
	tokens, other := app.SignIn("notes", "cy", password), app.SignIn("notes", "cy", password)
	idp.SetAccount("cy", `{"claims":{"groups":["guests"]}}`)
	app.Refresh(refresh(tokens)).Want(http.StatusBadRequest, "invalid_grant")
	seen := len(f.upstream.Seen())
	f.Call("notes", access(tokens), "echo").Want(http.StatusForbidden)
	f.upstream.WantSeen(seen)
	gwtest.NewBrowser(t).Open(app.AuthorizeURL("notes")).Approve("cy", password).Shows(http.StatusForbidden, "not allowed to sign in")

	t.Log("a provider that is down kills no grant")
	idp.Process.Kill()
	app.Refresh(refresh(other)).Want(http.StatusServiceUnavailable, "temporarily_unavailable")
	f.works(other)
}

func TestServerWithItsOwnProviderRegistersThere(t *testing.T) {
	t.Parallel()
	f, idp := startSSO(t, `"registration":true,`, "  partner: {url: \"${UPSTREAM}\", external_auth_config: {issuer: \"${IDP}\"}}\n")
	app := f.RegisterApp()
	page := f.browser().Open(app.AuthorizeURL("partner")).Shows(http.StatusOK, "sign in at 127.0.0.1:")
	equal(t, "the number of other ways to sign in", len(page.Links), 0)
	f.Call("partner", f.SignIn("", "", anaKey), "echo").Want(http.StatusUnauthorized)
	f.upstream.WantSeen(0)

	tokens := app.Redeem(page.Approve("cy", password).Code())
	f.Call("partner", access(tokens), "echo").Want(http.StatusOK, "called echo")
	f.dead(tokens)
	f.Restart("")
	f.Call("partner", access(app.Refresh(refresh(tokens))), "echo").Want(http.StatusOK, "called echo")

	// A user of that provider is nobody at the other servers.
	b := gwtest.NewBrowser(t)
	b.Open(app.AuthorizeURL("partner")).Approve("cy", password).Code()
	b.Open(app.AuthorizeURL("notes")).Shows(http.StatusOK, "Password or API key")
	equal(t, "the number of registrations", idp.Count("registration_create.success"), 1)
}

func TestIDTokenIsVerified(t *testing.T) {
	t.Parallel()
	keys := gwtest.NewIdP(t)
	var idTokens sync.Map // by code
	endpoint := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		token, _ := idTokens.Load(r.FormValue("code"))
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprintf(w, `{"access_token":"a","token_type":"Bearer","id_token":%q}`, token)
	})
	f := start(t, fmt.Sprintf("external_auth_config: {issuer: %q, jwks_uri: %[1]s/jwks, authorization_endpoint: %[1]s/auth, token_endpoint: %q, client_id: mcp}\n", keys.URL, endpoint.URL))
	app := f.RegisterApp()
	for name, c := range map[string]struct {
		signer *gwtest.IdP
		claims string
	}{
		"genuine": {keys, `"nonce":"NONCE"`}, "no nonce": {keys, `"x":1`}, "another nonce": {keys, `"nonce":"x"`},
		"another audience": {keys, `"nonce":"NONCE","aud":"x"`}, "another party": {keys, `"nonce":"NONCE","azp":"x"`},
		"another issuer": {keys, `"nonce":"NONCE","iss":"https://x.example"`}, "expired": {keys, `"nonce":"NONCE","exp":1`},
		"no exp": {keys, `"nonce":"NONCE","exp":null`}, "no sub": {keys, `"nonce":"NONCE","sub":null`},
		"another key": {gwtest.NewIdP(t), `"nonce":"NONCE","iss":"` + keys.URL + `"`},
	} {
		b := gwtest.NewBrowser(t)
		b.StopAt = keys.URL
		request := b.Open(app.AuthorizeURL("notes")).Submit("decision", "allow").URL.Query()
		idTokens.Store(name, c.signer.Token("{"+strings.Replace(c.claims, "NONCE", request.Get("nonce"), 1)+"}"))
		page := b.Open(f.URL + "/oauth/callback?" + url.Values{"code": {name}, "state": {request.Get("state")}}.Encode())
		equal(t, name+": whether the app gets a code", page.Status == http.StatusSeeOther && page.URL.Query().Has("code"), name == "genuine")
	}
}
