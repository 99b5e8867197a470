package relay_test

import (
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

// refusingAddress returns a port that is held by the near end of a connection, so that nobody else can listen on it.
func refusingAddress(t *testing.T) string {
	conn, err := (&net.Dialer{}).DialContext(t.Context(), "tcp", gwtest.NewUpstream(t, nil).Listener.Addr().String())
	gwtest.Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn.LocalAddr().String()
}

func TestUpstreamFailureNamesTheServerAndLayerAlone(t *testing.T) {
	t.Parallel()
	url := func(handler http.HandlerFunc) string { return gwtest.NewUpstream(t, handler).URL }
	for cause, base := range map[string]string{
		"the TCP connection failed":        "http://" + refusingAddress(t),
		"the TLS handshake failed":         strings.Replace(url(nil), "http:", "https:", 1),
		"closed the connection":            url(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }),
		"refused the gateway's credential": url(answer(401, "bad token static-secret-value", "WWW-Authenticate", `Bearer resource_metadata="/inner"`)),
		"scope is insufficient":            url(answer(403, "", "WWW-Authenticate", `Bearer error="insufficient_scope"`)),
		"HTTP status 503":                  url(answer(503, "<html>inner-host is down</html>", "Content-Type", "text/html")),
		"redirects":                        url(answer(302, "", "Location", "/inner/login")),
	} {
		t.Run(cause, func(t *testing.T) {
			g := startConfig(t, serverConfig(base+"/inner?key=query-secret", "headers: {Authorization: Bearer static-secret-value}"))
			r := g.Call("up", anaKey, "echo")
			wantRefusal(t, r, 502, "bad_gateway", cause)
			wantRefusal(t, r, 502, "bad_gateway", `"up"`)
			wantHeaders(t, r.Header, "WWW-Authenticate", "", "Location", "")
			wantNone(t, "the refusal", r.Body, "127.0.0.1", "inner", "secret")
			g.WaitForLog(r.Field("request_id"))
			wantNone(t, "the log", g.Log.String(), "static-secret-value", "query-secret")
		})
	}
}

func TestCredentialThatAnUpstreamEchoesIsRedacted(t *testing.T) {
	t.Parallel()
	g, _ := start(t, func(w http.ResponseWriter, r *http.Request) {
		answer(422, "got "+r.Header.Get("Authorization")+" and "+r.Header.Get("X-Team-Key"))(w, r)
	}, "headers: {Authorization: Bearer static-secret-value}, passthrough_headers: {X-Team-Key: passed-secret-value}")
	g.Call("up", anaKey, "echo").Want(422, "got Bearer [redacted] and [redacted]")
}

func TestCallThatMayHaveRunIsNotRepeated(t *testing.T) {
	t.Parallel()
	var calls atomic.Int32
	g, up := start(t, func(w http.ResponseWriter, r *http.Request) {
		if calls.Add(1)%2 == 0 { // on a connection that was used before, which is when net/http would try again
			panic(http.ErrAbortHandler)
		}
		answer(200, result)(w, r)
	}, "forward_headers: [Idempotency-Key]")
	for _, key := range []string{"", "k1"} {
		g.Call("up", anaKey, "pay", "Idempotency-Key", key).Want(200)
		g.Call("up", anaKey, "pay", "Idempotency-Key", key).Want(502)
	}
	up.WantSeen(4)
}

func TestRedirectsAreFollowedWithinTheOriginAlone(t *testing.T) {
	t.Parallel()
	const settings = "headers: {X-Api-Key: static-secret-value}"
	g, up := start(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/mcp" {
			http.Redirect(w, r, "/mcp/", http.StatusTemporaryRedirect)
			return
		}
		answer(200, result)(w, r)
	}, settings)
	g.Call("up", anaKey, "echo").Want(200, result)
	if wantHeaders(t, up.Last().Header, "X-Api-Key", "static-secret-value"); up.Last().Body != gwtest.CallBody("echo") {
		t.Errorf("the body after the redirect is %q", up.Last().Body)
	}

	elsewhere := gwtest.NewUpstream(t, nil)
	for _, location := range []string{elsewhere.URL, "/mcp"} {
		g, _ = start(t, answer(308, "", "Location", location), settings)
		wantRefusal(t, g.Call("up", anaKey, "echo"), 502, "bad_gateway", "redirects")
	}
	elsewhere.WantSeen(0)
}

func TestSecretInTheURLThatAnUpstreamEchoesIsRedacted(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) { answer(404, "Cannot DELETE "+r.RequestURI)(w, r) })
	g := startConfig(t, serverConfig(up.URL+"/s/path-secret-value/mcp?key=query-secret-value", ""))
	wantNone(t, "the reply", g.Do("DELETE", path, anaKey, "").Want(404).Body, "path-secret-value", "query-secret-value")
}
