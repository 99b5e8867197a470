//go:build linux

package faults

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// inTurn runs n jobs, sixteen at a time, and tallies their statuses.
func inTurn(n int, job func(i int) int) string {
	var mu sync.Mutex
	var next atomic.Int32
	counts := map[int]int{}
	atOnce(16, func(int) int {
		for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
			status := job(i)
			mu.Lock()
			counts[status]++
			mu.Unlock()
		}
		return 0
	})
	return tally(counts)
}

// insatiable is a server that, by its path, never has enough of something.
type insatiable struct {
	sessions, pages, rounds, questions, refusals atomic.Int32
	drifted                                      atomic.Bool
}

func (s *insatiable) ask(w http.ResponseWriter, questions int) {
	w.Header().Set("Content-Type", "text/event-stream")
	for range questions {
		fmt.Fprintf(w, `data: {"jsonrpc":"2.0","id":%d,"method":"elicitation/create","params":{"message":"?","requestedSchema":{"type":"object","properties":{}}}}`+"\n\n", s.questions.Add(1))
	}
	_ = http.NewResponseController(w).Flush()
}

func (s *insatiable) serve(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	answer := func(result string) {
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprintf(w, `{"jsonrpc":"2.0","id":%s,"result":%s}`, rpc.As[rpc.Object](body)["id"], result)
	}
	switch r.URL.Path + " " + r.Method + " " + gwtest.Field(body, "method") {
	case "/silent POST tools/call", "/silent POST tools/list":
		<-r.Context().Done()
	case "/sessions GET ":
		w.WriteHeader(http.StatusMethodNotAllowed)
	case "/sessions POST initialize":
		w.Header().Set("Mcp-Session-Id", fmt.Sprint(s.sessions.Add(1)))
		answer(`{"protocolVersion":"2025-11-25","capabilities":{"tools":{}},"serverInfo":{"name":"test","version":"1"}}`)
	case "/pages POST tools/list":
		answer(fmt.Sprintf(`{"tools":[{"name":"t%d","inputSchema":{"type":"object"}}],"nextCursor":"%[1]d"}`, s.pages.Add(1)))
	case "/drifts POST tools/list":
		tools := 1
		if s.drifted.Load() {
			tools += 5000
		}
		answer(`{"tools":[` + repeated(`{"name":"t%d","inputSchema":{"type":"object"}}`, tools) + `]}`)
	case "/rounds POST server/discover":
		answer(`{"resultType":"complete","supportedVersions":["2026-07-28"],"capabilities":{"tools":{}}}`)
	case "/rounds POST tools/call":
		answer(fmt.Sprintf(`{"resultType":"input_required","requestState":"%d"}`, s.rounds.Add(1)))
	case "/asks POST tools/call":
		s.ask(w, 1)
		<-r.Context().Done()
	case "/pesters POST tools/call":
		s.ask(w, 2000)
		<-r.Context().Done()
	case "/pesters POST ":
		if strings.Contains(gwtest.Field(body, "error", "message"), "200 questions") {
			s.refusals.Add(1)
		}
		w.WriteHeader(http.StatusAccepted)
	default:
		r.Body = io.NopCloser(strings.NewReader(string(body)))
		gwtest.Tools("echo")(w, r)
	}
}

// anyCommand answers every request with the result of initialize.
const anyCommand = `exec sed -un 's/.*"id":\("[^"]*"\|[0-9]*\).*/{"jsonrpc":"2.0","id":\1,"result":{"protocolVersion":"2025-11-25","capabilities":{"tools":{}},` +
	`"serverInfo":{"name":"test","version":"1"},"content":[]}}/p'`

// inNewSession opens a session, and calls a tool in it. An error under the status 200 counts as no reply.
func inNewSession(p process, path, key, tool string) int {
	opened := p.Post(path, key, initialize)
	if opened.Status != http.StatusOK {
		return opened.Status
	}
	called := p.Post(path, key, gwtest.CallBody(tool), "Mcp-Session-Id", opened.Header.Get("Mcp-Session-Id"))
	if called.Status == http.StatusOK && !strings.Contains(called.Body, `"content"`) {
		return 0
	}
	return called.Status
}

// rows counts the items of an admin list.
func rows(p process, path, member string) (n int) {
	for after := ""; ; {
		page := p.Get(api+path+"&limit=1000&after="+after, rootKey).Want(200)
		if n, after = n+strings.Count(page.Body, member), page.Field("next"); after == "" {
			return n
		}
	}
}

