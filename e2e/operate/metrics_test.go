package operate

import (
	"net/http"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func TestMetricsCountWhatHappensUnderBoundedLabels(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/token" {
			reply(200, `{"access_token":"t","token_type":"Bearer","expires_in":3600}`)(w, r)
			return
		}
		gwtest.Tools("echo")(w, r)
	})
	address := gwtest.FreeAddress(t)
	g := start(t, strings.NewReplacer("UP", up.URL, "NOWHERE", gwtest.FreeAddress(t)).Replace("metrics_listen: "+address+`
servers:
  up: {url: UP, client_credentials: {token_endpoint: UP/token, client_id: a, client_secret: b}, user_identity_forwarding: {method: jwt_header}}
  down: {url: "http://NOWHERE"}
  idle: {url: UP}
`))
	g.Call("up", g.AdminKey, "made-up-tool").Want(200)
	g.Call("up", g.AdminKey, "echo").Want(200)
	g.Post("/up/mcp", g.AdminKey, `{"jsonrpc":"2.0","id":1,"method":"made-up-method"}`).Want(200)
	g.Call("up", "pk_wrong", "echo").Want(401)
	g.Call("made-up-server", g.AdminKey, "echo").Want(404)
	g.Call("down", g.AdminKey, "echo").Want(502)
	stream := g.Open("GET", "/up/mcp", g.AdminKey, "")

	open := &gwtest.Client{T: t, URL: "http://" + address}
	wait := func(line string) {
		t.Helper()
		gwtest.Eventually(t, line, func() bool { return strings.Contains(open.Get("/metrics", "").Body, "\n"+line+"\n") })
	}
	for _, line := range []string{
		`mcpgw_requests_total{code="200",method="tools/call",server="up"} 2`,
		`mcpgw_requests_total{code="200",method="other",server="up"} 1`,
		`mcpgw_request_duration_seconds_count{server="up"} 4`,
		`mcpgw_refusals_total{reason="unknown_key",server="up"} 1`,
		`mcpgw_refusals_total{reason="not_found",server=""} 1`,
		`mcpgw_refusals_total{reason="upstream_unreachable",server="down"} 1`,
		`mcpgw_upstream_token_refreshes_total{result="ok",server="up"} 1`,
		`mcpgw_cache_misses_total{cache="identity_jwts"} 1`,
		`mcpgw_cache_hits_total{cache="identity_jwts"} 3`,
		`mcpgw_open_streams{server="up"} 1`,
	} {
		wait(line)
	}
	gwtest.Must(t, stream.Body.Close())
	wait(`mcpgw_open_streams{server="up"} 0`)
	wantNone(t, "the metrics", open.Get("/metrics", "").Body, "made-up", "pk_")
	open.Get(api+"/keys", "").Want(404)

	servers := g.Get(api+"/servers", g.AdminKey)
	for i, state := range []string{"failing", "unused", "ok"} {
		wantEqual(t, "health", servers.Field("items", string(rune('0'+i)), "health", "state"), state)
	}
}

func TestCachesHoldAsManyCallersAsConfigured(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, nil)
	for size, misses := range map[string]string{"2": "4", "10": "3"} {
		g := start(t, "limits: {cached_callers: "+size+"}\nservers: {up: {url: "+up.URL+", user_identity_forwarding: {method: jwt_header}}}\napi_keys:\n"+
			declare("root", "role: ADMIN")+declare("a", "role: agent")+declare("b", "role: agent"))
		for _, name := range []string{"root", "a", "b", "root"} {
			g.Call("up", keyOf(name), "echo").Want(200)
		}
		g.Get("/metrics", rootKey).Want(200, `misses_total{cache="identity_jwts"} `+misses, `misses_total{cache="credentials"} `+misses)
	}
}
