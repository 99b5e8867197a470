package all

import (
	"bytes"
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

func statefulConfig(up *stateful, settings string) string {
	return remembering + people + fmt.Sprintf("servers: {up: {url: %q, forward_headers: [X-Customer, X-Request-Id], %s}}", up.URL, settings)
}

func TestEachClientSessionHasOneOfItsOwnAtAServer(t *testing.T) {
	t.Parallel()
	up := newStateful(t)
	g := gwtest.Start(t, statefulConfig(up, ""))
	acme, globex := connect(&g.Client, legacy, "/mcp", anaKey, "X-Customer", "acme"), connect(&g.Client, legacy, "/mcp", anaKey, "X-Customer", "globex")
	acme.wantTools("up__count up__login")
	acme.call("up__count").Want(http.StatusOK, "call 1 of test for acme")
	globex.call("up__count").Want(http.StatusOK, "call 1 of test for globex")
	again := connect(&g.Client, legacy, "/mcp", anaKey, "X-Customer", "acme")
	again.wantTools("up__count up__login")
	equal(t, "the sessions before the third client calls", up.count(), "2 of 2")
	again.call("up__count").Want(http.StatusOK, "call 1 of")

	g.Restart("")
	acme.call("up__count").Want(http.StatusOK, "call 2 of test for acme")
	g.Do(http.MethodDelete, "/mcp", anaKey, "", acme.headers...).Want(http.StatusNoContent)
	gwtest.Eventually(t, "the end of one session", func() bool { return up.count() == "2 of 3" })
	acme.call("up__count").Want(http.StatusNotFound)
	globex.call("up__count").Want(http.StatusOK, "call 2 of test for globex")
}

func TestClientWithNoSessionSharesOneOnlyWithItsLike(t *testing.T) {
	t.Parallel()
	g := gwtest.Start(t, statefulConfig(newStateful(t), ""))
	for i, row := range [][3]string{
		{anaKey, "acme", "call 1 of mcpgw for acme"}, {anaKey, "globex", "call 1 of mcpgw for globex"},
		{benKey, "acme", "call 1 of mcpgw for acme"}, {anaKey, "acme", "call 2 of mcpgw for acme"},
	} {
		connect(&g.Client, modern, "/mcp", row[0], "X-Customer", row[1], "X-Request-Id", fmt.Sprint(i)).call("up__count").Want(http.StatusOK, row[2])
	}
}

func TestSessionIsGoodOnEveryReplica(t *testing.T) {
	t.Parallel()
	up := newStateful(t)
	f := gwtest.StartFleet(t, gwtest.NewRedis(t).URL, statefulConfig(up, ""))
	connect(&f.Client, legacy, "/mcp", anaKey).wantTools("up__count up__login")
	c := connect(&f.Client, legacy, "/mcp", anaKey)
	var group sync.WaitGroup
	for _, g := range f.Replicas { // all three open it at once
		group.Go(func() { c.at(g).call("up__count") })
	}
	group.Wait()
	c.at(f.Replicas[0]).call("up__login").Want(http.StatusOK, "call 4 of")
	for _, g := range f.Replicas {
		c.at(g).wantTools("up__count up__login up__private")
		connect(&g.Client, legacy, "/mcp", benKey).wantTools("up__count up__login")
	}
	f.Replicas[0].Stop()
	c.at(f.Replicas[1]).call("up__count").Want(http.StatusOK, "call 5 of")
}

func TestIdleSessionIsEndedAndAForgottenOneIsOpenedAgain(t *testing.T) {
	t.Parallel()
	up := newStateful(t)
	c := connect(&gwtest.Start(t, statefulConfig(up, "idle_timeout: 50ms")).Client, legacy, "/mcp", anaKey)
	c.call("up__count").Want(http.StatusOK, "call 1 of")
	gwtest.Eventually(t, "the end of the session", func() bool { return strings.HasPrefix(up.count(), "0 of") })

	c = connect(&gwtest.Start(t, statefulConfig(up, "")).Client, legacy, "/mcp", anaKey)
	c.call("up__count").Want(http.StatusOK, "call 1 of")
	up.forget()
	c.call("up__count").Want(http.StatusOK, "call 1 of")
	c.call("up__count").Want(http.StatusOK, "call 2 of")
}

func TestNoCallOvertakesItsClientsLogLevel(t *testing.T) {
	t.Parallel()
	var set atomic.Bool
	up := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		result := fmt.Sprintf(`{"set":%v}`, set.Load())
		switch r.Body = io.NopCloser(bytes.NewReader(body)); gwtest.Field(body, "method") {
		case rpc.Initialize:
			result = `{"protocolVersion":"2025-11-25","capabilities":{"tools":{},"logging":{}}}`
		case rpc.SetLevel:
			time.Sleep(100 * time.Millisecond) // a slow server
			set.Store(true)
		case rpc.ToolsCall:
		default:
			gwtest.Tools("echo")(w, r)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprintf(w, `{"jsonrpc":"2.0","id":%s,"result":%s}`, gwtest.Field(body, "id"), result)
	})
	c := connect(&gwtest.Start(t, people+fmt.Sprintf("servers: {up: {url: %q}}", up.URL)).Client, legacy, "/mcp", anaKey)
	c.send(rpc.SetLevel, `{"level":"debug"}`).Want(http.StatusOK)
	var calls sync.WaitGroup
	for range 4 {
		calls.Go(func() { c.call("up__echo").Want(http.StatusOK, `"set":true`) })
	}
	calls.Wait()
}

