package relay

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/memory"
)

// writeTimeout is how long a client may leave one write unread, and hurriedWrite how long if its caller leaves many so.
const writeTimeout, hurriedWrite = 30 * time.Second, time.Second

// ErrClientGone is in the error of a reply that could not be written to the client.
var ErrClientGone = errors.New("the client has gone")

const bufferSize = 32 << 10

// measured is a length up to which net/http works out a reply's Content-Length itself, and more cheaply.
const measured = 1024

// buffers is a pool, and holds no state between uses.
var buffers = sync.Pool{New: func() any { return new([bufferSize]byte) }}

// Shared header values. Their capacity is 1, so adding to one makes a copy.
var (
	noStore   = []string{"no-store, no-transform"}
	plainJSON = []string{"application/json"}
	noBuffer  = []string{"no"}
	noSniff   = []string{"nosniff"}
	sandboxed = []string{"sandbox; default-src 'none'"}
)

// Writer sends one reply to the client.
type Writer struct {
	W    http.ResponseWriter
	Form Form
	// Heard, if set, is called whenever the upstream has sent something.
	Heard func()
	// Share pays for what piles up while a slow client holds up a write.
	Share *memory.Share

	// Bytes counts the body that was sent.
	Bytes int64
	// Started reports that the status has been sent, so that an error can no longer change it.
	Started bool

	mu       sync.Mutex
	finished bool
	stream   *stream
}

func (w *Writer) start(status int, contentType string, length int64) {
	h := w.W.Header()
	if contentType == plainJSON[0] {
		h["Content-Type"] = plainJSON
	} else if contentType != "" {
		h["Content-Type"] = []string{contentType}
	}
	if h["Cache-Control"] = noStore; rpc.IsEventStream(contentType) {
		h["X-Accel-Buffering"], w.stream = noBuffer, &stream{w: w}
	} else if length > measured {
		h["Content-Length"] = []string{strconv.FormatInt(length, 10)}
	}
	if w.stream == nil && !rpc.IsJSON(contentType) {
		// An upstream's HTML must not run on the origin of the console.
		h["X-Content-Type-Options"], h["Content-Security-Policy"] = noSniff, sandboxed
	}
	w.W.WriteHeader(status)
	w.Started = true
}

// copyHeaders copies the only headers that cross. Cookies, challenges and CORS headers are not among them.
func (w *Writer) copyHeaders(resp *http.Response) {
	for _, name := range [...]string{"Retry-After", "Allow", rpc.HeaderVersion, rpc.HeaderSession} {
		if values := resp.Header[name]; len(values) > 0 {
			w.W.Header()[name] = values[:1:1]
		}
	}
}

// Begin sends the head of a response.
func (w *Writer) Begin(resp *http.Response) {
	w.copyHeaders(resp)
	w.start(resp.StatusCode, rpc.ContentType(resp.Header), resp.ContentLength)
}

// Stream relays the body of an event stream whose head Begin has sent.
func (w *Writer) Stream(body io.Reader) error { return w.stream.run(body) }

// Copy relays a response as it is. If it fails after Started, the caller finishes with Interrupt.
func (w *Writer) Copy(resp *http.Response) error {
	if rpc.IsEventStream(rpc.ContentType(resp.Header)) {
		w.Begin(resp)
		return w.Stream(resp.Body)
	}
	buf := buffers.Get().(*[bufferSize]byte)
	defer buffers.Put(buf)
	for {
		// Filling the buffer first lets a small reply that breaks off become a clean 502.
		n, err := w.fill(resp.Body, buf[:])
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		if !w.Started {
			w.Begin(resp)
		}
		if werr := w.write(buf[:n]); werr != nil || err != nil {
			return werr
		}
		_ = http.NewResponseController(w.W).SetWriteDeadline(time.Time{}) // in HTTP/2 it would end the reply while the upstream pauses
	}
}

func (w *Writer) fill(body io.Reader, buf []byte) (n int, err error) {
	for n < len(buf) && err == nil {
		var more int
		more, err = body.Read(buf[n:])
		if n += more; err == nil && w.Heard != nil {
			w.Heard()
		}
	}
	return n, err
}

func (w *Writer) write(p []byte) error {
	if len(p) == 0 {
		return nil
	}
	patience := writeTimeout
	if w.stream != nil || len(p) == bufferSize { // more is on its way
		defer w.Share.EndWrite()
		if !w.Share.BeginWrite() {
			patience = hurriedWrite
		}
	}
	_ = http.NewResponseController(w.W).SetWriteDeadline(time.Now().Add(patience)) // not every ResponseWriter has deadlines
	n, err := w.W.Write(p)
	w.Bytes += int64(n)
	if err != nil {
		return errors.Join(ErrClientGone, err)
	}
	return nil
}

// Interrupt ends a reply that has started and cannot be completed. Between the events of a stream it sends last, a JSON-RPC
// error, if there is one. Otherwise it reports false, and the connection must be aborted so that the client cannot take
// a part of a message for the whole.
func (w *Writer) Interrupt(last []byte) bool {
	if w.stream == nil || !w.stream.boundary.AtRest() {
		return false
	}
	return last == nil || w.write(rpc.MessageEvent(last)) == nil
}

// Postpone asks the client to wait before it opens the stream again, if that is between events.
func (w *Writer) Postpone(wait time.Duration) {
	if w.stream != nil && w.stream.boundary.AtRest() {
		_ = w.write(fmt.Appendf(nil, "retry: %d\n\n", wait.Milliseconds())) // the stream ends anyway
	}
}

// Resumable reports whether the stream had event ids, with which the client can ask for the rest.
func (w *Writer) Resumable() bool { return w.stream != nil && w.stream.hasIDs }
