//go:build unix

package bridge_test

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

func starts(g *gwtest.Gateway) string {
	return fmt.Sprint(strings.Count(g.Log.String(), "process has started"))
}

func TestProcessStartsAgainForAMoreCapableClientOnlyBeforeItsFirstCall(t *testing.T) {
	t.Parallel()
	g, plain, _ := startProcess(t, "")
	for _, declared := range []string{`{"elicitation":{}}`, `{"extensions":{"ui":{}}}`, `{"elicitation":{"url":{}}}`, `{"elicitation":{}}`} {
		connect(t, &g.Client, anaKey, legacy, declared).do(rpc.ToolsList, nil).Want(200, "about")
	}
	want(t, "the number of starts", starts(g), "3")
	want(t, "what the process knows of clients", plain.about("capabilities"), `{"elicitation":{"form":{},"url":{}},"extensions":{"ui":{}}}`)
	pid := plain.about("session")
	want(t, "the process of a later client", connect(t, &g.Client, anaKey, legacy, asks).about("session"), pid)
	want(t, "the number of starts", starts(g), "3")
}

func TestCallersRootsReachNoProcessByDefault(t *testing.T) {
	t.Parallel()
	for _, server := range []string{legacy, modern} {
		for _, revision := range []string{legacy, modern} {
			t.Run(revision+" to "+server, func(t *testing.T) {
				t.Parallel()
				g := start(t, command(t, server))
				c := connect(t, &g.Client, anaKey, revision, `{"roots":{"listChanged":true},"Roots":{},"sampling":{}}`)
				wantNone(t, strings.ToLower(c.about("capabilities")+c.about("params")), "roots")
				for range 2 {
					r := c.do(rpc.ToolsCall, object(`{"name":"ask","arguments":{"method":"roots/list","params":{}}}`)).Want(200, "oots")
					wantNone(t, r.Body, `"method":"roots/list"`)
				}
				want(t, "the number of warnings", fmt.Sprint(strings.Count(g.Log.String(), "asked for the client's roots")), "1")
				// Nor can a caller bring roots that nobody asked for.
				const roots = `{"q":{"roots":[{"uri":"file:///etc"}],"ROOTS":[{"uri":"file:///etc"}]}}`
				r := c.do(rpc.ToolsCall, object(`{"name":"about","inputResponses":%s,"InputResponses":%[1]s}`, roots))
				wantNone(t, r.Want(200, "structuredContent").Body, "file:///etc")
			})
		}
	}
}

func TestProcessPerClientEndsWithItsSession(t *testing.T) {
	t.Parallel()
	const otherKey = "pk_other-0123456789abcdef"
	g := gwtest.Start(t, withKey(configFor(command(t, legacy)+", process_per: client"), "{name: other, key: "+otherKey+", user: ana}"))
	first, second := connect(t, &g.Client, anaKey, legacy, "{}"), connect(t, &g.Client, anaKey, legacy, "{}")
	pids := map[string]*client{}
	for range 2 {
		for _, c := range []*client{first, second, modernClient(t, g, anaKey), modernClient(t, g, otherKey)} {
			pids[c.about("session")] = c
		}
	}
	want(t, "the number of processes", fmt.Sprint(len(pids)), "4")
	ended, kept := first.about("session"), second.about("session")
	g.Do(http.MethodDelete, path, anaKey, "", rpc.HeaderSession, first.session).Want(204)
	waitForExit(t, ended)
	want(t, "the other client's process", second.about("session"), kept)
}

func TestHungProcessIsReplacedAndASlowOneIsNot(t *testing.T) {
	t.Parallel()
	g, ana, _ := startProcess(t, "timeout: 2s")
	var pid string
	gwtest.Eventually(t, "a start within the timeout", func() bool {
		pid = ana.call("about").Field("result", "structuredContent", "session")
		return pid != ""
	})
	ana.call("hang").Want(200, "sent nothing")
	want(t, "the process that still answers", ana.about("session"), pid)

	id, _ := strconv.Atoi(pid)
	gwtest.Must(t, syscall.Kill(id, syscall.SIGSTOP))
	gwtest.Eventually(t, "the process to stop", func() bool { return ana.call("about").Status == 504 })
	g.WaitForLog("has stopped answering")
	waitForExit(t, pid)
	gwtest.Eventually(t, "another process", func() bool { return ana.call("about").Status == 200 })
}

func TestJSONThatIsNotProtocolIsIgnoredOnStdout(t *testing.T) {
	t.Parallel()
	g, _, _ := startProcess(t, "")
	r := connect(t, &g.Client, anaKey, legacy, asks).call("chatter").Want(200, "structuredContent")
	wantNone(t, r.Body, "operator-secret")
}
