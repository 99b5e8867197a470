// Package clients_test puts real MCP clients, JWT libraries and the official conformance suite in front of the gateway.
package clients_test

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

const (
	legacy = "2025-11-25"
	modern = "2026-07-28"
	anaKey = "pk_ana-0123456789abcdef"
)

// startEverything serves the official Go SDK's test server, in one era, as "everything", and the demo beside it.
func startEverything(t *testing.T, revision, accept string) *gwtest.Gateway {
	address := gwtest.FreeAddress(t)
	gwtest.Spawn(t, gwtest.Command(t, "everything-server", "-http", address, fmt.Sprintf("-stateless=%v", revision == modern)))
	gwtest.WaitForPort(t, address)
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

func TestEveryScoredConformanceScenarioPasses(t *testing.T) {
	t.Parallel()
	for revision, count := range map[string]int{legacy: 30, modern: 37} {
		t.Run(revision, func(t *testing.T) {
			t.Parallel()
			scored := scoredScenarios(t, revision)
			if len(scored) != count {
				t.Fatalf("the suite scores %d scenarios, want %d: %v", len(scored), count, scored)
			}
			g := startEverything(t, revision, "anonymous")
			cmd := gwtest.Command(t, "conformance", "server", "--url", g.URL+"/everything/mcp", "--requirements", revision)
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
