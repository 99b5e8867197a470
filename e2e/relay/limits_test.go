package relay_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func TestMalformedMessagesNeverReachTheUpstream(t *testing.T) {
	t.Parallel()
	g, up := start(t, nil, "")
	call := gwtest.CallBody("echo")
	modern := `{"id":1,"method":"tools/call","params":{"name":"echo",` + modernMeta + `}}`
	for name, tc := range map[string]struct {
		body, code, cause string
		headers           []string
	}{
		"empty":               {"", "-32700", "Parse error", []string{"Content-Type", "application/json"}},
		"cut short":           {call[:40], "-32700", "not valid JSON", nil},
		"two values":          {call + call, "-32700", "exactly one", nil},
		"not UTF-8":           {`{"method":"` + "\xff" + `"}`, "-32700", "UTF-8", nil},
		"batch":               {"[" + call + "]", "-32600", "batches", nil},
		"scalar":              {`"ping"`, "-32600", "object", nil},
		"two methods":         {`{"id":1,"method":"ping","method":"tools/call"}`, "-32600", "repeated", nil},
		"Method":              {`{"id":1,"method":"ping","Method":"tools/call"}`, "-32600", "letter case", nil},
		"two params":          {`{"id":1,"method":"tools/call","params":{"name":"a"},"params":{"name":"b"}}`, "-32600", "repeated", nil},
		"params with long s":  {`{"id":1,"method":"tools/call","params":{"name":"a"},"paramſ":{"name":"b"}}`, "-32600", "letter case", nil},
		"two names":           {`{"id":1,"method":"tools/call","params":{"name":"a","n\u0061me":"b"}}`, "-32600", "repeated", nil},
		"URI":                 {`{"id":1,"method":"resources/read","params":{"uri":"a","URI":"b"}}`, "-32600", "letter case", nil},
		"call without a name": {`{"id":1,"method":"tools/call","params":["echo"]}`, "-32600", "params.name", nil},
		"Mcp-Method":          {call, "-32020", "Mcp-Method", []string{"Mcp-Method", "tools/list"}},
		"Mcp-Name":            {call, "-32020", "Mcp-Name", []string{"Mcp-Name", "other"}},
		"version":             {modern, "-32020", "Mcp-Protocol-Version", []string{"Mcp-Protocol-Version", "2025-11-25"}},
	} {
		r := g.Post(path, anaKey, tc.body, tc.headers...)
		if r.Status != 400 || r.Field("jsonrpc") != "2.0" || r.Field("error", "code") != tc.code || !strings.Contains(r.Field("error", "message"), tc.cause) {
			t.Errorf("%s: got %d %s, want 400 with %s and %q", name, r.Status, r.Body, tc.code, tc.cause)
		}
		if tc.code == "-32020" && r.Field("id") != "1" {
			t.Errorf("%s: the error lacks the request's id: %s", name, r.Body)
		}
	}
	for _, header := range [][]string{
		{"Content-Type", ""}, {"Content-Type", "text/plain"}, {"Content-Type", "application/json; charset=utf-7"}, {"Content-Encoding", "gzip"},
	} {
		wantRefusal(t, g.Post(path, anaKey, call, header...), 415, "unsupported_media_type", "application/json")
	}
	wantRefusal(t, g.Do("PUT", path, anaKey, call), 405, "method_not_allowed", "GET, POST, DELETE")
	up.WantSeen(0)
	g.Post(path, anaKey, call, "Content-Type", "Application/JSON; charset=UTF-8").Want(200)
}

func TestBodyOfAGetOrDeleteIsNotSentOn(t *testing.T) {
	t.Parallel()
	g, up := start(t, answer(200, result), "")
	for _, method := range []string{"GET", "DELETE"} {
		if g.Do(method, path, anaKey, gwtest.CallBody("wipe")).Want(200); up.Last().Body != "" {
			t.Errorf("%s carried the unchecked body %q", method, up.Last().Body)
		}
	}
}

