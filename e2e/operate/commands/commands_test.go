package commands

import (
	"encoding/json"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func TestCommandsWorkStoppedRunningAndRemote(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"stopped", "running", "remote"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			gateway := newSite(t, demo+"workspaces: {default: {usage_limits: [{type: requests, credit_limit: 100}]}}")
			s := gateway
			if mode != "stopped" {
				gateway.serve()
			}
			if mode == "remote" {
				s = newSite(t, "", "MCPGW_URL="+gateway.URL, "MCPGW_API_KEY="+strings.TrimSpace(gateway.read(".mcpgw/admin.key")))
				s.fail("backup file", "not with --url")
			}
			s.run("users create ana --email ana@example.com --password < correct horse battery\r\n", "role agent")
			old := s.run("keys create laptop --user ana --expires 90d --servers demo", "not shown again")
			key := gwtest.Field([]byte(s.run("keys rotate laptop --json")), "key")
			s.fail("keys create laptop", "already")
			s.fail("keys create x --expires soon", "90d")
			s.fail("keys lst", "unknown command")
			s.run("keys", "laptop", "ana", "active")
			s.run("explain demo --tool whoami < "+key, "would pass")
			s.fail("explain demo < "+old, "FAIL", "To mend it", "401")
			s.run("doctor", "tool(s)")

			s.run("kill-switch on server demo --reason \x1b[2Jleak")
			wantNone(t, "the table", s.run("kill-switch list", "leak")+s.run("audit", "kill_switch_on")+s.run("audit --csv", "leak")+s.run("audit --json"), "\x1b")
			s.fail("explain demo < "+key, "kill switch")
			s.run("kill-switch off server demo")
			s.run("users disable ana")
			s.fail("explain demo < "+key, "disabled")
			s.run("users enable ana")
			s.run("revoke --user ana", "revoked")
			s.run("signing-key rotate", "signing", "next")
			s.run("usage", "0 of 100")
			for _, line := range []string{"keys", "users", "connections", "grants", "kill-switch", "signing-key", "audit", "usage", "doctor", "version", "revoke --user ana"} {
				if out := s.run(line + " --json"); !json.Valid([]byte(out)) || strings.Contains(out, key) {
					t.Errorf("%s --json printed %s", line, out)
				}
			}

			if mode == "stopped" {
				gateway.serve()
			}
			gateway.Call("demo", old, "whoami").Want(401)
			gateway.Call("demo", key, "whoami").Want(200)
			token := gateway.SignIn("demo", "ana", "correct horse battery")
			s.run("revoke < Bearer " + token + "\n")
			gateway.Call("demo", token, "whoami").Want(401)
			s.run("users remove ana")
			gateway.Call("demo", key, "whoami").Want(401)
		})
	}
}

func TestCommandsTakeTurnsAtAStoppedStore(t *testing.T) {
	t.Parallel()
	s := newSite(t, demo)
	var commands sync.WaitGroup
	for _, name := range []string{"one", "two", "three"} {
		cmd := s.command("keys create " + name)
		commands.Go(func() {
			if out, err := cmd.CombinedOutput(); err != nil {
				t.Errorf("%v: %s", err, out)
			}
		})
	}
	commands.Wait()
	s.run("keys", "one", "two", "three")
}

func TestCommandsReachARunningGatewayWithoutItsSecrets(t *testing.T) {
	t.Parallel()
	deep := strings.Repeat("d", 120) // too long for the path of a socket
	s := newSite(t, "data_dir: "+deep+"\nservers: {up: {url: 'http://127.0.0.1:1', headers: {X-Key: '${SECRET}'}}}", "SECRET=s")
	s.serve()
	s.env = nil
	s.run("kill-switch on all")
	if info, err := os.Stat(filepath.Join(s.dir, deep, "control")); err != nil || info.Mode().Perm() != 0o700 {
		t.Errorf("the directory of the socket: %v, %v", info, err)
	}
	s.process.Kill() // leaves the socket behind
	s.fail("kill-switch list", "SECRET")
	s.env = []string{"SECRET=s"}
	s.run("kill-switch list", "all")
	s.serve()
	s.run("kill-switch off all")
	s.stop()
}

