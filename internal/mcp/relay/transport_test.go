package relay

import (
	"errors"
	"net"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/internal/refusal"
)

func TestRedirectStaysWithinTheOrigin(t *testing.T) {
	from := &url.URL{Scheme: "https", Host: "up.example", Path: "/mcp"}
	for location, followed := range map[string]bool{
		"/mcp/": true, "https://UP.example:443/v2": true, "http://up.example/mcp": false, "https://up.example:8443/": false,
		"//other.example/mcp": false, "https://up.example@other.example/": false, "https://user@up.example/": false, "%": false,
	} {
		for _, status := range []int{301, 302, 303, 307, 308} {
			to := Redirect(from, &http.Response{StatusCode: status, Header: http.Header{"Location": {location}}})
			if (to != nil) != (followed && status >= 307) {
				t.Errorf("%d to %s: got %v", status, location, to)
			}
		}
	}
}

func TestFailureKeepsTheAddressForTheLog(t *testing.T) {
	for layer, cause := range map[string]error{
		"DNS":   &net.OpError{Op: "dial", Err: &net.DNSError{Name: "inner.example"}},
		"proxy": &net.OpError{Op: "proxyconnect", Err: &net.DNSError{Name: "inner.example"}},
		"TCP":   &net.OpError{Op: "dial", Err: errors.New("inner.example refused")},
	} {
		r := refusal.From(Failure(t.Context(), "up", cause))
		if r.Reason != refusal.UpstreamUnreachable || !strings.Contains(r.Description, layer) || strings.Contains(r.Description, "inner") || !errors.Is(r, cause) {
			t.Errorf("%s: got %s %q", layer, r.Reason, r.Description)
		}
	}
}
