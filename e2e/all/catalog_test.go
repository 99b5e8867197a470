package all

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

func TestListIsAskedForOnceAndAgainWhenTheServerAnnouncesAChange(t *testing.T) {
	inBothEras(t, func(t *testing.T, era string) {
		up := newMember(t, "up", era, "old")
		g := gwtest.Start(t, remembering+people+"servers: {up: {url: "+up.URL+"}}")
		ana, other := connect(&g.Client, era, "/mcp", anaKey), connect(&g.Client, era, "/mcp", anaKey)
		for _, c := range []*client{ana, other, ana} {
			c.wantTools("up__old")
		}
		equal(t, "the number of lists at the server", up.count(rpc.ToolsList), 1)
		s := ana.listen()
		up.waitForListeners(t, 1)
		up.setTools("new")
		up.notify("notifications/tools/list_changed", "{}")
		s.waitFor("tools/list_changed")
		other.wantTools("up__new")
	})
}

func TestChangeThatOneClientFindsIsAnnouncedToTheOthers(t *testing.T) {
	t.Parallel()
	up := newMember(t, "up", modern, "old")
	g := gwtest.Start(t, patient+people+"servers: {up: {url: "+up.URL+"}}")
	ana := connect(&g.Client, modern, "/mcp", anaKey)
	ana.wantTools("up__old")
	s := ana.listen()
	up.setTools("new")
	connect(&g.Client, modern, "/mcp", anaKey).wantTools("up__new")
	s.waitFor("tools/list_changed")
}

func TestListOfASessionThatWasCalledIsShownToNobodyElse(t *testing.T) {
	inBothEras(t, func(t *testing.T, era string) {
		for _, limits := range []string{patient, remembering} {
			g := gwtest.Start(t, limits+people+"servers: {up: {url: "+newStateful(t).URL+"}}")
			ana := connect(&g.Client, era, "/mcp", anaKey)
			ana.call("up__login").Want(http.StatusOK, "call 1")
			ana.wantTools("up__count up__login up__private")
			connect(&g.Client, era, "/mcp", benKey).wantTools("up__count up__login")
			if g.Restart(""); era == legacy { // the session outlasts the gateway, and so does its privacy
				ana.wantTools("up__count up__login up__private")
			}
			connect(&g.Client, era, "/mcp", benKey).wantTools("up__count up__login")
		}
	})
}

func TestListIsNeverShownToAnotherPerson(t *testing.T) {
	inBothEras(t, func(t *testing.T, era string) {
		var sessions atomic.Int32
		up := legacyScript(t, nil, func(w http.ResponseWriter, m *rpc.Message, rest string) {
			if m.Method == rpc.Initialize {
				sessions.Add(1)
			}
			plainReply(w, m, strings.ReplaceAll(rest, "echo", fmt.Sprint("box", sessions.Load())))
		})
		g := gwtest.Start(t, remembering+people+"servers: {up: {url: "+up.URL+"}}")
		connect(&g.Client, era, "/mcp", anaKey).wantTools("up__box1")
		connect(&g.Client, era, "/mcp", benKey).wantTools("up__box2")
	})
}

// gated serves next, but only while open is set.
func gated(t *testing.T, open *atomic.Bool, next http.Handler) string {
	return gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		if !open.Load() {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		next.ServeHTTP(w, r)
	}).URL
}

func TestServerThatComesUpLateIsAnnouncedAndThenRemembered(t *testing.T) {
	inBothEras(t, func(t *testing.T, era string) {
		var open atomic.Bool
		g := gwtest.Start(t, patient+people+"servers: {up: {url: "+gated(t, &open, &member{modern: era == modern, tools: []string{"echo"}})+"}}")
		c := connect(&g.Client, era, "/mcp", anaKey)
		s := c.listen()
		c.wantTools("")
		open.Store(true)
		s.waitFor("tools/list_changed")
		c.wantTools("up__echo")

		open.Store(false)
		g.Restart("")
		connect(&g.Client, era, "/mcp", anaKey).wantTools("up__echo")
	})
}

func TestInstructionsAndExtensionsOfTheServersReachTheClient(t *testing.T) {
	inBothEras(t, func(t *testing.T, era string) {
		wiki := legacyScript(t, map[string]string{rpc.Initialize: `"result":{"protocolVersion":"2025-06-18","instructions":"Search before you edit.",` +
			`"capabilities":{"tools":{},"extensions":{"io.modelcontextprotocol/ui":{},"odd":true,"twice":{"a":1,"a":2}}}}`},
			func(w http.ResponseWriter, m *rpc.Message, rest string) {
				w.Header().Set(rpc.HeaderSession, "one")
				plainReply(w, m, rest)
			})
		g := gwtest.Start(t, patient+people+fmt.Sprintf("servers: {wiki: {url: %q}, hidden: {url: %[1]q, accept: [oauth]}}", wiki.URL))
		c, method := &client{Client: &g.Client, era: era, path: "/mcp", credential: anaKey}, map[string]string{legacy: rpc.Initialize, modern: rpc.Discover}[era]
		r := c.send(method, "{}").Want(http.StatusOK, "wiki__", "Search before you edit.", "io.modelcontextprotocol/ui")
		equal(t, "whether a capability that clients refuse is passed on", strings.Contains(r.Body, "odd"), false)
		equal(t, "whether a hidden server is named", strings.Contains(r.Body, "hidden"), false)
	})
}

func TestLinkIsReadFromTheServerThatGaveIt(t *testing.T) {
	inBothEras(t, func(t *testing.T, era string) {
		twin := func(name string) string {
			return legacyScript(t, map[string]string{
				rpc.TemplatesList: `"result":{"resourceTemplates":[{"name":"rows","uriTemplate":"db://rows/{id}"}]}`,
				rpc.ResourcesRead: `"result":{"contents":[{"uri":"db://rows/1","text":"from ` + name + `"}]}`,
				rpc.ToolsCall: `"result":{"content":[{"type":"resource_link","uri":"db://rows/1"},{"type":"resource_link","uri":"tmp://1"},` +
					`{"type":"resource","resource":{"uri":"ui://card"}},{"type":"resource_link","uri":"https://` + name + `.example/a"}]}`,
			}).URL
		}
		f := gwtest.StartFleet(t, gwtest.NewRedis(t).URL, remembering+people+fmt.Sprintf("servers: {prod: {url: %q}, staging: {url: %q}}", twin("prod"), twin("staging")))
		c := connect(&f.Replicas[0].Client, era, "/mcp", anaKey)
		for _, server := range []string{"staging", "prod"} {
			r := c.call(server+"__echo").Want(http.StatusOK, `"ui://mcpgw/`+server+`/card"`, `"https://`+server+`.example/a"`)
			for _, i := range []string{"0", "1"} {
				c.at(f.Replicas[1]).read(r.Field("result", "content", i, "uri")).Want(http.StatusOK, "from "+server)
			}
			c.read("https://"+server+".example/a").Want(http.StatusOK, "from "+server)
		}
		c.read("db://rows/1").Want(http.StatusOK, "Several servers")
	})
}
