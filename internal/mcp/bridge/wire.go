package bridge

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// errNoAnswer means that a response ended before the answer came.
var errNoAnswer = errors.New("the reply ended without an answer")

// jsonContent is shared. Its capacity is 1, so adding to it makes a copy.
var jsonContent = []string{"application/json"}

// wire reaches one server over HTTP.
type wire struct {
	name         string
	exchange     func(ctx context.Context, out *relay.Outgoing) (*http.Response, error)
	messageBytes int64
}

// newOutgoing returns a request in the name of r's caller. more, if set, adds headers of the protocol.
func newOutgoing(r *Request, method string, body []byte, more func(http.Header)) *relay.Outgoing {
	return &relay.Outgoing{Method: method, Header: r.Header, Body: body, Caller: r.Caller, Protocol: func(h http.Header) {
		if body != nil {
			h["Content-Type"] = jsonContent
		}
		if more != nil {
			more(h)
		}
	}}
}

// read passes the messages of a response to related, up to the answer, which it returns whatever its id: a reply to one
// request can hold no other's. If the response ends first, it returns an error, and the id of the last event.
func (w *wire) read(ctx context.Context, r *Request, resp *http.Response, related Sink) (answer *rpc.Message, lastID string, err error) {
	contentType := rpc.ContentType(resp.Header)
	lastID, err = rpc.ReadMessages(ctx, contentType, relay.Heeded(resp.Body, r.Heard), resp.ContentLength, w.messageBytes, func(m *rpc.Message) bool {
		if m.Method != "" {
			related(m)
		} else if resp.StatusCode < http.StatusMultipleChoices || m.Error != nil && !m.Unmarked {
			answer = m
		}
		return answer == nil
	})
	if answer != nil && rpc.IsEventStream(contentType) {
		relay.Drain(resp)
	} else {
		_ = resp.Body.Close()
	}
	switch {
	case answer != nil:
		return answer, lastID, nil
	case err == nil && rpc.IsEventStream(contentType):
		err = errNoAnswer
	case err == nil:
		err = &relay.StatusError{Status: resp.StatusCode}
	}
	return nil, lastID, w.failure(ctx, err)
}

func (w *wire) failure(ctx context.Context, err error) error {
	if ctx.Err() == nil && (relay.StatusOf(err) != 0 || errors.Is(err, errNoAnswer) || errors.Is(err, rpc.ErrTooLarge)) {
		return refusal.New(refusal.UpstreamProtocol, fmt.Sprintf("The server %q did not answer as an MCP server", w.name), err)
	}
	return relay.Failure(ctx, w.name, err)
}
