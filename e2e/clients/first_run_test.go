package clients_test

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func TestFirstRunPrintsWhatWorksAsPasted(t *testing.T) {
	t.Parallel()
	gwtest.Tool(t, "curl")
	shipped, err := os.ReadFile(filepath.Join(gwtest.Root(t), "servers.yaml"))
	gwtest.Must(t, err)
	dir := filepath.Join(t.TempDir(), "it's a $dir")
	gwtest.Must(t, os.Mkdir(dir, 0o700))
	gwtest.Must(t, os.WriteFile(filepath.Join(dir, "servers.yaml"), append(shipped, "listen: 127.0.0.1:0\n"...), 0o600))

	for _, first := range []bool{true, false} {
		cmd := gwtest.Command(t, gwtest.Binary(t))
		cmd.Dir, cmd.Env = dir, []string{}
		p := gwtest.Spawn(t, cmd)
		p.WaitFor(t, `"whoami"}}'`)
		output := p.Output.String()
		saved, err := os.ReadFile(filepath.Join(dir, ".mcpgw", "admin.key"))
		gwtest.Must(t, err)
		key := strings.TrimSpace(string(saved))
		if strings.Contains(output, key) != first {
			t.Errorf("the key must be shown on the first start alone; first: %v", first)
		}

		paste := gwtest.Command(t, "sh", "-c", regexp.MustCompile(`(?m)^ *curl .*$`).FindString(output))
		paste.Env = append(paste.Env, "no_proxy=*")
		if reply := run(t, paste); gwtest.Field(reply, "result", "structuredContent", "sub") != "admin" {
			t.Errorf("the curl line got %s", reply)
		}

		snippet := []byte(regexp.MustCompile(`\{"mcpServers".*`).FindString(output))
		url := gwtest.Field(snippet, "mcpServers", "demo", "url")
		if !regexp.MustCompile(`(?m)^ +demo +` + regexp.QuoteMeta(url) + `$`).MatchString(output) {
			t.Errorf("the list of servers lacks the snippet's URL, %q", url)
		}
		if first {
			client := &gwtest.Client{T: t, URL: url}
			client.Post("", "", gwtest.ListBody, "Authorization", gwtest.Field(snippet, "mcpServers", "demo", "headers", "Authorization")).Want(200, "whoami")
			all := strings.Replace(url, "/demo/", "/", 1)
			report := run(t, gwtest.Command(t, "node", filepath.Join(gwtest.NodeDir(t), "call-tools.ts"), all, key, legacy, `[{"name":"demo__whoami"}]`))
			if gwtest.Field(report, "results", "demo__whoami", "structuredContent", "sub") != "admin" {
				t.Errorf("the official client got %s at %s", report, all)
			}
		}
		gwtest.Must(t, p.Process.Signal(syscall.SIGTERM))
		<-p.Done()
	}
}
