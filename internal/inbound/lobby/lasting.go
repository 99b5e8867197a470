package lobby

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httputil"
	"runtime/debug"
	"sync"
	"time"
)

// maxUnasked is how many bytes a client may send while it listens. Some follow a body with a line ending.
const maxUnasked = 1024

// chunks is a pool, and holds no state between uses.
var chunks = sync.Pool{New: func() any { return bufio.NewWriter(nil) }}

// lasting is a reply that can outlast its handler. A stream can be idle for days, and net/http would keep 10 KiB of buffers
// for it all that time, beside a stack that has grown to the deepest step of its request.
type lasting struct {
	http.ResponseWriter // nil once the reply has left its handler

	conn   *conn
	stream net.Conn // conn, or TLS over it; set once the reply has left its handler
	gone   context.CancelFunc
	unlink func() bool // keeps the handler's return from calling gone
}

// Lasting prepares a request whose reply may go to Continue. Its context ends when the client goes, whatever the handler does.
// A request of any other protocol than HTTP/1.1, or of another server, stays as it is.
func Lasting(w http.ResponseWriter, r *http.Request) (http.ResponseWriter, *http.Request) {
	c, ok := r.Context().Value(connKey{}).(*conn)
	if !ok || r.ProtoMajor != 1 || r.ProtoMinor == 0 {
		return w, r
	}
	ctx, gone := context.WithCancel(context.WithValue(context.Background(), connKey{}, c))
	copied := r.WithContext(ctx)
	copied.Body = watchedBody{r.Body, r.Context(), gone}
	return &lasting{ResponseWriter: w, conn: c, gone: gone, unlink: context.AfterFunc(r.Context(), gone)}, copied
}

// watchedBody ends the new context before a read that the client's leaving has failed returns, as net/http does with its own.
type watchedBody struct {
	io.ReadCloser
	original context.Context
	gone     context.CancelFunc
}

func (b watchedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if b.original.Err() != nil {
		b.gone()
	}
	return n, err
}

// Continue calls begin, which sends the head of a reply that has no length, and then rest, which writes its body. If w is
// from Lasting, rest gets a goroutine of its own and the handler is to return. Either way, rest may abort as a handler does.
func Continue(w http.ResponseWriter, begin, rest func()) {
	l, ok := w.(*lasting)
	if ok {
		l.Header().Set("Connection", "close") // since net/http does not take a connection back
	}
	if begin(); !ok || !l.leave() {
		rest()
		return
	}
	go l.watch()
	go func() {
		defer l.end()
		rest()
	}()
}

// leave takes the connection from net/http, which first sends the head.
func (l *lasting) leave() bool {
	l.conn.listener.note(l.conn, true) // first, so that a shutdown cannot miss it
	stream, _, err := http.NewResponseController(l.ResponseWriter).Hijack()
	if err != nil {
		l.conn.listener.note(l.conn, false)
		return false
	}
	l.unlink()
	l.ResponseWriter, l.stream = nil, stream
	l.conn.lobby.remove(&l.conn.guest) // its caller pays for it to the end
	return true
}

func (l *lasting) watch() {
	defer l.gone()
	one := make([]byte, 1)
	for range maxUnasked {
		if _, err := l.stream.Read(one); err != nil {
			return
		}
	}
}

// end is deferred. After a panic it leaves out the last chunk, so that the client cannot take a part for the whole.
func (l *lasting) end() {
	cause := recover()
	if err, _ := cause.(error); cause == nil {
		_ = l.stream.SetWriteDeadline(time.Now().Add(time.Second))
		_, _ = l.stream.Write([]byte("0\r\n\r\n")) // the connection closes anyway
	} else if !errors.Is(err, http.ErrAbortHandler) {
		l.conn.lobby.log.Error("a stream ended in a panic", "cause", cause, "stack", string(debug.Stack()))
	}
	_ = l.stream.Close()
	l.conn.listener.note(l.conn, false)
}

func (l *lasting) Write(p []byte) (int, error) {
	if l.stream == nil {
		return l.ResponseWriter.Write(p)
	}
	buffer := chunks.Get().(*bufio.Writer)
	defer chunks.Put(buffer)
	defer buffer.Reset(nil)
	buffer.Reset(l.stream)
	n, _ := httputil.NewChunkedWriter(buffer).Write(p) // if that fails, so does Flush
	if err := buffer.Flush(); err != nil {
		_ = l.conn.Close() // whatever followed a part of a chunk would be read as the rest of it
		return 0, err
	}
	return n, nil
}

// FlushError is for http.ResponseController, as are the deadlines.
func (l *lasting) FlushError() error {
	if l.stream != nil {
		return nil
	}
	return http.NewResponseController(l.ResponseWriter).Flush()
}

func (l *lasting) SetWriteDeadline(t time.Time) error { return l.conn.SetWriteDeadline(t) }

func (l *lasting) SetReadDeadline(t time.Time) error { return l.conn.SetReadDeadline(t) }

func (ln *Listener) note(c *conn, lasts bool) {
	ln.mu.Lock()
	defer ln.mu.Unlock()
	if lasts {
		ln.lasting[c] = struct{}{}
	} else {
		delete(ln.lasting, c)
	}
}

// Wait is the rest of http.Server.Shutdown, which knows nothing of the replies that have left their handlers.
func (ln *Listener) Wait(ctx context.Context) error {
	for ; ; time.Sleep(5 * time.Millisecond) {
		ln.mu.Lock()
		left := len(ln.lasting)
		ln.mu.Unlock()
		if left == 0 {
			return nil
		} else if ctx.Err() != nil {
			return ctx.Err()
		}
	}
}

// Cut is the rest of http.Server.Close.
func (ln *Listener) Cut() {
	ln.mu.Lock()
	defer ln.mu.Unlock()
	for c := range ln.lasting {
		_ = c.Close()
	}
}
