// Package handover passes a request to the one replica that can serve it, and streams the response back. The replicas need
// no route to each other: everything travels as sealed broadcasts through the store.
package handover

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

const (
	chunkBytes = 64 << 10
	// window is how many chunks may be on their way, which keeps a slow client from filling Redis's buffers.
	window       = 8
	helloTimeout = 2 * time.Second
	// Each side of an open exchange is heard from this often, and is given up after three times as long.
	heartbeat = 3 * time.Second
)

// ErrNoAnswer means that the replica is gone or is stopping. It was sent nothing but a greeting.
var ErrNoAnswer = errors.New("the replica does not answer")

// Request is an MCP request, with what the replica that took it knew of it. The other replica checks it all again.
type Request struct {
	Method    string      `json:"method"`
	Header    http.Header `json:"header"`
	Body      []byte      `json:"body,omitempty"`
	Server    string      `json:"server"`
	Resource  string      `json:"resource"`
	Workspace string      `json:"workspace,omitempty"`
	Address   string      `json:"address"`
	RequestID string      `json:"request_id"`
}

type kind string

const (
	hello   kind = "hello"
	welcome kind = "welcome"
	request kind = "request"
	head    kind = "head"
	chunk   kind = "chunk"
	taken   kind = "taken" // a chunk has been read
	alive   kind = "alive"
	end     kind = "end"
	hangUp  kind = "hang up"
)

type frame struct {
	Kind     kind   `json:"kind"`
	From     string `json:"from"`
	Exchange string `json:"exchange"`

	Request *Request    `json:"request,omitzero"`
	Status  int         `json:"status,omitzero"`
	Header  http.Header `json:"header,omitempty"`
	Number  int         `json:"number,omitzero"` // of a chunk, or in request and end, of the last one
	Data    []byte      `json:"data,omitempty"`

	// In end, why the exchange failed.
	Reason      refusal.Reason `json:"reason,omitempty"`
	Description string         `json:"description,omitempty"`
	RetryAfter  float64        `json:"retry_after,omitzero"`
}

// Link is one replica's end of all handovers.
type Link struct {
	db      *store.DB
	serve   func(context.Context, *Request) (*http.Response, error)
	willing func() bool
	life    context.Context
	stop    context.CancelFunc

	mu        sync.Mutex
	exchanges map[string]*exchange
	workers   sync.WaitGroup
}

// New returns a link that answers other replicas' requests with serve, for as long as willing says so.
func New(db *store.DB, willing func() bool, serve func(context.Context, *Request) (*http.Response, error)) *Link {
	l := &Link{db: db, serve: serve, willing: willing, exchanges: map[string]*exchange{}}
	l.life, l.stop = context.WithCancel(context.Background())
	db.On(store.Handover, l.receive)
	return l
}

// Close ends the exchanges that this replica serves.
func (l *Link) Close() {
	l.mu.Lock()
	l.stop()
	l.mu.Unlock()
	l.workers.Wait()
}

// exchange is one request, on either side.
type exchange struct {
	link     *Link
	id, peer string
	ctx      context.Context
	cancel   context.CancelCauseFunc
	inbox    chan *frame
	silence  *time.Timer
	complete bool // the other side has sent all that it will; guarded by the link's lock
}

func lost() error {
	return refusal.Newf(refusal.UpstreamProtocol, "The replica that held this request has stopped answering, and the call may have run")
}

// open must be called with the lock held. The exchange ends with ctx, or when the other side falls silent.
func (l *Link) open(ctx context.Context, id, peer string) *exchange {
	x := &exchange{link: l, id: id, peer: peer, inbox: make(chan *frame, window+4)}
	x.ctx, x.cancel = context.WithCancelCause(ctx)
	x.silence = time.AfterFunc(3*heartbeat, func() { x.cancel(lost()) })
	l.exchanges[id] = x
	go func() {
		for x.ctx.Err() == nil {
			select {
			case <-x.ctx.Done():
			case <-time.After(heartbeat):
				_ = x.send(&frame{Kind: alive}) // the other side notices if these stop
			}
		}
		x.silence.Stop()
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.exchanges, id)
	}()
	return x
}

func (x *exchange) send(f *frame) error {
	f.From, f.Exchange = x.link.db.Replica(), x.id
	payload, err := json.Marshal(f, jsontext.AllowInvalidUTF8(true))
	if err != nil {
		return err
	}
	return x.link.db.Publish(context.WithoutCancel(x.ctx), store.Handover, x.peer+" "+string(payload))
}

func (x *exchange) next() (*frame, error) {
	select {
	case f := <-x.inbox:
		return f, nil
	case <-x.ctx.Done():
		return nil, context.Cause(x.ctx)
	}
}

