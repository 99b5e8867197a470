package signin

import (
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/oauth2"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func inParallel(n int, send func() *gwtest.Reply) []*gwtest.Reply {
	replies := make([]*gwtest.Reply, n)
	var wg sync.WaitGroup
	for i := range replies {
		wg.Go(func() { replies[i] = send() })
	}
	wg.Wait()
	return replies
}

func TestCodeIsBoundToItsRequest(t *testing.T) {
	t.Parallel()
	f := start(t, "")
	b, app := f.browser(), f.RegisterApp()
	for _, c := range [][3]string{
		{"code_verifier", oauth2.GenerateVerifier(), "invalid_grant"}, {"code_verifier", "", "invalid_grant"},
		{"code_verifier", oauth2.S256ChallengeFromVerifier(app.Verifier), "invalid_grant"},
		{"client_id", f.RegisterApp().ID, "invalid_grant"}, {"redirect_uri", "http://127.0.0.1:1/callback", "invalid_grant"},
		{"resource", f.URL + "/demo/mcp", "invalid_target"},
	} {
		code := b.Open(app.AuthorizeURL("notes")).Submit("decision", "allow").Code()
		app.Redeem(code, c[0], c[1]).Want(http.StatusBadRequest, c[2])
		app.Redeem(code).Want(http.StatusBadRequest, "invalid_grant")
	}
	app.Redeem("invented").Want(http.StatusBadRequest, "invalid_grant")
	app.Post("/oauth/token", "grant_type", "password", "username", "ana", "password", password).Want(http.StatusBadRequest, "unsupported_grant_type")
}

func TestReusedCodeRevokesItsTokens(t *testing.T) {
	t.Parallel()
	f := start(t, "")
	b, app := f.browser(), f.RegisterApp()
	code := b.Open(app.AuthorizeURL("notes")).Submit("decision", "allow").Code()
	first := app.Redeem(code)
	f.works(first)
	second := app.Refresh(refresh(first))
	app.Redeem(code).Want(http.StatusBadRequest, "invalid_grant")
	f.dead(first)
	f.dead(second)
	app.Refresh(refresh(second)).Want(http.StatusBadRequest, "invalid_grant")
}

// A grant that outlived its revocation would work again once the entry in the revocation list has expired.
func TestCodeRedeemedTwiceAtOnceLeavesNoGrant(t *testing.T) {
	t.Parallel()
	f := start(t, "")
	b, app := f.browser(), f.RegisterApp()
	for range 30 {
		code := b.Open(app.AuthorizeURL("notes")).Submit("decision", "allow").Code()
		for _, reply := range inParallel(2, func() *gwtest.Reply { return app.Redeem(code) }) {
			if reply.Status == http.StatusOK {
				app.Refresh(refresh(reply)).Want(http.StatusBadRequest, "invalid_grant", "unknown, revoked or expired")
			} else {
				reply.Want(http.StatusBadRequest, "invalid_grant")
			}
		}
	}
}

func TestTokenIsGoodForItsServerAlone(t *testing.T) {
	t.Parallel()
	f := start(t, "")
	app := f.RegisterApp()
	tokens := app.SignIn("demo", "", anaKey)
	f.Call("demo", access(tokens), "whoami").Want(http.StatusOK, `"sub":"ana"`)
	f.dead(tokens)
	app.Refresh(refresh(tokens), "resource", f.URL+"/notes/mcp").Want(http.StatusBadRequest, "invalid_target")
	f.dead(app.Refresh(refresh(tokens)))
	f.dead(app.Redeem(f.browser().Open(app.AuthorizeURL("")).Submit("decision", "allow").Code(), "resource", f.URL+"/demo/mcp"))

	// Nor does it buy a wider token, or a browser's session.
	f.Post("/auth/token", access(tokens), "{}").Want(http.StatusForbidden)
	f.Post("/auth/refresh", "", `{"refresh_token":"`+refresh(tokens)+`"}`).Want(http.StatusUnauthorized)
	f.Call("notes", refresh(tokens), "echo").Want(http.StatusUnauthorized)
	gwtest.NewBrowser(t).Open(app.AuthorizeURL("notes")).Submit("password", access(tokens)).Shows(http.StatusUnauthorized)
	f.upstream.WantSeen(0)
}

func TestBurstOfRefreshesAllWork(t *testing.T) {
	t.Parallel()
	f := start(t, "")
	app := f.RegisterApp()
	token := refresh(app.SignIn("notes", "", anaKey))
	burst := inParallel(5, func() *gwtest.Reply { return app.Refresh(token) })
	for _, tokens := range burst {
		f.works(tokens)
		equal(t, "whether the refresh token is new", refresh(tokens) != token, true)
	}
	for _, tokens := range burst {
		f.works(app.Refresh(refresh(tokens)))
	}
}

