package relay_test

import (
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func requestLines(g *gwtest.Gateway) (lines [][]byte) {
	for line := range strings.Lines(g.Log.String()) {
		if gwtest.Field([]byte(line), "msg") == "request" {
			lines = append(lines, []byte(line))
		}
	}
	return lines
}

func TestEachRequestIsOneLogLineWithoutSecrets(t *testing.T) {
	t.Parallel()
	g, up := start(t, answer(200, `{"jsonrpc":"2.0","id":1,"result":{"text":"hush-result"}}`, sessionHeader, "hush-session"),
		"headers: {Authorization: Bearer hush-upstream}, user_identity_forwarding: {method: jwt_header}, forward_headers: [X-Note]")
	const call = `{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"echo","arguments":{"a":"hush-argument"}}}`
	requests := []struct {
		key, body string
		want      map[string]string
	}{
		{anaKey, call, map[string]string{
			"level": "INFO", "status": "200", "method": "POST", "path": path, "server": "up", "rpc": "tools/call", "tool": "echo",
			"key": "ana-laptop", "auth": "api_key", "workspace": "default", "ip": "127.0.0.1", "bytes": "56", "reason": "",
		}},
		{"pk_hush-wrong-key", call, map[string]string{"level": "WARN", "status": "401", "reason": "unknown_key", "user": ""}},
		{bobKey, `{"params":{"a":"hush-argument" hush}}`, map[string]string{"status": "400", "reason": "not_json", "user": "bob"}},
	}
	for i, tc := range requests {
		r := g.Post(path+"?token=hush-query", tc.key, tc.body, "Cookie", "hush-cookie", "X-Note", "hush-note",
			"X-Request-Id", "hush-id", "X-Forwarded-For", "203.0.113.9")
		g.WaitForLog(r.Header.Get("X-Request-Id"))
		lines := requestLines(g)
		if len(lines) != i+1 || gwtest.Field(lines[i], "duration_ms") == "" {
			t.Fatalf("after %d requests the log is:\n%s", i+1, g.Log)
		}
		for field, want := range tc.want {
			if got := gwtest.Field(lines[i], field); got != want {
				t.Errorf("%s is %q, want %q in %s", field, got, want, lines[i])
			}
		}
	}
	wantNone(t, "the log", g.Log.String(), "hush", anaKey, bobKey, up.Last().Header.Get("X-User-JWT"))
}

func TestLogHasTheAddressThatATrustedProxyGives(t *testing.T) {
	t.Parallel()
	g, _ := start(t, nil, "", "trusted_proxies: [127.0.0.0/8]")
	g.Call("up", anaKey, "echo", "X-Forwarded-For", "198.51.100.1, 203.0.113.9").Want(200)
	g.WaitForLog(`"ip":"203.0.113.9"`)
}
