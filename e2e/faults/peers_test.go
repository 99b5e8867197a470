//go:build linux

package faults

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

const streamHead = "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n"

func chunk(text string) string { return fmt.Sprintf("%x\r\n%s\r\n", len(text), text) }

// The test is not parallel, so that it can count goroutines and descriptors while the gateway is still running.
func TestBrokenUpstreamFailsItsOwnCallsOnceAndLeavesNothingBehind(t *testing.T) {
	// A status of 0 stands for a reply that is cut off, so that the client cannot take it for whole.
	faults := map[string]struct {
		sends  string
		hangs  bool
		status int
		text   string
	}{
		"hang":           {"", true, 504, "sent nothing"},
		"hang-in-body":   {"HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nContent-Length: 99\r\n\r\n{", true, 504, "sent nothing"},
		"hang-in-stream": {streamHead + chunk(": hello\n\n"), true, 200, "sent nothing"},
		"reset":          {"", false, 502, "closed the connection"},
		"reset-in-event": {streamHead + chunk(`data: {"jsonrpc":"2.0","id":1,"res`), false, 0, ""},
		"garbage":        {"\x00\xff\x16 not HTTP\r\n\r\n", true, 502, "invalid HTTP"},
		"garbage-chunk":  {"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n", true, 502, "invalid HTTP"},
	}
	up := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/" {
			w.Header().Set("Connection", "close")
			gwtest.Tools("echo")(w, r)
			return
		}
		conn, _, _ := http.NewResponseController(w).Hijack()
		defer conn.Close()
		fault := faults[r.URL.Path[1:]]
		if _, _ = io.WriteString(conn, fault.sends); fault.hangs {
			_, _ = io.Copy(io.Discard, conn)
		} else {
			_ = conn.(*net.TCPConn).SetLinger(0)
		}
	})
	yaml := configFor(up)
	for name, fault := range faults {
		timeout := "1m"
		if fault.text == "sent nothing" {
			timeout = "2s"
		}
		yaml += fmt.Sprintf("  %s: {url: %q, timeout: %s}\n", name, up.URL+"/"+name, timeout)
	}
	g := start(t, yaml)
	g.Get("/ready", "").Want(200)
	before, running := descriptors(), goleak.IgnoreCurrent()

	var calls sync.WaitGroup
	for name, fault := range faults {
		for i := range 10 {
			calls.Go(func() {
				r := g.Call(name, anaKey, fmt.Sprint(name, i))
				if fault.status == 0 && r.Err == nil || fault.status != 0 && (r.Status != fault.status || !strings.Contains(r.Body, fault.text)) {
					t.Errorf("%s: got %d %.300s, %v", name, r.Status, r.Body, r.Err)
				}
			})
		}
	}
	g.Call("up", anaKey, "echo").Want(200, "called echo")
	calls.Wait()
	g.Call("reset", anaKey, "one more").Want(502, "closed the connection") // ten such failures have not tripped the breaker
	for range 10 {
		gwtest.Must(t, g.Open("GET", "/up/mcp", anaKey, "").Body.Close())
	}
	up.WantSeen(10*len(faults) + 12)
	g.HTTP().CloseIdleConnections()
	gwtest.Must(t, settled(before, running))
}

func TestServerThatIsDownFailsFastAndComesBack(t *testing.T) {
	t.Parallel()
	address, up := "127.0.0.1:"+gwtest.LastingPort(t), gwtest.NewUpstream(t, nil)
	g := start(t, configFor(up)+"  down: {url: \"http://"+address+"\"}\n")
	gwtest.Eventually(t, "the breaker to trip", func() bool {
		return g.Call("down", anaKey, "echo").Want(502, "TCP connection failed").Header.Get("Retry-After") != ""
	})
	g.WaitForLog("not tried")
	g.Call("up", anaKey, "echo").Want(200)

	ln, err := (&net.ListenConfig{}).Listen(t.Context(), "tcp", address)
	gwtest.Must(t, err)
	server := &http.Server{Handler: gwtest.Tools("echo")}
	defer func() { _ = server.Close() }()
	go func() { _ = server.Serve(ln) }()
	awaitStatus(t, 200, func() *gwtest.Reply { return g.Call("down", anaKey, "echo") })
	g.Call("down", anaKey, "echo").Want(200)
}

func TestClientThatNeverReadsIsDroppedAndHoldsUpNobody(t *testing.T) {
	t.Parallel()
	var ended sync.WaitGroup
	var sent atomic.Int64
	event := "data: " + strings.Repeat("x", 32<<10) + "\n\n"
	up := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		kind := gwtest.Field(body, "params", "name")
		if r.Body = io.NopCloser(bytes.NewReader(body)); !strings.Contains(kind, "/") {
			gwtest.Tools("echo")(w, r)
			return
		}
		defer ended.Done()
		w.Header().Set("Content-Type", kind)
		for n, err := 0, error(nil); err == nil && sent.Add(int64(n)) < 256<<20; {
			n, err = io.WriteString(w, event)
		}
	})
	g := start(t, configFor(up))
	for _, kind := range []string{"text/event-stream", "application/json"} {
		ended.Add(1)
		g.Open("POST", "/up/mcp", anaKey, gwtest.CallBody(kind))
	}
	g.Call("up", anaKey, "echo").Want(200, "called echo")
	ctx, done := context.WithTimeout(t.Context(), 100*time.Second)
	go func() { ended.Wait(); done() }()
	if <-ctx.Done(); ctx.Err() != context.Canceled || sent.Load() >= 256<<20 {
		t.Errorf("the upstream could send %d MiB, and then: %v", sent.Load()>>20, ctx.Err())
	}
	wantNoRepeats(t, up)
}