func TestALogLevelThatABusyServerTakesLateIsNotGivenUp(t *testing.T) {
	t.Parallel()
	var cancelled atomic.Bool
	called := make(chan struct{})
	up := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		switch r.Body = io.NopCloser(bytes.NewReader(body)); gwtest.Field(body, "method") {
		case rpc.Initialize:
			w.Header().Set("Content-Type", "application/json")
			fmt.Fprintf(w, `{"jsonrpc":"2.0","id":%s,"result":{"protocolVersion":"2025-11-25","capabilities":{"tools":{},"logging":{}}}}`, gwtest.Field(body, "id"))
			return
		case rpc.SetLevel:
			<-called
			return
		case "notifications/cancelled": // after which a process would be pinged, and ended if it were still busy
			cancelled.Store(true)
		case rpc.ToolsCall:
			close(called)
			time.Sleep(200 * time.Millisecond) // a slow server
		}
		gwtest.Tools("echo")(w, r)
	})
	c := connect(&gwtest.Start(t, people+fmt.Sprintf("servers: {up: {url: %q}}", up.URL)).Client, legacy, "/mcp", anaKey)
	c.send(rpc.SetLevel, `{"level":"debug"}`).Want(http.StatusOK)
	if c.call("up__echo").Want(http.StatusOK, "called echo"); cancelled.Load() {
		t.Error("the gateway has cancelled the log level")
	}
}

func TestCallIsLoggedAndCountedOnceUnderItsServer(t *testing.T) {
	t.Parallel()
	g := gwtest.Start(t, statefulConfig(newStateful(t), ""))
	id := connect(&g.Client, legacy, "/mcp", anaKey).call("up__count").Want(http.StatusOK).Header.Get("X-Request-Id")
	g.WaitForLog(`"path":"/mcp","server":"up","rpc":"tools/call","tool":"count"`)
	equal(t, "the number of log lines", strings.Count(g.Log.String(), id), 1)
	gwtest.Eventually(t, "the count", func() bool {
		return strings.Contains(g.Get("/metrics", adminKey).Body, `mcpgw_requests_total{code="200",method="tools/call",server="up"} 1`)
	})
}

func TestStreamedAnswersReuseTheirConnection(t *testing.T) {
	t.Parallel()
	var addresses sync.Map
	answered, ended := make(chan struct{}), make(chan struct{})
	up := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		if r.Body = io.NopCloser(bytes.NewReader(body)); gwtest.Field(body, "method") != rpc.ToolsCall {
			gwtest.Tools("echo")(w, r)
			return
		}
		addresses.Store(r.RemoteAddr, true)
		w.Header().Set("Content-Type", "text/event-stream")
		fmt.Fprintf(w, "data: {\"jsonrpc\":\"2.0\",\"id\":%s,\"result\":{}}\n\n", gwtest.Field(body, "id"))
		_ = http.NewResponseController(w).Flush()
		<-answered // the stream ends only after the client has its answer
		ended <- struct{}{}
	})
	c := connect(&gwtest.Start(t, remembering+people+"servers: {up: {url: "+up.URL+"}}").Client, legacy, "/mcp", anaKey)
	const calls = 40
	for range calls {
		c.call("up__echo").Want(http.StatusOK, "result")
		answered <- struct{}{}
		<-ended
	}
	connections := 0
	for range addresses.Range {
		connections++
	}
	if connections > calls/2 {
		t.Errorf("%d calls took %d connections", calls, connections)
	}
}

