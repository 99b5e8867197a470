package bridge

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/secret"
)

// errSessionLost means that the server no longer knows the session, and so has not run the request.
var errSessionLost = errors.New("the server has forgotten the session")

// forgotten reports whether a response means that the server has forgotten the session. Many servers say so with 400 in
// place of 404, and some say either of a request that they dislike, so a ping decides.
func forgotten(resp *http.Response, post func(*rpc.Message) (*http.Response, error)) bool {
	unknown := func(resp *http.Response) bool {
		return resp.StatusCode == http.StatusNotFound || resp.StatusCode == http.StatusBadRequest
	}
	if !unknown(resp) {
		return false
	}
	pong, err := post(&rpc.Message{ID: rpc.Raw("ping-" + secret.Random()[:22]), Method: "ping"})
	if err != nil {
		return resp.StatusCode == http.StatusNotFound
	}
	relay.Discard(pong)
	return unknown(pong)
}

// link carries the messages of one session.
type link interface {
	// send delivers a message. If the transport ties messages to the request that caused them, it passes those to
	// related, and returns when related returns false.
	send(ctx context.Context, r *Request, m *rpc.Message, related func(*rpc.Message) bool) error
	// listen passes every other message to receive, until ctx ends or the link is lost. It calls ready when it has begun.
	listen(ctx context.Context, latest func() *Request, ready func(), receive func(*rpc.Message)) error
	// close ends the session.
	close(r *Request)
}

// Conn is a transport that is one channel of messages in each direction: a process, or HTTP+SSE.
type Conn interface {
	Send(ctx context.Context, r *Request, m *rpc.Message) error
	// Receive returns the next message, and an error once the connection has ended.
	Receive() (*rpc.Message, error)
	Close()
}

type connLink struct{ Conn }

func (l connLink) send(ctx context.Context, r *Request, m *rpc.Message, _ func(*rpc.Message) bool) error {
	return l.Send(ctx, r, m)
}

func (l connLink) listen(_ context.Context, _ func() *Request, ready func(), receive func(*rpc.Message)) error {
	for ready(); ; {
		m, err := l.Receive()
		if err != nil {
			return err
		}
		receive(m)
	}
}

func (l connLink) close(*Request) { l.Close() }

// httpLink is a session of the legacy era over streamable HTTP.
type httpLink struct {
	wire *Wire

	mu          sync.Mutex
	id, version string
}

func (l *httpLink) exchange(ctx context.Context, r *Request, method string, body []byte, lastEvent string) (*http.Response, error) {
	out := NewOutgoing(r, method, body)
	l.mu.Lock()
	if out.Session = l.id; l.version != "" {
		out.Header.Set(rpc.HeaderVersion, l.version)
	}
	l.mu.Unlock()
	if lastEvent != "" {
		out.Header.Set("Last-Event-Id", lastEvent)
	}
	return l.wire.Exchange(ctx, out)
}

func (l *httpLink) lost(ctx context.Context, r *Request, resp *http.Response) bool {
	return l.session() != "" && forgotten(resp, func(m *rpc.Message) (*http.Response, error) {
		return l.exchange(ctx, r, http.MethodPost, m.Bytes(), "")
	})
}

func (l *httpLink) session() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.id
}

func (l *httpLink) send(ctx context.Context, r *Request, m *rpc.Message, related func(*rpc.Message) bool) error {
	resp, err := l.exchange(ctx, r, http.MethodPost, m.Bytes(), "")
	if err != nil {
		return err
	}
	l.mu.Lock()
	if m.Method == rpc.Initialize {
		l.id = resp.Header.Get(rpc.HeaderSession)
	}
	l.mu.Unlock()
	lost := m.Method != rpc.Initialize && l.lost(ctx, r, resp)
	if lost || m.ID == nil || m.Method == "" {
		if relay.Discard(resp); lost {
			return errSessionLost
		}
		return nil
	}
	handle := func(in *rpc.Message) bool {
		if in.Method == "" && in.ID == nil { // an error about the request as a whole
			in.ID = m.ID
		}
		if m.Method == rpc.Initialize && in.Result != nil {
			l.mu.Lock()
			l.version = in.Result.String("protocolVersion")
			l.mu.Unlock()
		}
		return related(in)
	}
	lastEvent, err := l.wire.read(ctx, resp, handle)
	if status, ok := errors.AsType[*statusError](err); ok && status.status == http.StatusBadRequest && m.Method != rpc.Initialize {
		return badRequest(m.Method)
	}
	// A server may close the stream early, for the client to come back for the rest.
	for resumed := 0; err != nil && lastEvent != "" && resumed < 100 && sleep(ctx, min(time.Duration(resumed+1)*100*time.Millisecond, 5*time.Second)); resumed++ {
		resp, resumeErr := l.exchange(ctx, r, http.MethodGet, nil, lastEvent)
		if resumeErr != nil {
			break
		}
		if resp.StatusCode != http.StatusOK {
			relay.Discard(resp)
			break
		}
		var next string
		if next, err = l.wire.read(ctx, resp, handle); next != "" {
			lastEvent = next
		}
	}
	return err
}

// badRequest stands for a bare 400, which is how the Go SDK refuses an unknown method, and params that it cannot read.
func badRequest(method string) error {
	if ListField(method) != "" || mayNeedInput(method) || method == "completion/complete" {
		return rpc.Errorf(rpc.CodeInvalidParams, "The server refused the request with HTTP status 400")
	}
	return rpc.Errorf(rpc.CodeMethodNotFound, "Method not found")
}

func (l *httpLink) listen(ctx context.Context, latest func() *Request, ready func(), receive func(*rpc.Message)) error {
	offered := false
	for wait := 250 * time.Millisecond; ; wait = min(2*wait, 30*time.Second) {
		resp, err := l.exchange(ctx, latest(), http.MethodGet, nil, "")
		ready()
		switch began := time.Now(); {
		case err != nil:
		case resp.StatusCode == http.StatusOK:
			offered = true
			_, _ = l.wire.read(ctx, resp, func(m *rpc.Message) bool { receive(m); return true })
			if time.Since(began) > 30*time.Second {
				wait = 250 * time.Millisecond
			}
		case offered: // the server may have restarted, or not yet have noticed that the last stream is gone
			if relay.Discard(resp); l.lost(ctx, latest(), resp) {
				return errSessionLost
			}
		default: // the server offers no such stream
			relay.Discard(resp)
			<-ctx.Done()
		}
		if !sleep(ctx, wait) {
			return context.Cause(ctx)
		}
	}
}

func (l *httpLink) close(r *Request) {
	if l.session() == "" {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	if resp, err := l.exchange(ctx, r, http.MethodDelete, nil, ""); err == nil {
		relay.Discard(resp)
	}
}

// sleep reports false if ctx ended first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
