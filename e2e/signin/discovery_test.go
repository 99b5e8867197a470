package signin

import (
	"net/http"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func TestChallengeLeadsToTheAuthorizationServer(t *testing.T) {
	t.Parallel()
	f := start(t, "")
	for _, path := range []string{"/notes/mcp", "/default/notes/mcp"} {
		challenge := f.Post(path, "", gwtest.ListBody).Want(http.StatusUnauthorized).Header.Get("WWW-Authenticate")
		if want := `resource_metadata="` + f.URL + "/.well-known/oauth-protected-resource" + path + `"`; !strings.Contains(challenge, want) {
			t.Errorf("the challenge is %s, want %s in it", challenge, want)
		}
		resource := f.Get("/.well-known/oauth-protected-resource"+path, "").Want(http.StatusOK)
		equal(t, "the resource", resource.Field("resource"), f.URL+path)
		equal(t, "its authorization server", resource.Field("authorization_servers", "0"), f.URL)
	}
	f.upstream.WantSeen(0)
}

func TestServerWithoutOAuthDrawsNoClientIntoIt(t *testing.T) {
	t.Parallel()
	f := start(t, "")
	f.Get("/.well-known/oauth-protected-resource/keys-only/mcp", "").Want(http.StatusNotFound)
	if challenge := f.Call("keys-only", "", "echo").Want(http.StatusUnauthorized).Header.Get("WWW-Authenticate"); strings.Contains(challenge, "resource_metadata") {
		t.Errorf("the challenge is %s", challenge)
	}
	f.Call("keys-only", f.SignIn("", "", anaKey), "echo").Want(http.StatusUnauthorized)
	f.upstream.WantSeen(0)
}

func TestProbedAndGuessedRoutesAreAnswered(t *testing.T) {
	t.Parallel()
	f := start(t, "")
	for _, path := range []string{"oauth-authorization-server", "oauth-authorization-server/notes/mcp", "openid-configuration", "openid-configuration/notes/mcp"} {
		metadata := f.Get("/.well-known/"+path, "", "Host", "localhost:1").Want(http.StatusOK)
		for name, want := range map[string]string{
			"issuer": f.URL, "token_endpoint": f.URL + "/oauth/token", "code_challenge_methods_supported": `["S256"]`,
			"client_id_metadata_document_supported": "true", "authorization_response_iss_parameter_supported": "true",
		} {
			equal(t, path+": "+name, metadata.Field(name), want)
		}
	}
	app := f.App(f.Post("/register", "", `{"redirect_uris":["`+gwtest.Callback+`"],"token_endpoint_auth_method":"none"}`).Want(http.StatusCreated).Field("client_id"))
	code := gwtest.NewBrowser(t).Open(strings.Replace(app.AuthorizeURL("notes"), "/oauth/authorize", "/authorize", 1)).Approve("", anaKey).Code()
	f.works(app.Post("/token", "grant_type", "authorization_code", "code", code, "code_verifier", app.Verifier))
}

func TestIssIsSentEvenIfNotAdvertised(t *testing.T) {
	t.Parallel()
	f := start(t, "oauth: {advertise_iss: false}\n")
	if f.Get("/.well-known/oauth-authorization-server", "").Field("authorization_response_iss_parameter_supported") == "true" {
		t.Error("iss is advertised")
	}
	b, app := f.browser(), f.RegisterApp()
	for _, decision := range []string{"allow", "deny"} {
		back := b.Open(app.AuthorizeURL("notes", "state", "a b&c=d")).Submit("decision", decision).Want(http.StatusSeeOther).Header.Get("Location")
		if !strings.Contains(back, "iss=http%3A%2F%2F127.0.0.1") || !strings.Contains(back, "state=a+b%26c%3Dd") {
			t.Errorf("after %s the browser goes to %s", decision, back)
		}
	}
}

func TestBrowserClientsGetCORS(t *testing.T) {
	t.Parallel()
	const origin = "https://inspector.example"
	f := start(t, "allowed_origins: ["+origin+"]\n")
	for path, method := range map[string]string{
		"/.well-known/oauth-authorization-server": "GET", "/.well-known/oauth-protected-resource/keys-only/mcp": "GET",
		"/oauth/token": "POST", "/oauth/register": "POST", "/oauth/revoke": "POST", "/notes/mcp": "POST",
	} {
		preflight := f.Do("OPTIONS", path, "", "", "Origin", origin, "Access-Control-Request-Method", method, "Access-Control-Request-Headers", "authorization")
		equal(t, path+": the allowed headers", preflight.Want(http.StatusNoContent).Header.Get("Access-Control-Allow-Headers"), "authorization")
		for _, h := range []http.Header{preflight.Header, f.Do(method, path, "", "", "Origin", origin).Header} {
			if allowed := h.Get("Access-Control-Allow-Origin"); allowed != "*" && allowed != origin || h.Get("Access-Control-Allow-Credentials") != "" ||
				!strings.Contains(h.Get("Access-Control-Expose-Headers"), "WWW-Authenticate, Mcp-Session-Id") {
				t.Errorf("%s has the headers %v", path, h)
			}
		}
	}
	page := f.Get(strings.TrimPrefix(f.RegisterApp().AuthorizeURL("notes"), f.URL), "", "Origin", origin).Want(http.StatusOK)
	equal(t, "the origin that may read the sign-in page", page.Header.Get("Access-Control-Allow-Origin"), "")
}