func TestSubscribingWhileListeningLosesAndRepeatsNothing(t *testing.T) {
	t.Parallel()
	up := newMember(t, "up", legacy, "echo")
	c := connect(&gwtest.Start(t, remembering+people+"servers: {up: {url: "+up.URL+"}}").Client, legacy, "/mcp", anaKey)
	s := c.listen("own://up")
	up.waitForListeners(t, 1)
	const rounds = 20
	for i := range rounds {
		c.send(rpc.Subscribe, `{"uri":"own://up/%d"}`, i).Want(http.StatusOK, `"result"`)
		up.notify("notifications/resources/updated", `{"uri":"own://up"}`)
	}
	up.notify("notifications/resources/updated", `{"uri":"own://up/last"}`)
	s.waitFor("own://up/last")
	gwtest.Eventually(t, "every update", func() bool { return strings.Count(s.String(), `"own://up"`) >= rounds })
	equal(t, "the updates", strings.Count(s.String(), `"own://up"`), rounds)
}

func TestSwitchedOffServerHearsNothingAndKeepsItsSession(t *testing.T) {
	t.Parallel()
	up, other := newStateful(t), newStateful(t)
	g := gwtest.Start(t, remembering+people+fmt.Sprintf("servers: {up: {url: %q}, other: {url: %q}}", up.URL, other.URL))
	c := &client{Client: &g.Client, era: legacy, path: "/mcp", credential: anaKey}
	r := c.send(rpc.Initialize, `{"protocolVersion":%q,"capabilities":{"roots":{"listChanged":true}}}`, legacy)
	c.headers = []string{rpc.HeaderSession, r.Header.Get(rpc.HeaderSession)}
	c.call("up__count").Want(http.StatusOK, "call 1")
	const changed = "notifications/roots/list_changed"
	g.Post("/admin/v1/kill-switches", adminKey, `{"scope":"server","name":"up"}`).Want(http.StatusCreated)
	g.Post("/mcp", anaKey, `{"jsonrpc":"2.0","method":"`+changed+`"}`, c.headers...).Want(http.StatusAccepted)
	gwtest.Eventually(t, "the news at the other server", func() bool { return (&member{Upstream: other.Upstream}).count(changed) == 1 })
	g.Do(http.MethodDelete, "/admin/v1/kill-switches?scope=server&name=up", adminKey, "").Want(http.StatusOK)
	c.call("up__count").Want(http.StatusOK, "call 2")
	equal(t, "the news at the server that was off", (&member{Upstream: up.Upstream}).count(changed), 0)
}

func TestTheHeadersThatAToolWantsAreLearntOnceForEachPersonAndServer(t *testing.T) {
	t.Parallel()
	var lists atomic.Int32
	modernServer := func(header string) string {
		return gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			status, answer := http.StatusBadRequest, fmt.Sprintf(`"error":{"code":%d,"message":"no"}`, rpc.CodeHeaderMismatch)
			switch method := gwtest.Field(body, "method"); {
			case method == rpc.Initialize:
				answer = fmt.Sprintf(`"error":{"code":%d,"message":"no","data":{"supported":[%q]}}`, rpc.CodeUnsupportedVersion, rpc.ModernVersion)
			case method == rpc.Discover:
				status, answer = http.StatusOK, fmt.Sprintf(`"result":{"supportedVersions":[%q],"capabilities":{"tools":{}}}`, rpc.ModernVersion)
			case method == rpc.ToolsList:
				lists.Add(1)
				status, answer = http.StatusOK, fmt.Sprintf(`"result":{"tools":[{"name":"echo","inputSchema":{"type":"object","properties":{"region":{"x-mcp-header":%q}}}}]}`, header)
			case r.Header.Get(rpc.HeaderParam+header) == "eu":
				status, answer = http.StatusOK, `"result":{"content":[{"type":"text","text":"called echo"}]}`
			}
			w.Header().Set("Content-Type", "application/json")
			w.WriteHeader(status)
			fmt.Fprintf(w, `{"jsonrpc":"2.0","id":%s,%s}`, gwtest.Field(body, "id"), answer)
		}).URL
	}
	g := gwtest.Start(t, people+fmt.Sprintf("servers: {a: {url: %q}, b: {url: %q}}", modernServer("Region"), modernServer("Zone")))
	for _, key := range []string{anaKey, benKey} {
		c := connect(&g.Client, legacy, "/mcp", key)
		for _, server := range []string{"a", "b", "a", "b"} {
			c.send(rpc.ToolsCall, `{"name":"%s__echo","arguments":{"region":"eu"}}`, server).Want(http.StatusOK, "called echo")
		}
	}
	if lists.Load() != 4 {
		t.Errorf("two people at two servers took %d lists", lists.Load())
	}
}
