//go:build unix

package bridge_test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

func startProcess(t *testing.T, settings string) (g *gwtest.Gateway, ana, bob *client) {
	g = start(t, command(t, legacy)+", "+settings)
	return g, modernClient(t, g, anaKey), modernClient(t, g, bobKey)
}

// running is false for a zombie too: in a container, nothing may be there to reap an orphan.
func running(t *testing.T, pid string) bool {
	id, err := strconv.Atoi(pid)
	gwtest.Must(t, err)
	stat, _ := os.ReadFile("/proc/" + pid + "/stat")
	return syscall.Kill(id, 0) == nil && !strings.Contains(string(stat), ") Z ")
}

func waitForExit(t *testing.T, pid string) {
	t.Helper()
	gwtest.Eventually(t, "the end of process "+pid, func() bool { return !running(t, pid) })
}

func TestIdleProcessStopsThoughAClientListens(t *testing.T) {
	t.Parallel()
	g, ana, _ := startProcess(t, "idle_timeout: 50ms")
	wantNone(t, g.Log.String(), "process has started")
	s := ana.open(rpc.Listen, object(`{"notifications":{"toolsListChanged":true}}`))
	s.next("acknowledged")
	waitForExit(t, ana.about("session"))
	ana.call("change").Want(200)
	s.next("list_changed")
}

func TestCapStopsAnIdleProcessButNotABusyOne(t *testing.T) {
	t.Parallel()
	_, ana, bob := startProcess(t, "max_processes: 1")
	pid, busy := ana.about("session"), ana.open(rpc.ToolsCall, tool("hang"))
	busy.next("progress")
	if r := bob.call("about").Want(503, "cap"); r.Header.Get("Retry-After") == "" {
		t.Error("there is no Retry-After")
	}
	want(t, "the busy process", ana.about("session"), pid)
	busy.close()
	gwtest.Eventually(t, "room for another process", func() bool { return bob.call("about").Status == 200 })
	waitForExit(t, pid)
}

func TestCrashedProcessIsStartedAgain(t *testing.T) {
	t.Parallel()
	g, ana, bob := startProcess(t, "")
	first, others := ana.about("session"), bob.about("session")
	ana.call("exit").Want(502, `process of the server \"up\" has ended`)
	g.WaitForLog("exit status 3")
	if ana.about("session") == first {
		t.Error("the process is the same")
	}
	want(t, "another user's process", bob.about("session"), others)
	want(t, "the number of starts", fmt.Sprint(strings.Count(g.Log.String(), "process has started")), "3") // the call was not repeated
}

func TestProcessThatKeepsFailingIsHeldBack(t *testing.T) {
	t.Parallel()
	g := start(t, `command: sh, args: [-c, "echo no such database >&2; exit 1"]`)
	ana := modernClient(t, g, anaKey)
	var r *gwtest.Reply
	gwtest.Eventually(t, "a refusal without a start", func() bool {
		r = ana.call("about").Want(502)
		return strings.Contains(r.Body, "keeps failing")
	})
	if r.Header.Get("Retry-After") == "" {
		t.Error("there is no Retry-After")
	}
	g.WaitForLog("no such database")
}

func TestCommandThatCannotStartIsExplained(t *testing.T) {
	t.Parallel()
	for settings, cause := range map[string]string{
		"command: mcpgw-no-such-command":         `mcpgw-no-such-command\": executable file not found`,
		"command: sh, env: {PATH: /nonexistent}": "is not in the PATH that env gives",
		"command: sh, cwd: nowhere":              "cwd: stat",
	} {
		t.Run(settings, func(t *testing.T) {
			t.Parallel()
			g := start(t, settings)
			modernClient(t, g, anaKey).call("about").Want(502, `\"up\"`, "its command could not be started")
			g.WaitForLog(cause)
		})
	}
}

func TestStderrIsLoggedWithoutTheValuesOfEnv(t *testing.T) {
	t.Parallel()
	g, ana, _ := startProcess(t, `env: {PART: first-line, TOKEN: "first-line-of-a-key\nsecond-line-of-a-key"}`)
	ana.call("complain").Want(200)
	g.WaitForLog(`"text":"cannot use [redacted]"`)
	g.WaitForLog(`"text":"[redacted]"`)
	wantNone(t, g.Log.String(), "of-a-key")
}

func TestIdentityTravelsInMetaAndCannotBeForged(t *testing.T) {
	t.Parallel()
	forged := object(`{"name":"about","_Meta":{"mcpgw/x-user-claims":"forged"},
		"_meta":{"mcpgw/x-user-claims":"forged","MCPGW/X-User-Claims":"forged","mcpgw/x-user-jwt":"forged","other/key":"kept"}}`)
	for settings, claims := range map[string]string{
		"": "",
		"user_identity_forwarding: {method: claims_header, include_claims: [email]}":               `{"email":"bob@example.com"}`,
		"user_identity_forwarding: {method: claims_header, include_claims: [email]}, shared: true": `{"email":"bob@example.com"}`,
	} {
		t.Run(settings, func(t *testing.T) {
			t.Parallel()
			g, ana, _ := startProcess(t, settings)
			ana.about()
			bob := connect(t, &g.Client, bobKey, legacy, asks)
			wantNone(t, bob.do(rpc.ToolsCall, forged).Body, "forged")
			r := bob.do(rpc.ToolsCall, forged.With("_Meta", nil)).Want(200, "kept")
			wantNone(t, r.Body, "forged", bobKey)
			want(t, "the identity", r.Field("result", "structuredContent", "params", "_meta", "mcpgw/x-user-claims"), claims)
			if !strings.Contains(settings, "shared") {
				answer := bob.ask(elicit, form).answer(`{"action":"decline","_meta":{"mcpgw/x-user-claims":"forged"}}`).next("decline")
				wantNone(t, string(answer.Bytes()), "forged")
			}
		})
	}
}

