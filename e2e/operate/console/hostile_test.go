package console

import (
	"bytes"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

const (
	markup = `<img src=x onerror="window.hit=1"></textarea></pre><script>window.hit=1</script>`
	pixel  = "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNk+M9QDwADhgGAWjR9awAAAABJRU5ErkJggg=="
	logo   = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 8 8"><script>window.hit=1</script><circle cx="4" cy="4" r="3" fill="teal"/></svg>`
)

// hostile would run a script, turn the text around it, pile up accents and push the page sideways.
var hostile = "\u202e" + markup + "Z" + strings.Repeat("\u0336\u0301", 12) + strings.Repeat("W", 300)

func quoted(text string) string { return string(rpc.Quote(text)) }

// newShop serves tools, prompts and resources with ordinary and with hostile texts. A call answers with its arguments.
func newShop(t *testing.T) *gwtest.Upstream {
	results := map[string]string{
		rpc.Initialize: `{"protocolVersion":"2025-11-25","capabilities":{"tools":{},"prompts":{},"resources":{}},"serverInfo":{"name":"shop","version":"1"}}`,
		rpc.ToolsList: `{"tools":[
			{"name":"refund","title":"Refund an order","description":"Gives money back.\nIt cannot be undone.","annotations":{"destructiveHint":true},"inputSchema":{
				"type":"object","required":["order","amount"],"$defs":{"Why":{"enum":["late","broken",7]}},"properties":{
				"order":{"type":"string","description":"The order's number."},"amount":{"type":"number"},"why":{"$ref":"#/$defs/Why"},
				"notify":{"type":"boolean","default":true},"note":{"anyOf":[{"type":"string"},{"type":"null"}]},"lines":{"type":"array"}}}},
			{"name":"find","annotations":{"readOnlyHint":true},"inputSchema":{"type":"object"}},
			{"name":"delete_all","inputSchema":{"type":"object"}},{"name":"huge","inputSchema":{"type":"object"}},
			{"name":"../ &?#HOSTILE","title":"HOSTILE","description":"HOSTILE","inputSchema":{"type":"object","properties":{
				"HOSTILE":{"type":"string","description":"HOSTILE","default":"HOSTILE"},"csrf":{"type":"HOSTILE","enum":["HOSTILE"]},"loop":{"$ref":"#/properties/loop"}}}}]}`,
		rpc.PromptsList:   `{"prompts":[{"name":"apology","description":"HOSTILE"},{"name":"secret_plan"}]}`,
		rpc.ResourcesList: `{"resources":[{"uri":"javascript:window.hit=1","name":"HOSTILE"},{"uri":"shop://private/pay","name":"pay"}]}`,
		rpc.TemplatesList: `{"resourceTemplates":[{"uriTemplate":"shop://orders/{id}","name":"An order"}]}`,
	}
	return gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		m, err := rpc.Parse(body)
		if err != nil || results[m.Method] == "" && m.Method != rpc.ToolsCall {
			r.Body = io.NopCloser(bytes.NewReader(body))
			gwtest.Tools()(w, r)
			return
		}
		result := strings.ReplaceAll(results[m.Method], "HOSTILE", strings.Trim(quoted(hostile), `"`))
		if text := "got " + string(m.Params["arguments"]); m.Method == rpc.ToolsCall {
			if m.Params.String("name") == "huge" {
				text = strings.Repeat("x", 2<<20)
			}
			if strings.Contains(text, "wait") {
				<-r.Context().Done()
			}
			time.Sleep(50 * time.Millisecond) // in which a second click can come
			result = `{"content":[{"type":"text","text":` + quoted(text) + `},{"type":"image","mimeType":"image/png","data":"` + pixel + `"},` +
				`{"type":"image","mimeType":"image/svg+xml","data":"PHN2Zy8+"}]}`
		}
		w.Header().Set("Content-Type", "application/json")
		_, _ = w.Write((&rpc.Message{ID: m.ID, Result: rpc.ParseObject([]byte(result))}).Bytes())
	})
}

// calls returns the arguments of each call that an upstream has had.
func calls(up *gwtest.Upstream) (arguments []string) {
	for _, seen := range up.Seen() {
		if m, err := rpc.Parse([]byte(seen.Body)); err == nil && m.Method == rpc.ToolsCall {
			arguments = append(arguments, string(m.Params["arguments"]))
		}
	}
	return arguments
}

// inspect is Inspect for a page with hostile text.
func inspect(c *gwtest.Chromium, name string) {
	c.T.Helper()
	c.Inspect(name)
	const faults = `[window.hit && "a script ran", document.querySelector("img[src=x], main script, a[href^=javascript]") && "text became markup",
		document.body.innerText.includes("\u202e") && "text is turned around"].filter(Boolean).join()`
	if found := c.Eval(faults); found != "" {
		c.T.Errorf("%s: %s", name, found)
	}
}

func shopConfig(up *gwtest.Upstream) string {
	return strings.NewReplacer("UP", up.URL, "PASSWORD", password, "LOGO", quoted("data:image/svg+xml,"+logo), "HOSTILE", quoted(hostile), "MARKUP", quoted("\u202e"+markup)).Replace(`
workspaces: {default: {}, finance: {}}
users:
  root: {role: ADMIN, password: PASSWORD}
  viewer: {role: VIEWER, password: PASSWORD}
  ana: {email: ana@example.com, password: PASSWORD}
  bo: {password: PASSWORD}
api_keys:
  - {name: root, key: ` + rootKey + `, user: root}
  - {name: ana-laptop, key: ` + anaKey + `, user: ana}
  - {name: ci, key: ` + ciKey + `}
servers:
  shop:
    url: UP
    title: Web shop
    description: Orders, refunds and stock.
    icon: LOGO
    headers: {X-Key: upstream-secret}
    user_identity_forwarding: {method: claims_header}
    prompts: {deny: ["secret_*"]}
    resources: {deny: ["shop://private/*"]}
    tools:
      deny: ["delete_*"]
      rules:
        - {tools: [refund], when: args.amount > 1000.0, then: deny, message: That is too much.}
        - {tools: [refund], when: args.amount > 100.0, then: ask}
  odd: {url: UP, title: MARKUP, description: HOSTILE, icon: "https://icons.example/odd.png"}
  keyed: {url: UP, accept: [api_key]}
  old: {url: UP, title: Old shop, disabled: true}
  payroll: {url: UP, workspaces: [finance]}
`)
}
