package rules

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

const (
	rootKey, anaKey, boKey, ciKey = "pk_root-0123456789abcdef", "pk_ana-0123456789abcdef", "pk_bo-0123456789abcdef", "pk_ci-0123456789abcdef"
	password                      = "correct horse battery"

	// In team, bo is of finance.
	team = `
users:
  root: {role: ADMIN, password: ` + password + `}
  ana: {password: ` + password + `, claims: {accounts: [a1]}}
  bo: {password: ` + password + `, claims: {groups: [finance]}}
api_keys:
  - {name: root, key: ` + rootKey + `, user: root}
  - {name: ana, key: ` + anaKey + `, user: ana}
  - {name: bo, key: ` + boKey + `, user: bo}
  - {name: ci, key: ` + ciKey + `}
`
	askSelf    = `{tools: [refund], when: args.amount > 100, then: ask}`
	askFinance = `{tools: [refund], when: args.amount > 100, then: ask, message: It is a large sum., approvers: {groups: {values: [finance], matchType: contains}}}`
	large      = `{"amount":500}`
)

func ruled(up *gwtest.Upstream, rules string) string {
	return team + "servers:\n  s: {url: " + up.URL + ", tools: {rules: [" + rules + "]}}\n"
}

func body(tool, arguments string) string {
	return fmt.Sprintf(`{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":%q,"arguments":%s}}`, tool, arguments)
}

func refund(g *gwtest.Client, key, arguments string) *gwtest.Reply {
	return g.Post("/s/mcp", key, body("refund", arguments))
}

func wantCalls(t *testing.T, up *gwtest.Upstream, want int) {
	t.Helper()
	got := 0
	for _, seen := range up.Seen() {
		got += strings.Count(seen.Body, `"tools/call"`)
	}
	if got != want {
		t.Fatalf("the server got %d calls, want %d", got, want)
	}
}

var linkPattern = regexp.MustCompile(`http://[\w.:]+/console/approvals/[\w-]+`)

func linkIn(t *testing.T, r *gwtest.Reply) string {
	t.Helper()
	link := linkPattern.FindString(r.Want(200).Body)
	if link == "" {
		t.Fatalf("there is no link in %.1000s", r.Body)
	}
	return link
}

// answer signs in, and posts a decision whether or not the page offers it.
func answer(t *testing.T, link, user, secret, decision string) *gwtest.Page {
	t.Helper()
	b := gwtest.NewBrowser(t)
	origin, _, _ := strings.Cut(link, "/console")
	page := b.Open(origin+"/console").Submit("username", user, "password", secret).Shows(200, "My servers")
	return b.Post(origin, link, map[string][]string{"csrf": page.Forms[0].Fields["csrf"], "decision": {decision}})
}
