package relay_test

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func TestStaticHeadersAreSentVerbatim(t *testing.T) {
	t.Parallel()
	for _, authType := range []string{"", "auth_type: headers,", "auth_type: custom,"} {
		g, up := start(t, nil, authType+`headers: {authorization: "Token a=b,  c", X-Api-Key: "${MISSING:-k}$$"}`)
		g.Call("up", anaKey, "echo", "X-Api-Key", "mine").Want(200)
		wantHeaders(t, up.Last().Header, "Authorization", "Token a=b,  c", "X-Api-Key", "k$")
	}
}

// issue answers token requests with token-1, token-2 and so on.
func issue(seconds int) http.HandlerFunc {
	var issued atomic.Int32
	return func(w http.ResponseWriter, r *http.Request) {
		answer(200, fmt.Sprintf(`{"access_token":"token-%d","token_type":"bearer","expires_in":%d}`, issued.Add(1), seconds))(w, r)
	}
}

// startWithTokens returns a gateway, its upstream, and the record of the token endpoint.
func startWithTokens(t *testing.T, upstream, tokens http.HandlerFunc) (g *gwtest.Gateway, up, endpoint *gwtest.Upstream) {
	endpoint = gwtest.NewUpstream(t, tokens)
	provider := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/token" {
			http.NotFound(w, r)
			return
		}
		endpoint.Config.Handler.ServeHTTP(w, r)
	})
	g, up = start(t, upstream, fmt.Sprintf(
		`client_credentials: {token_endpoint: "%s/token", client_id: gateway, client_secret: client-secret, scope: read write, audience: billing}`, provider.URL))
	return g, up, endpoint
}

func callTogether(t *testing.T, g *gwtest.Gateway, n int) {
	var callers sync.WaitGroup
	for i := range n {
		callers.Go(func() {
			if r := g.Call("up", []string{anaKey, bobKey, serviceKey}[i%3], "echo"); r.Status != 200 {
				t.Errorf("got %d %s", r.Status, r.Body)
			}
		})
	}
	callers.Wait()
}

func TestManyCallersShareOneTokenFetch(t *testing.T) {
	t.Parallel()
	g, up, endpoint := startWithTokens(t, nil, issue(3600))
	callTogether(t, g, 50)
	endpoint.WantSeen(1)
	up.WantSeen(50)
	for _, seen := range up.Seen() {
		wantHeaders(t, seen.Header, "Authorization", "Bearer token-1")
	}
	form, err := url.ParseQuery(endpoint.Last().Body)
	gwtest.Must(t, err)
	_, secret, _ := (&http.Request{Header: endpoint.Last().Header}).BasicAuth()
	if form.Get("grant_type") != "client_credentials" || form.Get("scope") != "read write" || form.Get("audience") != "billing" ||
		secret+form.Get("client_secret") != "client-secret" {
		t.Errorf("the token request was %v", endpoint.Last())
	}
}

func TestTokenIsRenewedBeforeItExpires(t *testing.T) {
	t.Parallel()
	tokens, release := issue(10), make(chan struct{})
	var fetches atomic.Int32
	g, up, endpoint := startWithTokens(t, nil, func(w http.ResponseWriter, r *http.Request) {
		if fetches.Add(1) == 1 || hold(r, release) {
			tokens(w, r)
		}
	})
	// A call that had to wait for the renewal would hang here, since the renewal is held back until a call has got through.
	gwtest.Eventually(t, "a renewal", func() bool { return g.Call("up", anaKey, "echo").Want(200) != nil && fetches.Load() == 2 })
	wantHeaders(t, up.Last().Header, "Authorization", "Bearer token-1")
	close(release)
	gwtest.Eventually(t, "the new token", func() bool {
		g.Call("up", anaKey, "echo").Want(200)
		return up.Last().Header.Get("Authorization") == "Bearer token-2"
	})
	endpoint.WantSeen(2)
}

func TestRefusedTokenIsReplacedOnce(t *testing.T) {
	t.Parallel()
	var good atomic.Value
	good.Store("Bearer token-1")
	g, up, endpoint := startWithTokens(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") != good.Load() {
			answer(401, "", "WWW-Authenticate", `Bearer error="invalid_token"`)(w, r)
			return
		}
		answer(200, result)(w, r)
	}, issue(3600))
	g.Call("up", anaKey, "echo").Want(200)

	good.Store("Bearer token-2")
	callTogether(t, g, 30)
	if endpoint.WantSeen(2); up.Last().Body != gwtest.CallBody("echo") {
		t.Errorf("the repeated call was %q", up.Last().Body)
	}

	good.Store("none")
	before := len(up.Seen())
	r := g.Call("up", anaKey, "echo")
	wantRefusal(t, r, 502, "bad_gateway", `"up" refused the gateway's credential`)
	up.WantSeen(before + 2)
	endpoint.WantSeen(3)
	g.WaitForLog(r.Field("request_id"))
	wantNone(t, "the log", g.Log.String(), "token-", "client-secret")
}

func TestFailedTokenFetchIsABadGatewayAndIsNotRemembered(t *testing.T) {
	t.Parallel()
	elsewhere := gwtest.NewUpstream(t, issue(3600))
	for cause, failure := range map[string]http.HandlerFunc{
		"invalid_client": answer(401, `{"error":"invalid_client"}`),
		"status 500":     answer(500, "inner trouble"),
		"malformed":      answer(200, `{"token_type":"bearer"}`),
		"too large":      answer(200, `{"access_token":"`+strings.Repeat("x", 1<<20)+`","token_type":"bearer"}`),
		"status 307":     answer(307, "", "Location", elsewhere.URL),
	} {
		t.Run(cause, func(t *testing.T) {
			var mended atomic.Bool
			g, up, _ := startWithTokens(t, nil, func(w http.ResponseWriter, r *http.Request) {
				map[bool]http.HandlerFunc{false: failure, true: issue(3600)}[mended.Load()](w, r)
			})
			r := g.Call("up", anaKey, "echo")
			wantRefusal(t, r, 502, "bad_gateway", cause)
			wantNone(t, "the refusal", r.Body, "127.0.0.1", "client-secret", "inner")
			up.WantSeen(0)
			mended.Store(true)
			gwtest.Eventually(t, "a call to work", func() bool { return g.Call("up", anaKey, "echo").Status == 200 })
		})
	}
	elsewhere.WantSeen(0)
}
