package all

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// reply writes one answer of a scripted server. rest is what follows the id.
type reply func(w http.ResponseWriter, m *rpc.Message, rest string)

func plainReply(w http.ResponseWriter, m *rpc.Message, rest string) {
	w.Header().Set("Content-Type", "application/json")
	fmt.Fprintf(w, `{"jsonrpc":"2.0","id":%s,%s}`, m.ID, rest)
}

// legacyScript starts a legacy server with the tool "echo" and no sessions. answers replaces its usual ones, by method.
func legacyScript(t *testing.T, answers map[string]string, write ...reply) *gwtest.Upstream {
	usual := map[string]string{
		rpc.Initialize: `"result":{"protocolVersion":"2025-06-18","capabilities":{"tools":{},"prompts":{},"resources":{}}}`,
		rpc.ToolsList:  `"result":{"tools":[{"name":"echo","inputSchema":{"type":"object"}}]}`,
		rpc.ToolsCall:  `"result":{"content":[{"type":"text","text":"it ran"}]}`,
	}
	return gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		if m, err := rpc.Parse(body); err == nil && m.ID != nil {
			append(write, plainReply)[0](w, m, cmp.Or(answers[m.Method], usual[m.Method], `"error":{"code":-32601,"message":"no such method"}`))
		} else {
			w.WriteHeader(http.StatusMethodNotAllowed)
		}
	})
}

// except answers one method in its own way.
func except(method string, status int, body string) reply {
	return func(w http.ResponseWriter, m *rpc.Message, rest string) {
		if m.Method != method {
			plainReply(w, m, rest)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(status)
		fmt.Fprint(w, strings.ReplaceAll(body, "ID", string(m.ID)))
	}
}

func framed(contentType, format string) reply {
	return func(w http.ResponseWriter, m *rpc.Message, rest string) {
		w.Header().Set("Content-Type", contentType)
		fmt.Fprintf(w, format, m.ID, rest)
	}
}

func TestServerThatStraysStillWorks(t *testing.T) {
	const echo, message = `{"name":"echo","inputSchema":{"type":"object"}}`, `{"jsonrpc":"2.0","id":%s,%s}`
	tools := func(result string) map[string]string { return map[string]string{rpc.ToolsList: `"result":` + result} }
	inBothEras(t, func(t *testing.T, era string) {
		strays := map[string]*gwtest.Upstream{
			"looping":  legacyScript(t, tools(`{"tools":[`+echo+`],"nextCursor":"1"}`)),
			"empty":    legacyScript(t, tools(`{"tools":[`+echo+`],"nextCursor":""}`)),
			"items":    legacyScript(t, tools(`{"tools":[null,7,{"name":3},{"name":"bad","inputSchema":{"type":"array"}},`+echo+`,`+echo+`]}`)),
			"nulls":    legacyScript(t, map[string]string{rpc.PromptsList: `"result":{"prompts":null}`, rpc.ResourcesList: `"result":[]`}),
			"stringid": legacyScript(t, nil, framed("application/json", `{"jsonrpc":"2.0","id":"%s",%s}`)),
			"barejson": legacyScript(t, nil, framed("text/event-stream", message)),
			"events":   legacyScript(t, nil, framed("application/json", "data: "+message+"\r\n\r\n")),
			"text":     legacyScript(t, nil, framed("text/plain", "\ufeff"+message)),
			"probe403": legacyScript(t, nil, except(rpc.Discover, 403, `{"message":"Missing handler"}`)),
			"probe500": legacyScript(t, nil, except(rpc.Discover, 500, "")),
			"revisions": legacyScript(t, nil, func(w http.ResponseWriter, m *rpc.Message, rest string) {
				if m.Method == rpc.Initialize && m.Params.String("protocolVersion") != "2025-03-26" {
					rest = `"error":{"code":-32602,"message":"Unsupported protocol version"}`
				}
				plainReply(w, m, rest)
			}),
		}
		yaml, names := remembering+people+"servers:\n", []string{}
		for _, name := range slices.Sorted(maps.Keys(strays)) {
			yaml, names = yaml+fmt.Sprintf("  %s: {url: %q}\n", name, strays[name].URL), append(names, name+"__echo")
		}
		g := gwtest.Start(t, yaml)
		c := connect(&g.Client, era, "/mcp", anaKey)
		c.wantTools(strings.Join(names, " "))
		equal(t, "the prompts and resources", c.list(rpc.PromptsList, "prompts", "name")+c.list(rpc.ResourcesList, "resources", "uri"), "")
		for _, name := range names {
			equal(t, "the id from "+name, string(rpc.ParseObject(c.call(name).Want(http.StatusOK, "it ran").JSON())["id"]), "1")
		}
		equal(t, "the lists that the looping server was asked for", (&member{Upstream: strays["looping"]}).count(rpc.ToolsList), 2)
		g.WaitForLog(`leaves it out","server":"items"`)
	})
}

func TestListUnderTheWrongContentTypeIsStillFiltered(t *testing.T) {
	t.Parallel()
	const message = `{"jsonrpc":"2.0","id":%s,%s}`
	list := map[string]string{rpc.ToolsList: `"result":{"tools":[{"name":"echo"},{"name":"wipe"}]}`}
	for name, write := range map[string]reply{
		"bare JSON":          framed("text/event-stream", message),
		"JSON in paragraphs": framed("text/event-stream", "{\"id\":%s,\n\n%s}\n\n"),
		"JSON beside data":   framed("text/event-stream", message+"\ndata: {\"result\":{}}\n\n"),
		"events":             framed("application/json", "data: "+message+"\n\n"),
		"text":               framed("text/plain", message),
		"a failing status":   except(rpc.ToolsList, 409, `{"jsonrpc":"2.0","id":ID,`+list[rpc.ToolsList]+`}`),
	} {
		up := legacyScript(t, list, write)
		g := gwtest.Start(t, people+fmt.Sprintf("servers: {up: {url: %q, tools: {deny: [wipe]}}}", up.URL))
		if r := g.Post("/up/mcp", anaKey, gwtest.ListBody); strings.Contains(r.Body, "wipe") {
			t.Errorf("as %s, the list arrives as %s", name, r.Body)
		}
		up.WantSeen(1)
	}
}

func TestPrimedStreamIsResumedInAnyLineEnding(t *testing.T) {
	t.Parallel()
	for _, ending := range []string{"\n", "\r\n", "\r"} {
		up := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			events := "id: 1\ndata:\n\n"
			if r.Body = io.NopCloser(bytes.NewReader(body)); r.Header.Get("Last-Event-Id") == "1" {
				events = `data: {"jsonrpc":"2.0","id":2,"result":{"resumed":true}}` + "\n\n"
			} else if gwtest.Field(body, "method") != rpc.ToolsCall {
				gwtest.Tools()(w, r)
				return
			}
			w.Header().Set("Content-Type", "text/event-stream")
			fmt.Fprint(w, strings.ReplaceAll(events, "\n", ending))
		})
		connect(&gwtest.Start(t, people+"servers: {up: {url: "+up.URL+"}}").Client, legacy, "/mcp", anaKey).call("up__slow").Want(http.StatusOK, "resumed")
	}
}

