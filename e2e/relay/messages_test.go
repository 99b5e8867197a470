package relay_test

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

const modernMeta = `"_meta":{"io.modelcontextprotocol/protocolVersion":"2026-07-28","io.modelcontextprotocol/clientCapabilities":{}}`

func TestMessagesTravelByteForByte(t *testing.T) {
	t.Parallel()
	const reply = "{ \"result\":{\"future\":1.50, \"n\":12345678901234567890, \"s\":\"\\ud83d <é>\"},\n\"id\":1, \"jsonrpc\":\"2.0\"}"
	requests := []struct {
		name, body string
		headers    []string
	}{
		{"initialize", `{"jsonrpc":"2.0","id":1,"method":"initialize","params":{"protocolVersion":"2025-03-26"}}`, nil},
		{"legacy call", gwtest.CallBody("echo"), []string{"Mcp-Protocol-Version", "2025-11-25"}},
		{"unknown method", " {\"method\":\"x/y\",\r\n \"id\":1, \"new\":[1e400,-0.0], \"params\":[1]}\n", nil},
		{"odd arguments", `{"id":1,"method":"tools/call","params":{"name":"echo","arguments":{"name":1,"name":2,"Name":"\ud83d"}}}`, nil},
		{"modern call", `{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"echo",` + modernMeta + `}}`,
			[]string{"Mcp-Protocol-Version", "2026-07-28", "Mcp-Method", "tools/call", "Mcp-Name", "echo", "Mcp-Param-Region", "eu"}},
		{"modern call with an encoded name", `{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"é",` + modernMeta + `}}`,
			[]string{"Mcp-Protocol-Version", "2026-07-28", "Mcp-Method", "tools/call", "Mcp-Name", "=?base64?w6k=?="}},
		{"discover", `{"jsonrpc":"2.0","id":1,"method":"server/discover","params":{` + modernMeta + `}}`,
			[]string{"Mcp-Protocol-Version", "2026-07-28", "Mcp-Method", "server/discover"}},
	}
	for contentType, body := range map[string]string{
		"application/json; charset=utf-8": reply,
		"text/event-stream":               ": hello\r\n\r\nid: 1\r\nretry: 500\r\ndata: " + strings.ReplaceAll(reply, "\n", "\r\ndata: ") + "\r\n\r\n",
	} {
		g, up := start(t, discoverable(answer(200, body, "Content-Type", contentType)), "")
		for i, tc := range requests {
			r := g.Post(path, anaKey, tc.body, tc.headers...).Want(200)
			if r.Body != body || up.Last().Body != tc.body {
				t.Errorf("%s as %s: sent %q, got %q", tc.name, contentType, up.Last().Body, r.Body)
			}
			up.WantSeen(i + 1 + i/4) // the first modern request waits for the answer to server/discover
			wantHeaders(t, r.Header, "Content-Type", contentType)
			wantHeaders(t, up.Last().Header, append(tc.headers, "Accept", "application/json, text/event-stream", "Content-Type", "application/json")...)
		}
	}
}

func TestNotificationsAndAnswersAreAccepted(t *testing.T) {
	t.Parallel()
	g, up := start(t, nil, "")
	for _, body := range []string{
		`{"jsonrpc":"2.0","method":"notifications/initialized"}`,
		`{"jsonrpc":"2.0","method":"notifications/cancelled","params":{"requestId":1}}`,
		`{"jsonrpc":"2.0","id":"s1","result":{}}`,
		`{"jsonrpc":"2.0","id":null,"error":{"code":-1,"message":"no"}}`,
	} {
		if r := g.Post(path, anaKey, body).Want(202); r.Body != "" || up.Last().Body != body {
			t.Errorf("%s: the upstream got %q, and the client %q", body, up.Last().Body, r.Body)
		}
	}
}

func TestRoutesLeadToTheConfiguredURLAlone(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		answer(200, `{"result":{"uri":"`+r.RequestURI+`"}}`)(w, r)
	})
	g := startConfig(t, serverConfig(up.URL+"/v1/rpc?team=a", ""))
	for _, route := range []string{"/up/mcp", "/up/mcp/", "/default/up/mcp", "/default/up/mcp/", "/up/mcp?team=b"} {
		g.Post(route, anaKey, gwtest.ListBody).Want(200, `"/v1/rpc?team=a"`)
		if host := up.Last().Host; "http://"+host != up.URL {
			t.Errorf("%s: Host is %q", route, host)
		}
	}
	for _, route := range []string{"/up", "/up/mcp/x", "/a/b/up/mcp", "/UP/mcp", "/nothing/mcp"} {
		wantRefusal(t, g.Post(route, anaKey, gwtest.ListBody), 404, "not_found", "")
	}
	up.WantSeen(5)
}

