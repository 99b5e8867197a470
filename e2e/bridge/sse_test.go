package bridge_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func TestSSEServerGetsCredentialAndIdentityOnEveryRequest(t *testing.T) {
	t.Parallel()
	tokens := gwtest.NewUpstream(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprint(w, `{"access_token":"bought","token_type":"Bearer","expires_in":3600}`)
	})
	for authorization, settings := range map[string]string{
		"Bearer static": `headers: {Authorization: Bearer static}`,
		"Bearer bought": fmt.Sprintf("client_credentials: {token_endpoint: %q, client_id: a, client_secret: b}", tokens.URL),
	} {
		t.Run(authorization, func(t *testing.T) {
			t.Parallel()
			up := gwtest.NewUpstream(t, (&toys{}).serveSSE)
			g := start(t, fmt.Sprintf(
				"url: %q, transport: sse, user_identity_forwarding: {method: claims_header, include_claims: [sub]}, %s", up.URL, settings))
			connect(t, &g.Client, anaKey, legacy, "{}").about()
			want(t, "the first request", up.Seen()[0].Method, http.MethodGet)
			for _, seen := range up.Seen() {
				want(t, "Authorization", seen.Header.Get("Authorization"), authorization)
				want(t, "X-User-Claims", seen.Header.Get("X-User-Claims"), `{"sub":"ana"}`)
			}
		})
	}
}

func TestSSEEndpointInAnotherOriginGetsNoRequest(t *testing.T) {
	t.Parallel()
	elsewhere := gwtest.NewUpstream(t, nil)
	for _, endpoint := range []string{elsewhere.URL + "/message", strings.TrimPrefix(elsewhere.URL, "http:") + "/message"} {
		up := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
			events(w, "event: endpoint\ndata: "+endpoint+"\n\n")
			<-r.Context().Done()
		})
		g := start(t, fmt.Sprintf("url: %q, transport: sse, headers: {X-Key: secret}", up.URL))
		modernClient(t, g, anaKey).call("about").Want(502, "outside its own origin")
		up.WantSeen(1)
	}
	elsewhere.WantSeen(0)
}

func TestSSEEndpointIsRelativeToWhereTheStreamWasFound(t *testing.T) {
	t.Parallel()
	var posted atomic.Value
	up := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/sse":
			http.Redirect(w, r, "/v2/sse", http.StatusTemporaryRedirect)
		case "/v2/sse":
			events(w, "event: endpoint\ndata: message\n\n")
			<-r.Context().Done()
		default:
			posted.Store(r.URL.Path)
			w.WriteHeader(http.StatusTeapot)
		}
	})
	g := start(t, fmt.Sprintf("url: %q, transport: sse", up.URL+"/sse"))
	modernClient(t, g, anaKey).call("about").Want(502, "418")
	want(t, "the endpoint", fmt.Sprint(posted.Load()), "/v2/message")
}

func TestBrokenSSEStreamFailsItsCallsAndIsOpenedAgain(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, (&toys{}).serveSSE)
	g := start(t, fmt.Sprintf("url: %q, transport: sse", up.URL))
	c := connect(t, &g.Client, anaKey, legacy, "{}")
	busy := c.open("tools/call", tool("hang"))
	busy.next("progress")
	up.CloseClientConnections()
	busy.next(`"error"`)
	gwtest.Eventually(t, "a new session", func() bool { return c.call("about").Field("result", "structuredContent", "hung") == "0" })
}

func TestURLThatIsNoSSEServerIsExplained(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, http.NotFound)
	g := start(t, fmt.Sprintf("url: %q, transport: sse", up.URL))
	modernClient(t, g, anaKey).call("about").Want(502, "status 404", "check its url and transport")
}
