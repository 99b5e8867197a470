// Package headers decides which headers a server gets. Nothing of the caller's crosses unless it is listed.
package headers

import (
	"cmp"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// Forwarder copies the caller's headers that one server is to get.
type Forwarder struct {
	settings *config.ForwardHeaders
	targets  map[string][]string // from a canonical name to its names upstream
	withheld map[string]bool     // in all-except mode, by config.HeaderKey
}

// NewForwarder compiles a server's forward_headers, from which the config has dropped the protected names.
func NewForwarder(s *config.Server) *Forwarder {
	f := &Forwarder{settings: &s.ForwardHeaders, targets: map[string][]string{}}
	allExcept := s.ForwardHeaders.Mode == config.ModeAllExcept
	if allExcept {
		// A caller must not get a second spelling of a header that the gateway sets past it.
		f.withheld = map[string]bool{}
		for _, static := range []map[string]string{s.Headers, s.PassthroughHeaders} {
			for name := range static {
				f.withheld[config.HeaderKey(name)] = true
			}
		}
	}
	for _, entry := range s.ForwardHeaders.Headers {
		if allExcept {
			f.withheld[config.HeaderKey(entry.From)] = true
			if entry.To == "" {
				continue
			}
			f.withheld[config.HeaderKey(entry.To)] = true
		}
		from, to := http.CanonicalHeaderKey(entry.From), http.CanonicalHeaderKey(cmp.Or(entry.To, entry.From))
		if !slices.Contains(f.targets[from], to) {
			f.targets[from] = append(f.targets[from], to)
		}
	}
	return f
}

// Forward returns the headers of in that are forwarded and, if asked, those of the protocol except the session id.
// The result shares its values with in.
func (f *Forwarder) Forward(in http.Header, protocol bool) http.Header {
	out := make(http.Header, 8)
	for name, values := range in {
		if isProtocol(name) {
			if protocol {
				out[name] = values
			}
			continue
		}
		targets := f.targets[name]
		if f.withheld != nil {
			if key := config.HeaderKey(name); !f.withheld[key] && f.settings.Forwardable(key) {
				targets = []string{name}
			}
		}
		if len(targets) == 0 || httpguts.HeaderValuesContainsToken(in["Connection"], name) {
			continue
		}
		for _, target := range targets {
			out[target] = slices.Concat(out[target], values)
		}
	}
	return out
}

func isProtocol(name string) bool {
	switch name {
	case "Content-Type", "Last-Event-Id", rpc.HeaderVersion, rpc.HeaderMethod, rpc.HeaderName:
		return true
	}
	return strings.HasPrefix(name, rpc.HeaderParam)
}

// Describe returns the forwarded headers as text, less those that only label one request for tracing.
func (f *Forwarder) Describe(in http.Header) string {
	if len(f.targets) == 0 && f.withheld == nil {
		return ""
	}
	var lines []string
	for name, values := range f.Forward(in, false) {
		if !isTraceLabel(name) {
			lines = append(lines, name+": "+strings.Join(values, "\r")+"\n")
		}
	}
	slices.Sort(lines)
	return strings.Join(lines, "")
}

func isTraceLabel(name string) bool {
	switch name {
	case "Traceparent", "Tracestate", "B3", "Sentry-Trace", "X-Request-Id", "X-Correlation-Id", "X-Amzn-Trace-Id", "X-Cloud-Trace-Context", "X-Portkey-Trace-Id":
		return true
	}
	return strings.HasPrefix(name, "X-B3-")
}
