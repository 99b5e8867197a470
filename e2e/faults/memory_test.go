//go:build linux

package faults

import (
	"fmt"
	"io"
	"net/http"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func largeCall(tool string, size int) string {
	return strings.Replace(gwtest.CallBody(tool), "{}", `{"text":"`+strings.Repeat("x", size)+`"}`, 1)
}

// postModern sends a call as a 2026-07-28 client that has one capability.
func postModern(c *gwtest.Client, path, call, capability string) *gwtest.Reply {
	meta := `"_meta":{"io.modelcontextprotocol/protocolVersion":"2026-07-28","io.modelcontextprotocol/clientCapabilities":{"` + capability + `":{}},` +
		`"io.modelcontextprotocol/clientInfo":{"name":"test","version":"1"}},"arguments"`
	return c.Post(path, anaKey, strings.Replace(call, `"arguments"`, meta, 1),
		"Mcp-Protocol-Version", "2026-07-28", "Mcp-Method", "tools/call", "Mcp-Name", gwtest.Field([]byte(call), "params", "name"))
}

// metric returns the value of a series, as the exposition spells it.
func metric(c *gwtest.Client, series string) string {
	_, after, _ := strings.Cut(c.Get("/metrics", rootKey).Body, "\n"+series+" ")
	value, _, _ := strings.Cut(after, "\n")
	return value
}

// atOnce runs n jobs together, and counts their statuses.
func atOnce(n int, job func(i int) int) map[int]int {
	var mu sync.Mutex
	var all sync.WaitGroup
	counts := map[int]int{}
	for i := range n {
		all.Go(func() {
			status := job(i)
			mu.Lock()
			defer mu.Unlock()
			counts[status]++
		})
	}
	all.Wait()
	return counts
}

// admitted sends a request again when it is told to, since on a busy machine a collection can outlast the wait for room.
func admitted(send func() *gwtest.Reply) *gwtest.Reply {
	r := send()
	for again := 0; again < 5 && r.Status == http.StatusServiceUnavailable && r.Header.Get("Retry-After") != ""; again++ {
		r = send()
	}
	return r
}

func TestACallerPastItsShareIsRefusedByNameAndOthersAreServed(t *testing.T) {
	t.Parallel()
	gate, tools := make(chan struct{}), gwtest.Tools("echo")
	up := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/slow" {
			<-gate
		}
		tools(w, r)
	})
	yaml := configFor(up) + fmt.Sprintf("  slow: {url: %q, bridge: false}\n", up.URL+"/slow")
	g, body := start(t, yaml+"limits: {in_flight_bytes: 9MiB}"), largeCall("echo", 1000<<10)
	held := make(chan map[int]int)
	go func() { held <- atOnce(2, func(int) int { return g.Post("/slow/mcp", anaKey, body).Status }) }()
	gwtest.Eventually(t, "two calls at the server", func() bool { return len(up.Seen()) == 2 })

	if refused := g.Post("/slow/mcp", anaKey, body).Want(503, "limits.in_flight_bytes"); refused.Header.Get("Retry-After") == "" {
		t.Error("the refusal does not say when to try again")
	}
	up.WantSeen(2)
	g.Call("up", anaKey, "echo").Want(200, "called echo")
	g.Post("/up/mcp", rootKey, body).Want(200, "called echo")
	if close(gate); (<-held)[200] != 2 {
		t.Error("the calls that had room did not finish")
	}
	admitted(func() *gwtest.Reply { return g.Post("/slow/mcp", anaKey, body) }).Want(200, "called echo")
}

func TestLargeMessagesOnEveryPathPassATinyBudgetAndStopCounting(t *testing.T) {
	t.Parallel()
	tools, text := gwtest.Tools("echo"), strings.Repeat("y", 600<<10)
	up := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		result := map[string]string{
			"tools/call": `{"content":[{"type":"text","text":"` + text + `"}]}`,
			"tools/list": `{"tools":[{"name":"echo","inputSchema":{"type":"object"},"description":"` + text + `"}]}`,
		}[gwtest.Field(body, "method")]
		answer := fmt.Sprintf(`{"jsonrpc":"2.0","id":%s,"result":%s}`, gwtest.Field(body, "id"), result)
		switch {
		case result == "":
			r.Body = io.NopCloser(strings.NewReader(string(body)))
			tools(w, r)
		case r.URL.Path == "/events":
			w.Header().Set("Content-Type", "text/event-stream")
			fmt.Fprintf(w, "data: %s\n\n", answer)
		default:
			w.Header().Set("Content-Type", "application/json")
			fmt.Fprint(w, answer)
		}
	})
	yaml := configFor(up)
	for _, name := range []string{"json", "events"} {
		yaml += fmt.Sprintf("  %s: {url: %q, tools: {deny: [purge]}}\n", name, up.URL+"/"+name)
	}
	g := start(t, yaml+"limits: {in_flight_bytes: 2MiB}")
	for _, server := range []string{"up", "json", "events"} {
		own, call := "/"+server+"/mcp", largeCall(server+"__echo", 600<<10)
		for name, send := range map[string]func() *gwtest.Reply{
			"a call":         func() *gwtest.Reply { return g.Post(own, anaKey, largeCall("echo", 600<<10)) },
			"a list":         func() *gwtest.Reply { return g.Post(own, anaKey, gwtest.ListBody) },
			"a call on /mcp": func() *gwtest.Reply { return g.Post("/mcp", anaKey, call) },
			"a list on /mcp": func() *gwtest.Reply { return g.Post("/mcp?servers="+server, anaKey, gwtest.ListBody) },
			"a modern call":  func() *gwtest.Reply { return postModern(&g.Client, "/mcp", call, "roots") },
		} {
			if whole := atOnce(3, func(int) int { return strings.Count(admitted(send).Body, text) }); whole[1] != 3 {
				t.Errorf("%s to %s: the replies hold the text so often: %v", name, server, whole)
			}
		}
	}
	gwtest.Eventually(t, "an empty budget", func() bool {
		runtime.GC()
		return metric(&g.Client, "mcpgw_in_flight_bytes") == "0"
	})
}