func TestDepthLimit(t *testing.T) {
	t.Parallel()
	nested := func(depth int) string {
		return `{"id":1,"method":"ping","params":` + strings.Repeat("[", depth-1) + strings.Repeat("]", depth-1) + `}`
	}
	for limit, top := range map[int]string{256: "", 8: "limits: {json_depth: 8}"} {
		g, up := start(t, answer(200, result), "", top)
		g.Post(path, anaKey, nested(limit+1)).Want(400, "-32600", fmt.Sprintf("more than %d levels", limit))
		g.Post(path, anaKey, strings.Repeat("[", 1<<20)).Want(400, "levels")
		up.WantSeen(0)
		g.Post(path, anaKey, nested(limit)).Want(200)
	}
}

func TestRequestSizeLimit(t *testing.T) {
	t.Parallel()
	g, up := start(t, nil, "")
	wantRefusal(t, readReply(t, dial(t, g, rawPost+"Content-Length: 16777217\r\n\r\n")), 413, "request_too_large", "limits.request_bytes (16777216 bytes)")

	g.Restart(serverConfig(up.URL, "", "limits: {request_bytes: 1KiB}"))
	full := fmt.Sprintf("%-1024s", gwtest.CallBody("echo"))
	wantRefusal(t, g.Post(path, anaKey, full+" "), 413, "request_too_large", "limits.request_bytes")
	chunked := func(body string) *gwtest.Reply {
		return readReply(t, dial(t, g, fmt.Sprintf("%sTransfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n", rawPost, len(body), body)))
	}
	wantRefusal(t, chunked(full+" "), 413, "request_too_large", "limits.request_bytes")
	up.WantSeen(0)
	g.Post(path, anaKey, full).Want(200)
	if r := chunked(full); r.Status != 200 || up.Last().Body != full {
		t.Errorf("a chunked body at the limit got %d %s", r.Status, r.Body)
	}
}

func TestHeaderSizeLimit(t *testing.T) {
	t.Parallel()
	g, up := start(t, nil, "")
	wantRefusal(t, g.Call("up", anaKey, "echo", "X-Large", strings.Repeat("x", 64<<10)), 431, "headers_too_large", "limits.header_bytes")
	if r := readReply(t, dial(t, g, rawPost+"X-Large: "+strings.Repeat("x", 140<<10)+"\r\n\r\n")); r.Status != 431 {
		t.Errorf("headers of twice the limit got %d", r.Status)
	}
	up.WantSeen(0)
	g.Call("up", anaKey, "echo", "X-Large", strings.Repeat("x", 63<<10)).Want(200)
}

func TestUnfinishedBodyIsRefused(t *testing.T) {
	t.Parallel()
	// What arrives is a whole message, so that only the length tells that something is missing.
	request := rawPost + "Content-Length: 1000\r\n\r\n" + gwtest.CallBody("echo")
	g, up := start(t, nil, "", "limits: {body_timeout: 300ms}")
	wantRefusal(t, readReply(t, dial(t, g, request)), 408, "request_timeout", "limits.body_timeout")

	g.Restart(serverConfig(up.URL, ""))
	gwtest.Must(t, dial(t, g, request).(*net.TCPConn).CloseWrite())
	gwtest.Eventually(t, "both requests to end", func() bool { return len(requestLines(g)) == 2 })
	up.WantSeen(0)
}

func TestUnfinishedHeadersLoseTheConnection(t *testing.T) {
	t.Parallel()
	g, up := start(t, nil, "")
	if _, err := io.ReadAll(dial(t, g, rawPost)); err != nil {
		t.Errorf("the gateway kept the connection: %v", err)
	}
	up.WantSeen(0)
}

func TestStreamsAreLimitedPerCaller(t *testing.T) {
	t.Parallel()
	g, up := start(t, nil, "", "limits: {streams_per_caller: 2}")
	first := g.Open("GET", path, anaKey, "")
	g.Open("GET", path, anaOtherKey, "")
	r := g.Get(path, anaKey)
	wantRefusal(t, r, 429, "too_many_streams", "limits.streams_per_caller")
	wantHeaders(t, r.Header, "Retry-After", "1")
	up.WantSeen(2)
	g.Call("up", bobKey, "echo").Want(200)
	gwtest.Must(t, first.Body.Close())
	gwtest.Eventually(t, "the place to come free", func() bool { return g.Call("up", anaKey, "echo").Status == http.StatusOK })
}
