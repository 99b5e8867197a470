package http1

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"
)

// A request up to this size fits the socket's buffer, so writing it cannot wait for a server that has already answered.
const smallRequest = 16 << 10

// lineBytes is what a line of a reply's headers costs beyond its text.
const lineBytes = 128

// heads is a pool, and holds no state between uses.
var heads = sync.Pool{New: func() any { return new(make([]byte, 0, 4096)) }}

var errHeadersTooLarge = errors.New("the reply's headers are too large")

// conn is one connection, used by one request at a time.
type conn struct {
	transport *Transport
	stream    net.Conn // raw, or TLS over it
	raw       net.Conn
	peeker    peeker
	reader    *bufio.Reader
	close     func()

	idleUntil time.Time
	allowance int64 // bytes left for the reply's headers; negative while its body is read
	heard     bool  // some of the reply has arrived
}

func newConn(t *Transport, stream, raw net.Conn) *conn {
	c := &conn{transport: t, stream: stream, raw: raw}
	t.open.Add(1)
	c.close = sync.OnceFunc(func() {
		t.open.Add(-1)
		_ = raw.Close()
	})
	c.reader = bufio.NewReaderSize(c, 2048)
	c.peeker.init(raw)
	return c
}

// Read feeds the reader, and bounds the headers.
func (c *conn) Read(p []byte) (int, error) {
	if c.allowance == 0 {
		return 0, errHeadersTooLarge
	}
	n, err := c.stream.Read(p)
	if c.heard = c.heard || n > 0; c.allowance > 0 {
		c.allowance = max(0, c.allowance-int64(n+lineBytes*bytes.Count(p[:n], []byte("\n"))))
	}
	return n, err
}

// quiet reports whether an idle connection is open and has nothing to read. Bytes that nobody asked for would be
// taken for the next caller's reply.
func (c *conn) quiet() bool {
	if c.reader.Buffered() > 0 || !c.peeker.quiet() {
		return false
	}
	return c.stream == c.raw || c.silentUntil(time.Unix(1, 0)) // TLS has a buffer of its own, which a read that may not wait shows
}

// silentUntil reports whether a read finds nothing before its deadline.
func (c *conn) silentUntil(deadline time.Time) bool {
	var one [1]byte
	_ = c.raw.SetReadDeadline(deadline)
	n, err := c.stream.Read(one[:])
	timeout, _ := errors.AsType[net.Error](err)
	return n == 0 && timeout != nil && timeout.Timeout() && c.raw.SetReadDeadline(time.Time{}) == nil
}

// exchange sends a request and reads the head of its reply. On an error the connection is closed.
func (c *conn) exchange(r *http.Request, reused bool) (*http.Response, error) {
	ctx := r.Context()
	if trace := httptrace.ContextClientTrace(ctx); trace != nil && trace.GotConn != nil {
		trace.GotConn(httptrace.GotConnInfo{Conn: c.stream, Reused: reused})
	}
	b := &body{conn: c, ctx: ctx, unwatch: context.AfterFunc(ctx, c.close)}
	c.heard = false
	err := c.send(r, b)
	var resp *http.Response
	if err == nil {
		resp, err = c.receive(r)
	}
	if err != nil {
		b.finish(false)
		return nil, b.explain(err)
	}
	b.source, b.reusable = resp.Body, !resp.Close
	b.keepFor = min(c.transport.standard.IdleConnTimeout, keepAliveOf(resp.Header))
	if c.transport.major.Load() > 1 {
		b.keepFor = min(b.keepFor, besideIdle)
	}
	if resp.Body == http.NoBody {
		b.finish(true)
	} else {
		resp.Body = b
	}
	return resp, nil
}

