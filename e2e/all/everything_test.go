package all

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func TestServerEverythingWithTheOfficialClient(t *testing.T) {
	t.Parallel()
	server, address := gwtest.Tool(t, "mcp-server-everything"), serveEverything(t, "sse")
	g := gwtest.Start(t, patient+people+fmt.Sprintf(`
servers:
  sse: {url: "http://%s/sse", transport: sse}
  stdio: {command: %q, args: [%q, stdio]}
`, address, gwtest.Tool(t, "node"), server))

	var calls []string
	want := map[string]string{}
	for _, prefix := range []string{"sse__", "stdio__"} {
		for _, row := range [][3]string{
			{"get-sum", `{"a":2,"b":3}`, "is 5"},
			{"trigger-sampling-request", `{"prompt":"say something"}`, "sampled"},
			{"simulate-research-query", `{"topic":"tides"}`, "Research Report"}, // which runs only as a task
			{"trigger-long-running-operation", `{"duration":0.3,"steps":3}`, "completed"},
		} {
			calls, want[prefix+row[0]] = append(calls, fmt.Sprintf(`{"name":%q,"arguments":%s}`, prefix+row[0], row[1])), row[2]
		}
	}
	for _, era := range []string{legacy, modern} {
		cmd := gwtest.Command(t, "node", filepath.Join(gwtest.NodeDir(t), "call-tools.ts"), g.URL+"/mcp", anaKey, era, "["+strings.Join(calls, ",")+"]")
		stderr := &strings.Builder{}
		cmd.Stderr = stderr
		report, err := cmd.Output()
		if err != nil || gwtest.Field(report, "revision") != era || gwtest.Field(report, "progress") == "0" {
			t.Fatalf("in revision %s: %v\n%s%s", era, err, report, stderr)
		}
		for tool, text := range want {
			if !strings.Contains(gwtest.Field(report, "tools"), tool) || !strings.Contains(gwtest.Field(report, "results", tool, "content"), text) {
				t.Errorf("in revision %s, %s is not listed or did not answer %q: %s", era, tool, text, report)
			}
		}
		c := connect(&g.Client, era, "/mcp", anaKey)
		c.send("prompts/get", `{"name":"stdio__args-prompt","arguments":{"city":"Oslo"}}`).Want(200, "Oslo")
		c.read("demo://resource/dynamic/text/1").Want(200, "Several servers")
		c.read("mcpgw:sse:demo://resource/dynamic/text/1").Want(200, "Resource 1")
		uris := strings.Fields(c.list("resources/list", "resources", "uri"))
		equal(t, "the first resource of the second server", uris[len(uris)/2], strings.Replace(uris[0], "mcpgw:sse:", "mcpgw:stdio:", 1))
		c.read(uris[len(uris)/2]).Want(200, "contents")
	}
}