func TestFailedCallIsNotSentAgainInAnotherEraOrSession(t *testing.T) {
	inBothEras(t, func(t *testing.T, era string) {
		for _, status := range []int{400, 404, 405, 422} {
			// It has sessions, takes any revision's requests, and answers a ping with the status of a lost session.
			up := legacyScript(t, nil, func(w http.ResponseWriter, m *rpc.Message, rest string) {
				w.Header().Set(rpc.HeaderSession, "one")
				except(map[bool]string{true: rpc.Ping, false: rpc.ToolsCall}[m.Method == rpc.Ping], status,
					`{"jsonrpc":"2.0","id":ID,"error":{"code":-32000,"message":"sent to 2 of 3"}}`)(w, m, rest)
			})
			g := gwtest.Start(t, people+"servers: {up: {url: "+up.URL+"}}")
			connect(&g.Client, era, "/mcp", anaKey).call("up__mail")
			connect(&gwtest.Start(t, people+"servers: {up: {url: "+up.URL+"}}").Client, modern, "/up/mcp", anaKey).call("mail")
			equal(t, fmt.Sprint("the runs of two calls that got ", status), (&member{Upstream: up}).count(rpc.ToolsCall), 2)
		}
	})
}

func TestKeepAlivesOfAServerCountAsSignsOfLife(t *testing.T) {
	t.Parallel()
	up := legacyScript(t, nil, func(w http.ResponseWriter, m *rpc.Message, rest string) {
		w.Header().Set("Content-Type", "text/event-stream")
		for i := 0; i < 170 && m.Method == rpc.ToolsCall; i++ {
			fmt.Fprint(w, ": ping\n\n")
			_ = http.NewResponseController(w).Flush()
			time.Sleep(100 * time.Millisecond)
		}
		fmt.Fprintf(w, "data: {\"jsonrpc\":\"2.0\",\"id\":%s,%s}\n\n", m.ID, rest)
	})
	c := connect(&gwtest.Start(t, people+"servers: {up: {url: "+up.URL+", timeout: 5s}}").Client, legacy, "/mcp", anaKey)
	r := c.call("up__echo").Want(http.StatusOK, "it ran")
	equal(t, "the reply to a long call", r.Header.Get("Content-Type"), "text/event-stream")
}

func TestAnswerThatComesWithTheEndOfItsSessionIsNotAskedForAgain(t *testing.T) {
	inBothEras(t, func(t *testing.T, era string) {
		var open atomic.Bool
		up := legacyScript(t, nil, func(w http.ResponseWriter, m *rpc.Message, rest string) {
			switch w.Header().Set(rpc.HeaderSession, "one"); m.Method {
			case rpc.Initialize:
				open.Store(true)
			case rpc.ToolsCall:
				open.Store(false)
				rest = `"error":{"code":-32603,"message":"it ran, and the session broke"}`
			}
			if !open.Load() {
				w.WriteHeader(http.StatusBadRequest)
			}
			plainReply(w, m, rest)
		})
		connect(&gwtest.Start(t, people+"servers: {up: {url: "+up.URL+"}}").Client, era, "/mcp", anaKey).call("up__mail").Want(http.StatusOK, "it ran")
		equal(t, "the runs", (&member{Upstream: up}).count(rpc.ToolsCall), 1)
	})
}

func TestNameThatIsEmptyOrPaddedReachesNoServer(t *testing.T) {
	t.Parallel()
	up := legacyScript(t, nil)
	c := connect(&gwtest.Start(t, patient+people+"servers: {up: {url: "+up.URL+", tools: {deny: [purge_*]}}}").Client, legacy, "/mcp", anaKey)
	for _, spaces := range []int{1, 45} { // with the second, the name looks like one that was cut
		c.call("up__"+strings.Repeat(" ", spaces)+"purge_20240101").Want(http.StatusOK, "Unknown tool")
	}
	c.Post("/mcp", anaKey, `{"jsonrpc":"2.0","id":1,"method":"resources/read"}`, c.headers...).Want(http.StatusOK, "Resource not found")
	seen := &member{Upstream: up}
	equal(t, "the requests at the server", seen.count(rpc.ToolsCall)+seen.count(rpc.ResourcesRead), 0)
}
