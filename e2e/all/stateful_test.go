package all

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"sync"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/secret"
)

// stateful is a legacy server whose sessions count their calls, and remember the header X-Customer of their initialize.
// The tool "login" adds a tool to its own session.
type stateful struct {
	*gwtest.Upstream
	mu       sync.Mutex
	sessions map[string]*state
	opened   int
}

type state struct {
	customer, client string
	calls            int
	tools            []string
}

func newStateful(t *testing.T) *stateful {
	s := &stateful{sessions: map[string]*state{}}
	s.Upstream = gwtest.NewUpstream(t, s.ServeHTTP)
	return s
}

// count returns how many sessions are open, and how many there have been.
func (s *stateful) count() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return fmt.Sprint(len(s.sessions), " of ", s.opened)
}

func (s *stateful) forget() {
	s.mu.Lock()
	defer s.mu.Unlock()
	clear(s.sessions)
}

func (s *stateful) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	method, id := gwtest.Field(body, "method"), r.Header.Get(rpc.HeaderSession)
	s.mu.Lock()
	defer s.mu.Unlock()
	if method == rpc.Initialize {
		s.opened++
		id = secret.Random()
		s.sessions[id] = &state{customer: r.Header.Get("X-Customer"), client: gwtest.Field(body, "params", "clientInfo", "name"), tools: []string{"count", "login"}}
		w.Header().Set(rpc.HeaderSession, id)
	}
	switch session := s.sessions[id]; {
	case session == nil:
		w.WriteHeader(http.StatusNotFound)
	case r.Method == http.MethodDelete:
		delete(s.sessions, id)
	case r.Method == http.MethodGet:
		w.WriteHeader(http.StatusMethodNotAllowed)
	case method == rpc.ToolsCall:
		if session.calls++; gwtest.Field(body, "params", "name") == "login" {
			session.tools = append(session.tools, "private")
		}
		fmt.Fprintf(w, `{"jsonrpc":"2.0","id":%s,"result":{"content":[{"type":"text","text":"call %d of %s for %s"}]}}`,
			rpc.ParseObject(body)["id"], session.calls, session.client, session.customer)
	default:
		r.Body = io.NopCloser(bytes.NewReader(body))
		gwtest.Tools(session.tools...)(w, r)
	}
}
