package all

import (
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// BenchmarkIdleClient reports what a client that only listens at /mcp adds to the heap and stacks of a gateway
// with 50 servers that all announce changes. The gateway is a process of its own, so that nothing else is counted.
func BenchmarkIdleClient(b *testing.B) {
	const clients = 100
	up := newMember(b, "up", modern, "echo")
	g := &gwtest.Client{T: b, URL: "http://127.0.0.1:" + gwtest.LastingPort(b)}
	cmd := gwtest.Command(b, gwtest.Binary(b))
	cmd.Dir, cmd.Env = b.TempDir(), []string{"GOGC=5"} // so that little of the heap is garbage
	yaml := "listen: " + strings.TrimPrefix(g.URL, "http://") + "\n" + patient + people + "servers:\n" + manyServers(50, up.URL)
	gwtest.Must(b, os.WriteFile(filepath.Join(cmd.Dir, "servers.yaml"), []byte(yaml), 0o600))
	gwtest.Spawn(b, cmd).WaitFor(b, "Console:")

	c, open := connect(g, modern, "/mcp", anaKey), 0
	settle := func(more int) (bytes, goroutines float64) {
		for range more {
			c.listen()
			open++
			up.waitForListeners(b, 16*open)
		}
		c.send(rpc.ToolsList, "{}").Want(http.StatusOK, "s49__echo")
		metrics := g.Get("/metrics", adminKey).Want(http.StatusOK).Body
		gauge := func(name string) float64 {
			value, err := strconv.ParseFloat(regexp.MustCompile(`(?m)^` + name + ` (\S+)`).FindStringSubmatch(metrics)[1], 64)
			gwtest.Must(b, err)
			return value
		}
		return gauge("go_memstats_heap_alloc_bytes") + gauge("go_memstats_stack_inuse_bytes"), gauge("go_goroutines")
	}
	bytes, goroutines := settle(5)
	moreBytes, moreGoroutines := settle(clients)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric((moreBytes-bytes)/clients/1024, "KiB/client")
	b.ReportMetric((moreGoroutines-goroutines)/clients, "goroutines/client")
}
