package bridge_test

import (
	"fmt"
	"net"
	"path/filepath"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func TestServerEverythingWithTheOfficialClient(t *testing.T) {
	t.Parallel()
	for _, transport := range []string{"stdio", "sse"} {
		t.Run(transport, func(t *testing.T) {
			t.Parallel()
			server := gwtest.Tool(t, "mcp-server-everything")
			settings := fmt.Sprintf("command: %q, args: [%q, stdio], roots: client", gwtest.Tool(t, "node"), server)
			if transport == "sse" {
				address := gwtest.FreeAddress(t)
				_, port, _ := net.SplitHostPort(address)
				cmd := gwtest.Command(t, "node", "--import", filepath.Join(gwtest.NodeDir(t), "loopback.ts"), server, "sse")
				cmd.Env = append(cmd.Env, "PORT="+port)
				gwtest.Spawn(t, cmd)
				gwtest.WaitForPort(t, address)
				settings = fmt.Sprintf(`url: "http://%s/sse", transport: sse`, address)
			}
			g := start(t, settings)
			for revision, key := range map[string]string{legacy: anaKey, modern: bobKey} {
				script := filepath.Join(gwtest.NodeDir(t), "use-everything.ts")
				if output, err := gwtest.Command(t, "node", script, g.URL+path, key, revision).CombinedOutput(); err != nil {
					t.Errorf("in revision %s: %v\n%s", revision, err, output)
				}
			}
		})
	}
}
