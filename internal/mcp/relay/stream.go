package relay

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// keepAlive is how long a stream may be quiet before a comment is sent, since load balancers cut quiet ones.
const keepAlive = 15 * time.Second

// stream relays server-sent events as they arrive. It has no goroutine of its own and, while idle, only a small buffer.
type stream struct {
	w *Writer

	mu       sync.Mutex // orders keep-alives with the upstream's bytes
	boundary rpc.Boundary
	hasIDs   bool
	timer    *time.Timer
	done     bool
}

// buffered is a body that can tell whether a Read would return at once.
type buffered interface{ Buffered() int }

func (s *stream) run(body io.Reader) error {
	defer s.stop()
	// Load balancers hold the headers back until a byte follows, unless they are flushed.
	if b, ok := body.(buffered); !ok || b.Buffered() == 0 {
		if err := s.send(nil, true); err != nil {
			return err
		}
	}
	idle := make([]byte, 512)
	for {
		n, err := body.Read(idle)
		if n == len(idle) && err == nil {
			err = s.burst(idle, body)
		} else {
			err = s.forward(idle[:n], err)
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

// burst sends first, and then relays through a large buffer for as long as the upstream keeps that busy.
func (s *stream) burst(first []byte, body io.Reader) error {
	b, ok := body.(buffered)
	if err := s.send(first, !ok || b.Buffered() == 0); err != nil {
		return err
	}
	buf := buffers.Get().(*[bufferSize]byte)
	defer buffers.Put(buf)
	for {
		n, err := body.Read(buf[:])
		if err = s.forward(buf[:n], err); err != nil || s.atRest() {
			return err
		}
	}
}

func (s *stream) atRest() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.boundary.AtRest()
}

// forward sends what a Read returned, and returns the error that ends the stream, if any.
func (s *stream) forward(p []byte, readErr error) error {
	if len(p) > 0 {
		if s.w.Heard != nil && readErr == nil {
			s.w.Heard()
		}
		if err := s.send(p, !errors.Is(readErr, io.EOF)); err != nil { // the end of the reply flushes by itself
			return err
		}
	}
	return readErr
}

func (s *stream) send(p []byte, flush bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.hasIDs = s.hasIDs || s.w.Bytes < 4096 && (bytes.HasPrefix(p, []byte("id:")) || bytes.Contains(p[:min(len(p), 4096)], []byte("\nid:")))
	for rest := p; len(rest) > 0; {
		n, _ := s.boundary.Next(rest)
		rest = rest[n:]
	}
	if err := s.w.write(p); err != nil || !flush {
		return err
	}
	if s.timer == nil {
		s.timer = time.AfterFunc(keepAlive, s.comment)
	} else {
		s.timer.Reset(keepAlive)
	}
	return s.flush()
}

func (s *stream) flush() error {
	rc := http.NewResponseController(s.w.W)
	defer s.w.Share.EndWrite()
	if !s.w.Share.BeginWrite() {
		_ = rc.SetWriteDeadline(time.Now().Add(hurriedWrite))
	}
	if err := rc.Flush(); err != nil {
		return errors.Join(ErrClientGone, err)
	}
	_ = rc.SetWriteDeadline(time.Time{}) // in HTTP/2 a deadline ends the stream even if nothing is being written
	return nil
}

// comment runs on the timer. If it cannot write, the server notices the broken connection and cancels the request.
func (s *stream) comment() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.done {
		return
	}
	const line = ": keep-alive\n\n"
	if s.boundary.AtRest() && s.w.write([]byte(line)) == nil {
		s.w.Bytes -= int64(len(line))
		_ = s.flush()
	}
	s.timer.Reset(keepAlive)
}

func (s *stream) stop() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.done = true; s.timer != nil {
		s.timer.Stop()
	}
}