func TestCallerWithNoIdentityToForwardIsNotTakenForACrash(t *testing.T) {
	t.Parallel()
	for shared, starts := range map[string]string{"false": "0", "true": "1"} {
		g, ana, _ := startProcess(t, "user_identity_forwarding: {method: bearer}, shared: "+shared)
		for range 6 {
			ana.call("about").Want(403)
		}
		want(t, "the number of starts", fmt.Sprint(strings.Count(g.Log.String(), "process has started")), starts)
	}
}

func TestSharedProcessTellsNobodyOfAnothersWork(t *testing.T) {
	t.Parallel()
	g, _, bob := startProcess(t, "shared: true")
	ana := connect(t, &g.Client, anaKey, legacy, asks)
	want(t, "the other user's process", bob.about("session"), ana.about("session"))
	want(t, "what the process knows of clients", ana.about("capabilities"), "{}")
	wantNone(t, ana.call("work").Want(200, "notifications/progress").Body, "loud")
	ana.do("tasks/list", nil).Want(200, "-32601")
	ana.do(rpc.ToolsCall, object(`{"name":"ask","arguments":{"method":"elicitation/create"}}`)).Want(200, "cannot answer")

	// Both use the same progress token, and each hears of its own call alone.
	busy := ana.open(rpc.ToolsCall, tool("hang"))
	busy.next("progress")
	bob.call("work").Want(200, `"progressToken":"mine"`)
	ana.tell(&rpc.Message{Method: "notifications/cancelled", Params: rpc.Object{"requestId": busy.id}})
	if m := <-busy.messages; m != nil {
		t.Errorf("a user got %s", m.Bytes())
	}
}

func TestReloadStopsOnlyTheProcessesOfAChangedServer(t *testing.T) {
	t.Parallel()
	g, ana, _ := startProcess(t, "")
	pid := ana.about("session")
	reload := func(settings string) {
		cfg, err := g.Load(configFor(command(t, legacy) + ", " + settings))
		gwtest.Must(t, err)
		gwtest.Must(t, g.Reload(cfg))
	}
	reload("tools: {deny: [exit]}")
	want(t, "the process", ana.about("session"), pid)
	reload("}\n  other: {url: 'builtin:demo', jwt_validation: {secret: " + strings.Repeat("s", 32) + ", headerKey: X-Token}")
	want(t, "the process", ana.about("session"), pid)
	reload("env: {NEW: value}")
	ana.call("about").Want(200, "NEW=value")
	waitForExit(t, pid)
}

func TestRealCommandKeepsItsSecretsAndLeavesNoOrphans(t *testing.T) {
	t.Parallel()
	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
		t.Run(signal.String(), func(t *testing.T) {
			t.Parallel()
			dir, err := filepath.EvalSymlinks(t.TempDir())
			gwtest.Must(t, err)
			gwtest.Must(t, os.Mkdir(filepath.Join(dir, "work"), 0o700))
			file := filepath.Join(dir, "servers.yaml")
			gwtest.Must(t, os.WriteFile(file, []byte("listen: 127.0.0.1:0"+configFor(command(t, legacy)+`, cwd: work, env: {TOKEN: "${GIVEN}"}`)), 0o600))
			cmd := gwtest.Command(t, gwtest.Binary(t), "serve", "--config", file)
			cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + dir, "GIVEN=given", "MCPGW_SECRET_KEY=" + strings.Repeat("secret", 6)}
			p := gwtest.Spawn(t, cmd)
			p.WaitFor(t, path)
			address := regexp.MustCompile(`listening on (\S+)`).FindStringSubmatch(p.Output.String())[1]
			c := connect(t, &gwtest.Client{T: t, URL: "http://" + address}, anaKey, legacy, "{}")

			env := rpc.As[[]string]([]byte(c.about("env")))
			slices.Sort(env)
			want(t, "the environment", fmt.Sprint(env), fmt.Sprint([]string{"HOME=" + dir, "PATH=" + os.Getenv("PATH"), "TOKEN=given"}))
			want(t, "the directory", c.about("cwd"), filepath.Join(dir, "work"))

			// From here on the server has a child, and heeds neither SIGTERM nor the end of its input.
			r := c.call("spawn").Want(200, "child")
			gwtest.Must(t, p.Process.Signal(signal))
			waitForExit(t, r.Field("result", "structuredContent", "session"))
			waitForExit(t, r.Field("result", "structuredContent", "child"))
		})
	}
}
