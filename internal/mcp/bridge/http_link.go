package bridge

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/secret"
)

// errSessionLost means that the server no longer knows the session. Unless an answer comes with it, the request has not run.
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
	pong, err := post(&rpc.Message{ID: rpc.Raw("ping-" + secret.Random()[:22]), Method: rpc.Ping})
	if err != nil {
		return resp.StatusCode == http.StatusNotFound
	}
	relay.Discard(pong)
	return unknown(pong)
}

// lacksSession tells the errors with which the SDKs refuse a request unread from one that a handler may have returned.
func lacksSession(e *rpc.Error) bool {
	return slices.Contains([]int{-32000, -32001, -32600}, e.Code) && strings.Contains(strings.ToLower(e.Message), "session")
}

// httpLink is a session of the legacy era over streamable HTTP. That era has no Mcp-Param-* headers, so a modern client's
// are neither checked nor sent.
type httpLink struct {
	wire *wire

	mu          sync.Mutex
	id, version string
}

func (l *httpLink) exchange(ctx context.Context, r *Request, method string, body []byte, lastEvent string) (*http.Response, error) {
	l.mu.Lock()
	id, version := l.id, l.version
	l.mu.Unlock()
	out := newOutgoing(r, method, body, func(h http.Header) {
		if version != "" {
			h[rpc.HeaderVersion] = []string{version}
		}
		if lastEvent != "" {
			h.Set("Last-Event-Id", lastEvent)
		}
	})
	out.Session = id
	return l.wire.exchange(ctx, out)
}

func (l *httpLink) lost(ctx context.Context, r *Request, resp *http.Response) bool {
	return resp.StatusCode >= 400 && l.id != "" && forgotten(resp, func(m *rpc.Message) (*http.Response, error) {
		return l.exchange(ctx, r, http.MethodPost, m.Bytes(), "")
	})
}

func (l *httpLink) send(ctx context.Context, r *Request, m *rpc.Message, related Sink) (*rpc.Message, error) {
	resp, err := l.exchange(ctx, r, http.MethodPost, m.Bytes(), "")
	if err != nil {
		return nil, err
	}
	if m.ID == nil || m.Method == "" {
		relay.Discard(resp)
		return nil, nil
	} else if m.Method == rpc.Initialize {
		l.mu.Lock()
		l.id = resp.Header.Get(rpc.HeaderSession)
		l.mu.Unlock()
	}
	answer, lastEvent, err := l.wire.read(ctx, r, resp, related)
	if m.Method != rpc.Initialize && l.lost(ctx, r, resp) {
		if answer == nil || number(answer.ID) != number(m.ID) || lacksSession(answer.Error) {
			answer = nil
		}
		return answer, errSessionLost
	} else if relay.StatusOf(err) == http.StatusBadRequest && m.Method != rpc.Initialize {
		return nil, badRequest(m.Method)
	}
	// A server may close the stream early, for the client to come back for the rest.
	for pause := time.Duration(0); err != nil && lastEvent != "" && !errors.Is(err, rpc.ErrTooLarge); {
		if pause = min(pause+100*time.Millisecond, 5*time.Second); !Sleep(ctx, pause) {
			return nil, context.Cause(ctx)
		}
		resp, resumeErr := l.exchange(ctx, r, http.MethodGet, nil, lastEvent)
		if resumeErr != nil {
			return nil, err
		} else if resp.StatusCode != http.StatusOK {
			relay.Discard(resp)
			return nil, err
		}
		var next string
		answer, next, err = l.wire.read(ctx, r, resp, related)
		lastEvent = cmp.Or(next, lastEvent)
	}
	if err != nil {
		return nil, err
	}
	if m.Method == rpc.Initialize {
		l.mu.Lock()
		l.version = answer.Result.String("protocolVersion")
		l.mu.Unlock()
	}
	return answer, nil
}

// badRequest stands for a bare 400, which is how the Go SDK refuses an unknown method, and params that it cannot read.
func badRequest(method string) error {
	if rpc.ListField(method) != "" || mayNeedInput(method) || method == rpc.Complete {
		return rpc.Errorf(rpc.CodeInvalidParams, "The server refused the request with HTTP status 400")
	}
	return NoMethod()
}

func (l *httpLink) listen(ctx context.Context, latest func() *Request, ready func(), receive Sink) error {
	offered := false
	for wait := 250 * time.Millisecond; ; wait = min(2*wait, 30*time.Second) {
		resp, err := l.exchange(ctx, latest(), http.MethodGet, nil, "")
		ready()
		switch began := time.Now(); {
		case err != nil:
		case resp.StatusCode == http.StatusOK:
			offered = true
			_, _ = rpc.ReadMessages(ctx, rpc.ContentType(resp.Header), resp.Body, -1, l.wire.messageBytes, receive) // however it ends, it is opened again
			if _ = resp.Body.Close(); time.Since(began) > 30*time.Second {
				wait = 250 * time.Millisecond
			}
		case resp.StatusCode == http.StatusConflict: // another replica has the stream for the moment
			relay.Discard(resp)
			wait = min(wait, linger)
		case offered: // the server may have restarted
			if relay.Discard(resp); l.lost(ctx, latest(), resp) {
				return errSessionLost
			}
		default: // the server offers no such stream
			relay.Discard(resp)
			<-ctx.Done()
		}
		if !Sleep(ctx, wait) {
			return context.Cause(ctx)
		}
	}
}

func (l *httpLink) close(r *Request) {
	if l.id == "" {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	if resp, err := l.exchange(ctx, r, http.MethodDelete, nil, ""); err == nil {
		relay.Discard(resp)
	}
}
