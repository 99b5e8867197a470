package egress

import (
	"net/http"
	"strings"
)

// SendOnce is t.RoundTrip for a request that must not run twice. Given GetBody, net/http repeats a request whose HTTP/2
// stream is reset with PROTOCOL_ERROR, or that has an idempotency key, though the server may have acted on it. So t gets no
// GetBody, and the request is sent again only if the server has said that it did not begin it (RFC 9113, section 8.7).
func SendOnce(t *http.Transport, r *http.Request) (*http.Response, error) {
	if r.GetBody == nil {
		return t.RoundTrip(r)
	}
	for body, tries := r.Body, 1; ; tries++ {
		once := *r
		once.Body, once.GetBody = body, nil
		resp, err := t.RoundTrip(&once)
		if err == nil || tries == 3 || !notBegun(err) {
			return resp, err
		}
		if body, err = r.GetBody(); err != nil {
			return nil, err
		}
	}
}

// notBegun goes by the text, since net/http exports no type for these errors. If that text changes, nothing is sent again.
func notBegun(err error) bool {
	cause, retriable := strings.CutPrefix(err.Error(), "http2: Transport: cannot retry err [")
	return retriable && (strings.Contains(cause, "REFUSED_STREAM") || strings.Contains(cause, "graceful shutdown GOAWAY"))
}
