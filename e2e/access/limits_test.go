package access

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

// limited returns a config with these settings on the workspace and on the key pk_k.
func limited(workspace, key string) string {
	return `
organisations: {acme: {jwt_validation: {jwks: "${JWKS}"}, default_scopes: [mcp]}}
workspaces: {w: {` + workspace + `}}
api_keys:
  - {name: k, key: pk_k, ` + key + `}
  - {name: other, key: pk_other}
servers:
  s: {url: "${UP}", tool_costs: {"*": 1, "search*": 4, free: 0}, tools: {deny: [delete_all]}}
  two: {url: "${UP}"}
`
}

func TestConcurrentCallsAdmitExactlyTheLimit(t *testing.T) {
	t.Parallel()
	for _, row := range []struct {
		name, workspace, key, claims string
		status                       int
	}{
		{"a workspace's rate", `rate_limits: [{type: requests, unit: rph, value: 50}]`, ``, ``, 429},
		{"a key's budget", ``, `usage_limits: [{type: cost, credit_limit: 50}]`, ``, 412},
		{"a policy", `policies: [{type: requests, unit: rph, value: 50, group_by: [{key: user}]}]`, ``, ``, 429},
		{"a token's rate", ``, ``, `{"rate_limits":[{"type":"requests","unit":"rph","value":50}]}`, 429},
	} {
		f, credential := start(t, limited(row.workspace, row.key)), "pk_k"
		if row.claims != "" {
			credential = f.idp.Token(row.claims)
		}
		equal(t, row.name, fmt.Sprint(f.burst(200, credential)), fmt.Sprint(map[int]int{200: 50, row.status: 150}))
		f.up.WantSeen(50)
	}
}

func TestARateLimitCountsOnlyToolCalls(t *testing.T) {
	t.Parallel()
	f := start(t, limited(``, `rate_limits: [{id: hourly, unit: rph, value: 2}, {unit: rph, value: 0, status: paused}]`))
	bought, _ := f.buy("pk_k", "")
	f.admits("s", "pk_k")
	f.forbids("s", "pk_k", "delete_all")
	f.Post("/s/mcp", "pk_k", gwtest.ListBody).Want(200)
	f.admits("two", bought)
	r := f.refuses(429, `"hourly", 2 requests per hour (rph) for the key "k"`, "s", "pk_k")
	if wait, _ := strconv.Atoi(r.Header.Get("Retry-After")); wait < 1 || wait > 3600 {
		t.Errorf("Retry-After is %d", wait)
	}
	f.refuses(429, "hourly", "s", bought)
	f.Post("/s/mcp", "pk_k", gwtest.ListBody).Want(200)
	f.admits("s", "pk_other")
}

func TestARefusedCallSpendsNothing(t *testing.T) {
	t.Parallel()
	f := start(t, limited(`usage_limits: [{type: requests, credit_limit: 3}]`, `rate_limits: [{unit: rph, value: 1}]`))
	f.admits("s", "pk_k")
	for range 5 {
		f.refuses(429, "key", "s", "pk_k")
	}
	f.admits("s", "pk_other")
	f.admits("s", "pk_other")
	f.refuses(412, `workspace "w"`, "s", "pk_other")
}

func TestABudgetCountsCostsAndSurvivesARestart(t *testing.T) {
	t.Parallel()
	budget := func(n int) string {
		return limited(fmt.Sprintf(`usage_limits: [{id: credits, type: cost, credit_limit: %d}]`, n), ``)
	}
	f := start(t, budget(6))
	f.Call("s", "pk_k", "search").Want(200)
	f.want(func() *gwtest.Reply { return f.Call("s", "pk_k", "SEARCH") }, 412, "credits")
	f.admits("s", "pk_k")
	f.Restart("")
	f.admits("s", "pk_k")
	f.refuses(412, "credits", "s", "pk_k")
	f.Call("s", "pk_k", "free").Want(200)
	f.Restart(budget(7))
	f.admits("s", "pk_k")
	f.refuses(412, "credits", "s", "pk_k")
}

