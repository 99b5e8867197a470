package bridge

import (
	"context"
	"fmt"
	"net/http"
	"strings"

	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// sseConn is the HTTP+SSE transport of revision 2024-11-05: one stream from the server, whose first event says where to POST.
type sseConn struct {
	wire     *Wire
	stream   *http.Response
	events   *rpc.EventReader
	endpoint string
}

// DialSSE opens an HTTP+SSE connection in the name of r's caller.
func (w *Wire) DialSSE(ctx context.Context, r *Request) (Conn, error) {
	resp, err := w.Exchange(ctx, NewOutgoing(r, http.MethodGet, nil))
	if err != nil {
		return nil, err
	}
	c := &sseConn{wire: w, stream: resp, events: rpc.NewEventReader(resp.Body, w.MessageBytes)}
	if resp.StatusCode != http.StatusOK || !rpc.IsEventStream(resp.Header.Get("Content-Type")) {
		c.Close()
		return nil, refusal.Newf(refusal.UpstreamProtocol, "The server %q answered a GET with status %d and no event stream; check its url and transport", w.Name, resp.StatusCode)
	}
	for c.endpoint == "" {
		e, err := c.events.Next()
		if err != nil {
			c.Close()
			return nil, w.failure(ctx, fmt.Errorf("%w: no endpoint event: %w", errNoAnswer, err))
		}
		if e.Type == "endpoint" {
			c.endpoint = strings.TrimSpace(string(e.Data))
		}
	}
	if resp.Request != nil { // the stream may have been redirected
		if endpoint, err := resp.Request.URL.Parse(c.endpoint); err == nil {
			c.endpoint = endpoint.String()
		}
	}
	return c, nil
}

func (c *sseConn) Send(ctx context.Context, r *Request, m *rpc.Message) error {
	post := func(m *rpc.Message) (*http.Response, error) {
		out := NewOutgoing(r, http.MethodPost, m.Bytes())
		out.Target = c.endpoint
		return c.wire.Exchange(ctx, out)
	}
	resp, err := post(m)
	if err != nil {
		return err
	}
	switch relay.Discard(resp); {
	case m.Method != rpc.Initialize && forgotten(resp, post):
		return errSessionLost
	case resp.StatusCode >= 300:
		return refusal.New(refusal.UpstreamProtocol, fmt.Sprintf("The server %q refused a message with HTTP status %d", c.wire.Name, resp.StatusCode), nil)
	}
	return nil
}

func (c *sseConn) Receive() (*rpc.Message, error) {
	for {
		e, err := c.events.Next()
		if err != nil {
			return nil, err
		}
		if m, err := rpc.Parse(e.Data); err == nil {
			return m, nil
		}
	}
}

func (c *sseConn) Close() { _ = c.stream.Body.Close() }
