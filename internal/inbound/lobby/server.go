package lobby

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/inbound/precheck"
	"github.com/mcpgw/mcpgw/internal/socket"
)

// What a guest costs, in bytes.
const (
	plainCost, secureCost = 24 << 10, 64 << 10 // a connection's goroutine and buffers
	streamCost, lineCost  = 16 << 10, 128      // a request, and each line of its headers beyond its text
	// growth is what a byte of unfinished headers can become in net/http, if they are all as short as can be.
	growth = 24
)

// StreamWindow is how much of its body an HTTP/2 request may send before that is read.
const StreamWindow = 256 << 10

const maxStreams = 250

// Guard has the server's connections wait in the lobby, and returns the listener that it is to serve.
func (l *Lobby) Guard(server *http.Server, ln net.Listener, secure bool) *Listener {
	server.HTTP2 = &http.HTTP2Config{
		// The connection's window holds those of all its streams, so that one which waits for memory holds up no other.
		MaxConcurrentStreams: maxStreams, MaxReceiveBufferPerStream: StreamWindow, MaxReceiveBufferPerConnection: maxStreams * StreamWindow,
		MaxReadFrameSize: 16 << 10, WriteByteTimeout: 30 * time.Second,
	}
	server.ConnContext = func(ctx context.Context, c net.Conn) context.Context {
		if secured, ok := c.(*tls.Conn); ok {
			c = secured.NetConn()
		}
		return context.WithValue(ctx, connKey{}, c)
	}
	next := server.Handler
	server.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if c := r.Context().Value(connKey{}).(*conn); r.ProtoMajor == 1 {
			c.serve(next, w, r)
		} else {
			c.serveStream(next, w, r)
		}
	})
	guarded := &Listener{Listener: ln, lobby: l, cost: plainCost, lasting: map[*conn]struct{}{}}
	if secure {
		guarded.cost = secureCost
	}
	return guarded
}

type (
	connKey   struct{}
	streamKey struct{}
)

// Admit takes a request out of the lobby, now that its caller is known and pays for it.
func Admit(ctx context.Context) {
	c, ok := ctx.Value(connKey{}).(*conn)
	if !ok {
		return
	}
	if s, ok := ctx.Value(streamKey{}).(*stream); ok {
		s.admitted = true
		c.lobby.remove(&s.guest)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.admitted++
	c.proven.Store(true)
	c.lobby.seat(&c.guest, known, 0)
}

// Listener seats each connection that it accepts.
type Listener struct {
	net.Listener
	lobby *Lobby
	cost  int64

	mu      sync.Mutex
	lasting map[*conn]struct{}
}

// Accept leaves a burst of connections in the kernel's queue, until there is room for them.
func (ln *Listener) Accept() (net.Conn, error) {
	for ln.lobby.crowded(ln.cost) {
		time.Sleep(5 * time.Millisecond)
	}
	raw, err := ln.Listener.Accept()
	if err != nil {
		return nil, err
	}
	host, _, _ := net.SplitHostPort(raw.RemoteAddr().String())
	c := &conn{Conn: socket.Patient(socket.Quick(raw)), raw: raw, listener: ln, lobby: ln.lobby, source: "from " + httpapi.Source(host)}
	c.guest = guest{came: time.Now(), drop: func() { _ = raw.Close() }}
	c.lobby.seat(&c.guest, c.source, ln.cost)
	return c, nil
}

// conn is in the lobby whenever it carries no admitted request.
type conn struct {
	net.Conn
	raw      net.Conn
	listener *Listener
	lobby    *Lobby
	guest    guest
	source   string

	running atomic.Int32 // handlers; while there is none, what is read is headers
	proven  atomic.Bool

	mu       sync.Mutex
	admitted int
}

func (c *conn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if n > 0 && c.running.Load() == 0 {
		c.lobby.charge(&c.guest, int64(n)*growth)
	}
	return n, err
}

func (c *conn) Close() error {
	c.lobby.remove(&c.guest)
	return c.Conn.Close()
}

// CloseWrite lets net/http end a refusal cleanly while the client is still sending.
func (c *conn) CloseWrite() error {
	if half, ok := c.raw.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return nil
}

// requestCost counts as much of the body as can be in memory before the request is admitted.
func requestCost(r *http.Request, body uint64) int64 {
	lines, size := precheck.HeaderSize(r)
	return streamCost + int64(lines*lineCost+size) + int64(min(uint64(r.ContentLength), body))
}

// serve runs a request of HTTP/1, for which the connection stands.
func (c *conn) serve(next http.Handler, w http.ResponseWriter, r *http.Request) {
	c.running.Add(1)
	c.lobby.seat(&c.guest, c.group(), c.listener.cost+requestCost(r, 2*httpapi.MaxBody))
	defer func() { c.finish(c.admitted > 0) }()
	next.ServeHTTP(w, r)
}

func (c *conn) group() string {
	if c.proven.Load() {
		return known
	}
	return c.source
}

// finish ends a request, and forgets what its headers cost.
func (c *conn) finish(admitted bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.running.Add(-1); admitted {
		c.admitted--
	}
	if c.admitted == 0 {
		c.lobby.seat(&c.guest, c.group(), c.listener.cost)
	}
}

// stream is a request of HTTP/2. It is a guest of its own, since its connection may carry other people's calls.
type stream struct {
	guest    guest
	admitted bool

	mu sync.Mutex
	w  *http.ResponseController // nil once the handler has returned
}

func (c *conn) serveStream(next http.Handler, w http.ResponseWriter, r *http.Request) {
	control := http.NewResponseController(w)
	s := &stream{w: control}
	s.guest = guest{came: time.Now(), drop: func() { go s.reset() }}
	c.running.Add(1)
	c.lobby.seat(&s.guest, c.source, requestCost(r, StreamWindow))
	defer func() {
		c.lobby.remove(&s.guest)
		s.mu.Lock()
		s.w = nil
		s.mu.Unlock()
		c.finish(s.admitted)
	}()
	next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), streamKey{}, s)))
	if !s.admitted {
		_ = control.Flush() // a client that takes no reply must block it here, where it can still be dropped
	}
}

func (s *stream) reset() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.w != nil {
		_ = s.w.SetWriteDeadline(time.Unix(1, 0)) // which resets the stream
	}
}
