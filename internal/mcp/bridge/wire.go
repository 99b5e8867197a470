package bridge

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// drainTimeout is how long a stream may go on after its answer. One that ends by then leaves its connection fit for reuse.
const drainTimeout = time.Second

// errNoAnswer means that a response ended before the answer came.
var errNoAnswer = errors.New("the reply ended without an answer")

// Shared header values. Their capacity is 1, so adding to one makes a copy.
var (
	acceptEvents = []string{"text/event-stream"}
	acceptBoth   = []string{"application/json, text/event-stream"}
	jsonContent  = []string{"application/json"}
)

// wire reaches one server over HTTP.
type wire struct {
	name         string
	exchange     func(ctx context.Context, out *relay.Outgoing) (*http.Response, error)
	messageBytes int64
}

// newOutgoing returns a request in the name of r's caller, with none of the protocol headers of the caller's own.
func newOutgoing(r *Request, method string, body []byte) *relay.Outgoing {
	h := make(http.Header, 8)
	for name, values := range r.Header {
		if !strings.HasPrefix(name, "Mcp-") && name != "Last-Event-Id" && name != "Content-Type" {
			h[name] = values
		}
	}
	if h["Accept"] = acceptEvents; body != nil {
		h["Accept"], h["Content-Type"] = acceptBoth, jsonContent
	}
	return &relay.Outgoing{Method: method, Header: h, Body: body, Caller: r.Caller}
}

// replyBody is a response's body, which ends with its request's context until it is drained.
type replyBody struct {
	io.ReadCloser
	heard  func()
	detach func() bool
	cancel context.CancelCauseFunc
}

func (b *replyBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if err == nil && b.heard != nil {
		b.heard()
	}
	return n, err
}

func (b *replyBody) Close() error {
	defer b.cancel(nil)
	b.detach()
	return b.ReadCloser.Close()
}

// drain reads what is left, without holding up the answer.
func (b *replyBody) drain() {
	b.detach()
	go func() {
		defer time.AfterFunc(drainTimeout, func() { b.cancel(nil) }).Stop()
		_, _ = io.CopyN(io.Discard, b.ReadCloser, 64<<10)
		_ = b.Close()
	}()
}

// send returns a response whose body is a replyBody.
func (w *wire) send(ctx context.Context, out *relay.Outgoing) (*http.Response, error) {
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	detachable, cancel := context.WithCancelCause(context.WithoutCancel(ctx))
	detach := context.AfterFunc(ctx, func() { cancel(context.Cause(ctx)) })
	resp, err := w.exchange(detachable, out)
	if err != nil {
		detach()
		cancel(nil)
		return nil, err
	}
	resp.Body = &replyBody{ReadCloser: resp.Body, detach: detach, cancel: cancel}
	return resp, nil
}

// read passes the messages of a response to related, up to the answer, which it returns whatever its id: a reply to one
// request can hold no other's. If the response ends first, it returns an error, and the id of the last event.
func (w *wire) read(ctx context.Context, r *Request, resp *http.Response, related Sink) (answer *rpc.Message, lastID string, err error) {
	body, contentType := resp.Body.(*replyBody), resp.Header.Get("Content-Type")
	body.heard = r.Heard
	lastID, err = rpc.ReadMessages(contentType, body, w.messageBytes, func(m *rpc.Message) bool {
		if m.Method != "" {
			related(m)
		} else if resp.StatusCode < http.StatusMultipleChoices || m.Error != nil && !m.Unmarked {
			answer = m
		}
		return answer == nil
	})
	if answer != nil && rpc.IsEventStream(contentType) {
		body.drain()
	} else {
		_ = body.Close()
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
