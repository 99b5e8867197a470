package calls

import (
	"encoding/csv"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
)

func TestOutcomeOnEveryRouteAndInEveryForm(t *testing.T) {
	t.Parallel()
	g := gwtest.Start(t, settings(upstream(t), "true"))
	for tool, want := range map[string]string{"echo": "ok", "broken": "tool_error", "large": "tool_error", "error": "failed", "secret": "refused"} {
		for _, server := range []string{"json", "events"} {
			for _, accept := range []string{"application/json, text/event-stream", "application/json", "text/event-stream"} {
				for path, name := range map[string]string{"/" + server + "/mcp": tool, "/mcp": server + "__" + tool} {
					id := g.Post(path, anaKey, callWith(name, "{}"), "Accept", accept).Want(200).Header.Get("X-Request-Id")
					var got *gwtest.Reply
					gwtest.Eventually(t, "the call to be logged", func() bool { got = g.Get(api+"/calls/"+id, rootKey); return got.Status == 200 })
					if got.Field("outcome") != want || got.Field("server") != server || got.Field("tool") != tool || strings.Contains(got.Body, "zanzibar") {
						t.Errorf("%s at %s for %s: got %s, want %s", name, path, accept, got.Body, want)
					}
				}
			}
		}
	}
}

func TestCallWithoutAnAnswerHasFailed(t *testing.T) {
	t.Parallel()
	silent := gwtest.NewUpstream(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		fmt.Fprint(w, ": nothing\n\n")
	})
	gone := gwtest.NewUpstream(t, func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
	g := gwtest.Start(t, settings(upstream(t), "true")+"  silent: {url: "+silent.URL+", bridge: false}\n  gone: {url: "+gone.URL+"}")
	g.Call("silent", anaKey, "first").Want(200)
	g.Call("gone", anaKey, "second").Want(502)
	wantCalls(g, "user=ana", "ana/second/failed ana/first/failed")
}

func TestFiltersPagesAndExportAfterARestart(t *testing.T) {
	onBothStores(t, func(t *testing.T, env gwtest.Env) {
		g := gwtest.Start(t, settings(upstream(t), "{}"), env)
		g.Call("json", anaKey, "echo")
		g.Call("events", boKey, "broken")
		g.Call("json", boKey, "secret")
		g.Call("json", anaKey, "=1;-1")
		g.Call("json", orgKey, "echo").Want(403)
		g.Restart("")
		middle := list(g, "tool=secret")[0]
		at := middle.Time.Format(time.RFC3339Nano)
		for query, want := range map[string]string{
			"":                     "ana/=1;-1/ok bo/broken/tool_error ana/echo/ok",
			"refused=true&user=bo": "bo/secret/refused",
			"user=bo&limit=1":      "bo/secret/refused bo/broken/tool_error",
			"server=events":        "bo/broken/tool_error",
			"outcome=ok&since=1h":  "ana/=1;-1/ok ana/echo/ok",
			"until=1h":             "",
			"until=" + at:          "bo/broken/tool_error ana/echo/ok",
			"user=bo&since=" + at:  "bo/secret/refused",
		} {
			wantCalls(g, query, want)
		}
		g.Get(api+"/calls?limit=1&after="+middle.RequestID, rootKey).Want(200, "broken")
		g.Get(api+"/calls?outcome=good", rootKey).Want(400, "tool_error")
		g.Get(api+"/calls?refused=TRUE", rootKey).Want(400, "true or false")
		g.Get(api+"/calls.csv?until=soon", rootKey).Want(400, "until must be")
		g.Get(api+"/calls/none", rootKey).Want(404)

		rows, err := csv.NewReader(strings.NewReader(g.Get(api+"/calls.csv?user=ana", rootKey).Want(200).Body)).ReadAll()
		if gwtest.Must(t, err); len(rows) != 3 || rows[1][4] != "'=1;'-1" {
			t.Errorf("the export is %q", rows)
		}
		for _, path := range []string{"/calls?since=1h", "/calls.csv"} {
			if body := g.Get(api+path, orgKey).Want(200, "lab").Body; strings.Contains(body, "default") {
				t.Errorf("%s shows another workspace's calls: %s", path, body)
			}
		}
	})
}

