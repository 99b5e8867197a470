package signin

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/jose"
)

const cursor = "cursor://anysphere.cursor-mcp/oauth/callback"

func TestRedirectMustBeRegistered(t *testing.T) {
	t.Parallel()
	f := start(t, "")
	b := f.browser()
	app := f.App(register(f, "App", cursor, "https://app.example/cb?a=1", "http://localhost/callback", "http://127.0.0.1/").Field("client_id"))
	for uri, allowed := range map[string]bool{
		cursor: true, "https://app.example/cb?a=1": true, "http://localhost:51234/callback": true, "http://127.0.0.1:33418/": true, "http://127.0.0.1:33418": true,
		cursor + "/x": false, "cursor://anysphere.cursor-mcp:1/oauth/callback": false, "https://app.example:8443/cb?a=1": false,
		"https://app.example/cb": false, "https://app.example/cb?a=1&b=2": false, "https://app.example.evil.example/cb?a=1": false,
		"http://localhost:51234/other": false, "http://localhost:51234/callback#x": false, "http://localhost:80@evil.example/callback": false,
		"http://localhost.evil.example/callback": false, "http://127.0.0.1:33418/callback": false, "": false,
	} {
		app.RedirectURI, b.StopAt = uri, uri
		page := b.Open(app.AuthorizeURL("notes"))
		if allowed {
			back := page.Submit("decision", "allow")
			equal(t, "the start of "+back.URL.String(), strings.HasPrefix(back.URL.String(), uri), true)
			f.works(app.Redeem(back.Code()))
			continue
		}
		// Nor does it help to post a genuine form to the same request.
		form := b.Open(app.AuthorizeURL("notes", "redirect_uri", cursor)).Forms[0].Fields
		form.Set("decision", "allow")
		for _, refused := range []*gwtest.Page{page, b.Post(f.URL, app.AuthorizeURL("notes"), form)} {
			equal(t, uri+": the Location", refused.Shows(http.StatusBadRequest, "has not registered").Header.Get("Location"), "")
		}
	}
	b.Open(f.App("nobody").AuthorizeURL("notes")).Shows(http.StatusBadRequest, "does not know this app")
	b.Open(f.RegisterApp().AuthorizeURL("notes")+"&redirect_uri=https://evil.example").Shows(http.StatusBadRequest, "repeated")
}

func TestFaultyRequestGoesBackToALocalApp(t *testing.T) {
	t.Parallel()
	f := start(t, "")
	b, app := f.browser(), f.RegisterApp()
	for _, c := range [][3]string{
		{"code_challenge", "", "invalid_request"}, {"code_challenge", "short", "invalid_request"},
		{"code_challenge_method", "plain", "invalid_request"}, {"code_challenge_method", "", "invalid_request"},
		{"response_type", "token", "unsupported_response_type"}, {"resource", "https://other.example/notes/mcp", "invalid_target"},
		{"resource", f.URL + "/keys-only/mcp", "invalid_target"}, {"resource", f.URL + "/admin/v1", "invalid_target"},
	} {
		back := b.Open(app.AuthorizeURL("notes", c[0], c[1])).URL.Query()
		equal(t, c[0]+"="+c[1], back.Get("error")+" "+back.Get("state")+" "+back.Get("iss")+back.Get("code"), c[2]+" state-1 "+f.URL)
	}
}

// Several browsers have a scheme of their own that opens any web address.
func TestGatewayIsNoOpenRedirector(t *testing.T) {
	t.Parallel()
	f := start(t, "")
	b := f.browser()
	for uri, shown := range map[string]string{
		"https://evil.example/cb": "evil.example", "x-safari-https://evil.example/cb": "x-safari-https://evil.example",
		"microsoft-edge:https://evil.example/cb": "microsoft-edge:https://evil.example/cb", "com.example.app:/cb": "com.example.app:/cb",
	} {
		app := f.App(register(f, "App", uri).Field("client_id"))
		app.RedirectURI = uri
		equal(t, uri+": the status of a faulty request", b.Open(app.AuthorizeURL("notes", "response_type", "token")).Status, http.StatusBadRequest)
		if page := b.Open(app.AuthorizeURL("notes")); !strings.Contains(page.Text, "return to "+shown) {
			t.Errorf("the consent page does not show %s: %s", shown, page.Text)
		}
	}
}

