package gwtest

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// Seen is a request that an Upstream got.
type Seen struct {
	Method string
	Host   string
	Path   string
	Header http.Header
	Body   string
}

// Upstream is an HTTP server that records every request.
type Upstream struct {
	*httptest.Server

	t    testing.TB
	mu   sync.Mutex
	seen []Seen
}

// NewUpstream serves handler until the test ends. A nil handler means Tools("echo").
func NewUpstream(t testing.TB, handler http.HandlerFunc) *Upstream {
	if handler == nil {
		handler = Tools("echo")
	}
	u := &Upstream{t: t}
	u.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		u.mu.Lock()
		u.seen = append(u.seen, Seen{r.Method, r.Host, r.URL.Path, r.Header.Clone(), string(body)})
		u.mu.Unlock()
		r.Body = io.NopCloser(bytes.NewReader(body))
		handler(w, r)
	}))
	t.Cleanup(func() {
		u.CloseClientConnections()
		u.Close()
	})
	return u
}

// Seen returns the requests so far.
func (u *Upstream) Seen() []Seen {
	u.mu.Lock()
	defer u.mu.Unlock()
	return slices.Clone(u.seen)
}

// Last returns the latest request, and ends the test if there is none.
func (u *Upstream) Last() Seen {
	u.t.Helper()
	seen := u.Seen()
	if len(seen) == 0 {
		u.t.Fatal("the upstream saw no request")
	}
	return seen[len(seen)-1]
}

// WantSeen ends the test unless the upstream has had exactly n requests.
func (u *Upstream) WantSeen(n int) {
	u.t.Helper()
	if seen := u.Seen(); len(seen) != n {
		u.t.Fatalf("the upstream saw %d requests, want %d: %.1000s", len(seen), n, fmt.Sprint(seen))
	}
}

// Tools answers as a stateless MCP server of the legacy era that has these tools. A call returns "called NAME".
// A GET stays open and silent.
func Tools(names ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet {
			w.Header().Set("Content-Type", "text/event-stream")
			_ = http.NewResponseController(w).Flush()
			<-r.Context().Done()
			return
		}
		body, _ := io.ReadAll(r.Body)
		m, err := rpc.Parse(body)
		if err != nil || m.ID == nil || m.Method == "" {
			w.WriteHeader(http.StatusAccepted)
			return
		}
		reply := &rpc.Message{ID: m.ID, Result: rpc.Object{}}
		switch m.Method {
		case rpc.Initialize:
			reply.Result = rpc.As[rpc.Object]([]byte(`{"protocolVersion":"2025-11-25","capabilities":{"tools":{}},"serverInfo":{"name":"test","version":"1"}}`))
		case rpc.ToolsList:
			tools := []rpc.Object{}
			for _, name := range names {
				tools = append(tools, rpc.Object{"name": rpc.Raw(name), "inputSchema": []byte(`{"type":"object"}`)})
			}
			reply.Result["tools"] = rpc.Raw(tools)
		case rpc.ToolsCall:
			reply.Result["content"] = rpc.Raw([]map[string]string{{"type": "text", "text": "called " + m.Params.String("name")}})
		case "ping":
		default:
			reply = &rpc.Message{ID: m.ID, Error: rpc.Errorf(rpc.CodeMethodNotFound, "Method not found")}
		}
		w.Header().Set("Content-Type", "application/json")
		_, _ = w.Write(reply.Bytes())
	}
}

// Tunnel answers a CONNECT as a proxy does, but with a connection to this server, whatever host was asked for.
func Tunnel(w http.ResponseWriter, r *http.Request, to *httptest.Server) {
	far, err := (&net.Dialer{}).DialContext(r.Context(), "tcp", to.Listener.Addr().String())
	if err != nil {
		return
	}
	defer far.Close()
	near, _, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return
	}
	_, _ = io.WriteString(near, "HTTP/1.1 200 OK\r\n\r\n")
	go func() { _, _ = io.Copy(near, far); _ = near.Close() }()
	_, _ = io.Copy(far, near)
}
