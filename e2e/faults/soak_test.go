//go:build linux

package faults

import (
	"bufio"
	"context"
	"flag"
	"fmt"
	"io"
	"math"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

var soak = flag.Duration("soak", 0, "run the soak for so long, and the long trials of limits")

// numbered is a server whose calls each carry a number, and that counts how often each has run.
type numbered struct {
	mu   sync.Mutex
	runs []uint8
}

var callNumber = regexp.MustCompile(`"id":("[^"]*"|\d+)|"call":(\d+)|"reply":(\d+)`)

func (s *numbered) serve(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if r.Body = io.NopCloser(strings.NewReader(string(body))); err != nil || !strings.Contains(string(body[:min(len(body), 200)]), "tools/call") {
		gwtest.Tools("echo")(w, r)
		return
	}
	var id, call, reply string
	for _, found := range callNumber.FindAllStringSubmatch(string(body[:min(len(body), 300)]), -1) {
		id, call, reply = id+found[1], call+found[2], reply+found[3]
	}
	n, _ := strconv.Atoi(call)
	size, _ := strconv.Atoi(reply)
	s.mu.Lock()
	s.runs = append(s.runs, make([]uint8, max(0, n+1-len(s.runs)))...)
	s.runs[n]++
	s.mu.Unlock()
	w.Header().Set("Content-Type", "application/json")
	pour(w, `{"jsonrpc":"2.0","id":`+id+`,"result":{"content":[{"type":"text","text":"ran `, size)
	fmt.Fprint(w, `"}]}}`)
}

// soaked is two replicas behind a balancer. A replica that is killed comes back on its port.
type soaked struct {
	*gwtest.Balancer
	t        *testing.T
	replicas [2]process
	redis    *gwtest.Redis
	server   numbered
	ledger   ledger

	sent, signIns, streams, large atomic.Int32
	mu                            sync.Mutex
	answered                      []int32
	refreshTokens                 []string
}

func (s *soaked) call(path, tool string, request, reply int) bool {
	n := s.sent.Add(1)
	body := strings.Replace(gwtest.CallBody(tool), "{}", fmt.Sprintf(`{"call":%d,"reply":%d,"text":"%s"}`, n, reply, strings.Repeat("x", request)), 1)
	r := s.Post(path, anaKey, body)
	if r.Status != 200 || r.Err != nil || !strings.Contains(r.Body[:min(len(r.Body), 200)], "ran ") {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.answered = append(s.answered, n)
	return true
}

const initialize = `{"jsonrpc":"2.0","id":0,"method":"initialize","params":{"protocolVersion":"2025-11-25","capabilities":{},"clientInfo":{"name":"soak"}}}`

// listen opens a session on /mcp, holds its stream for a while, and ends it.
func (s *soaked) listen() {
	opened := s.Post("/mcp", anaKey, initialize)
	session := []string{"Mcp-Session-Id", opened.Header.Get("Mcp-Session-Id")}
	s.Post("/mcp", anaKey, gwtest.ListBody, session...)
	ctx, cancel := context.WithTimeout(s.t.Context(), 10*time.Second)
	defer cancel()
	if resp, err := s.HTTP().Do(s.Request(ctx, "GET", "/mcp", anaKey, "", session...)); err == nil {
		_, _ = io.Copy(io.Discard, bufio.NewReader(resp.Body))
		if _ = resp.Body.Close(); resp.StatusCode == http.StatusOK {
			s.streams.Add(1)
		}
	}
	s.Do("DELETE", "/mcp", anaKey, "", session...)
}

// patient is a test in which a failure ends only the goroutine, since every step may meet a kill.
type patient struct{ testing.TB }

func (patient) Fatalf(string, ...any) { panic(patient{}) }
func (patient) Fatal(...any)          { panic(patient{}) }

func (s *soaked) signIn(clientID string) {
	defer func() {
		if cause := recover(); cause != nil && cause != (patient{}) {
			panic(cause)
		}
	}()
	c := &gwtest.Client{T: patient{s.t}, URL: s.URL}
	defer c.HTTP().CloseIdleConnections()
	token := c.App(clientID).SignIn("up", fmt.Sprint("person", s.signIns.Add(1)%20), "correct horse battery").Want(200).Field("refresh_token")
	s.mu.Lock()
	defer s.mu.Unlock()
	s.refreshTokens = append(s.refreshTokens, token)
}

// gauge returns the lowest of a series at each replica over a while, which for the heap is what a collection leaves.
func (s *soaked) gauge(over time.Duration, series string) [2]float64 {
	lowest := [2]float64{math.Inf(1), math.Inf(1)}
	for end := time.Now().Add(over); time.Now().Before(end); time.Sleep(50 * time.Millisecond) {
		for i, replica := range s.replicas {
			value, err := strconv.ParseFloat(metric(replica.Client, series), 64)
			gwtest.Must(s.t, err)
			lowest[i] = min(lowest[i], value)
		}
	}
	return lowest
}

// measure takes the heap under load. It then stops the load to count goroutines, which would else follow the streams of the moment.
func (s *soaked) measure(stop func()) (heap, goroutines [2]float64) {
	heap = s.gauge(*soak/20, "go_memstats_heap_alloc_bytes")
	stop()
	s.HangUp()
	return heap, s.gauge(5*time.Second, "go_goroutines")
}

func every(pause time.Duration, job func()) func() {
	return func() {
		job()
		time.Sleep(pause)
	}
}

// The kills come in the first three fifths. Memory and goroutines are compared at the start and the end of the last quarter.
func TestSoak(t *testing.T) {
	if *soak == 0 {
		t.Skip("it runs with make soak")
	}
	s := &soaked{Balancer: gwtest.NewBalancer(t), t: t, redis: gwtest.NewRedis(t, "appendonly yes", "appendfsync always")}
	url, env := unrecorded(t, s.server.serve), gwtest.RedisEnv(s.redis.URL)
	env["MCP_GATEWAY_BASE_URL"], env["MCPGW_LOG_LEVEL"] = s.URL, "error"
	yaml := accounts + fmt.Sprintf("workspaces: {default: {rate_limits: [{unit: rpm, value: 1000000}]}}\n"+
		"servers:\n  up: {url: %q, user_identity_forwarding: {method: jwt_header}}\n  guarded: {url: %q, tools: {deny: [purge]}}\n", url, url)
	for i := range s.replicas {
		s.replicas[i] = spawn(t, yaml, env, capped...)
		s.Add(s.replicas[i].URL)
	}
	for i := range 20 {
		s.Post(api+"/users", rootKey, fmt.Sprintf(`{"name":"person%d","password":"correct horse battery"}`, i)).Want(201)
	}
	app, reloads := s.RegisterApp(), 0
	files := []string{s.replicas[0].Args[len(s.replicas[0].Args)-1], s.replicas[1].Args[len(s.replicas[1].Args)-1]}
	large := func(path, tool string, request, reply int) func() {
		return every(time.Second, func() {
			if s.call(path, tool, request, reply) {
				s.large.Add(1)
			}
		})
	}
	jobs := []func(){
		every(5*time.Millisecond, func() { s.call("/up/mcp", "echo", 0, 0) }), every(5*time.Millisecond, func() { s.call("/mcp", "guarded__echo", 0, 0) }),
		large("/up/mcp", "echo", 15<<20, 0), large("/mcp", "up__echo", 8<<20, 8<<20), large("/mcp", "guarded__echo", 0, 30<<20),
		every(200*time.Millisecond, func() { s.ledger.write(&s.Client) }), every(2*time.Second, func() { s.signIn(app.ID) }),
		every(5*time.Second, func() { // a changed timeout has the replicas reload, and a changed header replaces the server
			reloads++
			for _, file := range files {
				old, _ := os.ReadFile(file)
				listen, _, _ := strings.Cut(string(old), "\n")
				_ = os.WriteFile(file+".new", fmt.Appendf(nil, "%s\n%s  other: {url: %q, headers: {X-Reload: '%d'}}\n", listen, yaml, url, reloads), 0o600)
				_ = os.Rename(file+".new", file) // the count of reloads shows if these fail
			}
		}),
	}
	jobs = append(jobs, slices.Repeat([]func(){every(100*time.Millisecond, s.listen)}, 50)...)
	stop := load(t, jobs...)

	began, peak := time.Now(), int64(0)
	until := func(twentieths time.Duration) { time.Sleep(time.Until(began.Add(*soak * twentieths / 20))) }
	for i, victim := range []int{0, -1, 1, -1, 0, -1} {
		if until(time.Duration(2 * (i + 1))); victim < 0 {
			s.redis.Kill()
			time.Sleep(3 * time.Second)
			s.redis.Restart()
			continue
		}
		p := &s.replicas[victim]
		peak = max(peak, p.peak())
		p.Kill()
		again := gwtest.Command(t, p.Args[0], p.Args[1:]...)
		again.Env = p.Env
		p.Process = gwtest.Spawn(t, again)
		p.WaitFor(t, "/up/mcp")
	}
	until(14)
	heapBefore, goroutinesBefore := s.measure(stop)
	stop = load(t, jobs...)
	until(19)
	heap, goroutines := s.measure(stop)

	for i, p := range s.replicas {
		peak = max(peak, p.peak())
		t.Logf("replica %d: the heap goes from %.0f to %.0f MiB, and the goroutines from %.0f to %.0f; it has reloaded %s times",
			i, heapBefore[i]/(1<<20), heap[i]/(1<<20), goroutinesBefore[i], goroutines[i], metric(p.Client, `mcpgw_config_reloads_total{result="ok"}`))
		if heap[i] > 1.15*heapBefore[i] || goroutines[i] > 1.15*goroutinesBefore[i] || strings.Contains(p.Output.String(), alarm) {
			t.Errorf("replica %d is not flat, or found a loss", i)
		}
	}
	if most := slices.Max(s.server.runs); most > 1 {
		t.Errorf("a call ran %d times", most)
	}
	if i := slices.IndexFunc(s.answered, func(n int32) bool { return s.server.runs[n] != 1 }); i >= 0 {
		t.Errorf("call %d was answered without running", s.answered[i])
	}
	s.ledger.check(&s.Client)
	for _, token := range s.refreshTokens {
		app.Refresh(token).Want(200)
	}
	t.Logf("of %d calls, %d were answered, %d of them large; %d streams, %d sign-ins and %d keys made or revoked; the peak is %d MiB",
		s.sent.Load(), len(s.answered), s.large.Load(), s.streams.Load(), len(s.refreshTokens), s.ledger.writes.Load(), peak>>10)
	if s.large.Load() == 0 || s.streams.Load() == 0 || len(s.refreshTokens) == 0 || s.ledger.writes.Load() == 0 {
		t.Error("a part of the mix never worked")
	}
}