func TestOpenRequestsAreSharedAndStreamsLeaveRoomForCalls(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, nil)
	const lead, password = "pk_lead-0123456789abcdef", "correct horse battery"
	g := start(t, accounts+"  - {name: lead, key: "+lead+", scopes: [mcp.invoke, 'workspace_users.*']}\n"+
		fmt.Sprintf("servers: {up: {url: %q, bridge: false}}\nlimits: {open_requests: 16}", up.URL))
	var opened []int
	open := func(credential string) {
		n := 0
		for n < 20 && g.Open("GET", "/up/mcp", credential, "").StatusCode == http.StatusOK {
			n++
		}
		g.Get("/up/mcp", credential).Want(503, "limits.open_requests")
		opened = append(opened, n)
	}
	for _, name := range []string{"one", "two"} { // making users gains their maker no more
		g.Post(api+"/users", lead, fmt.Sprintf(`{"name":%q,"password":%q}`, name, password)).Want(201)
		open(g.SignIn("up", name, password))
	}
	open(anaKey)
	open(lead)
	if open(rootKey); fmt.Sprint(opened) != "[8 0 4 2 0]" || metric(&g.Client, "mcpgw_open_requests") != "14" {
		t.Errorf("the callers opened %v streams", opened)
	}
	up.WantSeen(14)
	g.Call("up", rootKey, "echo").Want(200, "called echo")
}

func TestTooManyHeadersOrMembersNeverReachTheUpstream(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, nil)
	g := start(t, configFor(up)+"limits: {header_count: 20}")
	var headers []string
	for i := range 21 {
		headers = append(headers, fmt.Sprint("X-", i), "1")
	}
	g.Call("up", anaKey, "echo", headers...).Want(431, "limits.header_count")
	padded := strings.Replace(gwtest.CallBody("echo"), `"arguments"`, strings.Repeat(`"k":0,`, 10_000)+`"arguments"`, 1)
	for _, path := range []string{"/up/mcp", "/mcp"} {
		g.Post(path, anaKey, padded).Want(400, "at most 10000 members")
	}
	up.WantSeen(0)
	g.Call("up", anaKey, "echo", headers[:20]...).Want(200, "called echo")
}

func TestDefaultsFollowTheMemoryCap(t *testing.T) {
	t.Parallel()
	p := spawn(t, configFor(gwtest.NewUpstream(t, nil)), nil, "prlimit", fmt.Sprint("--data=", 768<<20))
	for series, want := range map[string]float64{"mcpgw_memory_limit_bytes": 768 << 20, "go_gc_gomemlimit_bytes": 512 << 20} {
		if got := metric(p.Client, series); got != fmt.Sprint(want) {
			t.Errorf("%s is %q, want %v", series, got, want)
		}
	}
}

func TestClientsThatStopReadingPastTheirShareAreDroppedSooner(t *testing.T) {
	t.Parallel()
	var ended, blocks atomic.Int32
	endless := unrecorded(t, func(w http.ResponseWriter, _ *http.Request) {
		defer ended.Add(1)
		w.Header().Set("Content-Type", "application/json")
		for block := make([]byte, 64<<10); blocks.Add(1) < 1<<14; {
			if _, err := w.Write(block); err != nil {
				return
			}
		}
	})
	g := start(t, accounts+fmt.Sprintf("servers: {up: {url: %q, bridge: false}}\nlimits: {in_flight_bytes: 2MiB}", endless))
	g.Open("POST", "/up/mcp", anaKey, gwtest.CallBody("echo"))
	gwtest.Eventually(t, "the first to block, while it is within the share for certain", func() bool {
		before := blocks.Load()
		time.Sleep(time.Second)
		return blocks.Load() == before
	})
	for range 5 {
		g.Open("POST", "/up/mcp", anaKey, gwtest.CallBody("echo"))
	}
	// Two may block, and a third may be between two writes as they begin.
	gwtest.Eventually(t, "the drops", func() bool { return ended.Load() >= 3 })
	if time.Sleep(2 * time.Second); ended.Load() == 6 {
		t.Error("those within the share were dropped with the rest")
	}
}
