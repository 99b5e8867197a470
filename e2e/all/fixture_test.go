package all

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

const (
	legacy, modern = rpc.LegacyVersion, rpc.ModernVersion

	anaKey, benKey, adminKey = "pk_ana-0123456789abcdef0123", "pk_ben-0123456789abcdef0123", "pk_admin-0123456789abcdef01"
	password                 = "a password for tests"

	// people ends inside api_keys, so that a test can add its own.
	people = `
users:
  ana: {password: "` + password + `"}
  ben: {}
  root: {password: "` + password + `", role: ADMIN}
api_keys:
  - {name: ana, key: ` + anaKey + `, user: ana}
  - {name: ben, key: ` + benKey + `, user: ben}
  - {name: admin, key: ` + adminKey + `, role: ADMIN}
`
	// patient keeps a busy machine from leaving servers out. With it, every list asks the servers, and with remembering, only the first.
	patient     = "limits: {list_timeout: 1m, list_max_age: 1ns}\n"
	remembering = "limits: {list_timeout: 1m, list_max_age: 1h}\n"

	unknownTool = "Unknown tool, or not allowed"
)

func inBothEras(t *testing.T, test func(t *testing.T, era string)) {
	t.Parallel()
	for _, era := range []string{legacy, modern} {
		t.Run(era, func(t *testing.T) {
			t.Parallel()
			test(t, era)
		})
	}
}

// client speaks one era at one path, and can sample.
type client struct {
	*gwtest.Client
	era, path, credential string
	headers               []string
}

// connect returns a client, which has a session if it is of the legacy era.
func connect(to *gwtest.Client, era, path, credential string, headers ...string) *client {
	to.T.Helper()
	c := &client{to, era, path, credential, headers}
	if era == legacy {
		r := c.send(rpc.Initialize, `{"protocolVersion":%q,"capabilities":{"sampling":{}},"clientInfo":{"name":"test","version":"1"}}`, legacy)
		c.headers = append(c.headers, rpc.HeaderSession, r.Want(http.StatusOK, "serverInfo").Header.Get(rpc.HeaderSession))
	}
	return c
}

// at returns the same client at another replica.
func (c *client) at(g *gwtest.Gateway) *client {
	other := *c
	other.Client = &g.Client
	return &other
}

func (c *client) message(method string, params rpc.Object) (body string, headers []string) {
	headers = append([]string{rpc.HeaderVersion, c.era}, c.headers...)
	if c.era == modern {
		params = params.WithMeta(rpc.MetaVersion, rpc.Raw(modern)).WithMeta(rpc.MetaCapabilities, []byte(`{"sampling":{}}`))
		headers = append(headers, rpc.HeaderMethod, method)
		if name := params.String("name") + params.String("uri"); name != "" {
			headers = append(headers, rpc.HeaderName, rpc.EncodeHeader(name))
		}
	}
	return string((&rpc.Message{ID: rpc.Raw(1), Method: method, Params: params}).Bytes()), headers
}

func (c *client) send(method, params string, args ...any) *gwtest.Reply {
	body, headers := c.message(method, object(params, args...))
	return c.Post(c.path, c.credential, body, headers...)
}

func (c *client) call(tool string) *gwtest.Reply {
	return c.send(rpc.ToolsCall, `{"name":%s,"arguments":{}}`, rpc.Raw(tool))
}

func (c *client) read(uri string) *gwtest.Reply { return c.send(rpc.ResourcesRead, `{"uri":%q}`, uri) }

// list returns one field of each item on every page, with spaces between.
func (c *client) list(method, items, field string) string {
	c.T.Helper()
	var values []string
	for params := "{}"; ; {
		r := c.send(method, "%s", params).Want(http.StatusOK, `"result"`)
		for _, item := range rpc.As[[]rpc.Object]([]byte(r.Field("result", items))) {
			values = append(values, item.String(field))
		}
		if r.Field("result", "nextCursor") == "" {
			return strings.Join(values, " ")
		}
		params = fmt.Sprintf(`{"cursor":%q}`, r.Field("result", "nextCursor"))
	}
}

func (c *client) wantTools(names string) {
	c.T.Helper()
	equal(c.T, "the list of tools", c.list(rpc.ToolsList, "tools", "name"), names)
}

// stream is a response that is read as it arrives.
type stream struct {
	gwtest.Buffer
	t     testing.TB
	body  io.Closer
	ended chan struct{}
}

func (c *client) open(method, body string, headers []string) *stream {
	c.T.Helper()
	resp := c.Open(method, c.path, c.credential, body, headers...)
	equal(c.T, "the stream's status", resp.StatusCode, http.StatusOK)
	s := &stream{t: c.T, body: resp.Body, ended: make(chan struct{})}
	go func() {
		defer close(s.ended)
		_, _ = io.Copy(s, resp.Body)
	}()
	return s
}

// listen opens the stream on which changes to the tools, and to these resources, arrive.
func (c *client) listen(uris ...string) *stream {
	c.T.Helper()
	if c.era == modern {
		body, headers := c.message(rpc.Listen, object(`{"notifications":{"toolsListChanged":true,"resourceSubscriptions":%s}}`, rpc.Raw(uris)))
		return c.open(http.MethodPost, body, headers)
	}
	for _, uri := range uris {
		c.send("resources/subscribe", `{"uri":%q}`, uri).Want(http.StatusOK, `"result"`)
	}
	return c.open(http.MethodGet, "", c.headers)
}

func (s *stream) waitFor(text string) {
	s.t.Helper()
	gwtest.Eventually(s.t, "the stream to bring "+text, func() bool { return strings.Contains(s.String(), text) })
}

func (s *stream) waitForEnd() {
	s.t.Helper()
	gwtest.Eventually(s.t, "the stream to end", func() bool {
		select {
		case <-s.ended:
			return true
		default:
			return false
		}
	})
}

func (s *member) waitForListeners(t testing.TB, n int) {
	t.Helper()
	gwtest.Eventually(t, fmt.Sprintf("%d streams at %s", n, s.name), func() bool { return s.listeners() == n })
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s is %v, want %v", what, got, want)
	}
}
