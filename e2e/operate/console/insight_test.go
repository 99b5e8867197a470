package console

import (
	"net/url"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func TestUsageAddsUpTheFleetByPersonServerAndTool(t *testing.T) {
	t.Parallel()
	f := gwtest.StartFleet(t, gwtest.NewRedis(t).URL, shopConfig(newShop(t)))
	for range 6 {
		f.Call("shop", anaKey, "find").Want(200)
	}
	for _, tool := range []string{"delete_all", "find", "find"} {
		f.Call("shop", ciKey, tool).Want(200)
	}
	f.Call("odd", anaKey, hostile[:150]).Want(200)
	f.Post("/shop/mcp", anaKey, gwtest.ListBody).Want(200)
	gwtest.Eventually(t, "every replica's calls", func() bool {
		return strings.Count(f.Replicas[0].Get("/admin/v1/calls?since=1h", rootKey).Body, `"id"`) == 11 && strings.Count(f.Replicas[1].Get("/admin/v1/calls?since=1h", rootKey).Body, `"id"`) == 11
	})
	c := gwtest.StartChromium(t)
	c.Open(f.URL + "/console/usage")
	c.SignIn("root", password)
	c.Shows("Tool calls 10", "Errors and refusals 1", "median", "p99", "ana@example.com 7 0", "ci 3 1", "shop 9 1", "find at shop 8 0", "delete_all at shop 1 1")
	inspect(c, "usage")
	c.Click(`#by-person a[href*="user=ana%40"]`)
	c.Shows("Tool calls 7")
	c.Open(f.URL + "/console/usage?user=ci")
	c.Click(`.periods a[href*="since=1h"]`)
	c.Shows("Tool calls 3", "find at shop 2 0")
	if got := c.Eval(`[...document.querySelectorAll(".chart")].map(c => c.querySelector(".y").children.length + c.querySelector(".x").children.length)`); got != "6,6,6" {
		t.Errorf("the charts have so many labels: %s", got)
	}
	unfold(c, ".values summary")
	c.Shows("each minute", "From Tool calls Errors Median")
	inspect(c, "usage-values")

	b := gwtest.NewBrowser(t)
	b.Open(f.URL+"/console").Submit("username", "viewer", "password", password)
	wantNone(t, "a viewer's page", b.Open(f.URL+"/console/usage?user=ci").Shows(200, "Tool calls 10", "By server").Text, " ana", "By person", "find")
	f.Post("/mcp", "pk_wrong", gwtest.ListBody).Want(401)
	gwtest.Eventually(t, "the refusal on /mcp", func() bool { return strings.Contains(b.Open(f.URL+"/console/overview").Text, "Requests 12") })
	b.Open(f.URL+"/console/usage?since=7d&until=1d").Shows(200, "Tool calls 0")
	for since, want := range map[string]string{"soon": "since must be a date", "2999-01-01": "in the past", "1999-01-01": "ten years"} {
		b.Open(f.URL+"/console/usage?since="+since).Shows(400, want)
	}
}

func TestWithoutTheCallLogTheOverviewHasThisReplicasCounts(t *testing.T) {
	t.Parallel()
	g := gwtest.Start(t, shopConfig(newShop(t))+"call_log: false\n")
	g.Call("shop", anaKey, "find").Want(200)
	root := open(t, g, "root", password)
	root.Open(g.URL+"/console/overview").Shows(200, "as this replica has seen it", "Requests 1")
	root.Open(g.URL+"/console/usage").Shows(200, "The call log is off")
}

func TestAdminRunsDoctorAndExplain(t *testing.T) {
	t.Parallel()
	up := newShop(t)
	g := gwtest.Start(t, shopConfig(up)+"  gone: {url: \"http://"+gwtest.FreeAddress(t)+"/mcp\"}\n")
	c := signIn(t, g, "root")
	c.Click(`nav a[href="/console/doctor"]`)
	up.WantSeen(0)
	c.Click("main button")
	c.Shows("Some checks have failed", "gone TCP failed", "shop tools/list ok", "the server is disabled")
	inspect(c, "doctor")

	c.Open(g.URL + "/console/explain?server=shop&tool=refund")
	explain := func(arguments string, texts ...string) {
		t.Helper()
		c.Fill("[name=credential]", anaKey)
		c.Fill("[name=arguments]", arguments)
		c.Click("main button")
		c.Shows(texts...)
		wantNone(t, "the page", c.Eval("document.documentElement.outerHTML"), anaKey, "upstream-secret")
	}
	explain(`{"amount": 5000}`, "would be refused: rule_denied", "That is too much.")
	explain(`{"amount": `, "must be a JSON object")
	explain(`{"amount": 5, "note": `+quoted(markup)+`}`, "The request would pass", `api_key "ana"`, "X-User-Claims")
	inspect(c, "explain")

	root := open(t, g, "root", password)
	root.post("/explain", "server=old&credential="+anaKey).Shows(200, "server_disabled")
	root.post("/explain", "server=shop&headers="+url.QueryEscape("X-Portkey-Api-Key: "+ciKey)).Shows(200, `api_key "ci"`)
	if got := calls(up); got != nil {
		t.Errorf("the upstream got %q", got)
	}
}
