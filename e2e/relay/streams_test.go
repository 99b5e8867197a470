package relay_test

import (
	"context"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

const (
	listenBody = `{"jsonrpc":"2.0","id":1,"method":"subscriptions/listen","params":{` + modernMeta + `}}`
	progress   = "data: {\"jsonrpc\":\"2.0\",\"method\":\"notifications/progress\"}\n\n"
	finished   = "data: " + result + "\n\n"
)

// streamKinds are the requests that are answered with a stream.
var streamKinds = []struct {
	name, method, body string
	listens            bool
}{
	{"call", "POST", gwtest.CallBody("echo"), false},
	{"GET", "GET", "", true},
	{"listen", "POST", listenBody, true},
}

func TestHeadersAndEventsArriveAsTheyAreSent(t *testing.T) {
	t.Parallel()
	// The sizes lie around those of the relay's buffers.
	var events []string
	for _, size := range []int{64, 511, 512, 513, 1024, 1025, 32 << 10, 32<<10 + 512, 100 << 10} {
		const before, after = `data: {"method":"n","params":{"p":"`, "\"}}\r\n\r\n"
		events = append(events, before+strings.Repeat("x", size-len(before)-len(after))+after)
	}
	for _, settings := range []string{"", "tools: {deny: [wipe]}"} {
		step := make(chan struct{})
		g, _ := start(t, discoverable(func(w http.ResponseWriter, r *http.Request) {
			emit(w, "")
			for _, event := range events {
				if hold(r, step) {
					emit(w, event)
				}
			}
		}), settings)
		for _, kind := range streamKinds {
			resp := g.Open(kind.method, path, anaKey, kind.body)
			wantHeaders(t, resp.Header, "Content-Type", "text/event-stream", "X-Accel-Buffering", "no", "Cache-Control", "no-store, no-transform")
			for _, event := range events {
				step <- struct{}{}
				expect(t, resp.Body, event)
			}
		}
	}
}

func TestServerAsksTheClientInTheMiddleOfACall(t *testing.T) {
	t.Parallel()
	const question = "data: {\"jsonrpc\":\"2.0\",\"id\":\"s1\",\"method\":\"elicitation/create\"}\n\n"
	const reply = `{"jsonrpc":"2.0","id":"s1","result":{"action":"accept"}}`
	answered := make(chan struct{})
	g, up := start(t, func(w http.ResponseWriter, r *http.Request) {
		if body, _ := io.ReadAll(r.Body); string(body) == reply {
			close(answered)
			w.WriteHeader(http.StatusAccepted)
			return
		}
		w.Header().Set("Mcp-Session-Id", "inner")
		if emit(w, question); hold(r, answered) {
			emit(w, finished)
		}
	}, "")
	resp := g.Open("POST", path, anaKey, gwtest.CallBody("ask"))
	expect(t, resp.Body, question)
	g.Post(path, anaKey, reply, "Mcp-Session-Id", resp.Header.Get("Mcp-Session-Id")).Want(202)
	expect(t, resp.Body, finished)
	wantHeaders(t, up.Last().Header, "Mcp-Session-Id", "inner")
}

func TestUpstreamIsCancelledWhenTheClientLeaves(t *testing.T) {
	t.Parallel()
	for _, started := range []bool{false, true} {
		arrived, cancelled := make(chan struct{}, 1), make(chan struct{}, 1)
		g, up := start(t, discoverable(func(w http.ResponseWriter, r *http.Request) {
			if started {
				emit(w, progress)
			}
			arrived <- struct{}{}
			<-r.Context().Done()
			cancelled <- struct{}{}
		}), "")
		for _, kind := range streamKinds {
			ctx, leave := context.WithCancel(t.Context())
			go func() {
				if resp, err := g.HTTP().Do(g.Request(ctx, kind.method, path, anaKey, kind.body)); err == nil {
					_, _ = io.Copy(io.Discard, resp.Body)
					_ = resp.Body.Close()
				}
			}()
			await(t, "the request", arrived)
			leave()
			await(t, "the cancellation of "+kind.name, cancelled)
		}
		up.WantSeen(len(streamKinds) + 1) // and server/discover
		if !started {
			g.WaitForLog(`"status":499`)
		}
	}
}

func TestDroppedStreamCanBeResumed(t *testing.T) {
	t.Parallel()
	g, up := start(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet {
			emit(w, "id: e2\n"+finished)
			return
		}
		emit(w, "id: e1\nretry: 10\ndata:\n\n")
		panic(http.ErrAbortHandler)
	}, "")
	if r := g.Call("up", anaKey, "slow").Want(200); r.Body != "id: e1\nretry: 10\ndata:\n\n" {
		t.Errorf("an error would keep the client from resuming: %q", r.Body)
	}
	g.Get(path, anaKey, "Last-Event-ID", "e1").Want(200, "id: e2\n"+finished)
	wantHeaders(t, up.Last().Header, "Last-Event-ID", "e1")
	up.WantSeen(2)
}