func TestLateReuseOfARefreshTokenRevokesTheGrant(t *testing.T) {
	t.Parallel()
	f := start(t, "oauth: {refresh_grace: 1s}\n")
	app := f.RegisterApp()
	first, other := app.SignIn("notes", "", anaKey), app.SignIn("notes", "", anaKey)
	second := app.Refresh(refresh(first))
	waitUntil(t, time.Now().Add(time.Second))
	third := app.Refresh(refresh(second))
	f.works(third)

	// The grant's id is in the audit trail, so knowing it must not be enough to revoke the grant.
	id, _, _ := strings.Cut(refresh(first), ".")
	app.Refresh(id+".guess.guess").Want(http.StatusBadRequest, "invalid_grant")
	f.RegisterApp().Refresh(refresh(third)).Want(http.StatusBadRequest, "invalid_grant")
	f.works(third)

	app.Refresh(refresh(first)).Want(http.StatusBadRequest, "invalid_grant")
	f.dead(third)
	app.Refresh(refresh(third)).Want(http.StatusBadRequest, "invalid_grant")
	f.works(app.Refresh(refresh(other)))
}

func TestDeadGrantIsInvalidGrant(t *testing.T) {
	t.Parallel()
	const client = "oauth: {clients: [{client_id: app, redirect_uris: [" + gwtest.Callback + "]}]}\n"
	for name, changed := range map[string]string{
		"the user is disabled":  strings.Replace(servers, "ana: {", "ana: {disabled: true, ", 1) + client,
		"the key is replaced":   strings.Replace(servers, anaKey, anaKey+"2", 1) + client,
		"the key is another's":  strings.Replace(servers, "user: ana", "user: bo", 1) + client,
		"the client is removed": servers,
	} {
		t.Run(name, func(t *testing.T) {
			f := start(t, client)
			tokens := f.App("app").SignIn("notes", "", anaKey)
			f.works(tokens)
			f.Restart(changed)
			f.dead(tokens)
			for range 25 { // more than the failures after which an address gets 429
				f.App("app").Refresh(refresh(tokens)).Want(http.StatusBadRequest, "invalid_grant")
			}
		})
	}
}

func TestUnusedRefreshTokenExpires(t *testing.T) {
	t.Parallel()
	f := start(t, "oauth: {refresh_token_ttl: 1s}\n")
	app := f.RegisterApp()
	tokens := app.SignIn("notes", "", anaKey)
	waitUntil(t, time.Now().Add(2*time.Second))
	app.Refresh(refresh(tokens)).Want(http.StatusBadRequest, "invalid_grant")
}

func TestRevocation(t *testing.T) {
	t.Parallel()
	f := start(t, "")
	app := f.RegisterApp()
	first := app.SignIn("notes", "", anaKey)
	f.RegisterApp().Post("/oauth/revoke", "token", refresh(first)).Want(http.StatusBadRequest, "unauthorized_client")
	app.Post("/oauth/revoke", "token", "unknown").Want(http.StatusOK)
	f.works(first)

	app.Post("/oauth/revoke", "token", access(first)).Want(http.StatusOK)
	f.dead(first)
	second := app.Refresh(refresh(first))
	f.works(second)
	app.Post("/oauth/revoke", "token", refresh(second)).Want(http.StatusOK)
	f.dead(second)
	app.Refresh(refresh(second)).Want(http.StatusBadRequest, "invalid_grant")
}

func TestIntrospectionNeedsAnAuthenticatedCaller(t *testing.T) {
	t.Parallel()
	f := start(t, machines)
	app := f.RegisterApp()
	tokens := app.SignIn("notes", "", anaKey)
	ask := func(credential string, headers ...string) *gwtest.Reply {
		return f.Post("/oauth/introspect", credential, "token="+access(tokens), append(headers, "Content-Type", "application/x-www-form-urlencoded")...)
	}
	ask("").Want(http.StatusUnauthorized)
	ask("pk_wrong").Want(http.StatusUnauthorized)
	ask("", "Authorization", basic("ci", "wrong")).Want(http.StatusUnauthorized)
	app.Post("/oauth/introspect", "token", access(tokens)).Want(http.StatusUnauthorized)
	stranger := f.Post("/oauth/register", "", `{"redirect_uris":["`+gwtest.Callback+`"]}`)
	ask("", "Authorization", basic(stranger.Field("client_id"), stranger.Field("client_secret"))).Want(http.StatusOK, `{"active":false}`)

	ask(anaKey).Want(http.StatusOK, `"active":true`, `"sub":"ana"`, app.ID, f.URL+"/notes/mcp")
	ask("", "Authorization", basic("ci", machineSecret)).Want(http.StatusOK, `"active":true`)
	app.Post("/oauth/revoke", "token", refresh(tokens)).Want(http.StatusOK)
	ask(anaKey).Want(http.StatusOK, `{"active":false}`)
}
