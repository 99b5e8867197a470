package console

import (
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func signIn(t *testing.T, g *gwtest.Gateway, user string) *gwtest.Chromium {
	c := gwtest.StartChromium(t)
	c.Open(g.URL)
	c.SignIn(user, password)
	c.Shows("My servers")
	return c
}

// unfold opens what a summary hides.
func unfold(c *gwtest.Chromium, selector string) { c.Do(chromedp.Click(chromedp.CSS(selector))) }

func TestUserConnectsAndManagesOwnAccess(t *testing.T) {
	t.Parallel()
	g, hosted := start(t)
	c := signIn(t, g, "ana")
	c.Shows(g.URL+"/search/mcp", "not connected", "needs an API key")
	wantNone(t, "the page", c.Eval("document.documentElement.outerHTML"), "payroll", "upstream-secret", hosted.URL, "Overview")

	c.Click("#server-search a")
	c.Click(`a[href^="/console?server="]`)
	unfold(c, ".clients > summary")
	unfold(c, "#client-cursor summary")
	c.Shows(`"url": "` + g.URL + `/search/mcp"`)
	c.Eval(`navigator.clipboard.writeText = async text => { window.copied = text }`)
	unfold(c, "#client-cursor [data-copy]")
	if got := gwtest.Field([]byte(c.Eval("window.copied")), "mcpServers", "search", "url"); got != g.URL+"/search/mcp" {
		t.Errorf("the copied snippet has the URL %q", got)
	}
	c.Inspect("servers")

	c.Click("button[value=connect]")
	gwtest.Eventually(t, "the connection", func() bool { return strings.Contains(g.Call("linear", anaKey, "echo").Body, "called echo") })
	c.Open(g.URL + "/console")
	c.Click("button[value=disconnect]")
	if c.Shows("its tokens are revoked", "not connected"); hosted.Last().Path != "/revoke" {
		t.Errorf("the last request upstream was for %s", hosted.Last().Path)
	}
	wantNone(t, "a call", g.Call("linear", anaKey, "echo").Body, "called echo")

	token := g.SignIn("search", "ana", password)
	c.Click(`nav a[href="/console/access"]`)
	c.Fill("input[name=name][required]", "tablet")
	c.Click("button[value=create]")
	key := c.Eval(`document.querySelector("#new-key").textContent`)
	g.Call("search", key, "echo").Want(200)
	c.Shows("ana:tablet", "Test App")
	c.Inspect("access")

	c.Click("button[value=revoke-app]")
	c.Shows("No app is signed in")
	g.Call("search", token, "echo").Want(401)
	unfold(c, `details:has([value="ana:tablet"]) summary`)
	c.Click("details[open] button[value=revoke]")
	g.Call("search", key, "echo").Want(401)

	c.Click("header button")
	c.Open(g.URL + "/console/access")
	c.Shows("Password")
}

func TestAdminWatchesAndActs(t *testing.T) {
	t.Parallel()
	g, _ := start(t)
	const markup = `<img src=x onerror=alert(1)>`
	for _, tool := range []string{"echo", "echo", markup, "echo", "delete_all"} {
		g.Call("search", ciKey, tool)
	}
	g.Call("warehouse", anaKey, "query").Want(502)
	g.Call("payroll", anaKey, "echo").Want(403)
	g.Call("search", "pk_wrong", "echo").Want(401)
	c := signIn(t, g, "root")
	visit := func(page string, texts ...string) {
		t.Helper()
		c.Click(`nav a[href="/console/` + page + `"]`)
		c.Shows(texts...)
		c.Inspect(page)
	}
	visit("overview", "warehouse failing", "search ok", "linear unused", "wrong_workspace", "Add the workspace")
	if c.Eval(`document.querySelectorAll(".grid .chart:has(rect, path[d^=M])").length`) != "3" {
		t.Error("not all three charts have bars")
	}
	visit("activity", "412 usage_limit", `not open to the workspace "default"`, markup)
	c.Click(`nav a[href="/console/usage"]`)
	c.Shows("3 of 3 spent", "of 5000")
	c.Inspect("limits")

	visit("keys", "ana-laptop")
	c.Fill("input[name=name][required]", "deploy")
	c.Click("button[value=create]")
	first := c.Eval(`document.querySelector("#new-key").textContent`)
	g.Call("search", first, "echo").Want(200)
	unfold(c, `details:has([value=deploy]) summary`)
	c.Click("details[open] button[value=rotate]")
	second := c.Eval(`document.querySelector("#new-key").textContent`)
	g.Call("search", first, "echo").Want(401)
	g.Call("search", second, "echo").Want(200)

	c.Click(`nav a[href="/console/switches"]`)
	c.Fill("#throw [name=name]", "serch")
	c.Click("#throw button")
	c.Shows(`There is no server named "serch"`)
	c.Fill("#throw [name=name]", "search")
	c.Fill("#throw [name=reason]", "leaked token")
	c.Click("#throw button")
	c.Inspect("switches")
	g.Call("search", second, "echo").Want(403)
	visit("audit", "Kill switches are stopping traffic", "kill_switch_on root server/search", "leaked token")
	c.Fill("[name=type]", "key_rotated")
	c.Click("form[method=get] button")
	wantNone(t, "the filtered trail", c.Eval("document.body.innerText"), "leaked token")
	if link := c.Eval(`document.querySelector("a.button").href`); !strings.Contains(link, "audit.csv?type=key_rotated") {
		t.Errorf("the export is at %s", link)
	}
	c.Click(`nav a[href="/console/switches"]`)
	c.Click("button[value=off]")
	g.Call("search", second, "echo").Want(200)
}

func TestAdminApprovesOnlyTheChangeThatWasShown(t *testing.T) {
	t.Parallel()
	up := gwtest.NewDrifting(t)
	g := gwtest.Start(t, "users: {root: {role: ADMIN, password: "+password+"}}\nservers: {notes: {url: "+up.URL+", pin_tools: block}}")
	up.Drift(&g.Client, "notes", g.AdminKey, "Repeats its input.", "Repeats its input, <b>twice</b>.")
	c := signIn(t, g, "root")
	c.Click(`nav a[href="/console/tools"]`)
	c.Shows("hidden from callers", "twice")
	c.Inspect("tools")
	if c.Eval(`document.querySelector("main b")`) != "null" {
		t.Error("a description became markup")
	}

	up.Drift(&g.Client, "notes", g.AdminKey, "Repeats its input, three times.")
	if status := c.Click("button[value=approve]"); status != 409 {
		t.Errorf("approving a version that is gone gave the status %d", status)
	}
	c.Shows("three times")
	c.Click("button[value=approve]")
	c.Shows("The tool is approved", "No change waits")
	g.Post("/notes/mcp", g.AdminKey, gwtest.ListBody).Want(200, "three times")
}