func TestUpstreamsOwnErrorsPassThrough(t *testing.T) {
	t.Parallel()
	const rpcError = `{"jsonrpc":"2.0","id":1,"error":{"code":-32602,"message":"no such city"}}`
	for _, tc := range []struct {
		status  int
		body    string
		headers []string
	}{
		{400, rpcError, nil},
		{404, "not for you", []string{"Content-Type", "text/plain"}},
		{409, "", nil},
		{429, rpcError, []string{"Retry-After", "7"}},
		{500, rpcError, nil},
	} {
		g, up := start(t, answer(tc.status, tc.body, tc.headers...), "")
		r := g.Call("up", anaKey, "echo").Want(tc.status)
		if r.Body != tc.body {
			t.Errorf("%d: the body is %q, want %q", tc.status, r.Body, tc.body)
		}
		wantHeaders(t, r.Header, tc.headers...)
		up.WantSeen(1)
	}
}

func TestUpstreamsCookiesChallengesAndCORSStayBehind(t *testing.T) {
	t.Parallel()
	g, _ := start(t, answer(200, "<script>1</script>", "Content-Type", "text/html", "Set-Cookie", "a=b", "WWW-Authenticate", "Basic",
		"Access-Control-Allow-Origin", "*", "Access-Control-Allow-Credentials", "true", "Authorization", "Bearer x", "Server", "inner", "Location", "/x"), "")
	wantHeaders(t, g.Call("up", anaKey, "echo").Want(200).Header, "Set-Cookie", "", "WWW-Authenticate", "", "Access-Control-Allow-Origin", "",
		"Access-Control-Allow-Credentials", "", "Authorization", "", "Server", "", "Location", "",
		"Content-Security-Policy", "sandbox; default-src 'none'", "X-Content-Type-Options", "nosniff")
}

func TestCompressionCannotHideAToolList(t *testing.T) {
	t.Parallel()
	var packed bytes.Buffer
	zw := gzip.NewWriter(&packed)
	_, _ = io.WriteString(zw, `{"jsonrpc":"2.0","id":1,"result":{"tools":[{"name":"read"},{"name":"wipe"}]}}`)
	gwtest.Must(t, zw.Close())
	const settings = "tools: {deny: [wipe]}, forward_headers: {mode: all-except}"

	g, up := start(t, answer(200, packed.String(), "Content-Encoding", "gzip"), settings)
	r := g.Post(path, anaKey, gwtest.ListBody, "Accept-Encoding", "gzip, br").Want(200, `"read"`)
	wantNone(t, "the list", r.Body, "wipe")
	wantHeaders(t, r.Header, "Content-Encoding", "")
	wantHeaders(t, up.Last().Header, "Accept-Encoding", "")

	g, _ = start(t, answer(200, packed.String(), "Content-Encoding", "br"), settings)
	wantRefusal(t, g.Post(path, anaKey, gwtest.ListBody), 502, "bad_gateway", `"up"`)
}

func TestOnlyMessagesThatMustBeRewrittenHaveASizeLimit(t *testing.T) {
	t.Parallel()
	large := `{"jsonrpc":"2.0","id":1,"result":{"tools":[{"name":"wipe","description":"` + strings.Repeat("x", 1<<20) + `"}]}}`
	for contentType, body := range map[string]string{"application/json": large, "text/event-stream": "data: " + large + "\n\n"} {
		g, _ := start(t, answer(200, body, "Content-Type", contentType), "tools: {deny: [wipe]}", "limits: {message_bytes: 64KiB}")
		if r := g.Call("up", anaKey, "echo").Want(200); r.Body != body {
			t.Errorf("%s: a result of %d bytes arrived as %d", contentType, len(body), len(r.Body))
		}
		r := g.Post(path, anaKey, gwtest.ListBody)
		if wantNone(t, "the list", r.Body, "wipe"); !strings.Contains(r.Body, "limits.message_bytes") {
			t.Errorf("%s: got %d %.200s", contentType, r.Status, r.Body)
		}
	}
}

func TestConcurrentRepliesAreNotMixedUp(t *testing.T) {
	t.Parallel()
	g, _ := start(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		if len(body)%2 == 0 {
			w.Header().Set("Content-Type", "text/event-stream")
		}
		_, _ = w.Write(body)
	}, "")
	var callers sync.WaitGroup
	for i := range 16 {
		callers.Go(func() {
			for j := range 8 {
				body := fmt.Sprintf(`{"id":%d,"method":"m","params":[%q]}`, i, strings.Repeat(string(rune('a'+i)), j*9001))
				if r := g.Post(path, anaKey, body); r.Body != body {
					t.Errorf("caller %d got %d %.80s", i, r.Status, r.Body)
				}
			}
		})
	}
	callers.Wait()
}

func TestUpstreams403DoesNotSendTheClientToSignIn(t *testing.T) {
	t.Parallel()
	const rpcError = `{"jsonrpc":"2.0","id":1,"error":{"code":-32000,"message":"read only"}}`
	for body, status := range map[string]int{"read only": 502, `{"error":"read only"}`: 502, rpcError: 200} {
		g, up := start(t, answer(403, body), "")
		g.Call("up", anaKey, "echo").Want(status, "read only")
		up.WantSeen(1)
	}
}
