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

// sseLink is the HTTP+SSE transport of revision 2024-11-05: one stream from the server, whose first event says where to POST.
type sseLink struct {
	wire     *wire
	stream   *http.Response
	events   *rpc.EventReader
	endpoint string
}

// dialSSE opens an HTTP+SSE connection in the name of r's caller.
func (w *wire) dialSSE(ctx context.Context, r *Request) (link, error) {
	out := newOutgoing(r, http.MethodGet, nil, nil)
	out.NamesEndpoint = true
	resp, err := w.exchange(ctx, out)
	if err != nil {
		return nil, err
	}
	c := &sseLink{wire: w, stream: resp, events: rpc.NewEventReader(ctx, resp.Body, w.messageBytes)}
	if resp.StatusCode != http.StatusOK || !rpc.IsEventStream(rpc.ContentType(resp.Header)) {
		c.close(r)
		return nil, refusal.Newf(refusal.UpstreamProtocol, "The server %q answered a GET with status %d and no event stream; check its url and transport", w.name, resp.StatusCode)
	}
	for c.endpoint == "" {
		e, err := c.events.Next()
		if err != nil {
			c.close(r)
			return nil, w.failure(ctx, fmt.Errorf("%w: no endpoint event: %w", errNoAnswer, err))
		}
		if e.Type == "endpoint" && len(e.Data) <= 8<<10 {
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

func (c *sseLink) send(ctx context.Context, r *Request, m *rpc.Message, _ Sink) (*rpc.Message, error) {
	post := func(m *rpc.Message) (*http.Response, error) {
		out := newOutgoing(r, http.MethodPost, m.Bytes(), nil)
		out.Target = c.endpoint
		return c.wire.exchange(ctx, out)
	}
	resp, err := post(m)
	if err != nil {
		return nil, err
	}
	switch relay.Discard(resp); {
	case m.Method != rpc.Initialize && forgotten(resp, post):
		return nil, errSessionLost
	case resp.StatusCode >= 300:
		return nil, refusal.New(refusal.UpstreamProtocol, fmt.Sprintf("The server %q refused a message with HTTP status %d", c.wire.name, resp.StatusCode), nil)
	}
	return nil, nil
}

func (c *sseLink) listen(_ context.Context, _ func() *Request, ready func(), receive Sink) error {
	for ready(); ; {
		e, err := c.events.Next()
		if err != nil {
			return err
		}
		if m, err := rpc.Parse(e.Data); err == nil {
			receive(m)
		}
	}
}

func (c *sseLink) close(*Request) { _ = c.stream.Body.Close() }
