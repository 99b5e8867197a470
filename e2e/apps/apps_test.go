package apps

import (
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func wantCall(t *testing.T, up *gwtest.Upstream, output, want string) {
	t.Helper()
	if !slices.ContainsFunc(up.Seen(), func(s gwtest.Seen) bool { return gwtest.Field([]byte(s.Body), "params", "name") == "echo" }) {
		t.Error("the upstream saw no call of its tool")
	}
	if !strings.Contains(output, want) {
		t.Errorf("the client printed %q, want %q", output, want)
	}
}

func TestClientsTakeTheSnippetAndCallATool(t *testing.T) {
	for _, c := range []client{claudeCode, codex, gemini, opencode} {
		for _, way := range []string{"oauth", "key"} {
			t.Run(c.id+"/"+way, func(t *testing.T) {
				d, up := newDesk(t), gwtest.NewUpstream(t, nil)
				_, config := d.serve("servers: {up: {url: '" + up.URL + "'}}\n")
				program, args := d.installed(c.program), []string{"client-config", c.id, "--one-url", "--config", config}
				if c.prepare(d); way == "key" {
					args, d.env = append(args, "--api-key"), append(d.env, "MCPGW_KEY="+key)
				}
				if c.take(d, program, d.run(*mcpgw, args...)); way == "oauth" {
					t.Log("version", strings.TrimSpace(d.run(program, "--version")))
					c.signIn(d, program)
				}
				wantCall(t, up, d.succeeds(d.spawn(program, c.ask...)), lastWords)
			})
		}
	}
}

func TestInspectorSignsInAndCallsATool(t *testing.T) {
	d, up := newDesk(t), gwtest.NewUpstream(t, nil)
	gateway, _ := d.serve("servers: {up: {url: '" + up.URL + "'}}\n")
	inspector.prepare(d)
	p := d.spawn(d.installed(inspector.program), "--cli", gateway.URL+"/mcp", "--method", "tools/call", "--tool-name", "up__echo")
	d.approve()
	wantCall(t, up, d.succeeds(p), toolResult)
}

func TestTheFileThatAClientWritesIsImportedAndServed(t *testing.T) {
	for _, c := range []client{claudeCode, codex, gemini, opencode, inspector} {
		t.Run(c.id, func(t *testing.T) {
			d, up := newDesk(t), gwtest.NewUpstream(t, nil)
			self, err := os.Executable()
			gwtest.Must(t, err)
			gwtest.Must(t, os.Symlink(self, filepath.Join(d.project, notesCommand)))
			c.prepare(d)
			file := c.add(d, d.installed(c.program), up.URL+"/mcp")

			result := d.run(*mcpgw, "import", "--json", file)
			if strings.Contains(result, "hunter2") || !strings.Contains(result, "needs NOTES_TOKEN") || !strings.Contains(result, "needs WIKI_TOKEN") {
				written, _ := os.ReadFile(file)
				t.Fatalf("import has a secret, or does not ask for one:\n%s\nfrom\n%s", result, written)
			}
			gateway, _ := d.serve(gwtest.Field([]byte(result), "yaml"), notesEnv, "WIKI_TOKEN="+wikiSecret)
			tool := strings.ToUpper(notesSecret)
			gateway.Post("/notes/mcp", key, gwtest.ListBody).Want(http.StatusOK, tool)
			gateway.Call("notes", key, tool).Want(http.StatusOK, "called "+tool)
			gateway.Call("wiki", key, "echo").Want(http.StatusOK, toolResult)
			if got := up.Last().Header.Get("Authorization"); got != "Bearer "+wikiSecret {
				t.Errorf("the upstream got the header %q", got)
			}
		})
	}
}
