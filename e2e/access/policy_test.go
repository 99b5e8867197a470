package access

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// listed returns the names in a tools/list reply, with spaces between them.
func listed(r *gwtest.Reply) string {
	var names []string
	for _, tool := range rpc.As[[]rpc.Object]([]byte(r.Want(200).Field("result", "tools"))) {
		names = append(names, tool.String("name"))
	}
	return strings.Join(names, " ")
}

func (f *fixture) forbids(server, credential, tool string) {
	f.t.Helper()
	r := f.want(func() *gwtest.Reply { return f.Call(server, credential, tool) }, 200)
	equal(f.t, "the error of calling "+tool, r.Field("error", "code"), "-32602")
}

const withPolicies = `
organisations:
  acme: {jwt_validation: {jwks: "${JWKS}"}, default_scopes: [mcp], configs: {quiet: {tools: {deny: [echo]}}}}
api_keys:
  - {name: plain, key: pk_plain}
  - {name: ops, key: pk_ops, claims: {groups: [ops]}}
  - {name: narrow, key: pk_narrow, tools: {allow: ["se?rch", "delete_*"]}}
  - {name: none, key: pk_none, tools: {allow: []}}
  - {name: quiet, key: pk_quiet, defaults: {config_id: quiet}}
  - {name: reader, key: pk_reader, scopes: ["mcp:read"]}
servers:
  s:
    url: ${UP}
    tools: {rules: [{tools: ["delete_*"], claimValues: {groups: {values: [ops], matchType: contains}}}]}
`

func TestAToolIsListedIfAndOnlyIfItCanBeCalled(t *testing.T) {
	t.Parallel()
	f := start(t, withPolicies)
	bought, _ := f.buy("pk_narrow", "")
	for credential, want := range map[string]string{
		"pk_plain": "echo search", "pk_ops": "echo delete_all search", "pk_narrow": "search", bought: "search", "pk_none": "", "pk_quiet": "search",
		f.idp.Token(`{"groups":["ops"]}`): "echo delete_all search", f.idp.Token(`{"groups":["devops"]}`): "echo search",
	} {
		equal(t, fmt.Sprintf("the list for %.12s", credential), listed(f.Post("/s/mcp", credential, gwtest.ListBody)), want)
		for _, tool := range []string{"echo", "delete_all", "search"} {
			if strings.Contains(want, tool) {
				f.Call("s", credential, tool).Want(200, "called "+tool)
			} else {
				f.forbids("s", credential, tool)
			}
		}
	}
}

// paged lists two pages of tools, as JSON or as an event stream. A GET replays the second page.
func paged(stream bool) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		result := `{"tools":[{"name":"delete_one"},{"name":"echo"}],"nextCursor":"2"}`
		if gwtest.Field(body, "params", "cursor") == "2" || r.Method == http.MethodGet {
			result = `{"tools":[{"name":"search","annotations":{"readOnlyHint":true}},{"name":"d\u0065lete_two"}],"cacheScope":"public"}`
		}
		if !stream {
			w.Header().Set("Content-Type", "application/json")
			fmt.Fprintf(w, `{"jsonrpc":"2.0","id":1,"result":%s}`, result)
			return
		}
		w.Header().Set("Content-Type", "text/event-stream")
		fmt.Fprintf(w, ": hello\r\n\r\nid: 1\r\nevent: message\r\ndata: {\"jsonrpc\":\"2.0\",\"id\":1,\r\ndata: \"result\":%s}\r\n\r\n", result)
	}
}

func TestEveryPageOfAListIsFiltered(t *testing.T) {
	t.Parallel()
	for _, stream := range []bool{false, true} {
		f := startWith(t, paged(stream), withPolicies)
		first := f.Post("/s/mcp", "pk_plain", gwtest.ListBody)
		equal(t, "the first page", listed(first)+" "+first.Field("result", "nextCursor"), "echo 2")
		second := f.Post("/s/mcp", "pk_plain", `{"jsonrpc":"2.0","id":1,"method":"tools/list","params":{"cursor":"2"}}`)
		equal(t, "the second page", listed(second)+" "+second.Field("result", "cacheScope"), "search private")
		equal(t, "a resumed page", listed(f.Get("/s/mcp", "pk_plain", "Last-Event-ID", "0")), "search")
	}
}

func TestTheReadScopeCallsOnlyReadOnlyTools(t *testing.T) {
	t.Parallel()
	f := startWith(t, paged(false), withPolicies)
	equal(t, "the first page", listed(f.Post("/s/mcp", "pk_reader", gwtest.ListBody)), "")
	equal(t, "the error of a read-only tool on the second page", f.Call("s", "pk_reader", "search").Want(200).Field("error"), "")
	equal(t, "the tool that the upstream was asked for", gwtest.Field([]byte(f.up.Last().Body), "params", "name"), "search")
	f.forbids("s", "pk_reader", "echo")
}

func TestAListThatCannotBeReadIsNotPassedOn(t *testing.T) {
	t.Parallel()
	for _, reply := range []string{
		`[{"jsonrpc":"2.0","id":1,"result":{"tools":[{"name":"delete_all"}]}}]`,
		`{"jsonrpc":"2.0","id":1,"result":{"tools":[],"tools":[{"name":"delete_all"}]}}`,
		`{"jsonrpc":"2.0","id":1,"result":{"tools":[{"name":"echo","name":"delete_all"}]}}`,
	} {
		f := startWith(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "application/json")
			fmt.Fprint(w, reply)
		}, withPolicies)
		if r := f.Post("/s/mcp", "pk_plain", gwtest.ListBody); r.Status == 0 || strings.Contains(r.Body, "delete_all") {
			t.Errorf("the reply %s arrives as %d %s", reply, r.Status, r.Body)
		}
	}
}

func TestAForbiddenToolCannotBeCalledInDisguise(t *testing.T) {
	t.Parallel()
	f := start(t, withPolicies)
	f.forbids("s", "pk_plain", "DELETE_all")
	for _, rest := range []string{
		`"id":1,"method":"tools/call","params":{"name":"d\u0065lete_all"}`,
		`"id":1,"method":"tools\/call","params":{"name":"delete_all"}`,
		`"method":"tools/call","params":{"name":"delete_all"}`,
		`"id":1,"method":"tools/call","params":{"name":"delete_all","name":"echo"}`,
		`"id":1,"method":"tools/call","params":{"name":"echo","Name":"delete_all"}`,
		`"id":1,"method":"tools/call","params":{"name":"echo"},"paramſ":{"name":"delete_all"}`,
		`"id":1,"method":"ping","Method":"tools/call","params":{"name":"delete_all"}`,
		`"id":1,"method":"tools/call","params":{"name":["delete_all"]}`,
		`"id":1,"method":"tools/call","params":["delete_all"]`,
		`"id":1,"method":"tools/call","params":{"name":""}`,
	} {
		if r := f.Post("/s/mcp", "pk_plain", `{"jsonrpc":"2.0",`+rest+`}`); r.Field("error", "code") == "" {
			t.Errorf("%s gets %d %s", rest, r.Status, r.Body)
		}
	}
	f.Post("/s/mcp", "pk_plain", "["+gwtest.CallBody("delete_all")+"]").Want(400, "-32600")
	f.Post("/s/mcp", "pk_plain", "{").Want(400, "-32700")
	f.Call("s", "pk_plain", "delete_all", "Mcp-Name", "echo").Want(400, "-32020")
	f.up.WantSeen(0)
}