// receive runs on the store's listener, and so never waits.
func (l *Link) receive(message string) {
	payload, mine := strings.CutPrefix(message, l.db.Replica()+" ")
	f := &frame{}
	if !mine || json.Unmarshal([]byte(payload), f) != nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	x := l.exchanges[f.Exchange]
	switch {
	case x == nil && f.Kind == hello && l.life.Err() == nil && l.willing():
		x = l.open(l.life, f.Exchange, f.From)
		l.workers.Go(x.answer)
	case x == nil || x.complete:
	case f.Kind == hangUp:
		x.cancel(context.Canceled)
	default:
		if x.silence.Reset(3 * heartbeat); f.Kind == alive {
			return
		}
		if x.complete = f.Kind == end; x.complete { // a slow client may take its time over the rest
			x.silence.Stop()
		}
		select {
		case x.inbox <- f:
		default:
			x.cancel(lost())
		}
	}
}

// Send has another replica serve a request. The request is sent only after that replica has answered a greeting,
// so that ErrNoAnswer means that it has not run.
func (l *Link) Send(ctx context.Context, replica string, r *Request) (*http.Response, error) {
	l.mu.Lock()
	x := l.open(ctx, secret.Random()[:22], replica)
	l.mu.Unlock()
	body := &body{x: x}
	unanswered := time.AfterFunc(helloTimeout, func() { x.cancel(ErrNoAnswer) })
	f, err := x.ask(&frame{Kind: hello})
	if !unanswered.Stop() && err == nil {
		err = ErrNoAnswer
	}
	if err == nil && f.Kind == welcome {
		f, err = x.put(*r)
	}
	if err == nil && f.Kind != head {
		err = f.failure()
	}
	if err != nil {
		_ = body.Close()
		return nil, err
	}
	return &http.Response{StatusCode: f.Status, Header: f.Header, ContentLength: -1, Body: body}, nil
}

func (x *exchange) ask(f *frame) (*frame, error) {
	if err := x.send(f); err != nil {
		return nil, err
	}
	return x.next()
}

// put sends a request and returns the first frame of the answer. A long body goes in chunks, because Redis drops
// every subscriber whose buffer a broadcast overfills.
func (x *exchange) put(r Request) (*frame, error) {
	var long []byte
	if len(r.Body) > chunkBytes {
		long, r.Body = r.Body, nil
	}
	err := x.send(&frame{Kind: request, Request: &r, Number: (len(long) + chunkBytes - 1) / chunkBytes})
	if err == nil && long != nil {
		_, err = x.stream(bytes.NewReader(long))
	}
	for err == nil {
		var f *frame
		if f, err = x.next(); err == nil && f.Kind != taken {
			return f, nil
		}
	}
	return nil, err
}

func (f *frame) failure() error {
	if f.Reason == "" {
		return lost()
	}
	return refusal.New(f.Reason, f.Description, nil).After(time.Duration(f.RetryAfter * float64(time.Second)))
}

// answer serves one request of another replica's.
func (x *exchange) answer() {
	defer x.cancel(nil)
	f, err := x.ask(&frame{Kind: welcome})
	if err != nil || f.Request == nil {
		return
	}
	last := &frame{Kind: end}
	if last.Number, err = x.serve(f); err != nil {
		r := refusal.From(err)
		last.Reason, last.Description, last.RetryAfter = r.Reason, r.Description, r.RetryAfter.Seconds()
	}
	_ = x.send(last) // without it, the other side gives up by itself
}

func (x *exchange) serve(f *frame) (sent int, err error) {
	for long := (&body{x: x}); long.number < f.Number; {
		data, err := long.nextChunk()
		if err != nil {
			return 0, err
		}
		f.Request.Body = append(f.Request.Body, data...)
	}
	resp, err := x.link.serve(x.ctx, f.Request)
	if f.Request = nil; err != nil { // a stream can last for days
		return 0, err
	}
	defer resp.Body.Close()
	if err := x.send(&frame{Kind: head, Status: resp.StatusCode, Header: resp.Header}); err != nil {
		return 0, err
	}
	return x.stream(resp.Body)
}

func (x *exchange) stream(r io.Reader) (sent int, err error) {
	buf := make([]byte, chunkBytes)
	for unread := 0; err == nil; {
		n, readErr := r.Read(buf)
		if n > 0 {
			sent, unread = sent+1, unread+1
			err = x.send(&frame{Kind: chunk, Number: sent, Data: buf[:n]})
		}
		if errors.Is(readErr, io.EOF) {
			return sent, err
		} else if readErr != nil {
			return sent, lost()
		}
		if unread == window && err == nil {
			var f *frame
			if f, err = x.next(); err == nil && f.Kind != taken {
				err = f.failure()
			}
			unread -= window / 2
		}
	}
	return sent, err
}
