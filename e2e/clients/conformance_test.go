// Package clients_test puts real MCP clients, JWT libraries and the official conformance suite in front of the gateway.
package clients_test

import (
	"bytes"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httputil"
	"net/url"
	"regexp"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

const (
	legacy = "2025-11-25"
	modern = "2026-07-28"
	anaKey = "pk_ana-0123456789abcdef"
)

// startEverything serves the official Go SDK's test server, in one era, as "everything", and the demo beside it.
func startEverything(t *testing.T, revision, accept string) *gwtest.Gateway {
	address := gwtest.GoEverything(t, revision)
	return gwtest.Start(t, demoConfig+fmt.Sprintf("  everything: {url: \"http://%s/mcp\", accept: [%s]}\n", address, accept))
}

const demoConfig = `
users: {ana: {email: ana@example.com}}
api_keys: [{name: laptop, key: ` + anaKey + `, user: ana}]
servers:
  demo: {url: "builtin:demo", user_identity_forwarding: {method: jwt_header}}
`

// scoredScenarios asks the suite which server scenarios a revision requires.
func scoredScenarios(t *testing.T, revision string) (names []string) {
	output, err := gwtest.Command(t, "conformance", "list", "--requirements", revision).Output()
	gwtest.Must(t, err)
	_, list, _ := strings.Cut(string(output), "Server scenarios (test against a server):\n")
	list, _, _ = strings.Cut(list, "\n\n")
	for line := range strings.Lines(list) {
		names = append(names, strings.Trim(line, " -\n"))
	}
	return names
}

// withPrefix stands in front of /mcp, and adapts nothing but the prefix of one server's names.
func withPrefix(t *testing.T, gateway, prefix string) string {
	target, err := url.Parse(gateway)
	gwtest.Must(t, err)
	proxy := &httputil.ReverseProxy{
		FlushInterval: -1, ErrorLog: log.New(io.Discard, "", 0),
		Rewrite: func(r *httputil.ProxyRequest) {
			r.Out.URL.Scheme, r.Out.URL.Host = target.Scheme, target.Host
			body, _ := io.ReadAll(r.In.Body)
			if m, err := rpc.Parse(body); err == nil && m.Params.Has("name") {
				m.Params["name"] = rpc.Quote(prefix + m.Params.String("name"))
				if body = m.Bytes(); r.In.Header.Get(rpc.HeaderName) != "" {
					r.Out.Header.Set(rpc.HeaderName, prefix+r.In.Header.Get(rpc.HeaderName))
				}
			} else if err == nil && m.Params.Object("ref").Has("name") {
				ref := m.Params.Object("ref")
				m.Params["ref"] = ref.With("name", rpc.Quote(prefix+ref.String("name"))).Raw()
				body = m.Bytes()
			}
			r.Out.Body, r.Out.ContentLength = io.NopCloser(bytes.NewReader(body)), int64(len(body))
		},
		ModifyResponse: func(resp *http.Response) error {
			defer resp.Header.Del("Content-Length")
			return relay.Rewriter{Limit: 1 << 20, Change: func(message []byte) ([]byte, error) {
				return bytes.ReplaceAll(message, []byte(`"name":"`+prefix), []byte(`"name":"`)), nil
			}}.Apply(t.Context(), resp)
		},
	}
	return gwtest.NewUpstream(t, proxy.ServeHTTP).URL
}

func TestEveryScoredConformanceScenarioPasses(t *testing.T) {
	t.Parallel()
	for revision, count := range map[string]int{legacy: 30, modern: 37} {
		for _, path := range []string{"/everything/mcp", "/mcp"} {
			t.Run(revision+" at "+path, func(t *testing.T) {
				t.Parallel()
				scored := scoredScenarios(t, revision)
				if len(scored) != count {
					t.Fatalf("the suite scores %d scenarios, want %d: %v", len(scored), count, scored)
				}
				const yaml = `{limits: {list_timeout: 1m}, servers: {demo: {url: "builtin:demo", accept: [anonymous]}, everything: {url: "http://%s/mcp", accept: [anonymous]}}}`
				base := gwtest.Start(t, fmt.Sprintf(yaml, gwtest.GoEverything(t, revision))).URL
				if path == "/mcp" {
					base = withPrefix(t, base, "everything__")
				}
				cmd := gwtest.Command(t, "conformance", "server", "--url", base+path, "--requirements", revision)
				cmd.Dir = t.TempDir()
				output, err := cmd.CombinedOutput()
				_, summary, _ := strings.Cut(string(output), "=== SUMMARY ===")
				for _, name := range scored {
					if !regexp.MustCompile(` ` + regexp.QuoteMeta(name) + `: [1-9]\d* passed, 0 failed`).MatchString(summary) {
						t.Errorf("%s did not pass", name)
					}
				}
				if err != nil || t.Failed() {
					t.Fatalf("the suite ended with %v:\n%s", err, output[max(0, len(output)-8000):])
				}
			})
		}
	}
}
