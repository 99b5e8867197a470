package egress_test

import (
	"crypto/tls"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/net/http2"

	"github.com/mcpgw/mcpgw/internal/egress"
)

// resetting starts an HTTP/2 server that ends its first requests with fail, and answers the later ones. It counts them all.
func resetting(t *testing.T, failures int32, fail func(f *http2.Framer, stream uint32) error) (*httptest.Server, *atomic.Int32) {
	requests := &atomic.Int32{}
	s := httptest.NewUnstartedServer(nil)
	s.EnableHTTP2 = true
	s.Config.TLSNextProto = map[string]func(*http.Server, *tls.Conn, http.Handler){"h2": func(_ *http.Server, conn *tls.Conn, _ http.Handler) {
		_, _ = io.ReadFull(conn, make([]byte, len(http2.ClientPreface)))
		f := http2.NewFramer(conn, conn)
		for err := f.WriteSettings(); err == nil; {
			var frame http2.Frame
			frame, err = f.ReadFrame()
			if data, ok := frame.(*http2.DataFrame); !ok || !data.StreamEnded() {
				continue
			} else if requests.Add(1) <= failures {
				err = fail(f, data.StreamID)
			} else {
				err = f.WriteHeaders(http2.HeadersFrameParam{StreamID: data.StreamID, BlockFragment: []byte{0x88}, EndStream: true, EndHeaders: true}) // status 200
			}
		}
	}}
	s.StartTLS()
	t.Cleanup(func() {
		s.CloseClientConnections()
		s.Close()
	})
	return s, requests
}

func TestRequestIsSentAgainOnlyIfTheServerDidNotBeginIt(t *testing.T) {
	reset := func(code http2.ErrCode) func(*http2.Framer, uint32) error {
		return func(f *http2.Framer, stream uint32) error { return f.WriteRSTStream(stream, code) }
	}
	for name, row := range map[string]struct {
		fail           func(*http2.Framer, uint32) error
		failures, sent int32
	}{
		"PROTOCOL_ERROR":   {reset(http2.ErrCodeProtocol), 1, 1},
		"INTERNAL_ERROR":   {reset(http2.ErrCodeInternal), 1, 1},
		"REFUSED_STREAM":   {reset(http2.ErrCodeRefusedStream), 1, 2},
		"always refused":   {reset(http2.ErrCodeRefusedStream), 100, 3},
		"GOAWAY before it": {func(f *http2.Framer, _ uint32) error { return f.WriteGoAway(0, http2.ErrCodeNo, nil) }, 1, 2},
	} {
		s, requests := resetting(t, row.failures, row.fail)
		r, _ := http.NewRequestWithContext(t.Context(), http.MethodPost, s.URL, strings.NewReader("pay"))
		r.Header.Set("Idempotency-Key", "1")
		resp, err := egress.SendOnce(s.Client().Transport.(*http.Transport), r)
		if err == nil {
			_ = resp.Body.Close()
		}
		if requests.Load() != row.sent || (err == nil) != (row.sent > row.failures) {
			t.Errorf("%s: it was sent %d times, and ended with %v", name, requests.Load(), err)
		}
	}
}
