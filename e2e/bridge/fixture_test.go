package bridge_test

import (
	"context"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

const (
	anaKey = "pk_ana-0123456789abcdef"
	bobKey = "pk_bob-0123456789abcdef"
	path   = "/up/mcp"
	asks   = `{"elicitation":{},"sampling":{},"roots":{}}`
)

func configFor(server string) string {
	return `
users: {ana: {email: ana@example.com}, bob: {email: bob@example.com}}
api_keys: [{name: ana, key: ` + anaKey + `, user: ana}, {name: bob, key: ` + bobKey + `, user: bob}]
servers:
  up: {` + server + "}\n"
}

func command(t *testing.T, revision string) string {
	self, err := os.Executable()
	gwtest.Must(t, err)
	return fmt.Sprintf("command: %q, args: [toy, %q]", self, revision)
}

// toyServer starts a toy of one kind, and returns the settings that reach it.
func toyServer(t *testing.T, kind string) string {
	h := &toys{unknown: http.StatusNotFound}
	switch kind {
	case "legacy stdio":
		return command(t, legacy)
	case "modern stdio":
		return command(t, modern)
	case "sse":
		return fmt.Sprintf("url: %q, transport: sse", gwtest.NewUpstream(t, h.serveSSE).URL)
	case "legacy http":
		return fmt.Sprintf("url: %q", gwtest.NewUpstream(t, only(legacy, http.HandlerFunc(h.serveLegacy))).URL)
	}
	s := &toy{modern: true}
	serve := func(w http.ResponseWriter, r *http.Request) { s.servePost(r.Context(), w, readMessage(r)) }
	return fmt.Sprintf("url: %q", gwtest.NewUpstream(t, only(modern, http.HandlerFunc(serve))).URL)
}

// eachCrossing runs a test for every pair of client and server whose bytes cannot be relayed.
func eachCrossing(t *testing.T, test func(t *testing.T, g *gwtest.Gateway, revision string)) {
	for _, revision := range []string{legacy, modern} {
		for _, kind := range []string{"legacy stdio", "modern stdio", "sse", map[string]string{legacy: "modern http", modern: "legacy http"}[revision]} {
			t.Run(revision+" to "+kind, func(t *testing.T) {
				t.Parallel()
				settings := toyServer(t, kind)
				if strings.HasSuffix(kind, "stdio") {
					settings += ", roots: client"
				}
				test(t, start(t, settings), revision)
			})
		}
	}
}

// client is a small MCP client of either era.
type client struct {
	t            *testing.T
	http         *gwtest.Client
	key          string
	modern       bool
	capabilities string
	session      string
	lastID       atomic.Int32
}

func connect(t *testing.T, to *gwtest.Client, key, revision, capabilities string) *client {
	t.Helper()
	c := &client{t: t, http: to, key: key, modern: revision == modern, capabilities: capabilities}
	if c.modern {
		c.do(rpc.Discover, nil).Want(200, modern)
		return c
	}
	hello := object(`{"protocolVersion":%q,"capabilities":%s,"clientInfo":{"name":"test","version":"1"}}`, legacy, capabilities)
	c.session = c.do(rpc.Initialize, hello).Want(200, "serverInfo").Header.Get(rpc.HeaderSession)
	c.tell(&rpc.Message{Method: "notifications/initialized"})
	return c
}

func (c *client) request(method string, params rpc.Object) (m *rpc.Message, headers []string) {
	m = &rpc.Message{ID: rpc.Raw(c.lastID.Add(1)), Method: method, Params: params}
	if !c.modern {
		return m, []string{rpc.HeaderSession, c.session}
	}
	m.Params = params.WithMeta(rpc.MetaVersion, rpc.Raw(modern)).WithMeta(rpc.MetaCapabilities, []byte(c.capabilities)).WithMeta(rpc.MetaLogLevel, rpc.Raw("info"))
	return m, []string{rpc.HeaderVersion, modern, rpc.HeaderMethod, method, rpc.HeaderName, params.String("name")}
}

func (c *client) do(method string, params rpc.Object) *gwtest.Reply {
	m, headers := c.request(method, params)
	return c.http.Post(path, c.key, string(m.Bytes()), headers...)
}

func (c *client) tell(m *rpc.Message) {
	c.t.Helper()
	c.http.Post(path, c.key, string(m.Bytes()), rpc.HeaderSession, c.session).Want(202)
}

func tool(name string) rpc.Object {
	return object(`{"name":%q,"arguments":{},"_meta":{"progressToken":"mine"}}`, name)
}

func (c *client) call(name string) *gwtest.Reply { return c.do(rpc.ToolsCall, tool(name)) }

// about returns something that the server knows of the session.
func (c *client) about(field ...string) string {
	c.t.Helper()
	return c.call("about").Want(200, "structuredContent").Field(append([]string{"result", "structuredContent"}, field...)...)
}

// stream is a response that is still arriving.
type stream struct {
	t        *testing.T
	id       []byte
	messages chan *rpc.Message
	close    context.CancelFunc
}

// open starts a request or, with no method, a GET. It does not wait for the response.
func (c *client) open(method string, params rpc.Object) *stream {
	ctx, cancel := context.WithTimeout(c.t.Context(), time.Minute)
	m, headers := c.request(method, params)
	r := c.http.Request(ctx, http.MethodPost, path, c.key, string(m.Bytes()), headers...)
	if method == "" {
		r = c.http.Request(ctx, http.MethodGet, path, c.key, "", headers...)
	}
	s := &stream{t: c.t, id: m.ID, messages: make(chan *rpc.Message, 1000), close: cancel}
	go func() {
		defer close(s.messages)
		if resp, err := c.http.HTTP().Do(r); err == nil {
			defer resp.Body.Close()
			_, _ = rpc.ReadMessages(context.Background(), resp.Header.Get("Content-Type"), resp.Body, -1, 1<<20, func(m *rpc.Message) bool { s.messages <- m; return true })
		}
	}()
	return s
}

// next returns the next message, which must hold each of the texts.
func (s *stream) next(texts ...string) *rpc.Message {
	s.t.Helper()
	m := <-s.messages
	if m == nil {
		s.t.Fatalf("the stream ended before %q", texts)
	}
	for _, text := range texts {
		if !strings.Contains(string(m.Bytes()), text) {
			s.t.Fatalf("got %s\nwant %q", m.Bytes(), texts)
		}
	}
	return m
}

// question is a call of the tool "ask", at the point where the client has the question.
type question struct {
	*client
	params rpc.Object
	stream *stream
	asked  *rpc.Message
}

func (c *client) ask(method, params string) *question {
	c.t.Helper()
	q := &question{client: c, params: object(`{"name":"ask","arguments":{"method":%q,"params":%s}}`, method, params)}
	q.stream = c.open(rpc.ToolsCall, q.params)
	q.asked = q.stream.next(`"method":"`+method+`"`, params)
	return q
}

// retry returns the params with which a modern client brings its answer.
func (q *question) retry(answer string) rpc.Object {
	answers := rpc.Object{}
	for key := range q.asked.Result.Object("inputRequests") {
		answers[key] = []byte(answer)
	}
	return q.params.With("requestState", q.asked.Result["requestState"]).With("inputResponses", rpc.Raw(answers))
}

// answer returns the stream on which the call goes on.
func (q *question) answer(answer string) *stream {
	q.t.Helper()
	if q.modern {
		return q.open(rpc.ToolsCall, q.retry(answer))
	}
	q.tell(&rpc.Message{ID: q.asked.ID, Result: object("%s", answer)})
	return q.stream
}

func want(t *testing.T, what, got, wanted string) {
	t.Helper()
	if got != wanted {
		t.Errorf("%s is %s, want %s", what, got, wanted)
	}
}

func wantNone(t *testing.T, text string, unwanted ...string) {
	t.Helper()
	for _, part := range unwanted {
		if strings.Contains(text, part) {
			t.Errorf("found %q in %.2000s", part, text)
		}
	}
}

// modernClient returns a client that has sent nothing yet.
func modernClient(t *testing.T, g *gwtest.Gateway, key string) *client {
	return &client{t: t, http: &g.Client, key: key, modern: true, capabilities: "{}"}
}

// signingKey spares each gateway the making of its own.
var signingKey = sync.OnceValue(func() string {
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	if err != nil {
		panic(err)
	}
	return string(pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(key)}))
})

// start serves one server, "up", with these settings.
func start(t *testing.T, server string) *gwtest.Gateway {
	return gwtest.Start(t, configFor(server), gwtest.Env{"JWT_PRIVATE_KEY": signingKey()})
}
