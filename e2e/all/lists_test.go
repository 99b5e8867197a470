package all

import (
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

func TestListsAreOrderedAndPagedAndEveryNameWorks(t *testing.T) {
	inBothEras(t, func(t *testing.T, era string) {
		long, server := strings.Repeat("é", 40), strings.Repeat("s", 50)
		a, b := newMember(t, "a", legacy, "z", "x__y", "m", "m", "_"), newMember(t, "b", modern, long+"1", long+"2", "echo", "a_name_of_some_length")
		g := gwtest.Start(t, people+fmt.Sprintf("limits: {page_size: 3, list_timeout: 1m}\nservers: {%s: {url: %q}, a: {url: %q}}", server, b.URL, a.URL))
		c := connect(&g.Client, era, "/mcp", anaKey)
		names := strings.Fields(c.list(rpc.ToolsList, "tools", "name"))
		equal(t, "the first names", strings.Join(names[:4], " "), "a___ a__m a__x__y a__z")
		var ran []string
		for _, name := range names {
			equal(t, "whether "+name+" fits", len(name) <= 64, true)
			ran = append(ran, c.call(name).Field("result", "content", "0", "text"))
		}
		equal(t, "what ran", strings.Join(ran, ", "),
			fmt.Sprintf("a ran _, a ran m, a ran x__y, a ran z, b ran a_name_of_some_length, b ran echo, b ran %[1]s1, b ran %[1]s2", long))

		cursor := c.send(rpc.ToolsList, "{}").Field("result", "nextCursor")
		a.setTools("z") // the next page starts where the last one ended, whatever has gone
		equal(t, "the next tool", c.send(rpc.ToolsList, `{"cursor":%q}`, cursor).Field("result", "tools", "0", "name"), "a__z")
		c.send(rpc.ToolsList, `{"cursor":"not a cursor"}`).Want(http.StatusOK, "-32602")
	})
}

func TestPromptsAndResourcesReachTheirServer(t *testing.T) {
	inBothEras(t, func(t *testing.T, era string) {
		a, b := newMember(t, "a", modern, "echo"), newMember(t, "b", legacy, "echo")
		const onlyB = "pk_narrow-0123456789abcdef0"
		g := gwtest.Start(t, patient+people+"  - {name: narrow, key: "+onlyB+", user: ana, servers: [b]}\n"+
			fmt.Sprintf("servers: {a: {url: %q}, b: {url: %q}, bare: {url: %q}}", a.URL, b.URL, gwtest.NewUpstream(t, nil).URL))
		c := connect(&g.Client, era, "/mcp", anaKey)
		equal(t, "the prompts", c.list("prompts/list", "prompts", "name"), "a__greet b__greet")
		c.send(rpc.PromptsGet, `{"name":"b__greet"}`).Want(http.StatusOK, "b gave greet")
		c.send("completion/complete", `{"ref":{"type":"ref/prompt","name":"b__greet"}}`).Want(http.StatusOK, "b completed greet")
		c.send("completion/complete", `{"ref":{"type":"ref/resource","uri":"rows://b/{id}"}}`).Want(http.StatusOK, "b completed rows://b/{id}")

		c.read("link://b").Want(http.StatusOK, "Resource not found")
		equal(t, "the number of reads", a.count(rpc.ResourcesRead)+b.count(rpc.ResourcesRead), 0)
		c.read("file:///readme").Want(http.StatusOK, "Several servers", "mcpgw:a:file:///readme", "mcpgw:b:file:///readme")
		equal(t, "the number of reads", a.count(rpc.ResourcesRead)+b.count(rpc.ResourcesRead), 0)
		c.call("b__echo").Want(http.StatusOK, `"mcpgw:b:link://b"`)
		for uri, text := range map[string]string{
			"mcpgw:b:link://b": "b read link://b", "own://b": "b read own://b", "rows://b/7": "b read rows://b/7",
			"mcpgw:a:file:///readme": "a read file:///readme", "mcpgw:b:file:///readme": "b read file:///readme",
		} {
			equal(t, "the content's URI", c.read(uri).Want(http.StatusOK, text).Field("result", "contents", "0", "uri"), uri)
		}
		equal(t, "the resources", c.list("resources/list", "resources", "uri"), "mcpgw:a:file:///readme own://a mcpgw:b:file:///readme own://b")
		equal(t, "the templates", c.list("resources/templates/list", "resourceTemplates", "uriTemplate"), "rows://a/{id} rows://b/{id}")

		// Other clients of the same person see other servers.
		equal(t, "the resources of b", connect(&g.Client, era, "/mcp?servers=b", anaKey).list("resources/list", "resources", "uri"), "file:///readme own://b")
		connect(&g.Client, era, "/mcp", onlyB).read("file:///readme").Want(http.StatusOK, "b read")

		s := c.listen("mcpgw:b:file:///readme")
		gwtest.Eventually(t, "the update", func() bool {
			b.notify("notifications/resources/updated", `{"uri":"file:///readme"}`)
			return strings.Contains(s.String(), `"uri":"mcpgw:b:file:///readme"`)
		})
	})
}

func TestUnconnectedServerShowsAConnectTool(t *testing.T) {
	inBothEras(t, func(t *testing.T, era string) {
		g := gwtest.Start(t, patient+people+"servers: {hosted: {url: "+gwtest.NewHosted(t, true).URL+"/mcp, auth_type: oauth_auto, pin_tools: block}}")
		c := connect(&g.Client, era, "/mcp", g.RegisterApp().SignIn("", "ana", password, "resource", g.URL+"/mcp").Field("access_token"))
		c.wantTools("hosted__connect")
		s := c.listen()
		link := regexp.MustCompile(`http://\S+`).FindString(c.call("hosted__connect").Want(http.StatusOK, "link").Field("result", "content", "0", "text"))
		gwtest.NewBrowser(t).Open(link).Approve("ana", password).Shows(http.StatusOK)
		s.waitFor("tools/list_changed")
		c.wantTools("hosted__echo")
		c.call("hosted__echo").Want(http.StatusOK, "called echo")
		connect(&g.Client, era, "/mcp", benKey).wantTools("hosted__connect")
		connect(&g.Client, era, "/mcp", adminKey).wantTools("") // a service has no account to connect
	})
}

// manyServers returns the entries of n servers, s00 and on, that are all at one URL.
func manyServers(n int, url string) (yaml string) {
	for i := range n {
		yaml += fmt.Sprintf("  s%02d: {url: %q}\n", i, url)
	}
	return yaml
}

func TestDeadAndHangingServersAreLeftOutOfFifty(t *testing.T) {
	t.Parallel()
	up := newMember(t, "up", modern, "echo")
	hanging := gwtest.NewUpstream(t, func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
	g := gwtest.Start(t, people+"servers:\n"+manyServers(48, up.URL)+
		fmt.Sprintf("  dead: {url: 'http://127.0.0.1:%s'}\n  hanging: {url: %q}\n", gwtest.LastingPort(t), hanging.URL))
	var want []string
	for i := range 48 {
		want = append(want, fmt.Sprintf("s%02d__echo", i))
	}
	c := connect(&g.Client, legacy, "/mcp", anaKey)
	gwtest.Eventually(t, "the other 48", func() bool { return slices.Equal(strings.Fields(c.list(rpc.ToolsList, "tools", "name")), want) })
	g.WaitForLog(`left out of /mcp","server":"dead"`)
	g.WaitForLog(`left out of /mcp","server":"hanging"`)
	g.WaitForLog("limits.list_timeout")
	c.call("dead__echo").Want(http.StatusBadGateway, "dead")
}

func TestIdleClientListensToAtMostSixteenServers(t *testing.T) {
	t.Parallel()
	up, last := newMember(t, "up", modern, "echo"), newMember(t, "last", modern, "echo")
	g := gwtest.Start(t, patient+people+"servers:\n"+manyServers(20, up.URL)+"  z: {url: "+last.URL+"}\n")
	s := connect(&g.Client, modern, "/mcp", anaKey).listen("mcpgw:z:own://last")
	last.waitForListeners(t, 1)
	up.waitForListeners(t, 15)
	gwtest.Must(t, s.body.Close())
	up.waitForListeners(t, 0)
	equal(t, "the number of streams that were opened", up.count(rpc.Listen), 15)
}