func TestEveryReplicaListsTheFleetsCallsInOrder(t *testing.T) {
	t.Parallel()
	f := gwtest.StartFleet(t, gwtest.NewRedis(t).URL, settings(upstream(t), "{}"))
	var want []string
	for i := range 60 {
		f.Call("json", anaKey, fmt.Sprint("t", i)).Want(200)
		want = slices.Insert(want, 0, fmt.Sprintf("ana/t%d/ok", i))
	}
	for _, g := range f.Replicas {
		gwtest.Eventually(t, "every call", func() bool { return len(list(g, "user=ana")) == len(want) })
		wantCalls(g, "user=ana&limit=7", strings.Join(want, " "))
	}
	gwtest.NewBrowser(t).Open(f.URL+"/console/overview").Submit("password", rootKey).Shows(200, "on every replica", "60")
}

func TestFloodPushesOutOnlyItsOwnOldestCalls(t *testing.T) {
	onBothStores(t, func(t *testing.T, env gwtest.Env) {
		g := gwtest.Start(t, settings(upstream(t), "{max_calls: 100}"), env)
		for i := range 300 {
			if g.Call("json", boKey, fmt.Sprint("t", i)); i%30 == 0 {
				g.Call("json", anaKey, "echo")
			}
			g.Call("json", "", "echo").Want(401)
		}
		gwtest.Eventually(t, "a trim", func() bool { return len(list(g, "since=1h")) <= 100 })
		flood := list(g, "user=bo")
		if kept := len(list(g, "user=ana")); kept != 10 || len(flood) < 30 || flood[0].Tool != "t299" || flood[len(flood)-1].Tool != fmt.Sprint("t", 300-len(flood)) {
			t.Errorf("ana has %d calls left, and bo %v", kept, flood)
		}
	})
}

func TestSettingsFollowAReload(t *testing.T) {
	t.Parallel()
	up := upstream(t)
	g := gwtest.Start(t, settings(up, "false"))
	g.Post("/kept/mcp", anaKey, callWith("broken", "{}"))
	wantCalls(g, "outcome=tool_error", "ana/broken/tool_error")
	g.ReloadWith(settings(up, "true"))
	for range 50 {
		g.Call("json", boKey, "echo")
	}
	g.Restart("")
	wantCalls(g, "user=ana", "")
	g.ReloadWith(settings(up, "{retention: 1ms}"))
	wantCalls(g, "user=bo", "")
	if _, err := g.Load(settings(up, "sometimes")); err == nil || !strings.Contains(err.Error(), "call_log must be true or false") {
		t.Errorf("got %v", err)
	}
}

func TestPayloadsAreKeptOnlyWhereAskedAndReadingIsAudited(t *testing.T) {
	onBothStores(t, func(t *testing.T, env gwtest.Env) {
		g := gwtest.Start(t, settings(upstream(t), "{}"), env)
		call := func(path, tool, arguments string) string {
			return api + "/calls/" + g.Post(path, anaKey, callWith(tool, arguments)).Want(200).Header.Get("X-Request-Id")
		}
		const word = `{"word":"zanzibar"}`
		plain, small, large := call("/json/mcp", "echo", word), call("/mcp", "kept__broken", word), call("/kept/mcp", "large", `{"a":"`+strings.Repeat("é", 50_000)+`"}`)
		g.Restart("")
		for _, path := range []string{plain, api + "/calls", api + "/calls.csv"} {
			if body := g.Get(path, rootKey).Want(200).Body; strings.Contains(body, "zanzibar") {
				t.Errorf("%s has the arguments: %s", path, body)
			}
		}
		g.Get(small, orgKey).Want(403)
		g.Get(api+"/audit?type=payload_read", rootKey).Want(200, `"items":[]`)

		got := g.Get(small, rootKey).Want(200)
		if got.Field("arguments") != word || got.Field("result") != `{"content":[],"isError":true}` || strings.Contains(got.Body, "_cut") {
			t.Errorf("got %s", got.Body)
		}
		g.Get(api+"/audit?type=payload_read", rootKey).Want(200, got.Field("id"), `"actor":"root"`)
		got = g.Get(large, rootKey).Want(200, `"arguments_cut":true`, `"result_cut":true`, "tool_error")
		for _, field := range []string{"arguments", "result"} {
			if n := len(got.Field(field)); n > telemetry.MaxPayload || n < telemetry.MaxPayload-1 {
				t.Errorf("%s has %d bytes", field, n)
			}
		}
	})
}

func TestAFaultOfTheGatewayIsNoResult(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusInternalServerError) })
	g := gwtest.Start(t, settings(up, "{}"))
	id := g.Post("/kept/mcp", anaKey, callWith("echo", `{"a":1}`)).Want(502).Header.Get("X-Request-Id")
	g.Restart("")
	if got := g.Get(api+"/calls/"+id, rootKey).Want(200, `"outcome":"failed"`); got.Field("arguments") != `{"a":1}` || got.Field("result") != "" {
		t.Errorf("got %s", got.Body)
	}
	wantCalls(g, "refused=true", "ana/echo/failed")
}