func TestDoctorOfAStoppedGateway(t *testing.T) {
	t.Parallel()
	s := newSite(t, "public_url: http://"+gwtest.FreeAddress(t)+"\n"+demo)
	s.fail("doctor", "FAIL  public_url", "would listen on port", "To mend it: Set public_url")
	s.env = []string{"MCPGW_SECRET_KEY=" + strings.Repeat("x", 32)}
	s.fail("doctor", "FAIL  store", "master secret")
}

func TestToolsAreReviewedAndApproved(t *testing.T) {
	t.Parallel()
	up := gwtest.NewDrifting(t)
	s := newSite(t, withKey+"servers: {up: {url: "+up.URL+", pin_tools: block}}")
	s.serve()
	up.Drift(&s.Client, "up", key, "before", "after\x1b[2J\u202e")
	s.run("tools list", "changed, hidden")
	wantNone(t, "the diff", s.run("tools diff up", "before", "after"), "\x1b", "\u202e")
	s.fail("tools approve up echo --digest other")
	s.run("tools approve up echo")
	s.Post("/up/mcp", key, gwtest.ListBody).Want(200, "after")
	s.run("tools reset up")
	s.run("tools --json", "[]")
}

func TestImportAndClientConfig(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, nil)
	s := newSite(t, "")
	s.write("mcp.json", "\ufeff"+`{"mcpServers": {"My Tools": {"url": "`+up.URL+`", "headers": {"Authorization": "Bearer hunter2"}},}} // mine`)
	s.write("servers.yaml", s.read("servers.yaml")+s.run("import mcp.json", "needs MY_TOOLS_TOKEN"))
	s.fail("check", "MY_TOOLS_TOKEN")
	s.run("client-config cursor", "/my-tools/mcp") // needs no secret
	s.fail("client-config", "Usage: mcpgw client-config {claude-desktop")
	s.env = []string{"MY_TOOLS_TOKEN=hunter2"}
	s.serve()
	s.Call("my-tools", strings.TrimSpace(s.read(".mcpgw/admin.key")), "echo").Want(200)
	if got := up.Last().Header.Get("Authorization"); got != "Bearer hunter2" {
		t.Errorf("the upstream got %q", got)
	}

	url := s.URL + "/my-tools/mcp"
	s.run("client-config claude-code my-tools --api-key", "claude mcp add --transport http my-tools '"+url+"' --header")
	for client, path := range map[string]string{
		"claude-desktop": "mcpServers my-tools args 2", "cursor": "mcpServers my-tools url", "vscode": "servers my-tools url",
		"gemini": "mcpServers my-tools url", "opencode": "mcp my-tools url",
	} {
		for _, flag := range []string{"", " --api-key"} {
			snippet := s.run("client-config " + client + flag)
			if gwtest.Field([]byte(snippet), strings.Fields(path)...) != url || strings.Contains(strings.ToLower(snippet), "key") != (flag != "") {
				t.Errorf("client-config %s%s printed %s", client, flag, snippet)
			}
		}
	}
	s.run("client-config codex --one-url", "[mcp_servers.gw]\nurl = \""+s.URL+"/mcp\"\nrequired = true\n")
	s.write("config.toml", s.run("client-config codex --api-key"))
	s.run("import config.toml", "url: "+url, "Authorization: Bearer ${MCPGW_KEY}")
	s.run("client-config cursor --one-url", `"url": "`+s.URL+`/mcp"`)
	s.fail("client-config cursor my-tools --one-url", "every server")
	s.fail("client-config emacs", "cursor")
	s.fail("client-config cursor typo", "typo")
}

func TestEveryCommandHasAnExampleAndCompletes(t *testing.T) {
	t.Parallel()
	s := newSite(t, demo)
	var visit func(path string) int
	visit = func(path string) int {
		help, count := s.run(path+" --help"), 1
		if path != "" && !strings.Contains(help, "Examples:\n  mcpgw"+path) {
			t.Errorf("mcpgw%s has no example", path)
		}
		for _, sub := range regexp.MustCompile(`(?m)^  ([a-z-]+) +[A-Z]`).FindAllStringSubmatch(help, -1) {
			if sub[1] != "help" && sub[1] != "completion" {
				count += visit(path + " " + sub[1])
			}
		}
		return count
	}
	if count := visit(""); count < 40 {
		t.Errorf("only %d commands were found", count)
	}
	s.run("__complete doctor d", "demo")
	s.run("__complete keys create x --role A", "AUDITOR")
	for _, shell := range []string{"bash", "zsh", "fish", "powershell"} {
		s.run("completion "+shell, "mcpgw")
	}
}
