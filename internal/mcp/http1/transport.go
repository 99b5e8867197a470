// Package http1 is an HTTP/1.1 client that makes each request on its caller's goroutine, over a pooled connection.
// net/http's own transport hands every request to two goroutines of the connection's, which costs more CPU than all of the
// gateway's checks together, and keeps their stacks for as long as a stream is open.
//
// All but the plainest replies are parsed by net/http, and HTTP/2 and proxies are left to its transport.
package http1

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mcpgw/mcpgw/internal/egress"
)

// Transport carries requests to one origin.
type Transport struct {
	// KeepHTTP2 sends every request over HTTP/2 if the origin offers that. It is set before the first.
	KeepHTTP2 bool

	standard *http.Transport // also holds the settings
	origin   *url.URL
	address  string
	tls      *tls.Config // a copy, since standard changes its own when it is first used
	eligible bool
	// major is the version of HTTP that the origin chooses, or 0 until that is known. For https, it takes a reply through standard.
	major atomic.Int32
	open  atomic.Int32 // connections, idle or not
	beside

	mu     sync.Mutex
	idle   []*conn // the most recently used last
	reaper *time.Timer
}

// New returns a transport to the origin of target, with the settings of standard.
func New(target *url.URL, standard *http.Transport) *Transport {
	t := &Transport{standard: standard, origin: target, address: net.JoinHostPort(target.Hostname(), egress.Port(target)), tls: standard.TLSClientConfig.Clone()}
	proxy, err := standard.Proxy(&http.Request{URL: target})
	t.eligible = canPeek && proxy == nil && err == nil && isPlainHost(target.Host)
	if t.eligible && target.Scheme == "http" {
		t.major.Store(1)
	}
	return t
}

// isPlainHost is false for an international name or an IPv6 zone, which net/http knows how to spell.
func isPlainHost(host string) bool {
	return !slices.ContainsFunc([]byte(host), func(c byte) bool { return c <= ' ' || c > '~' || c == '%' })
}

// RoundTrip implements http.RoundTripper. It never sends a request twice if that could run a call twice.
// Of the hooks of httptrace, only GotConn is sure to be called.
func (t *Transport) RoundTrip(r *http.Request) (*http.Response, error) {
	own := r.URL.Host == t.origin.Host && r.URL.Scheme == t.origin.Scheme
	switch major := t.major.Load(); {
	case major == 0 || !own || r.ContentLength <= 0 && r.Body != nil && r.Body != http.NoBody:
		resp, err := egress.SendOnce(t.standard, r)
		if err == nil && own && t.eligible && t.origin.Scheme == "https" {
			t.major.Store(int32(resp.ProtoMajor))
		}
		return resp, err
	case major > 1:
		return t.sendBeside(r)
	}
	for ctx := r.Context(); ; {
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		c := t.take()
		reused := c != nil
		if !reused {
			var err error
			if c, err = t.dial(ctx); err != nil {
				return nil, err
			}
		}
		resp, err := c.exchange(r, reused)
		// A server may close an idle connection just as a request sets out. Only a GET is sure to have done no harm.
		if err == nil || !reused || r.Method != http.MethodGet || c.heard {
			return resp, err
		}
	}
}

func (t *Transport) dial(ctx context.Context) (*conn, error) {
	raw, err := t.standard.DialContext(ctx, "tcp", t.address)
	if err != nil {
		return nil, err
	}
	if t.origin.Scheme == "http" {
		return newConn(t, raw, raw), nil
	}
	settings := &tls.Config{MinVersion: tls.VersionTLS12}
	if t.tls != nil {
		settings = t.tls.Clone()
	}
	settings.ServerName, settings.NextProtos = t.origin.Hostname(), []string{"http/1.1"}
	ctx, cancel := context.WithTimeout(ctx, t.standard.TLSHandshakeTimeout)
	defer cancel()
	secured := tls.Client(raw, settings)
	if err := secured.HandshakeContext(ctx); err != nil {
		_ = raw.Close()
		t.major.CompareAndSwap(1, 0) // the server may have changed, so the next request negotiates again
		return nil, fmt.Errorf("TLS handshake: %w", err)
	}
	return newConn(t, secured, raw), nil
}

// take returns an idle connection that the server has not closed, or nil.
func (t *Transport) take() *conn {
	for {
		t.mu.Lock()
		last := len(t.idle) - 1
		if last < 0 {
			t.mu.Unlock()
			return nil
		}
		c := t.idle[last]
		t.idle[last], t.idle = nil, t.idle[:last]
		t.mu.Unlock()
		if time.Now().Before(c.idleUntil) && c.quiet() {
			return c
		}
		c.close()
	}
}

const reapEvery = 5 * time.Second

func (t *Transport) keep(c *conn) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.idle) >= t.standard.MaxIdleConnsPerHost {
		c.close()
		return
	}
	if t.idle = append(t.idle, c); t.reaper == nil {
		t.reaper = time.AfterFunc(reapEvery, t.reap)
	}
}

// reap closes the idle connections that are too old, or that the server has closed.
func (t *Transport) reap() {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	t.idle = slices.DeleteFunc(t.idle, func(c *conn) bool {
		dead := now.After(c.idleUntil) || !c.quiet()
		if dead {
			c.close()
		}
		return dead
	})
	if t.reaper = nil; len(t.idle) > 0 {
		t.reaper = time.AfterFunc(reapEvery, t.reap)
	}
}

// CloseIdleConnections closes the connections that are not in use.
func (t *Transport) CloseIdleConnections() {
	t.standard.CloseIdleConnections()
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, c := range t.idle {
		c.close()
	}
	if t.dialing != nil {
		t.stopDials()
		t.dialing = nil
	}
	if t.idle = nil; t.reaper != nil {
		t.reaper.Stop()
		t.reaper = nil
	}
}