func TestBrokenReplyIsNeverTakenForAWholeOne(t *testing.T) {
	t.Parallel()
	call := func(contentType, sent string) *gwtest.Reply {
		g, up := start(t, func(w http.ResponseWriter, r *http.Request) {
			answer(200, sent, "Content-Type", contentType)(w, r)
			_ = http.NewResponseController(w).Flush()
			panic(http.ErrAbortHandler)
		}, "")
		defer up.WantSeen(1)
		return g.Call("up", anaKey, "echo")
	}
	wantRefusal(t, call("application/json", `{"jsonrpc":`), 502, "bad_gateway", `"up" closed the connection`)
	if r := call("text/event-stream", progress).Want(200, progress); r.Err != nil || r.Field("id") != "1" || r.Field("error", "code") != "-32603" {
		t.Errorf("a stream that broke between events: %q, %v", r.Body, r.Err)
	}
	if r := call("text/event-stream", progress+`data: {"jsonrpc":`); r.Err == nil {
		t.Errorf("a stream that broke inside an event ended cleanly: %q", r.Body)
	}
	if r := call("application/json", `{"result":"`+strings.Repeat("x", 100<<10)); r.Err == nil {
		t.Errorf("a large reply that broke off ended cleanly after %d bytes", len(r.Body))
	}
}

func TestSilentUpstreamTimesOut(t *testing.T) {
	t.Parallel()
	g, up := start(t, func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }, "timeout: 200ms")
	r := g.Call("up", anaKey, "echo")
	wantRefusal(t, r, 504, "gateway_timeout", `"up" sent nothing for 200ms`)
	wantNone(t, "the refusal", r.Body, strings.TrimPrefix(up.URL, "http://"))

	g, _ = start(t, func(w http.ResponseWriter, r *http.Request) { emit(w, progress); <-r.Context().Done() }, "timeout: 2s")
	if r := g.Call("up", anaKey, "echo").Want(200, progress); r.Field("id") != "1" || !strings.Contains(r.Field("error", "message"), "sent nothing") {
		t.Errorf("a stream that fell silent: %q", r.Body)
	}
}

func TestTimeoutsSpareStreamsThatListenOrMakeProgress(t *testing.T) {
	t.Parallel()
	for _, kind := range streamKinds {
		t.Run(kind.name, func(t *testing.T) {
			t.Parallel()
			g, _ := start(t, discoverable(func(w http.ResponseWriter, _ *http.Request) {
				emit(w, "")
				for range 40 {
					if time.Sleep(100 * time.Millisecond); !kind.listens {
						emit(w, progress)
					}
				}
				emit(w, finished)
			}), "timeout: 3s", "limits: {body_timeout: 3s}")
			g.Do(kind.method, path, anaKey, kind.body).Want(200, finished)
		})
	}
}
