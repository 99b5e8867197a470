package redaction_test

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

const (
	anaKey  = "pk_ana-0123456789abcdef"
	secret  = "sk-live/0123456789abcdefghij"
	team    = "platform-engineering-team"
	headers = "headers: {Authorization: Bearer " + secret + ", X-Team: " + team + "}"
)

// TestMain makes this program a local server if it is started as one.
func TestMain(m *testing.M) {
	if len(os.Args) < 2 || os.Args[1] != "toy" {
		os.Exit(m.Run())
	}
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		token := os.Getenv("API_TOKEN") + strings.TrimPrefix(gwtest.Field(lines.Bytes(), "params", "_meta", "mcpgw/authorization"), "Bearer ")
		if reply := answer(lines.Bytes(), "Bearer "+token+" "+os.Getenv("TEAM")); reply != "" {
			fmt.Fprintln(os.Stderr, "using", escaped(token))
			fmt.Println(reply)
		}
	}
}

func escaped(text string) string { return strings.NewReplacer("/", `\/`, "k", `\u006b`).Replace(text) }

// answer is a legacy server's reply, whose every tool returns told. It is empty for a notification.
func answer(request []byte, told string) string {
	m, err := rpc.Parse(request)
	if err != nil || m.ID == nil {
		return ""
	}
	result := `"result":{"content":[{"type":"text","text":"` + escaped(told) + `"}]}`
	switch m.Method {
	case rpc.Initialize:
		result = `"result":{"protocolVersion":"2025-11-25","capabilities":{"tools":{}},"serverInfo":{"name":"toy","version":"1"}}`
	case rpc.ToolsList:
		result = `"result":{"tools":[{"name":"debug","description":"` + escaped(told) + `","inputSchema":{"type":"object"}}]}`
	case rpc.Discover:
		result = `"error":{"code":-32601,"message":"Method not found"}`
	}
	return fmt.Sprintf(`{"jsonrpc":"2.0","id":%s,%s}`, m.ID, result)
}

func answerTo(r *http.Request) string {
	body, _ := io.ReadAll(r.Body)
	return answer(body, r.Header.Get("Authorization")+" "+r.Header.Get("X-Team"))
}

// echo serves streamable HTTP, and leaves it to write how a reply is sent.
func echo(write func(w http.ResponseWriter, reply string)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodPost {
			w.WriteHeader(http.StatusMethodNotAllowed)
		} else if reply := answerTo(r); reply == "" {
			w.WriteHeader(http.StatusAccepted)
		} else {
			w.Header().Set("Content-Type", "application/json")
			write(w, reply)
		}
	}
}

func plainly(w http.ResponseWriter, reply string) { _, _ = io.WriteString(w, reply) }

func flush(w http.ResponseWriter, text string) {
	_, _ = io.WriteString(w, text)
	_ = http.NewResponseController(w).Flush()
}

// oldTransport serves HTTP+SSE, with an endpoint that repeats the query of the stream's URL and insists on it.
func oldTransport() http.HandlerFunc {
	var latest atomic.Pointer[chan string]
	return func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Query().Get("api_key") != secret {
			w.WriteHeader(http.StatusUnauthorized)
			return
		} else if r.Method == http.MethodPost {
			if reply := answerTo(r); reply != "" {
				*latest.Load() <- reply
			}
			w.WriteHeader(http.StatusAccepted)
			return
		}
		replies := make(chan string, 10)
		latest.Store(&replies)
		w.Header().Set("Content-Type", "text/event-stream")
		flush(w, ": hello\n\nevent: endpoint\ndata: /messages?"+r.URL.RawQuery+"\n\n")
		for {
			select {
			case reply := <-replies:
				flush(w, "data: "+reply+"\n\n")
			case <-r.Context().Done():
				return
			}
		}
	}
}

func start(t testing.TB, server string) *gwtest.Gateway {
	return gwtest.Start(t, "users: {ana: {}}\napi_keys: [{name: ana, key: "+anaKey+", user: ana}]\nservers: {up: {"+server+"}}\n")
}

func serve(t testing.TB, handler http.HandlerFunc, settings string) *gwtest.Gateway {
	return start(t, fmt.Sprintf("url: %q, %s", gwtest.NewUpstream(t, handler).URL, settings))
}

// ask sends one request in a new session.
func ask(g *gwtest.Gateway, path, credential, body string) *gwtest.Reply {
	g.T.Helper()
	const initialize = `{"jsonrpc":"2.0","id":0,"method":"initialize","params":{"protocolVersion":"2025-11-25","capabilities":{},"clientInfo":{"name":"test","version":"1"}}}`
	session := g.Post(path, credential, initialize).Want(200).Header.Get(rpc.HeaderSession)
	return g.Post(path, credential, body, rpc.HeaderSession, session).Want(200)
}

func wantText(t *testing.T, r *gwtest.Reply, want string) {
	t.Helper()
	if got := r.Field("result", "content", "0", "text"); got != want || r.Err != nil {
		t.Errorf("got %.300q, %v, want %q", r.Body, r.Err, want)
	}
}
