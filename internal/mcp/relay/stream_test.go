package relay

import (
	"errors"
	"io"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// client receives only what has been flushed.
type client struct {
	*httptest.ResponseRecorder
	mu       sync.Mutex
	received strings.Builder
}

func (c *client) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.ResponseRecorder.Write(p)
}

func (c *client) Flush() {
	c.mu.Lock()
	defer c.mu.Unlock()
	_, _ = c.Body.WriteTo(&c.received)
}

func (c *client) take() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer c.received.Reset()
	return c.received.String()
}

func TestKeepAlivesGoBetweenEventsAfterFifteenQuietSeconds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const comment = ": keep-alive\n\n"
		body, upstream := io.Pipe()
		c, done := &client{ResponseRecorder: httptest.NewRecorder()}, make(chan error)
		w := &Writer{W: c}
		go func() { done <- w.Copy(response(streamType, body)) }()
		sent := 0
		for i, step := range []struct {
			send  string
			quiet time.Duration
			want  string
		}{
			{"", 14 * time.Second, ""},
			{"", time.Second, comment},
			{"", 40 * time.Second, comment + comment},
			{"data: a\n\n", 14 * time.Second, "data: a\n\n"},
			{"data: b", time.Minute, "data: b"},
			{"\n", time.Minute, "\n"},
			{"\n", 15 * time.Second, "\n" + comment},
		} {
			n, _ := io.WriteString(upstream, step.send)
			sent += n
			time.Sleep(step.quiet)
			synctest.Wait()
			if got := c.take(); got != step.want {
				t.Errorf("step %d: got %q, want %q", i, got, step.want)
			}
		}
		_ = upstream.Close()
		if err := <-done; err != nil || w.Bytes != int64(sent) {
			t.Errorf("counted %d of the upstream's %d bytes, %v", w.Bytes, sent, err)
		}
		time.Sleep(time.Minute)
		if c.Flush(); c.take() != "" {
			t.Error("a keep-alive followed the end of the reply")
		}
	})
}

type goneClient struct{ *httptest.ResponseRecorder }

func (goneClient) Write([]byte) (int, error) { return 0, io.ErrClosedPipe }

func TestFailedWriteIsNotTheUpstreamsFault(t *testing.T) {
	for _, contentType := range []string{jsonType, streamType} {
		w := &Writer{W: goneClient{httptest.NewRecorder()}}
		if err := w.Copy(response(contentType, strings.NewReader("data: a\n\n"))); !errors.Is(err, ErrClientGone) {
			t.Errorf("%s: got %v", contentType, err)
		}
	}
}
