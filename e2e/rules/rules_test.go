package rules

import (
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

func TestTheFiveRulesOfTheManualOnEveryRouteAndReplica(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile(filepath.Join(gwtest.Root(t), "docs", "rules.md"))
	gwtest.Must(t, err)
	up := gwtest.NewUpstream(t, nil)
	servers := regexp.MustCompile(`https://\w\S+`).ReplaceAllString(strings.TrimPrefix(strings.Split(string(page), "```")[1], "yaml"), up.URL)
	g, calls := gwtest.StartFleet(t, gwtest.NewRedis(t).URL, team+servers), 0
	for _, c := range [][5]string{
		{anaKey, "billing", "refund", `{"account":"a1","amount":100}`, "called"},
		{anaKey, "billing", "refund", `{"account":"a2","amount":500}`, "not yours"},
		{boKey, "billing", "refund", `{"account":"a1","amount":1}`, "could not be evaluated"},
		{anaKey, "billing", "REFUND", `{"account":"a1","amount":101}`, "Someone other than the user"},
		{anaKey, "billing", "refund", `{"account":"a1","amount":1,"Amount":900}`, "letter case"},
		{anaKey, "billing", "refund", `"{}"`, "must be an object"},
		{anaKey, "billing", "other", `{"a":1,"a":2}`, "called"},
		{anaKey, "files", "write_file", `{"path":"/srv/shared/a"}`, "called"},
		{anaKey, "files", "write_file", `{"path":"/srv/shared/../a"}`, "forbids"},
		{anaKey, "web", "fetch", `{"url":"https://Wiki.example.com./a"}`, "called"},
		{anaKey, "web", "fetch", `{"url":"https://wiki.example.com.evil.test/"}`, "forbids"},
		{anaKey, "mail", "send_note", `{}`, "called"},
		{anaKey, "web", "read_page", `{}`, "called"},
		{anaKey, "mail", "send_note", `{}`, "called"},
		{anaKey, "mail", "Read_inbox", `{}`, "called"},
		{anaKey, "mail", "send_note", `null`, "Ask the user to open"},
		{boKey, "mail", "send_note", `{}`, "called"},
	} {
		g.Post("/"+c[1]+"/mcp", c[0], body(c[2], c[3])).Want(200, c[4])
		if g.Post("/mcp", c[0], body(c[1]+"__"+c[2], c[3])).Want(200, c[4]); c[4] == "called" {
			calls += 2
		}
		wantCalls(t, up, calls)
	}
	for _, route := range []string{"/billing/mcp", "/mcp"} {
		for _, name := range []string{"arguments", "Arguments"} {
			g.Post(route, anaKey, body(map[bool]string{true: "billing__"}[route == "/mcp"]+"refund", `{"account":"a1","amount":1},"`+name+`":{"amount":900}`)).Want(200, "repeated")
		}
	}
	g.Post("/billing/mcp", anaKey, strings.Replace(body("refund", large), `"id":1,`, "", 1)).Want(202)
	wantCalls(t, up, calls)
}

func TestCallsThatAreHeldBackAreLoggedAsRefusedWithoutTheirLink(t *testing.T) {
	t.Parallel()
	g := gwtest.Start(t, ruled(gwtest.NewUpstream(t, nil), askSelf))
	link := linkIn(t, refund(&g.Client, anaKey, large))
	g.Post("/s/mcp", anaKey, strings.Replace(body("refund", large), `"id":1,`, "", 1)).Want(202)
	g.Post("/mcp", anaKey, body("hidden__refund", large)).Want(200, "Unknown tool")
	gwtest.Eventually(t, "three refusals in the call log", func() bool {
		calls := g.Get("/admin/v1/calls?outcome=refused", rootKey).Body
		return strings.Count(calls, "not_approved") == 2 && strings.Contains(calls, "hidden__refund")
	})
	if strings.Contains(g.Get("/admin/v1/calls.csv", rootKey).Body+g.Log.String(), link) {
		t.Error("a log holds the link")
	}
}

func TestRulesOfKeysAndConfigsLogsAnnotationsAndExplain(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_, _ = w.Write([]byte(`{"jsonrpc":"2.0","id":` + string(rpc.ParseObject(readAll(r))["id"]) + `,"result":{"protocolVersion":"2025-11-25","capabilities":{"tools":{}},"content":[],
			"tools":[{"name":"refund","inputSchema":{"type":"object"},"annotations":{"destructiveHint":false}},{"name":"drop","inputSchema":{"type":"object"}}]}}`))
	})
	g := gwtest.Start(t, ruled(up, `{tools: ["*"], when: annotations.destructiveHint, message: It destroys.}, {tools: [refund], when: "args.note == 'zanzibar'", then: log}`)+`
organisations: {acme: {configs: {careful: {tools: {rules: [{tools: [refund], when: "args.amount > 50 && user != 'ana'", message: By the config.}]}}}}}
workspaces: {eng: {default_config: careful}}`)
	g.Post("/s/mcp", anaKey, gwtest.ListBody).Want(200, "drop")
	g.Post("/s/mcp", anaKey, body("drop", `{}`)).Want(200, "It destroys.")
	g.Post("/admin/v1/explain", rootKey, `{"server":"s","tool":"DROP","arguments":{},"credential":"`+anaKey+`"}`).Want(200, "lists no tool")
	refund(&g.Client, boKey, large).Want(200, "By the config.")

	const key = `{"name":"k","tools":{"rules":[{"tools":["refund"],"when":"WHEN","message":"By the key."}]}}`
	g.Post("/admin/v1/keys", rootKey, strings.Replace(key, "WHEN", "args.amount >", 1)).Want(400, "when: ")
	g.Post("/admin/v1/keys", rootKey, strings.Replace(key, "WHEN", "called('s', 'x', duration('1h'))", 1)).Want(400, "remembers only")
	made := g.Post("/admin/v1/keys", rootKey, strings.Replace(key, "WHEN", "args.amount > 5", 1)).Field("key")
	refund(&g.Client, made, `{"amount":6}`).Want(200, "By the key.")
	wantCalls(t, up, 0)
	refund(&g.Client, made, `{"amount":5,"note":"zanzibar"}`).Want(200)
	wantCalls(t, up, 1)

	trail := g.Get("/admin/v1/audit", rootKey).Want(200, "rule 2 of the server: log", "rule 1 of the key: deny").Body
	if g.WaitForLog(`"reason":"rule_denied"`); strings.Contains(trail+g.Log.String(), "zanzibar") {
		t.Error("an argument is in the log or the audit trail")
	}
	question := `{"server":"s","tool":"refund","credential":"` + made + `"`
	g.Post("/admin/v1/explain", rootKey, question+`}`).Want(200, "give its arguments")
	g.Post("/admin/v1/explain", rootKey, question+`,"arguments":{"amount":6}}`).Want(200, "destructiveHint is false", "no such key: note", "args.amount > 5 is true: deny", "rule_denied")
	wantCalls(t, up, 1)
}
