//go:build linux

package faults

import (
	"bufio"
	"compress/gzip"
	"crypto/tls"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

// capped runs a command within the 1 GiB for which docs/limits.md gives its figures.
var capped = []string{"prlimit", fmt.Sprint("--data=", 1<<30)}

// pour writes start, and then up to size bytes for as long as they are taken.
func pour(w io.Writer, start string, size int) {
	block := []byte(strings.Repeat("x", 64<<10))
	for _, err := io.WriteString(w, start); err == nil && size > 0; size -= len(block) {
		_, err = w.Write(block[:min(size, len(block))])
	}
}

// flood sends the start of a request and size bytes more, and returns the reply, which may come before it has finished.
func flood(t *testing.T, p process, start string, size int) string {
	conn, err := (&net.Dialer{}).DialContext(t.Context(), "tcp", strings.TrimPrefix(p.URL, "http://"))
	gwtest.Must(t, err)
	defer conn.Close()
	gwtest.Must(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	go pour(conn, start, size)
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	gwtest.Must(t, err)
	body, _ := io.ReadAll(resp.Body) // the connection may be reset after it
	return fmt.Sprint(resp.StatusCode, " ", string(body))
}

func told(r *gwtest.Reply) string { return fmt.Sprint(r.Status, " ", r.Body[:min(len(r.Body), 400)]) }

func tally(counts map[int]int) string {
	var parts []string
	for _, status := range slices.Sorted(maps.Keys(counts)) {
		parts = append(parts, fmt.Sprintf("%d for %d", status, counts[status]))
	}
	return strings.Join(parts, ", ")
}

func repeated(format string, n int) string {
	parts := make([]string, n)
	for i := range parts {
		parts[i] = fmt.Sprintf(format, i)
	}
	return strings.Join(parts, ",")
}

// oversized answers each path with ten times of something. It records nothing.
func oversized(w http.ResponseWriter, r *http.Request) {
	head, _ := io.ReadAll(io.LimitReader(r.Body, 4096))
	_, _ = io.Copy(io.Discard, r.Body)
	answer := `{"jsonrpc":"2.0","id":` + gwtest.Field(head, "id") + `,"result":`
	w.Header().Set("Content-Type", "application/json")
	switch method := gwtest.Field(head, "method"); {
	case r.URL.Path == "/slow" && r.Method == http.MethodPost:
		time.Sleep(2 * time.Second)
		fmt.Fprint(w, `{"jsonrpc":"2.0","id":1,"result":{}}`)
	case r.URL.Path == "/jwks":
		pour(w, `{"keys":[],"x":"`, 10<<20)
	case method != "tools/list":
		r.Body = io.NopCloser(strings.NewReader(string(head)))
		gwtest.Tools()(w, r)
	case r.URL.Path == "/list":
		pour(w, answer+`{"tools":[{"name":"`, 640<<20)
	case r.URL.Path == "/event":
		w.Header().Set("Content-Type", "text/event-stream")
		pour(w, "data: "+answer+`{"tools":[{"name":"`, 640<<20)
	case r.URL.Path == "/gzip":
		w.Header().Set("Content-Encoding", "gzip")
		one := &strings.Builder{} // a gzip stream may be several in a row
		z := gzip.NewWriter(one)
		pour(z, "", 1<<20)
		_ = z.Close()
		fmt.Fprint(w, strings.Repeat(one.String(), 640))
	case r.URL.Path == "/items":
		fmt.Fprint(w, answer, `{"tools":[`, strings.Repeat(`{"name":"t"},`, 1_000_000), `{}]}}`)
	case r.URL.Path == "/many":
		fmt.Fprint(w, answer, `{"tools":[`, repeated(`{"name":"t%d","inputSchema":{"type":"object"}}`, 10_000), `]}}`)
	case r.URL.Path == "/members":
		fmt.Fprint(w, answer, `{"tools":[],`, repeated(`"k%d":0`, 2560), `}}`)
	case r.URL.Path == "/headers":
		w.Header().Set("X-Large", strings.Repeat("x", 640<<10))
	case r.URL.Path == "/lines":
		w.Header()["A"] = slices.Repeat([]string{"b"}, 5000)
	case r.URL.Path == "/failure":
		w.WriteHeader(http.StatusBadRequest)
		pour(w, "", 10<<20)
	}
}

// trial is one limit at ten times its size. try returns what came of it, which must hold each of want.
type trial struct {
	limit string
	long  bool // it runs only with the soak
	try   func(t *testing.T, p process) string
	want  []string
}

// runTrials gives each trial a gateway of its own, whose server "up" must still be served afterwards.
func runTrials(t *testing.T, yaml string, up *gwtest.Upstream, trials []trial) {
	for _, trial := range trials {
		if trial.long && *soak == 0 {
			continue
		}
		t.Run(trial.limit, func(t *testing.T) {
			p, seen, began := spawn(t, yaml, nil, capped...), len(up.Seen()), time.Now()
			outcome := trial.try(t, p)
			row(t, trial.limit, outcome, began, p.peak())
			for _, want := range trial.want {
				if !strings.Contains(outcome, want) || strings.HasPrefix(outcome, "0 ") {
					t.Errorf("got %s, want %q", outcome, want)
				}
			}
			if outcome[0] == '4' && !strings.Contains(outcome, "dropped") {
				up.WantSeen(seen)
			}
			p.Call("up", anaKey, "echo").Want(200, "called echo")
		})
	}
}

func posting(path, kind string, size int) func(*testing.T, process) string {
	return func(t *testing.T, p process) string {
		head := "POST " + path + " HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer " + rootKey + "\r\nContent-Type: " + kind + "\r\n"
		stated := flood(t, p, fmt.Sprintf("%sContent-Length: %d\r\n\r\n", head, size), size)
		chunked := flood(t, p, fmt.Sprintf("%sTransfer-Encoding: chunked\r\n\r\n%x\r\n", head, size), size)
		if stated[:3] != chunked[:3] {
			t.Errorf("with its length stated, it got %s", stated)
		}
		return chunked
	}
}

func sending(head string, size int) func(*testing.T, process) string {
	return func(t *testing.T, p process) string { return flood(t, p, head, size) }
}

func asking(path, body string, headers ...string) func(*testing.T, process) string {
	return func(_ *testing.T, p process) string { return told(p.Post(path, anaKey, body, headers...)) }
}

// strangers holds n connections open, each of which has sent text.
func strangers(n int, text string) func(*testing.T, process) string {
	return func(t *testing.T, p process) string {
		var closed atomic.Int32
		for range n {
			dial(t, p.URL, "127.0.0.1", text, &closed)
		}
		p.Call("up", rootKey, "echo").Want(200)
		return fmt.Sprintf("%s connections are dropped", metric(p.Client, "mcpgw_connections_dropped_total"))
	}
}

func trials(idp *gwtest.IdP) []trial {
	const asJSON, asForm, get = "application/json", "application/x-www-form-urlencoded", "GET /up/mcp HTTP/1.1\r\nHost: localhost\r\n"
	call, list := gwtest.CallBody("echo"), gwtest.ListBody
	listen := `{"jsonrpc":"2.0","id":1,"method":"subscriptions/listen","params":{"_meta":{"io.modelcontextprotocol/protocolVersion":"2026-07-28",` +
		`"io.modelcontextprotocol/clientCapabilities":{}},"notifications":{"resourceSubscriptions":[` + repeated(`"a:%d"`, 2000) + `]}}}`
	return []trial{
		{"`request_bytes`: 160 MiB", false, posting("/up/mcp", asJSON, 160<<20), []string{"413", "limits.request_bytes"}},
		{"`header_bytes`: 640 KiB", false, sending(get+"X-Large: ", 640<<10), []string{"431"}},
		{"`header_bytes`: a URL of 640 KiB", false, sending("GET /oauth/authorize?state=", 640<<10), []string{"431"}},
		{"`header_count`: 2,000", false, sending(get+strings.Repeat("A: b\r\n", 2000)+"\r\n", 0), []string{"431", "limits.header_count"}},
		{"`json_depth`: 2,560", false, asking("/up/mcp", strings.Replace(call, "{}", strings.Repeat("[", 2560)+strings.Repeat("]", 2560), 1)), []string{"400", "nested"}},
		{"A request's members: 100,000", false, asking("/mcp", strings.Replace(call, `"arguments"`, repeated(`"k%d":0`, 100_000)+`,"arguments"`, 1)), []string{"400", "members"}},
		{"Subscriptions: 2,000", false, asking("/mcp", listen, "Mcp-Protocol-Version", "2026-07-28", "Mcp-Method", "subscriptions/listen"), []string{"at most 200"}},
		{"`x-portkey-metadata`: 40 KiB", false, asking("/up/mcp", call, "X-Portkey-Metadata", `{"a":"`+strings.Repeat("x", 40<<10)+`"}`), []string{"400"}},
		{"An admin request: 640 KiB", false, posting(api+"/keys", asJSON, 640<<10), []string{"413"}},
		{"A registration: 640 KiB", false, posting("/oauth/register", asJSON, 640<<10), []string{"413"}},
		{"A token request: 640 KiB", false, posting("/oauth/token", asForm, 640<<10), []string{"413"}},
		{"A revocation: 640 KiB", false, posting("/oauth/revoke", asForm, 640<<10), []string{"413"}},
		{"`message_bytes`: a list of 640 MiB", false, asking("/list/mcp", list), []string{"502", "limits.message_bytes"}},
		{"`message_bytes`: the same in gzip", false, asking("/gzip/mcp", list), []string{"502", "limits.message_bytes"}},
		{"`message_bytes`: the same as an event", false, asking("/event/mcp", list), []string{"200", `"error"`, "limits.message_bytes"}},
		{"`message_bytes`: the same on `/mcp`", false, asking("/mcp?servers=list", list), []string{"200", `"tools":[]`}},
		{"`message_bytes`: a command's line of 640 MiB", false, asking("/line/mcp", list), []string{"502"}},
		{"A list's items: 1,000,000", false, asking("/items/mcp", list), []string{"502", "100000 items"}},
		{"A result's members: 2,560", false, asking("/members/mcp", list), []string{"502"}},
		{"A server's headers: 640 KiB", false, asking("/headers/mcp", list), []string{"502"}},
		{"A server's headers: 5,000 lines", false, asking("/lines/mcp", list), []string{"502"}},
		{"A server's error: 10 MiB", false, asking("/failure/mcp", list), []string{"502"}},
		{"A key set: 10 MiB", false, func(_ *testing.T, p process) string { return told(p.Call("sso", idp.Token(`{}`), "echo")) }, []string{"503"}},
		{"`page_size`: 10,000 tools", false, func(_ *testing.T, p process) string {
			page := p.Post("/mcp?servers=many", anaKey, list).Want(200, "nextCursor")
			return fmt.Sprintf("a page of %d", strings.Count(page.Body, "inputSchema"))
		}, []string{"of 1000"}},
		{"`in_flight_bytes`: 120 requests of 16 MiB", false, func(_ *testing.T, p process) string {
			body := largeCall("echo", 16<<20-200)
			return tally(atOnce(120, func(int) int { return p.Post("/slow/mcp", anaKey, body).Status }))
		}, []string{"200 for", "503 for"}},
		{"`in_flight_bytes`: 30 replies of 64 MiB", true, func(_ *testing.T, p process) string {
			return tally(atOnce(30, func(int) int { return p.Post("/list/mcp", anaKey, list).Status }))
		}, []string{"502 for"}},
		{"`unauthenticated_bytes`: 1,000 unfinished blocks of 10,000 headers", false, strangers(1000, unfinished+strings.ReplaceAll(repeated("%d:b\r\n", 10_000), ",", "")), []string{"dropped"}},
		{"`unauthenticated_bytes`: 9,000 unfinished bodies", true,
			strangers(9000, "POST /oauth/token HTTP/1.1\r\nHost: localhost\r\nContent-Length: 65000\r\n\r\n"+strings.Repeat("x", 60_000)), []string{"dropped"}},
		{"`cached_callers`: 100,000 tokens", true, func(_ *testing.T, p process) string {
			return inTurn(100_000, func(i int) int { return p.Call("people", idp.Token(fmt.Sprintf(`{"sub":"%d"}`, i)), "echo").Status })
		}, []string{"200 for 100000"}},
	}
}

// row prints a trial's outcome, its whole time and the gateway's peak resident memory, which docs/limits.md sums up.
func row(t *testing.T, limit, outcome string, began time.Time, peakKiB int64) {
	t.Logf("| %s | %.300s | %.2f s | %d MiB |", limit, strings.TrimSpace(outcome), time.Since(began).Seconds(), peakKiB>>10)
}

func TestEachLimitHoldsAtTenTimesItsSizeUnderAMemoryCap(t *testing.T) {
	up, idp, huge := gwtest.NewUpstream(t, nil), gwtest.NewIdP(t), unrecorded(t, oversized)
	yaml := configFor(up) + fmt.Sprintf("  sso: {url: %q, jwt_validation: {jwksUri: %q}}\n", up.URL, huge+"/jwks") +
		fmt.Sprintf("  people: {url: %q, jwt_validation: {jwksUri: %q}}\n", huge, idp.URL+"/jwks") +
		"  line: {command: /bin/sh, args: [-c, 'head -c 640M /dev/zero'], env: {PATH: '/usr/bin:/bin'}}\n"
	for name := range strings.FieldsSeq("list event gzip items many members headers lines failure slow") {
		yaml += fmt.Sprintf("  %s: {url: %q, bridge: false, tools: {deny: [purge]}}\n", name, huge+"/"+name)
	}
	runTrials(t, yaml, up, trials(idp))
}

// hundredKeys continues accounts. Each key is anaKey and a number.
func hundredKeys() (yaml string) {
	for i := range 100 {
		yaml += fmt.Sprintf("  - {name: k%d, key: %s%d}\n", i, anaKey, i)
	}
	return yaml
}

// HTTP/2 carries more streams than there are sockets for.
func TestOpenRequestsHoldAtTenTimesTheirLimitUnderAMemoryCap(t *testing.T) {
	if *soak == 0 {
		t.Skip("it runs with make soak")
	}
	cert := gwtest.NewCertificate(t)
	yaml := accounts + hundredKeys() + fmt.Sprintf("servers: {up: {url: %q, bridge: false}}\ntls: {cert_file: %q, key_file: %q}", unrecorded(t, gwtest.Tools("echo")), cert.File, cert.KeyFile)
	for limit, callers := range map[string]int{"`streams_per_caller`: 100,000 streams of one caller": 1, "`open_requests`: 100,000 streams of 100 callers": 100} {
		t.Run(limit, func(t *testing.T) {
			p, began, counts := spawn(t, yaml, nil, capped...), time.Now(), map[int]int{}
			p.URL = strings.Replace(p.URL, "http:", "https:", 1)
			client := &http.Client{Transport: &http.Transport{ForceAttemptHTTP2: true, TLSClientConfig: &tls.Config{RootCAs: cert.Pool}}}
			t.Cleanup(client.CloseIdleConnections)
			send := func(method, key, body string) int {
				resp, err := client.Do(p.Request(t.Context(), method, "/up/mcp", key, body))
				gwtest.Must(t, err)
				if resp.StatusCode != http.StatusOK || body != "" {
					_ = resp.Body.Close()
				}
				return resp.StatusCode
			}
			for i := range 100_000 {
				counts[send("GET", fmt.Sprint(anaKey, i%callers), "")]++
			}
			if row(t, limit, tally(counts), began, p.peak()); counts[503] == 0 || send("POST", rootKey, gwtest.CallBody("echo")) != 200 {
				t.Error("no stream was refused, or a call was")
			}
		})
	}
}

func TestAConfigOfTenTimesItsLimitsIsRefusedUnderAMemoryCap(t *testing.T) {
	aliases := "users: {u: {claims: {a0: &a0 [x,x,x,x,x,x,x,x,x,x]"
	for i := 1; i < 8; i++ {
		aliases += fmt.Sprintf(", a%d: &a%d [%s]", i, i, strings.Repeat(fmt.Sprintf("*a%d,", i-1), 10))
	}
	for _, test := range []struct{ limit, text, want string }{
		{"The config: 160 MiB", strings.Repeat("#", 160<<20), "16 MiB"},
		{"The config: 8,000,000 values, as many as 16 MiB holds", "trusted_hosts: [" + strings.Repeat("a,", 8_000_000) + "]", "values"},
		{"The config: aliases for 100,000,000 values", aliases + "}}}", "values"},
	} {
		file := filepath.Join(t.TempDir(), "servers.yaml")
		gwtest.Must(t, os.WriteFile(file, []byte(test.text), 0o600))
		began, peak := time.Now(), int64(0)
		p := process{Process: gwtest.Spawn(t, gwtest.Command(t, capped[0], capped[1], gwtest.Binary(t), "check", "--config", file))}
		for now := p.peak(); now > 0; now = p.peak() {
			peak = now
			time.Sleep(time.Millisecond)
		}
		<-p.Done()
		row(t, test.limit, strings.ReplaceAll(p.Output.String(), file, "servers.yaml"), began, peak)
		if p.ProcessState.ExitCode() != 1 || !strings.Contains(p.Output.String(), test.want) {
			t.Errorf("%s: %.300s", test.limit, p.Output)
		}
	}
}
