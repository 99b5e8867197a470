package clients_test

import (
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func script(t *testing.T, name string, args ...string) *exec.Cmd {
	return gwtest.Command(t, "node", append([]string{filepath.Join(gwtest.NodeDir(t), name)}, args...)...)
}

// run returns the standard output of a command that must succeed.
func run(t *testing.T, cmd *exec.Cmd) []byte {
	t.Helper()
	stderr := &strings.Builder{}
	cmd.Stderr = stderr
	output, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %v\n%s%s", cmd.Args, err, output, stderr)
	}
	return output
}

func TestOfficialTypeScriptClient(t *testing.T) {
	t.Parallel()
	for revision, sampling := range map[string]string{legacy: "test_sampling", modern: "test_input_required_result_sampling"} {
		t.Run(revision, func(t *testing.T) {
			t.Parallel()
			g := startEverything(t, revision, "api_key")
			report := run(t, script(t, "call-tools.ts", g.URL+"/demo/mcp", anaKey, revision, `[{"name":"whoami"},{"name":"countdown","arguments":{"steps":3}}]`))
			// The client may handle the result before the last notification, if they arrive together.
			if gwtest.Field(report, "revision") != revision || gwtest.Field(report, "tools") != `["countdown","echo","whoami"]` ||
				gwtest.Field(report, "progress") == "0" || gwtest.Field(report, "results", "whoami", "structuredContent", "email") != "ana@example.com" {
				t.Errorf("with the demo: %s", report)
			}

			arguments := map[string]string{legacy: `{"prompt":"say something"}`, modern: `{}`}[revision]
			report = run(t, script(t, "call-tools.ts", g.URL+"/everything/mcp", anaKey, revision, `[{"name":"`+sampling+`","arguments":`+arguments+`}]`))
			if gwtest.Field(report, "revision") != revision || !strings.Contains(gwtest.Field(report, "results", sampling, "content", "0", "text"), "sampled") {
				t.Errorf("with a server that asks back: %s", report)
			}
			if revision == legacy {
				g.WaitForLog(`"status":204,"method":"DELETE"`)
			}
		})
	}
}
