package calls

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/operate/admin"
	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
)

const (
	api     = "/admin/v1"
	rootKey = "pk_root-0123456789abcdef"
	anaKey  = "pk_ana-0123456789abcdef"
	boKey   = "pk_bo-0123456789abcdef"
	orgKey  = "pk_org-0123456789abcdef"
)

// upstream answers in JSON, or at /events in a stream. Its tools end as their names say.
func upstream(t *testing.T) *gwtest.Upstream {
	others := gwtest.Tools("echo", "broken", "error", "large", "secret")
	return gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		m, err := rpc.Parse(body)
		if r.Body = io.NopCloser(strings.NewReader(string(body))); err != nil || m.Method != rpc.ToolsCall {
			others(w, r)
			return
		}
		answer := `"result":{"content":[{"type":"text","text":"\"isError\":true"}],"structuredContent":{"isError":true}}`
		switch m.Params.String("name") {
		case "broken":
			answer = `"result":{"content":[],"isError":true}`
		case "error":
			answer = `"error":{"code":-32000,"message":"zanzibar is unknown"}`
		case "large":
			answer = `"result":{"content":[{"type":"text","text":"` + strings.Repeat("é", 1<<19) + `"}],"isError":true}`
		}
		form, kind := `{"jsonrpc":"2.0","id":%s,%s}`, "application/json"
		if r.URL.Path == "/events" {
			form, kind = `data: {"jsonrpc":"2.0","method":"notifications/message","params":{"level":"error","error":{}}}`+"\n\ndata: "+form+"\n\n", "text/event-stream"
		}
		w.Header().Set("Content-Type", kind)
		fmt.Fprintf(w, form, m.ID, answer)
	})
}

// settings returns a config whose server "kept" logs payloads.
func settings(up *gwtest.Upstream, callLog string) string {
	return strings.ReplaceAll(`
call_log: `+callLog+`
organisations: {default: {}, other: {}}
workspaces: {default: {}, lab: {organisation: other}}
users: {root: {role: ADMIN}, ana: {}, bo: {}}
api_keys:
  - {name: root, key: `+rootKey+`, user: root}
  - {name: ana, key: `+anaKey+`, user: ana}
  - {name: bo, key: `+boKey+`, user: bo}
  - {name: org, key: `+orgKey+`, workspace: lab, scopes: [mcp.invoke, logs.list, logs.export, logs.view]}
servers:
  json: {url: UP/json, tools: {deny: [secret]}}
  events: {url: UP/events, tools: {deny: [secret]}}
  kept: {url: UP/events, log_payloads: true}
`, "UP", up.URL)
}

func onBothStores(t *testing.T, test func(t *testing.T, env gwtest.Env)) {
	t.Parallel()
	t.Run("embedded", func(t *testing.T) { test(t, nil) })
	t.Run("redis", func(t *testing.T) { test(t, gwtest.RedisEnv(gwtest.NewRedis(t).URL)) })
}

func callWith(tool, arguments string) string {
	return `{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"` + tool + `","arguments":` + arguments + `}}`
}

// list follows the pages of a query.
func list(g *gwtest.Gateway, query string) (calls []telemetry.Call) {
	g.T.Helper()
	for after := ""; ; {
		page := rpc.As[admin.Page[telemetry.Call]]([]byte(g.Get(api+"/calls?"+query+"&after="+after, rootKey).Want(200).Body))
		if calls, after = append(calls, page.Items...), page.Next; after == "" {
			return calls
		}
	}
}

// wantCalls compares the calls that a query selects, each as user/tool/outcome.
func wantCalls(g *gwtest.Gateway, query, want string) {
	g.T.Helper()
	var got []string
	for _, c := range list(g, query) {
		got = append(got, c.User+"/"+c.Tool+"/"+string(c.Outcome))
	}
	if strings.Join(got, " ") != want {
		g.T.Errorf("?%s: got %q, want %q", query, got, want)
	}
}
