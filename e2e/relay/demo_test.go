package relay_test

import (
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func TestDemo(t *testing.T) {
	t.Parallel()
	g := startConfig(t, accounts+`
servers:
  demo: {url: "builtin:demo", user_identity_forwarding: {method: jwt_header, header_name: X-Who, audience: demo}}
  bare: {url: "builtin:demo"}
  fooled: {url: "builtin:demo", passthrough_headers: {X-User-JWT: e30.e30.e30}}
`)
	call := func(params string) *gwtest.Reply {
		return g.Post("/demo/mcp", anaKey, `{"jsonrpc":"2.0","id":1,"method":"tools/call","params":`+params+`}`)
	}
	g.Post("/demo/mcp", anaKey, gwtest.ListBody).Want(200, `"echo"`, `"countdown"`, `"whoami"`)
	call(`{"name":"echo","arguments":{"message":"héllo"}}`).Want(200, `"text":"héllo"`)
	call(`{"name":"echo"}`).Want(200, `"isError":true`)
	call(`{"name":"whoami"}`).Want(200, `"sub":"ana"`, `"mcp_server":"demo"`, `"aud":"demo"`)
	g.Call("bare", anaKey, "whoami").Want(200, `"isError":true`, "user_identity_forwarding")
	g.Call("fooled", anaKey, "whoami").Want(200, `"isError":true`, "not valid")
	g.Get("/demo/mcp", anaKey).Want(405)

	r := call(`{"name":"countdown","arguments":{"steps":3},"_meta":{"progressToken":"p"}}`).Want(200)
	if strings.Count(r.Body, "notifications/progress") != 3 || r.Field("result", "content", "0", "text") != "Counted down from 3." {
		t.Errorf("the countdown was %q", r.Body)
	}
}
