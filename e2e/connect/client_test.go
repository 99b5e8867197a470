package connect

import (
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

const (
	path   = "/up/mcp"
	legacy = rpc.LegacyVersion
	modern = rpc.ModernVersion
)

// client is an MCP client of the server "up", in one era.
type client struct {
	t                               *testing.T
	gateway                         *gwtest.Client
	credential, revision, abilities string
	session                         string
}

// dial starts a conversation. abilities is the client's capabilities, as JSON.
func dial(t *testing.T, gateway *gwtest.Client, credential, revision, abilities string) *client {
	t.Helper()
	c := &client{t: t, gateway: gateway, credential: credential, revision: revision, abilities: abilities}
	if revision == modern {
		c.send(rpc.Discover, `{}`).Want(200, "supportedVersions")
		return c
	}
	params := fmt.Sprintf(`{"protocolVersion":%q,"capabilities":%s,"clientInfo":{"name":"test","version":"1"}}`, revision, abilities)
	c.session = c.send(rpc.Initialize, params).Want(200, "serverInfo").Header.Get(rpc.HeaderSession)
	c.post(`{"jsonrpc":"2.0","method":"notifications/initialized"}`).Want(202)
	return c
}

func (c *client) headers() []string {
	return []string{rpc.HeaderVersion, c.revision, rpc.HeaderSession, c.session}
}

func (c *client) post(body string) *gwtest.Reply {
	return c.gateway.Post(path, c.credential, body, c.headers()...)
}

func (c *client) encode(method, params string) (body string, headers []string) {
	m := &rpc.Message{ID: rpc.Raw(1), Method: method, Params: rpc.As[rpc.Object]([]byte(params))}
	if headers = c.headers(); c.revision == modern {
		m.Params = m.Params.WithMeta(rpc.MetaVersion, rpc.Raw(modern)).WithMeta(rpc.MetaCapabilities, []byte(c.abilities)).
			WithMeta(rpc.MetaClientInfo, []byte(`{"name":"test","version":"1"}`))
		headers = append(headers, rpc.HeaderMethod, method, rpc.HeaderName, m.Params.String("name"))
	}
	return string(m.Bytes()), headers
}

func (c *client) send(method, params string) *gwtest.Reply {
	body, headers := c.encode(method, params)
	return c.gateway.Post(path, c.credential, body, headers...)
}

func (c *client) call(tool string) *gwtest.Reply {
	return c.send(rpc.ToolsCall, fmt.Sprintf(`{"name":%q,"arguments":{}}`, tool))
}

func (c *client) giveCode(code string) *gwtest.Reply {
	return c.send(rpc.ToolsCall, fmt.Sprintf(`{"name":"connect","arguments":{"code":%q}}`, code))
}

func (c *client) tools() (names []string) {
	c.t.Helper()
	for _, tool := range rpc.As[[]rpc.Object]([]byte(c.send(rpc.ToolsList, `{}`).Want(200).Field("result", "tools"))) {
		names = append(names, tool.String("name"))
	}
	return names
}

func (c *client) wantTools(want ...string) {
	c.t.Helper()
	if got := c.tools(); !slices.Equal(got, want) {
		c.t.Fatalf("the tools are %q, want %q", got, want)
	}
}

// stream is a response whose events are read one by one.
type stream struct {
	t      *testing.T
	events *rpc.EventReader
}

func (c *client) stream(method, params string) *stream {
	body, headers := c.encode(method, params)
	return &stream{c.t, rpc.NewEventReader(c.t.Context(), c.gateway.Open(http.MethodPost, path, c.credential, body, headers...).Body, 1<<20)}
}

// listen opens the stream on which the client hears that the tools have changed.
func (c *client) listen() *stream {
	if c.revision == modern {
		return c.stream(rpc.Listen, `{"notifications":{"toolsListChanged":true}}`)
	}
	return &stream{c.t, rpc.NewEventReader(c.t.Context(), c.gateway.Open(http.MethodGet, path, c.credential, "", c.headers()...).Body, 1<<20)}
}

// until returns the next message that holds text.
func (s *stream) until(text string) []byte {
	s.t.Helper()
	for {
		e, err := s.events.Next()
		if err != nil {
			s.t.Fatalf("the stream ended without %q: %v", text, err)
		}
		if strings.Contains(string(e.Data), text) {
			return e.Data
		}
	}
}

var linkPattern = regexp.MustCompile(`http://[\w.:]+/oauth/connect\?link=[\w.-]+`)

// linkIn ends the test unless the reply is a tool result with a link.
func linkIn(t *testing.T, r *gwtest.Reply) string {
	t.Helper()
	link := linkPattern.FindString(r.Want(200).Field("result", "content", "0", "text"))
	if link == "" {
		t.Fatalf("there is no link in %.1000s", r.Body)
	}
	return link
}
