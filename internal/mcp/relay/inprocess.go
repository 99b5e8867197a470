package relay

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"sync"
)

// InProcess is a transport to a handler in this process. The reply streams, as it would over a network.
type InProcess struct{ Handler http.Handler }

// CloseIdleConnections implements Transport.
func (InProcess) CloseIdleConnections() {}

// RoundTrip implements http.RoundTripper. The handler's context ends when the body is closed.
func (t InProcess) RoundTrip(r *http.Request) (*http.Response, error) {
	ctx, cancel := context.WithCancel(r.Context())
	reader, writer := io.Pipe()
	context.AfterFunc(ctx, func() { writer.CloseWithError(context.Cause(ctx)) })
	w := &pipeWriter{header: http.Header{}, body: writer, started: make(chan struct{})}
	r = r.WithContext(ctx)
	if r.Body == nil {
		r.Body = http.NoBody
	}
	go func() {
		defer func() {
			var err error
			if cause := recover(); cause != nil {
				err = fmt.Errorf("the handler gave up: %v", cause)
				w.WriteHeader(http.StatusInternalServerError)
			}
			w.WriteHeader(http.StatusOK)
			writer.CloseWithError(err)
		}()
		t.Handler.ServeHTTP(w, r)
	}()
	select {
	case <-w.started:
		return &http.Response{StatusCode: w.status, Header: w.sent, ContentLength: -1, Body: &pipeBody{reader, cancel}, Request: r}, nil
	case <-ctx.Done():
		cancel()
		return nil, context.Cause(ctx)
	}
}

type pipeWriter struct {
	header, sent http.Header
	status       int
	body         *io.PipeWriter
	once         sync.Once
	started      chan struct{}
}

func (w *pipeWriter) Header() http.Header { return w.header }

func (w *pipeWriter) WriteHeader(status int) {
	w.once.Do(func() {
		w.status, w.sent = status, w.header.Clone()
		close(w.started)
	})
}

func (w *pipeWriter) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	return w.body.Write(p)
}

func (w *pipeWriter) Flush() { w.WriteHeader(http.StatusOK) }

type pipeBody struct {
	*io.PipeReader
	cancel context.CancelFunc
}

func (b *pipeBody) Close() error {
	b.cancel()
	return b.PipeReader.Close()
}
