package gwtest

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// Client sends plain HTTP requests to a gateway. Headers are given as name, value, name, value.
type Client struct {
	T   testing.TB
	URL string

	once sync.Once
	http *http.Client
}

// HTTP returns the underlying client, which follows no redirects.
func (c *Client) HTTP() *http.Client {
	c.once.Do(func() {
		c.http = &http.Client{
			Transport:     &http.Transport{MaxIdleConnsPerHost: 256},
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		}
	})
	return c.http
}

// Request builds a request with MCP's usual headers. An empty value removes a header, and an empty credential sends none.
func (c *Client) Request(ctx context.Context, method, path, credential, body string, headers ...string) *http.Request {
	r, err := http.NewRequestWithContext(ctx, method, c.URL+path, strings.NewReader(body))
	if err != nil {
		panic(err)
	}
	r.Header.Set("Accept", "application/json, text/event-stream")
	if body != "" {
		r.Header.Set("Content-Type", "application/json")
	}
	if credential != "" {
		r.Header.Set("Authorization", "Bearer "+credential)
	}
	for i := 0; i < len(headers); i += 2 {
		switch name, value := headers[i], headers[i+1]; {
		case name == "Host":
			r.Host = value
		case value == "":
			r.Header.Del(name)
		default:
			r.Header.Set(name, value)
		}
	}
	return r
}

// Do sends a request and reads the whole reply. It may be called from any goroutine: a failure gives a Reply with status 0.
func (c *Client) Do(method, path, credential, body string, headers ...string) *Reply {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	resp, err := c.HTTP().Do(c.Request(ctx, method, path, credential, body, headers...))
	if err != nil {
		return &Reply{t: c.T, Body: err.Error(), Err: err}
	}
	defer resp.Body.Close()
	data, err := io.ReadAll(resp.Body)
	return &Reply{t: c.T, Status: resp.StatusCode, Header: resp.Header, Body: string(data), Err: err}
}

// Post is Do for a POST.
func (c *Client) Post(path, credential, body string, headers ...string) *Reply {
	return c.Do(http.MethodPost, path, credential, body, headers...)
}

// Get is Do for a GET.
func (c *Client) Get(path, credential string, headers ...string) *Reply {
	return c.Do(http.MethodGet, path, credential, "", headers...)
}

// Call calls a tool of a server, with no arguments.
func (c *Client) Call(server, credential, tool string, headers ...string) *Reply {
	return c.Post("/"+server+"/mcp", credential, CallBody(tool), headers...)
}

// CallBody returns a tools/call request with no arguments.
func CallBody(tool string) string {
	return fmt.Sprintf(`{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":%s,"arguments":{}}}`, rpc.Raw(tool))
}

// ListBody is a tools/list request.
const ListBody = `{"jsonrpc":"2.0","id":1,"method":"tools/list"}`

// Open sends a request and returns the response as soon as its headers arrive. It is closed when the test ends.
func (c *Client) Open(method, path, credential, body string, headers ...string) *http.Response {
	c.T.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	c.T.Cleanup(cancel)
	resp, err := c.HTTP().Do(c.Request(ctx, method, path, credential, body, headers...))
	Must(c.T, err)
	c.T.Cleanup(func() { _ = resp.Body.Close() })
	return resp
}

// Reply is a response that has been read.
type Reply struct {
	Status int
	Header http.Header
	Body   string
	Err    error // from sending, or from reading the body

	t testing.TB
}

// Want ends the test unless the reply has the status, and each of the texts in its body.
func (r *Reply) Want(status int, texts ...string) *Reply {
	r.t.Helper()
	for _, text := range append(texts, "") {
		if r.Status != status || !strings.Contains(r.Body, text) {
			r.t.Fatalf("got %d %.2000s\nwant %d with %q", r.Status, r.Body, status, texts)
		}
	}
	return r
}

// JSON returns the body or, of an event stream, the data of the last event.
func (r *Reply) JSON() jsontext.Value {
	if !rpc.IsEventStream(r.Header.Get("Content-Type")) {
		return jsontext.Value(r.Body)
	}
	var last []byte
	for events := rpc.NewEventReader(context.Background(), strings.NewReader(r.Body), 1<<30); ; {
		e, err := events.Next()
		if err != nil {
			return last
		}
		last = e.Data
	}
}

// Field returns the value at a path of names and indexes in JSON: a string as it is, anything else as JSON, and "" if absent.
func (r *Reply) Field(path ...string) string { return Field(r.JSON(), path...) }

// Field is Reply.Field for any JSON.
func Field(value []byte, path ...string) string {
	raw := jsontext.Value(value)
	for _, step := range path {
		list := rpc.As[[]jsontext.Value](raw)
		if i, err := strconv.Atoi(step); err == nil && i < len(list) {
			raw = list[i]
		} else {
			raw = rpc.As[rpc.Object](raw)[step]
		}
	}
	if raw.Kind() == '"' {
		return rpc.As[string](raw)
	}
	return string(raw)
}
