package bridge

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"runtime/debug"
	"sync"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/store"
)

// Front serves clients of both eras from any Backend. One Front serves the whole gateway.
type Front struct {
	db     *store.DB
	fleet  string // the same on every replica
	states store.Table[sessionState]

	mu      sync.Mutex
	waiters map[string]map[*waiter]struct{}
	parked  map[string]*flight
	flights map[string]int // parked, by person
}

// NewFront returns a front.
func NewFront(db *store.DB) *Front {
	f := &Front{
		db: db, fleet: string(db.Keyring.Keys("fleet mark")[0]), states: store.NewTable[sessionState](db, store.Sessions),
		waiters: map[string]map[*waiter]struct{}{}, parked: map[string]*flight{}, flights: map[string]int{},
	}
	db.On(store.SessionMessage, f.receive)
	return f
}

// Incoming is an HTTP request that has passed every check.
type Incoming struct {
	Method  string
	Header  http.Header
	Body    []byte
	Modern  bool
	Caller  *caller.Caller
	Server  string
	Session relay.Session
	// Patience is how long a request may wait for the client's input.
	Patience time.Duration
}

// Serve answers a request. A session id in the response is one of the gateway's own, and is not bound yet.
func (f *Front) Serve(ctx context.Context, in *Incoming, backend Backend) (*http.Response, error) {
	var m *rpc.Message
	if in.Method == http.MethodPost {
		var err error
		if m, err = rpc.Parse(in.Body); err != nil {
			return nil, refusal.Newf(refusal.BadEnvelope, "Invalid request: params and result must be objects")
		}
	}
	if in.Modern {
		return f.serveModern(ctx, in, m, backend)
	}
	return f.serveLegacy(ctx, in, m, backend)
}

func emptyResponse(status int) *http.Response {
	return &http.Response{StatusCode: status, Header: http.Header{}, Body: http.NoBody}
}

func messageResponse(status int, m *rpc.Message) *http.Response {
	body := m.Bytes()
	return &http.Response{
		StatusCode: status, Header: http.Header{"Content-Type": {"application/json"}},
		Body: io.NopCloser(bytes.NewReader(body)), ContentLength: int64(len(body)),
	}
}

// reply is a response in the making. It is one JSON message, unless something is sent before the answer.
type reply struct {
	id      jsontext.Value
	outcome chan outcome
	cancel  context.CancelFunc

	mu     sync.Mutex
	events *io.PipeWriter // nil until the response has become a stream
	ended  bool
}

type outcome struct {
	resp *http.Response
	err  error
}

// respond runs work, which must call end, and returns as soon as the response's status is known.
// The context of work ends when the response is closed.
func respond(ctx context.Context, id jsontext.Value, work func(context.Context, *reply)) (*http.Response, error) {
	ctx, cancel := context.WithCancel(ctx)
	r := &reply{id: id, outcome: make(chan outcome, 1), cancel: cancel}
	go func() {
		defer cancel()
		defer contain(func(err error) { r.end(nil, err, alwaysOK) })
		work(ctx, r)
	}()
	o := <-r.outcome
	return o.resp, o.err
}

// contain, deferred, turns a panic into the failure of one request, as net/http does on a handler's own goroutine.
func contain(fail func(error)) {
	if cause := recover(); cause != nil {
		fail(fmt.Errorf("panic: %v\n%s", cause, debug.Stack()))
	}
}

type eventBody struct {
	*io.PipeReader
	cancel context.CancelFunc
}

func (b eventBody) Close() error {
	b.cancel()
	return b.PipeReader.Close()
}

// open turns the response into a stream, and returns where to write. That is nil if the response has ended.
func (r *reply) open() *io.PipeWriter {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.ended {
		return nil
	}
	if r.events == nil {
		var reader *io.PipeReader
		reader, r.events = io.Pipe()
		r.outcome <- outcome{resp: &http.Response{
			StatusCode: http.StatusOK, Header: http.Header{"Content-Type": {"text/event-stream"}}, Body: eventBody{reader, r.cancel}, ContentLength: -1,
		}}
	}
	return r.events
}

// send waits for the client to take the message, and reports false if it has gone. Pipes keep parallel writes whole.
func (r *reply) send(m *rpc.Message) bool {
	events := r.open()
	if events == nil {
		return false
	}
	_, err := events.Write(rpc.MessageEvent(m.Bytes()))
	return err == nil
}

// end completes the response with a result, or an error. With neither, it only closes the stream.
// status gives the HTTP status for an error of the server's.
func (r *reply) end(result rpc.Object, err error, status func(*rpc.Error) int) {
	r.mu.Lock()
	events := r.events
	r.ended = true
	r.mu.Unlock()
	answer, code := &rpc.Message{ID: r.id, Result: result}, http.StatusOK
	if serverErr, ok := errors.AsType[*rpc.Error](err); ok && r.id != nil {
		answer, code, err = &rpc.Message{ID: r.id, Error: serverErr}, status(serverErr), nil
	}
	switch {
	case events == nil && err != nil:
		r.outcome <- outcome{err: err}
	case events == nil:
		r.outcome <- outcome{resp: messageResponse(code, answer)}
	case err == nil && (answer.Result != nil || answer.Error != nil):
		_, _ = events.Write(rpc.MessageEvent(answer.Bytes()))
		fallthrough
	default:
		events.CloseWithError(err)
	}
}

func alwaysOK(*rpc.Error) int { return http.StatusOK }
