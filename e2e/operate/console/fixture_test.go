package console

import (
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

const (
	password = "correct horse battery"
	rootKey  = "pk_root-0123456789abcdef"
	anaKey   = "pk_ana-0123456789abcdef"
	ciKey    = "pk_ci-0123456789abcdef"
)

// start serves a gateway with a user of each role, and returns it with the upstream of its server "linear".
func start(t *testing.T) (*gwtest.Gateway, *gwtest.Upstream) {
	hosted := gwtest.NewHosted(t, true)
	return gwtest.Start(t, strings.NewReplacer("HOSTED", hosted.URL, "UP", gwtest.NewUpstream(t, nil).URL, "NOWHERE", gwtest.FreeAddress(t), "PASSWORD", password).Replace(`
organisations: {default: {}}
workspaces:
  default: {usage_limits: [{id: monthly, type: cost, credit_limit: 5000, periodic_reset: monthly}]}
  finance: {}
users:
  root: {role: ADMIN, password: PASSWORD}
  security: {role: SECURITY, password: PASSWORD}
  auditor: {role: AUDITOR, password: PASSWORD}
  viewer: {role: VIEWER, password: PASSWORD}
  ana: {email: ana@example.com, password: PASSWORD}
  bo: {password: PASSWORD}
api_keys:
  - {name: root, key: `+rootKey+`, user: root}
  - {name: ana-laptop, key: `+anaKey+`, user: ana}
  - {name: ci, key: `+ciKey+`, usage_limits: [{type: requests, credit_limit: 3}]}
servers:
  linear: {url: HOSTED/mcp, auth_type: oauth_auto}
  search: {url: UP, headers: {X-Key: upstream-secret}, tools: {deny: ["delete_*"]}}
  warehouse: {url: "http://NOWHERE/mcp", accept: [api_key]}
  payroll: {url: UP, workspaces: [finance]}
`)), hosted
}

func wantNone(t *testing.T, where, text string, unwanted ...string) {
	t.Helper()
	for _, u := range unwanted {
		if strings.Contains(text, u) {
			t.Errorf("%s holds %q", where, u)
		}
	}
}
