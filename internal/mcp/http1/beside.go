package http1

import (
	"context"
	"crypto/tls"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/mcpgw/mcpgw/internal/egress"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// An origin that speaks HTTP/2 gets connections of HTTP/1.1 beside that, for calls, while it is busy. HTTP/2 still carries
// the streams that wait, since it holds many on one connection, and any call that finds no connection free. So no call waits for a dial.
const (
	busyGap   = 50 * time.Millisecond // between two calls, at most
	maxBeside = 128
	// besideIdle is far less than servers keep an idle connection. Unlike HTTP/2, HTTP/1.1 cannot tell whether a call that
	// met a closing connection has run, so that call fails.
	besideIdle = 4 * time.Second
	// HTTP/1.1 is left alone after a connection has failed, and for longer if it has never served a call and stayed open.
	retryAfter, giveUpFor = 5 * time.Minute, 24 * time.Hour
)

// beside is the state of those connections. Times are in Unix nanoseconds.
type beside struct {
	lastCall, notBefore atomic.Int64
	proven              atomic.Bool
	unplaced            atomic.Int32 // calls that have found no connection free, and wait for their reply

	// These are guarded by the transport's lock. The context is nil until there is a dial for CloseIdleConnections to stop.
	dials     int32
	dialing   context.Context
	stopDials context.CancelFunc
}

// sendBeside sends a request to an origin that speaks HTTP/2.
func (t *Transport) sendBeside(r *http.Request) (*http.Response, error) {
	now := time.Now().UnixNano()
	if t.KeepHTTP2 || rpc.Waits(r) || r.GetBody == nil || now < t.notBefore.Load() || r.Context().Err() != nil {
		return egress.SendOnce(t.standard, r)
	}
	busy, c := now-t.lastCall.Swap(now) < int64(busyGap), t.take()
	if c == nil {
		defer t.unplaced.Add(-1)
		if t.unplaced.Add(1); busy {
			t.grow()
		}
		return egress.SendOnce(t.standard, r)
	}
	resp, err := c.exchange(r, true)
	if err == nil && resp.StatusCode < http.StatusBadRequest && !resp.Close {
		t.proven.Store(true)
		return resp, nil
	}
	refused := err == nil && refusesProtocol(resp)
	switch {
	case r.Context().Err() != nil:
	case refused || !t.proven.Load():
		t.notBefore.Store(now + int64(giveUpFor))
	case err != nil:
		t.notBefore.Store(now + int64(retryAfter))
	}
	if !refused {
		return resp, err
	}
	_ = resp.Body.Close()
	again := *r
	if again.Body, err = r.GetBody(); err != nil {
		return nil, err
	}
	return egress.SendOnce(t.standard, &again)
}

// refusesProtocol reports whether a request was refused for its version of HTTP alone, and so has not run.
func refusesProtocol(resp *http.Response) bool {
	upgrade := strings.ToLower(resp.Header.Get("Upgrade"))
	return resp.StatusCode == http.StatusHTTPVersionNotSupported ||
		resp.StatusCode == http.StatusUpgradeRequired && (strings.Contains(upgrade, "http/2") || strings.Contains(upgrade, "h2"))
}

// grow adds a connection in the background: one for each call that lacks one, but one at a time until HTTP/1.1 has worked.
func (t *Transport) grow() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.dials >= t.unplaced.Load() || t.dials > 0 && !t.proven.Load() || t.open.Load()+t.dials >= maxBeside {
		return
	}
	if t.dials++; t.dialing == nil {
		t.dialing, t.stopDials = context.WithCancel(context.Background())
	}
	go func(ctx context.Context) {
		switch c := t.dialBeside(ctx); {
		case c != nil:
			c.idleUntil = time.Now().Add(besideIdle)
			t.keep(c)
		case ctx.Err() == nil:
			t.notBefore.Store(time.Now().Add(retryAfter).UnixNano())
		}
		t.mu.Lock()
		defer t.mu.Unlock()
		t.dials--
	}(t.dialing)
}

// dialBeside returns nil unless the server has agreed to HTTP/1.1.
func (t *Transport) dialBeside(ctx context.Context) *conn {
	began := time.Now()
	c, err := t.dial(ctx)
	if err != nil {
		return nil
	}
	// A server may follow the handshake with session tickets. Left unread, they would make the connection look unfit.
	unwatch := context.AfterFunc(ctx, c.close)
	fit := c.stream.(*tls.Conn).ConnectionState().NegotiatedProtocol == "http/1.1" && c.silentUntil(time.Now().Add(time.Since(began)+time.Millisecond))
	if !unwatch() || !fit {
		c.close()
		return nil
	}
	return c
}
