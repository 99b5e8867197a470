//go:build unix

package bridge_test

import (
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

const adminKey = "pk_admin-0123456789abcdef"

// withKey adds an entry to the api_keys of a config.
func withKey(config, entry string) string {
	return strings.Replace(config, "api_keys: [", "api_keys: ["+entry+", ", 1)
}

func TestSwitchOrRevocationEndsAWaitingCallAndItsProcess(t *testing.T) {
	for _, end := range [][3]string{{"POST", "/admin/v1/kill-switches", `{"scope":"user","name":"ana"}`}, {"DELETE", "/admin/v1/keys/ana", ""}} {
		t.Run(end[1], func(t *testing.T) {
			t.Parallel()
			g := gwtest.Start(t, withKey(configFor(command(t, legacy)), "{name: admin, key: "+adminKey+", role: ADMIN}"))
			ana, bob := connect(t, &g.Client, anaKey, modern, asks), connect(t, &g.Client, bobKey, modern, asks)
			anas, bobs := ana.about("session"), bob.about("session")
			ana.ask(elicit, form)
			q := bob.ask(elicit, form)
			g.Do(end[0], end[1], adminKey, end[2])
			waitForExit(t, anas)
			q.answer(accepted).next(accepted)
			want(t, "the other user's process", bob.about("session"), bobs)
		})
	}
}

func TestResumedCallCountsItsBytes(t *testing.T) {
	t.Parallel()
	const key = "pk_narrow-0123456789abcdef"
	g := gwtest.Start(t, withKey(configFor(toyServer(t, "legacy http")), "{name: narrow, key: "+key+", usage_limits: [{type: tokens, credit_limit: 2000}]}"))
	c := connect(t, &g.Client, key, modern, asks)
	q := c.ask(elicit, form)
	c.do(rpc.ToolsCall, q.retry(`{"action":"accept","content":{"text":"`+strings.Repeat("x", 8000)+`"}}`)).Want(200, "xxx")
	g.WaitForLog(`"bytes":8`) // the line follows the count
	c.call("about").Want(412)
}

func TestNotificationWithAnIDDoesNotReachAProcess(t *testing.T) {
	t.Parallel()
	g, _, bob := startProcess(t, "shared: true")
	bob.do("notifications/cancelled", object(`{"requestId":2}`)).Want(404)
	wantNone(t, g.Log.String(), "process has started")
}

func TestOnePersonsSessionsCannotFillTheStore(t *testing.T) {
	t.Parallel()
	g := start(t, command(t, legacy))
	quiet := func(key string) *client {
		c := connect(t, &g.Client, key, legacy, "{}")
		c.do("logging/setLevel", object(`{"level":"emergency"}`)).Want(200, `"result"`)
		return c
	}
	bob, first, second := quiet(bobKey), quiet(anaKey), quiet(anaKey)
	for range 255 {
		quiet(anaKey)
	}
	first.call("work").Want(200, "loud")
	wantNone(t, second.call("work").Want(200).Body+bob.call("work").Want(200).Body, "loud")
}