func TestAmbiguousArgumentsAreKeptInEverySpelling(t *testing.T) {
	t.Parallel()
	g := gwtest.Start(t, settings(upstream(t), "{}"))
	for _, arguments := range []string{`{"a":"first"},"arguments":{"a":"second"}`, `{"a":"first"},"Arguments":{"a":"second"}`} {
		id := g.Post("/kept/mcp", anaKey, callWith("echo", arguments)).Header.Get("X-Request-Id")
		gwtest.Eventually(t, "the call to be logged", func() bool { return g.Get(api+"/calls/"+id, rootKey).Status == 200 })
		g.Get(api+"/calls/"+id, rootKey).Want(200, "first", "second")
	}
}

func TestTurningPayloadsOffKeepsTheUpstream(t *testing.T) {
	t.Parallel()
	up := upstream(t)
	g := gwtest.Start(t, settings(up, "{}"))
	g.Post("/mcp", anaKey, callWith("kept__echo", "{}")).Want(200)
	before := len(up.Seen())
	g.ReloadWith(strings.Replace(settings(up, "{}"), "log_payloads: true", "log_payloads: false", 1))
	g.Post("/mcp", anaKey, callWith("kept__echo", "{}")).Want(200)
	up.WantSeen(before + 1) // a new upstream would begin with a handshake
	gwtest.Eventually(t, "both calls", func() bool { return len(list(g, "tool=echo")) == 2 })
	if calls := list(g, "tool=echo"); calls[0].HasPayload || !calls[1].HasPayload {
		t.Errorf("got %+v", calls)
	}
}

func TestCommandListsExportsAndShows(t *testing.T) {
	t.Parallel()
	g := gwtest.Start(t, settings(upstream(t), "{}"))
	id := g.Post("/kept/mcp", anaKey, callWith("broken", `{"word":"zanzibar"}`)).Header.Get("X-Request-Id")
	g.Call("json", boKey, "secret")
	for line, want := range map[string][2]string{
		"": {"forbidden_tool", "zanzibar"}, "--user ana --since 1h": {"tool_error", "secret"},
		"--outcome refused --csv": {",secret,bo,default,refused,", "broken"}, id: {`arguments  {"word":"zanzibar"}`, "secret"},
	} {
		cmd := gwtest.Command(t, gwtest.Binary(t), strings.Fields("calls "+line)...)
		cmd.Env = []string{"MCPGW_URL=" + g.URL, "MCPGW_API_KEY=" + rootKey}
		if out, err := cmd.CombinedOutput(); err != nil || !strings.Contains(string(out), want[0]) || strings.Contains(string(out), want[1]) {
			t.Errorf("mcpgw calls %s: %v\n%s", line, err, out)
		}
	}
}

func TestConsoleFiltersCallsAndOpensOne(t *testing.T) {
	t.Parallel()
	g := gwtest.Start(t, settings(upstream(t), "{}"))
	g.Post("/kept/mcp", anaKey, callWith("broken", "{\"note\":\"<b>x</b>\u202e\"}"))
	for _, tool := range []string{"echo", "secret", "error"} {
		g.Call("json", boKey, tool)
	}
	c := gwtest.StartChromium(t)
	c.Open(g.URL + "/console/overview")
	c.SignIn("", rootKey)
	c.Inspect("calls-overview")
	c.Click(`a[href="/console/activity?server=json"]`)
	c.Shows("forbidden_tool", "JSON-RPC error")
	c.Open(g.URL + "/console/activity?limit=3&since=1h")
	c.Inspect("calls")
	c.Click(`a[href*="after="]`)
	if text := c.Eval("document.body.innerText"); strings.Contains(text, "forbidden_tool") {
		t.Errorf("the second page is %s", text)
	}
	c.Fill("[name=user]", "ana")
	c.Click("form[method=get] button")
	if link := c.Eval(`document.querySelector("a.button").href`); !strings.HasSuffix(link, "/console/calls.csv?since=1h&user=ana") {
		t.Errorf("the export is at %s", link)
	}
	c.Click(`a[href^="?call="]`)
	c.Shows(`<b>x</b>\u202e`, `"isError":true`)
	c.Inspect("call")
	g.Get(api+"/audit?type=payload_read", rootKey).Want(200, `"actor":"root"`)
	c.Open(g.URL + "/console/activity?since=soon")
	c.Shows("since must be a date")
}