// keepAliveOf returns how long the server says that it keeps an idle connection, less a margin. Node.js says 5 seconds.
func keepAliveOf(h http.Header) time.Duration {
	for _, value := range h["Keep-Alive"] {
		if _, after, ok := strings.Cut(value, "timeout="); ok {
			text, _, _ := strings.Cut(after, ",")
			if seconds, err := strconv.ParseUint(strings.TrimSpace(text), 10, 16); err == nil {
				return time.Duration(seconds) * time.Second * 3 / 4
			}
		}
	}
	return time.Hour
}

func (c *conn) send(r *http.Request, b *body) error {
	buf := heads.Get().(*[]byte)
	head, err := appendHead((*buf)[:0], r)
	if err != nil {
		return err
	}
	size := len(head) + int(max(r.ContentLength, 0))
	if size > smallRequest {
		// The server may answer before it has read it all, so the reply is awaited meanwhile.
		b.written = make(chan error, 1)
		go func() {
			_, err := c.stream.Write(head)
			if err == nil && r.ContentLength > 0 {
				_, err = io.Copy(c.stream, r.Body)
			}
			b.written <- err
		}()
		return nil
	}
	whole := slices.Grow(head, size-len(head))[:size]
	if r.ContentLength > 0 {
		_, err = io.ReadFull(r.Body, whole[len(head):])
	}
	if err != nil {
		return err
	}
	_, err = c.stream.Write(whole)
	*buf = whole
	heads.Put(buf)
	return err
}

// appendHead writes the request line and headers. It refuses any that could end a line, and sets the framing itself.
func appendHead(b []byte, r *http.Request) ([]byte, error) {
	target := r.URL.RequestURI()
	if !httpguts.ValidHeaderFieldName(r.Method) || !isVisible(target) {
		return nil, errors.New("the request's method or URL is not valid")
	}
	b = append(append(append(append(b, r.Method...), ' '), target...), " HTTP/1.1\r\nHost: "...)
	b = append(append(b, r.URL.Host...), "\r\n"...)
	for name, values := range r.Header {
		if !httpguts.ValidHeaderFieldName(name) || isFraming(name) {
			return nil, fmt.Errorf("the header name %q cannot be sent", name)
		}
		for _, value := range values {
			if strings.IndexByte(value, '\r') >= 0 || strings.IndexByte(value, '\n') >= 0 || strings.IndexByte(value, 0) >= 0 {
				return nil, fmt.Errorf("the value of the header %s is not valid", name)
			}
			b = append(append(append(append(b, name...), ": "...), value...), "\r\n"...)
		}
	}
	if r.ContentLength > 0 || r.Method == http.MethodPost {
		b = append(strconv.AppendInt(append(b, "Content-Length: "...), r.ContentLength, 10), "\r\n"...)
	}
	return append(b, "\r\n"...), nil
}

func isVisible(s string) bool {
	for i := range len(s) {
		if s[i] <= ' ' || s[i] == 0x7f {
			return false
		}
	}
	return true
}

func isFraming(name string) bool {
	for _, framing := range [...]string{"Host", "Content-Length", "Transfer-Encoding", "Connection"} {
		if len(name) == len(framing) && strings.EqualFold(name, framing) {
			return true
		}
	}
	return false
}

func (c *conn) receive(r *http.Request) (*http.Response, error) {
	// One allowance covers the interim replies too, so that a server cannot send those for ever.
	c.allowance = c.transport.standard.MaxResponseHeaderBytes
	if _, err := c.reader.Peek(1); errors.Is(err, io.EOF) {
		return nil, io.ErrUnexpectedEOF
	} else if err != nil {
		return nil, err
	}
	if resp := readPlain(c.reader, r); resp != nil {
		c.allowance = -1
		return resp, nil
	}
	for {
		resp, err := http.ReadResponse(c.reader, r)
		if err != nil {
			return nil, err
		}
		if resp.StatusCode >= http.StatusOK {
			c.allowance = -1
			return resp, nil
		}
		if resp.StatusCode < http.StatusContinue || resp.StatusCode == http.StatusSwitchingProtocols {
			return nil, fmt.Errorf("the reply has the status %d", resp.StatusCode)
		}
	}
}
