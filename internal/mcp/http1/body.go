package http1

import (
	"context"
	"errors"
	"io"
	"net/http"
	"sync/atomic"
	"time"
)

// body is a reply's body. When it has been read to its end, the connection goes back to the pool.
type body struct {
	conn     *conn
	source   io.Reader
	ctx      context.Context
	unwatch  func() bool
	written  chan error // nil if the request was written before the reply was read
	reusable bool
	keepFor  time.Duration

	finished atomic.Bool
	atEnd    bool
}

func (b *body) Read(p []byte) (int, error) {
	if b.atEnd {
		return 0, io.EOF
	}
	if b.finished.Load() { // the connection may be another request's by now
		return 0, b.explain(http.ErrBodyReadAfterClose)
	}
	n, err := b.source.Read(p)
	if err == nil {
		return n, nil
	}
	if b.atEnd = errors.Is(err, io.EOF); b.atEnd {
		b.finish(true)
		return n, io.EOF
	}
	b.finish(false)
	return n, b.explain(err)
}

// Buffered returns how many bytes of the reply have arrived and are still unread.
func (b *body) Buffered() int {
	if b.finished.Load() {
		return 0
	}
	return b.conn.reader.Buffered()
}

// Detach lets the body outlast its request's context.
func (b *body) Detach() {
	watched := b.unwatch()
	b.unwatch = func() bool { return watched }
}

// Close may be called while a Read waits, which it then ends.
func (b *body) Close() error {
	b.finish(false)
	return nil
}

// finish lets go of the connection, once. It is kept only if both the request and the reply were whole, and in time.
func (b *body) finish(whole bool) {
	if b.finished.Swap(true) {
		return
	}
	if !b.unwatch() || !whole || !b.reusable || !b.requestWritten() {
		b.conn.close()
		return
	}
	b.conn.idleUntil = time.Now().Add(b.keepFor)
	b.conn.transport.keep(b.conn)
}

func (b *body) requestWritten() bool {
	if b.written == nil {
		return true
	}
	select {
	case err := <-b.written:
		return err == nil
	case <-time.After(20 * time.Millisecond): // the writer may only be waiting for its turn to say that it is done
		return false
	}
}

// explain prefers the reason for which the connection was closed to the error that closing it caused.
func (b *body) explain(err error) error {
	if b.ctx.Err() != nil {
		return context.Cause(b.ctx)
	}
	return err
}