func counts(s *insatiable) []trial {
	register := func(p process, from string) *gwtest.Reply {
		return p.Post("/oauth/register", "", `{"redirect_uris":["`+gwtest.Callback+`"],"token_endpoint_auth_method":"none"}`, "X-Forwarded-For", from)
	}
	address := func(i int) string { return fmt.Sprintf("10.0.%d.%d", i%1000/250, i%250) }
	modernCall := func(p process, server string) *gwtest.Reply {
		return postModern(p.Client, "/"+server+"/mcp", gwtest.CallBody("echo"), "elicitation")
	}
	return []trial{
		{"Failed credentials from one address: 200", true, func(_ *testing.T, p process) string {
			return inTurn(200, func(i int) int {
				return p.Call("up", fmt.Sprint("pk_wrong-0123456789", i), "echo", "X-Forwarded-For", address(0)).Status
			})
		}, []string{"401 for 20,", "429 for 180"}},
		{"Registrations from one address: 1,200", true, func(_ *testing.T, p process) string {
			return inTurn(1200, func(int) int { return register(p, address(0)).Status })
		}, []string{"201 for 120,", "429 for 1080"}},
		{"`oauth.max_clients`: 100,000 registrations", true, func(_ *testing.T, p process) string {
			first := p.App(register(p, "10.1.0.0").Want(201).Field("client_id"))
			made := inTurn(100_000, func(i int) int { return register(p, address(i)).Status })
			return made + "; the first gets " + first.Redeem("none").Field("error")
		}, []string{"201 for 100000", "invalid_client"}},
		{"`audit.max_events`, set to 1,000: 10,000 events", true, func(t *testing.T, p process) string {
			made := inTurn(10_000, func(i int) int { return newKey(p.Client, fmt.Sprint("made", i), "").Status })
			time.Sleep(12 * time.Second) // the trail is cut back every ten
			kept := rows(p, "/audit?", `"type":"key_created"`)
			if kept < 900 || kept > 1000 {
				t.Errorf("%d events are kept", kept)
			}
			return fmt.Sprintf("%s; %d are kept", made, kept)
		}, []string{"201 for 10000"}},
		{"A policy's counters: 2,500,000", true, func(_ *testing.T, p process) string {
			return inTurn(2_500_000, func(i int) int {
				return p.Call("counted", anaKey, "echo", "X-Portkey-Metadata", fmt.Sprintf(`{"n":"%d"}`, i)).Status
			})
		}, []string{"200 for 250000,", "503 for 2250000"}},
		{"A person's sessions at a server: 10,000", true, func(_ *testing.T, p process) string {
			return inTurn(10_000, func(int) int { return inNewSession(p, "/mcp?servers=sessions", anaKey, "sessions__echo") })
		}, []string{"200 for 10000"}},
		{"All sessions at a server: 100,000 of 100 people", true, func(_ *testing.T, p process) string {
			return inTurn(100_000, func(i int) int {
				return inNewSession(p, "/mcp?servers=sessions", fmt.Sprint(anaKey, i%100), "sessions__echo")
			})
		}, []string{"200 for 100000"}},
		{"`max_processes`: 500 clients at once", true, func(_ *testing.T, p process) string {
			return tally(atOnce(500, func(i int) int { return inNewSession(p, "/command/mcp", fmt.Sprint(anaKey, i%100), "echo") }))
		}, []string{"200 for", "503 for"}},
		{"Calls that wait for input: 1,000", false, func(_ *testing.T, p process) string {
			return inTurn(1000, func(int) int { return modernCall(p, "asks").Status })
		}, []string{"200 for 100,", "429 for 900"}},
		{"A server's questions: 2,000", false, func(t *testing.T, p process) string {
			modernCall(p, "pesters").Want(200, "input_required")
			gwtest.Eventually(t, "an error for each question past the limit", func() bool { return s.refusals.Load() == 1800 })
			return "1800 get an error"
		}, nil},
		{"Rounds of `input_required`: without end", false, asking("/mcp", gwtest.CallBody("rounds__echo")), []string{"16 times"}},
		{"A list's pages: without end", true, func(_ *testing.T, p process) string {
			return fmt.Sprint(p.Post("/mcp?servers=pages", anaKey, gwtest.ListBody).Status, " after ", s.pages.Load(), " pages")
		}, []string{"200 after 1000 pages"}},
		{"Changes to pinned tools: 5,000", false, func(_ *testing.T, p process) string {
			p.Post("/drifts/mcp", anaKey, gwtest.ListBody).Want(200, `"t0"`)
			s.drifted.Store(true)
			return fmt.Sprint("of 5001 tools, ", strings.Count(p.Post("/drifts/mcp", anaKey, gwtest.ListBody).Want(200).Body, "inputSchema"), " is listed")
		}, []string{", 1 is listed"}},
	}
}

// These wait for as long as the gateway lets them, so the row's time is the limit as it works.
func times() []trial {
	const post = "POST /up/mcp HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\nAuthorization: Bearer " + anaKey + "\r\n"
	return []trial{
		{"The time for headers: without end", true, func(t *testing.T, p process) string {
			conn := dial(t, p.URL, "127.0.0.1", post, nil)
			gwtest.Must(t, conn.SetDeadline(time.Now().Add(100*time.Second)))
			_, err := io.ReadAll(conn)
			gwtest.Must(t, err)
			return "the connection is closed"
		}, nil},
		{"`body_timeout`: without end", true, sending(post+"Content-Length: 100\r\n\r\n{", 0), []string{"408"}},
		{"`list_timeout`: without end", true, asking("/mcp?servers=silent,up", gwtest.ListBody), []string{"200", "up__echo"}},
		{"A server's `timeout`, set to 10 s: without end", true, asking("/silent/mcp", gwtest.CallBody("echo")), []string{"504"}},
	}
}

func TestCountsAndTimesHoldAtTenTimesTheirLimitUnderAMemoryCap(t *testing.T) {
	up, s := gwtest.NewUpstream(t, nil), &insatiable{}
	url := unrecorded(t, s.serve)
	yaml := accounts + hundredKeys() + "trusted_proxies: [127.0.0.1]\naudit: {max_events: 1000}\n" +
		"workspaces: {default: {policies: [{unit: rpd, value: 1, conditions: [{key: mcp_server, value: counted}], group_by: [{key: metadata.n}]}]}}\n" +
		fmt.Sprintf("servers:\n  up: {url: %q}\n  silent: {url: %q, timeout: 10s}\n  drifts: {url: %q, pin_tools: block}\n", up.URL, url+"/silent", url+"/drifts") +
		fmt.Sprintf("  command: {command: /bin/sh, args: [-c, %q], env: {PATH: '/usr/bin:/bin'}, process_per: client}\n", anyCommand)
	for name := range strings.FieldsSeq("counted sessions pages rounds asks pesters") {
		yaml += fmt.Sprintf("  %s: {url: %q}\n", name, url+"/"+name)
	}
	runTrials(t, yaml, up, append(counts(s), times()...))
}
