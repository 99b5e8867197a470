package bridge

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// Wire reaches one server over HTTP.
type Wire struct {
	Name string
	// Exchange adds the server's credential and the caller's identity, and sends the request.
	Exchange func(ctx context.Context, out *relay.Outgoing) (*http.Response, error)
	// MessageBytes is the size of the largest message that is read.
	MessageBytes int64
}

// NewOutgoing returns a request in the name of r's caller, with none of the protocol headers of the caller's own.
func NewOutgoing(r *Request, method string, body []byte) *relay.Outgoing {
	h := make(http.Header, len(r.Header)+4)
	for name, values := range r.Header {
		if !strings.HasPrefix(name, "Mcp-") && name != "Last-Event-Id" && name != "Content-Type" {
			h[name] = values
		}
	}
	if h.Set("Accept", "text/event-stream"); body != nil {
		h.Set("Accept", "application/json, text/event-stream")
		h.Set("Content-Type", "application/json")
	}
	return &relay.Outgoing{Method: method, Header: h, Body: body, Caller: r.Caller}
}

// errNoAnswer means that a response ended before the answer came.
var errNoAnswer = errors.New("the reply ended without an answer")

// read passes the messages of a response to handle until that returns false, and closes the response.
// If the response ends first, it returns an error, and the id of the last event.
func (w *Wire) read(ctx context.Context, resp *http.Response, handle func(*rpc.Message) bool) (lastID string, err error) {
	defer resp.Body.Close()
	if !rpc.IsEventStream(resp.Header.Get("Content-Type")) {
		data, err := rpc.ReadAll(resp.Body, w.MessageBytes)
		m, parseErr := rpc.Parse(data)
		switch {
		case err != nil:
		case parseErr != nil:
			err = &statusError{resp.StatusCode}
		case handle(m):
			err = errNoAnswer
		}
		return "", w.failure(ctx, err)
	}
	for events := rpc.NewEventReader(&idWatcher{resp.Body, &lastID}, w.MessageBytes); ; {
		e, err := events.Next()
		if errors.Is(err, io.EOF) {
			err = errNoAnswer
		}
		if err != nil {
			return lastID, w.failure(ctx, err)
		}
		if id := eventID(e.Rest); id != "" {
			lastID = id
		}
		if m, err := rpc.Parse(e.Data); err == nil && !handle(m) {
			return lastID, nil
		}
	}
}

// idWatcher finds the id of the empty event with which a server primes a stream, and which the event reader skips.
type idWatcher struct {
	io.Reader
	id *string
}

func (w *idWatcher) Read(p []byte) (int, error) {
	n, err := w.Reader.Read(p)
	if first, _, whole := bytes.Cut(p[:n], []byte("\n\n")); *w.id == "" && whole {
		if e := rpc.ParseEvent(first); len(e.Data) == 0 {
			*w.id = eventID(e.Rest)
		}
	}
	return n, err
}

func eventID(lines []byte) string {
	for line := range bytes.Lines(lines) {
		if id, ok := bytes.CutPrefix(line, []byte("id:")); ok {
			return string(bytes.TrimSpace(id))
		}
	}
	return ""
}

// statusError is a response that holds no JSON-RPC message.
type statusError struct{ status int }

func (e *statusError) Error() string {
	return fmt.Sprintf("HTTP status %d with no JSON-RPC message", e.status)
}

func (w *Wire) failure(ctx context.Context, err error) error {
	_, noMessage := errors.AsType[*statusError](err)
	switch {
	case err == nil:
		return nil
	case ctx.Err() == nil && (noMessage || errors.Is(err, errNoAnswer) || errors.Is(err, rpc.ErrTooLarge)):
		return refusal.New(refusal.UpstreamProtocol, fmt.Sprintf("The server %q did not answer as an MCP server", w.Name), err)
	}
	return relay.Failure(ctx, w.Name, err)
}

// answerOf returns a response as a result or an error.
func answerOf(m *rpc.Message) (rpc.Object, error) {
	if m.Error != nil {
		return nil, m.Error
	}
	return m.Result, nil
}
