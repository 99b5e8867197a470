package signin

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func TestFirstStartKeySignsInWithNoSetUp(t *testing.T) {
	t.Parallel()
	g := gwtest.Start(t, `servers: {demo: {url: "builtin:demo", user_identity_forwarding: {method: jwt_header}}}`)
	g.Call("demo", g.SignIn("demo", "", " "+g.AdminKey+"\n"), "whoami").Want(http.StatusOK, `"sub":"admin"`)
}

func TestSignInByEmailForwardsTheUserAndLogsNoSecret(t *testing.T) {
	t.Parallel()
	f := start(t, "")
	app := f.RegisterApp()
	page := gwtest.NewBrowser(t).Open(app.AuthorizeURL("notes")).Submit("username", anaKey, "password", "misplaced-secret").Shows(http.StatusUnauthorized, "not right")
	equal(t, "whether the page repeats the key", strings.Contains(page.Body, anaKey), false)
	code := page.Submit("username", "Ana@Example.com", "password", password).Submit("decision", "allow").Code()
	tokens := app.Redeem(code)
	f.works(tokens)
	equal(t, "the forwarded claims", f.forwarded("sub")+" "+f.forwarded("groups")+" "+f.forwarded("client_id"), `ana ["eng"] `+app.ID)
	f.Stop()
	for _, secret := range []string{anaKey, "misplaced-secret", password, code, access(tokens), refresh(tokens)} {
		equal(t, "whether the log has "+secret, strings.Contains(f.Log.String(), secret), false)
	}
}

func TestKeyPassesOnNoMoreThanItsRights(t *testing.T) {
	t.Parallel()
	f := start(t, "")
	f.Restart(strings.Replace(servers, "api_keys:\n", `api_keys:
  - {name: service, key: `+anaKey+`-service}
  - {name: narrow, user: ana, servers: [demo], key: `+anaKey+`-narrow}
  - {name: viewer, user: ana, role: VIEWER, key: `+anaKey+`-viewer}
  - {name: old, user: ana, expires_at: 2020-01-01T00:00:00Z, key: `+anaKey+`-old}
`, 1))
	app := f.RegisterApp()
	with := func(key string) *gwtest.Page {
		return gwtest.NewBrowser(t).Open(app.AuthorizeURL("notes")).Submit("password", anaKey+key)
	}
	with("-service").Shows(http.StatusForbidden, "service key")
	with("-old").Shows(http.StatusUnauthorized, "not right")
	with("-viewer").Shows(http.StatusForbidden, "execute_agent").Submit("decision", "allow").Shows(http.StatusForbidden)
	with("-narrow").Shows(http.StatusForbidden, "not granted").Submit("decision", "allow").Shows(http.StatusForbidden)
	f.Call("notes", f.SignIn("", "", anaKey+"-narrow"), "echo").Want(http.StatusForbidden)
	f.upstream.WantSeen(0)
}

func TestPasswordsAreThrottledPerAccountAndAddress(t *testing.T) {
	t.Parallel()
	f := start(t, "trusted_proxies: [127.0.0.1/32]\n")
	location := f.RegisterApp().AuthorizeURL("notes")
	try := func(address int, user, password string) *gwtest.Page {
		b := gwtest.NewBrowser(t)
		b.Header.Set("X-Forwarded-For", fmt.Sprint("192.0.2.", address))
		return b.Open(location).Submit("username", user, "password", password)
	}
	for i := range 10 {
		try(i, []string{"ana", "ana@example.com"}[i%2], "wrong").Shows(http.StatusUnauthorized, "not right")
	}
	locked := try(50, "ana", password).Shows(http.StatusTooManyRequests, "too many")
	equal(t, "whether there is a Retry-After", locked.Header.Get("Retry-After") != "", true)
	try(50, "ana", anaKey).Shows(http.StatusOK, "Signed in as")

	for i := range 30 {
		try(60, fmt.Sprint("user-", i), "wrong")
	}
	try(60, "bo", password).Shows(http.StatusTooManyRequests)
	try(61, "bo", password).Shows(http.StatusOK, "Not bo?")
}

func TestSignOutEndsTheSession(t *testing.T) {
	t.Parallel()
	f := start(t, "")
	b, location := f.browser(), f.RegisterApp().AuthorizeURL("notes")
	gateway, err := url.Parse(f.URL)
	gwtest.Must(t, err)
	copied := gwtest.NewBrowser(t)
	copied.HTTP.Jar.SetCookies(gateway, b.HTTP.Jar.Cookies(gateway))
	copied.Open(location).Shows(http.StatusOK, "Signed in as")
	b.Open(location).SubmitForm(1).Shows(http.StatusOK, "Password or API key")
	copied.Open(location).Shows(http.StatusOK, "Password or API key")
}

func TestSignInGoesOnToTheGatewaysOwnPagesOnly(t *testing.T) {
	t.Parallel()
	f := start(t, "")
	for _, next := range []string{"https://evil.example", "//evil.example", `/\evil.example`, "/oauth/../..//evil.example", "/oauth/%2e%2e/", "/console/\t/evil", "javascript:x"} {
		b := gwtest.NewBrowser(t)
		b.StopAt = "http"
		equal(t, "the page after "+next, b.Open(f.URL+"/oauth/sign-in").Submit("password", anaKey, "next", next).URL.String(), f.URL+"/console")
	}
}

func TestCookiesAreLockedDownBehindHTTPS(t *testing.T) {
	t.Parallel()
	f := start(t, "public_url: https://mcp.example.com\n")
	cookie, err := http.ParseSetCookie(f.Get("/oauth/sign-in", "").Want(http.StatusOK).Header.Get("Set-Cookie"))
	gwtest.Must(t, err)
	if !strings.HasPrefix(cookie.Name, "__Host-") || !cookie.Secure || !cookie.HttpOnly || cookie.SameSite != http.SameSiteLaxMode {
		t.Errorf("the cookie is %s", cookie)
	}
}
