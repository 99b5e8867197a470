package relay_test

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func TestAClientWithHalfAnAcceptHeaderGetsWhatItCanRead(t *testing.T) {
	t.Parallel()
	const json, events = "application/json", "text/event-stream"
	for _, servers := range []string{json, events} {
		g, _ := start(t, func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			switch r.Body = io.NopCloser(strings.NewReader(string(body))); {
			case r.Header.Get("Accept") != json+", "+events:
				w.WriteHeader(http.StatusNotAcceptable)
			case servers == json || gwtest.Field(body, "method") != "tools/call":
				gwtest.Tools("echo")(w, r)
			default:
				emit(w, "data: {\"jsonrpc\":\"2.0\",\"method\":\"notifications/message\",\"params\":{\"level\":\"error\",\"data\":1}}\n\n")
				emit(w, `data: {"jsonrpc":"2.0","id":`+gwtest.Field(body, "id")+`,"result":{"content":[{"type":"text","text":"called echo"}]}}`+"\n\n")
			}
		}, "")
		for accept, want := range map[string]string{"": "", "*/*": "", "text/html": "", json: json, "Application/JSON; q=0.9, text/event-stream;q=0": json, events: events} {
			for route, tool := range map[string]string{path: "echo", "/mcp": "up__echo"} {
				r := g.Post(route, anaKey, gwtest.CallBody(tool), "Accept", accept).Want(200)
				if got := r.Header.Get("Content-Type"); r.Field("result", "content", "0", "text") != "called echo" || r.Field("id") != "1" || want != "" && got != want {
					t.Errorf("%s for Accept %q from a server of %s: got %s %s", route, accept, servers, got, r.Body)
				}
			}
		}
	}
}

func TestAStreamThatEndsWithoutItsAnswerIsAnErrorInJSON(t *testing.T) {
	t.Parallel()
	g, _ := start(t, func(w http.ResponseWriter, _ *http.Request) { emit(w, ": nothing\n\n") }, "bridge: false")
	g.Call("up", anaKey, "echo", "Accept", "application/json").Want(502)
}

func TestAShutdownAsksListenersToWaitAndLogsNoError(t *testing.T) {
	t.Parallel()
	g, _ := start(t, nil, "")
	session := g.Post("/mcp", anaKey, `{"jsonrpc":"2.0","id":1,"method":"initialize","params":{"protocolVersion":"2025-11-25","capabilities":{}}}`).Header.Get("Mcp-Session-Id")
	streams := []*http.Response{g.Open("GET", path, anaKey, ""), g.Open("GET", "/mcp", anaKey, "", "Mcp-Session-Id", session)}
	g.Stop()
	for _, stream := range streams {
		if rest, err := io.ReadAll(stream.Body); err != nil || !strings.HasSuffix(string(rest), "retry: 10000\n\n") {
			t.Errorf("%s ended with %q, %v", stream.Request.URL.Path, rest, err)
		}
	}
	wantNone(t, "the log", g.Log.String(), `"ERROR"`, `"WARN","msg":"request"`)
}

func TestAStreamThatIsClosedToBeResumedIsFollowedForAClientOfJSON(t *testing.T) {
	t.Parallel()
	g, up := start(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Last-Event-Id") == "e1" {
			emit(w, "id: e2\ndata: "+result+"\n\n")
		} else {
			emit(w, "id: e1\ndata: \n\n")
		}
	}, "bridge: false, tools: {deny: [wipe]}")
	wantHeaders(t, g.Call("up", anaKey, "echo", "Accept", "application/json").Want(200, `"result"`).Header, "Content-Type", "application/json")
	wantHeaders(t, g.Call("up", anaKey, "wipe", "Accept", "text/event-stream").Want(200, "-32602").Header, "Content-Type", "text/event-stream")
	up.WantSeen(2)
}