func TestATokenLimitCountsBytesBothWays(t *testing.T) {
	t.Parallel()
	f := startWith(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprintf(w, `{"jsonrpc":"2.0","id":1,"result":{"text":"called echo%s"}}`, strings.Repeat(" ", 4000))
	}, limited(``, `usage_limits: [{type: tokens, credit_limit: 1000}]`))
	f.want(func() *gwtest.Reply { return f.Call("s", "pk_k", "echo") }, 200)
	f.WaitForLog(`"rpc":"tools/call"`) // the reply is counted before the request is logged
	f.refuses(412, "1000 tokens", "s", "pk_k")

	f = start(t, limited(``, `usage_limits: [{type: tokens, credit_limit: 1000}]`))
	large := strings.Replace(gwtest.CallBody("echo"), "{}", `{"text":"`+strings.Repeat("x", 4000)+`"}`, 1)
	f.want(func() *gwtest.Reply { return f.Post("/s/mcp", "pk_k", large) }, 412)
	f.admits("s", "pk_k")
}

func TestLimitsInATokenCountPerTokenOnTopOfTheWorkspaces(t *testing.T) {
	t.Parallel()
	f := start(t, limited(`rate_limits: [{unit: rph, value: 3}]`, ``))
	const one = `{"usage_limits":[{"type":"cost","credit_limit":1,"alert_threshold":1},{"status":"exhausted","type":"odd"}]}`
	for range 2 {
		token := f.idp.Token(one)
		f.admits("s", token)
		f.refuses(412, "for this token", "s", token)
	}
	generous := f.idp.Token(`{"rate_limits":{"unit":"rph","value":1000}}`)
	f.admits("s", generous)
	f.refuses(429, `workspace "w"`, "s", generous)
	f.check("s", []outcome{
		{"an unknown unit", `{"rate_limits":[{"unit":"rpy","value":1}]}`, 401, "JWT validation failed"},
		{"no value", `{"rate_limits":[{"unit":"rpm"}]}`, 401, "JWT validation failed"},
		{"not a list", `{"usage_limits":5}`, 401, "JWT validation failed"},
	})
}

func TestAPolicyAppliesByConditionAndCountsByGroup(t *testing.T) {
	t.Parallel()
	f := start(t, limited(`policies: [{unit: rph, value: 1, group_by: [{key: user}], conditions: [
    {key: mcp_server, value: s}, {key: mcp_tool, value: "e*"}, {key: api_key, excludes: other}]}]`, ``))
	for _, credential := range []string{"pk_k", f.idp.Token(`{"sub":"k"}`), f.idp.Token(`{"sub":"bo"}`)} {
		f.admits("s", credential)
		f.refuses(429, "Rate limit", "s", credential)
		f.admits("two", credential)
		f.Call("s", credential, "search").Want(200)
	}
	f.refuses(429, "Rate limit", "s", f.idp.Token(`{"sub":"bo"}`))
	f.admits("s", "pk_other")
	f.admits("s", "pk_other")
}

func TestALimitOnAToolHoldsInAnyLetterCase(t *testing.T) {
	t.Parallel()
	f := start(t, limited(`policies: [{unit: rph, value: 1, conditions: [{key: mcp_tool, value: echo}], group_by: [{key: mcp_tool}]}]`, ``))
	f.admits("s", "pk_k")
	f.want(func() *gwtest.Reply { return f.Call("s", "pk_k", "Echo") }, 429)
}

func TestACallerCannotRelabelItsMetadataToEscapeAPolicy(t *testing.T) {
	t.Parallel()
	f := start(t, limited(`policies: [{credit_limit: 1, group_by: [{key: metadata.team}]}]`, `defaults: {metadata: {team: red}}`))
	f.admits("s", "pk_k")
	f.refuses(412, "Usage limit", "s", "pk_k", "X-Portkey-Metadata", `{"team":"blue"}`)
	f.refuses(412, "Usage limit", "s", f.idp.Token(`{"defaults":{"metadata":{"team":"red"}}}`), "X-Portkey-Metadata", `{"team":"blue"}`)
	f.admits("s", "pk_other", "X-Portkey-Metadata", `{"team":"blue"}`)
}
