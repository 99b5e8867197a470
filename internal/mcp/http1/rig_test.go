package http1_test

import (
	"bufio"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/mcpgw/mcpgw/internal/mcp/http1"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type transport interface {
	http.RoundTripper
	CloseIdleConnections()
}

func standard(settings *tls.Config) *http.Transport {
	return &http.Transport{
		Proxy: func(*http.Request) (*url.URL, error) { return nil, nil }, DialContext: (&net.Dialer{}).DialContext,
		TLSClientConfig: settings, TLSHandshakeTimeout: time.Minute, ForceAttemptHTTP2: true, DisableCompression: true,
		MaxIdleConnsPerHost: 8, IdleConnTimeout: time.Minute, MaxResponseHeaderBytes: 64 << 10,
	}
}

func newDirect(origin string, settings *tls.Config) transport {
	target, _ := url.Parse(origin)
	return http1.New(target, standard(settings))
}

// certificate returns the two sides' settings for httptest's own certificate.
var certificate = sync.OnceValues(func() (server, client *tls.Config) {
	s := httptest.NewTLSServer(nil)
	defer s.Close()
	return s.TLS, s.Client().Transport.(*http.Transport).TLSClientConfig
})

// rig is a transport, and a server that the test itself plays, byte by byte.
type rig struct {
	*testing.T
	transport
	url      string
	requests chan *peer
	seen     atomic.Int32
	closed   atomic.Int32 // connections that the client has closed
}

// peer is the server's end of a connection on which the head of a request has arrived.
type peer struct {
	net.Conn
	request *http.Request
	next    chan struct{}
}

// each runs a test against both transports, with and without TLS.
func each(t *testing.T, test func(*rig)) {
	t.Parallel()
	for _, name := range []string{"direct http", "direct https", "standard http", "standard https"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			kind, scheme, _ := strings.Cut(name, " ")
			ln, err := (&net.ListenConfig{}).Listen(t.Context(), "tcp", "127.0.0.1:0")
			if err != nil {
				t.Fatal(err)
			}
			serverTLS, clientTLS := certificate()
			if scheme == "https" {
				ln = tls.NewListener(ln, serverTLS)
			}
			r := &rig{T: t, url: scheme + "://" + ln.Addr().String(), requests: make(chan *peer, 100), transport: standard(clientTLS.Clone())}
			if kind == "direct" {
				r.transport = newDirect(r.url, clientTLS.Clone())
			}
			defer ln.Close()
			defer r.CloseIdleConnections()
			go func() {
				for conn, err := ln.Accept(); err == nil; conn, err = ln.Accept() {
					go r.serve(conn)
				}
			}()
			// With TLS, the first request goes through net/http's transport in any case.
			first := r.start(t.Context(), http.MethodPost, "")
			r.accept().reply("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 0\r\n\r\n")
			first.want("200 ")
			r.awaitClosed(1)
			r.seen.Store(0)
			r.closed.Store(0)
			test(r)
		})
	}
}

func (r *rig) serve(conn net.Conn) {
	context.AfterFunc(r.Context(), func() { _ = conn.Close() })
	for reader := bufio.NewReader(conn); ; {
		request, err := http.ReadRequest(reader)
		if err != nil {
			r.closed.Add(1)
			return
		}
		p := &peer{conn, request, make(chan struct{})}
		r.seen.Add(1)
		r.requests <- p
		select {
		case <-p.next:
		case <-r.Context().Done():
			return
		}
	}
}

func await[T any](t *testing.T, c <-chan T) T {
	t.Helper()
	select {
	case value := <-c:
		return value
	case <-time.After(30 * time.Second):
		t.Fatal("gave up waiting")
		panic("unreachable")
	}
}

func (r *rig) accept() *peer { r.Helper(); return await(r.T, r.requests) }

func (r *rig) awaitClosed(n int32) {
	r.Helper()
	for deadline := time.Now().Add(30 * time.Second); r.closed.Load() < n; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			r.Fatal("the connection stays open")
		}
	}
}

func (p *peer) write(text string) { _, _ = io.WriteString(p, text) }

// reply reads the request's body, which it returns, writes text, and waits for the next request.
func (p *peer) reply(text string) string {
	body, _ := io.ReadAll(p.request.Body)
	p.write(text)
	close(p.next)
	return string(body)
}

func ok(body string) string {
	return fmt.Sprintf("HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s", len(body), body)
}

// pending is a request under way. Its outcome is the status and the body, or "error: " and the error.
type pending struct {
	t       *testing.T
	outcome chan string
}

func send(ctx context.Context, through transport, method, target, body string, headers ...string) string {
	request, _ := http.NewRequestWithContext(ctx, method, target, strings.NewReader(body))
	for i := 0; i < len(headers); i += 2 {
		request.Header[headers[i]] = []string{headers[i+1]}
	}
	resp, err := through.RoundTrip(request)
	if err != nil {
		return "error: " + err.Error()
	}
	defer resp.Body.Close()
	data, err := io.ReadAll(resp.Body)
	if err != nil {
		return "error: " + err.Error()
	}
	return fmt.Sprintf("%d %s", resp.StatusCode, data)
}

func (r *rig) start(ctx context.Context, method, body string, headers ...string) pending {
	p := pending{r.T, make(chan string, 1)}
	go func() { p.outcome <- send(ctx, r, method, r.url+"/mcp?a=b%20c", body, headers...) }()
	return p
}

func (r *rig) post() pending { return r.start(r.Context(), http.MethodPost, "call") }

func (p pending) want(outcome string) {
	p.t.Helper()
	if got := await(p.t, p.outcome); got != outcome && (!strings.HasPrefix(outcome, "error") || !strings.HasPrefix(got, outcome)) {
		p.t.Fatalf("got %.300q, want %.300q", got, outcome)
	}
}

// works makes a call that goes well, and returns the server's end of its connection.
func (r *rig) works() *peer {
	r.Helper()
	call, p := r.post(), r.accept()
	p.reply(ok("own reply"))
	call.want("200 own reply")
	return p
}

func (r *rig) wantSeen(n int32) {
	r.Helper()
	if seen := r.seen.Load(); seen != n {
		r.Errorf("the server saw %d requests, want %d", seen, n)
	}
}