func TestConsentFromAnotherSiteIsRefused(t *testing.T) {
	t.Parallel()
	f := start(t, "allowed_origins: [https://allowed.example]\n")
	b, app := f.browser(), f.RegisterApp()
	page := b.Open(app.AuthorizeURL("notes"))
	genuine, foreign := page.Forms[0].Fields.Get("csrf"), f.browser().Open(app.AuthorizeURL("notes")).Forms[0].Fields.Get("csrf")
	for name, c := range map[string]struct{ origin, site, token string }{
		"another site":            {"https://evil.example", "cross-site", genuine},
		"an old browser":          {"https://evil.example", "", genuine},
		"an allowed CORS origin":  {"https://allowed.example", "cross-site", genuine},
		"another loopback port":   {"http://127.0.0.1:1", "same-site", genuine},
		"a sandboxed frame":       {"null", "", genuine},
		"no token":                {"", "", ""},
		"another browser's token": {"", "", foreign},
	} {
		b.Header.Set("Sec-Fetch-Site", c.site)
		for _, action := range []string{page.Forms[0].Action, f.URL + "/oauth/sign-in", f.URL + "/oauth/sign-out"} {
			reply := b.Post(c.origin, action, url.Values{"csrf": {c.token}, "decision": {"allow"}, "password": {anaKey}})
			equal(t, name+": the status", reply.Status, http.StatusForbidden)
			equal(t, name+": the Location", reply.Header.Get("Location"), "")
		}
	}
	b.Header.Set("Sec-Fetch-Site", "same-origin")
	b.Open(app.AuthorizeURL("notes", "decision", "allow", "csrf", genuine)).Shows(http.StatusOK, "Allow")
	f.works(app.Redeem(page.Submit("decision", "allow").Code()))
}

func TestConsentShownToOneUserIsNotGivenAsAnother(t *testing.T) {
	t.Parallel()
	f := start(t, "")
	b, app := f.browser(), f.RegisterApp()
	asAna := b.Open(app.AuthorizeURL("notes"))
	asAna.SubmitForm(1).Submit("username", "bo", "password", password).Shows(http.StatusOK, "Not bo?")
	asAna.Submit("decision", "allow").Shows(http.StatusForbidden, "expired")
}

func TestConsentPageCannotBeFramedAndLetsTheRedirectThrough(t *testing.T) {
	t.Parallel()
	f := start(t, "")
	h := f.browser().Open(f.RegisterApp().AuthorizeURL("notes")).Shows(http.StatusOK, "Allow").Header
	if policy := h.Get("Content-Security-Policy"); !strings.Contains(policy, "frame-ancestors 'none'") || strings.Contains(policy, "form-action") {
		t.Errorf("the policy is %s", policy)
	}
	equal(t, "X-Frame-Options", h.Get("X-Frame-Options"), "DENY")
	equal(t, "Cache-Control", h.Get("Cache-Control"), "no-store")
}

func TestResourceIsNormalised(t *testing.T) {
	t.Parallel()
	f := start(t, "")
	b, app, notes := f.browser(), f.RegisterApp(), f.URL+"/notes/mcp"
	for resource, audience := range map[string]string{
		notes: notes, notes + "/": notes, notes + "?team=1": notes, f.URL + "/default/notes/mcp": notes, strings.Replace(notes, "http://127.0.0.1", "HTTP://LocalHost", 1): notes,
		"": f.URL, f.URL + "/": f.URL,
	} {
		page := b.Open(app.AuthorizeURL("", "resource", resource))
		equal(t, resource+": whether the page names every server", strings.Contains(page.Text, "every server that your account may use: demo, notes"), audience == f.URL)
		tokens := app.Redeem(page.Submit("decision", "allow").Code(), "resource", resource)
		f.works(tokens)
		parsed, err := jose.Parse(access(tokens))
		gwtest.Must(t, err)
		equal(t, resource+": the audience", parsed.Claims.String("aud"), audience)
	}
}

func TestUnknownScopesAreDropped(t *testing.T) {
	t.Parallel()
	f := start(t, "")
	b, app := f.browser(), f.RegisterApp()
	for asked, want := range map[string]string{
		"": "mcp", " ": "mcp", " mcp": "mcp", "openid email profile": "mcp", "logs.export mcp:write": "mcp:write", "offline_access mcp:read": "mcp:read",
	} {
		page := b.Open(app.AuthorizeURL("notes", "scope", asked))
		equal(t, asked+": whether the page says read-only", strings.Contains(page.Text, "read-only"), want == "mcp:read")
		tokens := app.Redeem(page.Submit("decision", "allow").Code())
		equal(t, asked+": the scope", tokens.Field("scope"), want)
		tokens = app.Refresh(refresh(tokens), "scope", "mcp").Want(http.StatusOK)
		equal(t, asked+": whether it calls a tool that may write", strings.Contains(f.Call("notes", access(tokens), "echo").Body, "called"), want != "mcp:read")
	}
}
