package importer_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

// samples says where each file of testdata/clients would lie. The YAML file of the same name has the expected result,
// and its comments are the starts of notes that must be there.
var samples = map[string]string{
	"claude-desktop.json": "/home/ana/.config/Claude/claude_desktop_config.json",
	"claude-code.json":    "/home/ana/.claude.json",
	"flat.json":           "/home/ana/shop/.mcp.json",
	"cursor.json":         "/home/ana/.cursor/mcp.json",
	"vscode.json":         "/home/ana/shop/.vscode/mcp.json",
	"codex.toml":          "/home/ana/.codex/config.toml",
	"gemini.json":         "/home/ana/shop/.gemini/settings.json",
	"opencode.json":       "/home/ana/shop/opencode.json",
	"inspector.json":      "/home/ana/.mcp-inspector/mcp.json",
}

func sample(t testing.TB, name string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join("..", "..", "..", "testdata", "clients", name))
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func TestEachClientsFileCarriesOverHoweverItIsSaved(t *testing.T) {
	for name, path := range samples {
		t.Run(name, func(t *testing.T) {
			text, want := sample(t, name), sample(t, strings.TrimSuffix(name, filepath.Ext(name))+".yaml")
			windows := strings.ReplaceAll(text, "\n", "\r\n")
			utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows)
			for _, saved := range []string{text, "\ufeff" + windows, utf16, strings.ReplaceAll(text, "é", "\xe9")} {
				result := convertAt(t, path, saved)
				if got, want := canonical(t, result.YAML), canonical(t, want); got != want {
					t.Fatalf("got\n%swant\n%s", got, want)
				}
				notes := "\n" + strings.Join(result.Notes, "\n")
				for line := range strings.Lines(want) {
					if note, ok := strings.CutPrefix(line, "# "); ok && !strings.Contains(notes, "\n"+strings.TrimSpace(note)) {
						t.Fatalf("no note starts with %s%s", note, notes)
					}
				}
				if strings.Contains(notes, "hunter2") {
					t.Fatalf("a secret is in the notes:%s", notes)
				}
			}
			mustLoad(t, strings.NewReplacer("${file:/home/ana/.secrets/wiki}", "x", "${file:/home/ana/shop/team}", "x").Replace(want))
		})
	}
}

func TestTheFilesPlaceTellsTheProject(t *testing.T) {
	for path, want := range map[string]string{
		"/srv/a$b/.mcp.json":                       "cwd: /srv/a$$b\n",
		"/srv/0123456789abcdef01234567/.mcp.json":  "cwd: /srv/0123456789abcdef01234567\n",
		"/home/ana/shop/.cursor/mcp.json":          "cwd: /home/ana/shop\n",
		"/home/ana/shop/.opencode/opencode.jsonc":  "cwd: /home/ana/shop\n",
		"/home/ana/.gemini/settings.json":          "set cwd to that folder",
		"/home/ana/.config/opencode/opencode.json": "set cwd to that folder",
		"/home/ana/Downloads/copy.json":            "set cwd to that folder",
	} {
		result := convertAt(t, path, oneServer(`{"command": "node", "args": ["dist/index.js"]}`))
		if all := result.YAML + strings.Join(result.Notes, "\n"); !strings.Contains(all, want) {
			t.Errorf("%s: got\n%s\nwant %q", path, all, want)
		}
	}
}

func TestOpencodesRulesNeverAllowMoreThanTheyDid(t *testing.T) {
	for rules, want := range map[string]string{
		`"permission": "deny"`:                                                       `{allow: []}`,
		`"tools": {"*_delete": false, "other_*": false}`:                             `{deny: ["*_delete", delete]}`,
		`"tools": {"my_s_get": true, "my_s_*": false}`:                               `{allow: []}`,
		`"tools": {"my_s_*": false, "my_s_get": true}`:                               `{allow: [get]}`,
		`"tools": {"my_s_d*": false, "my_s_draw": true}`:                             `{deny: ["d*"]}`,
		`"tools": {"my*": false, "my_s_rm": false}, "permission": {"my*": "allow"}`:  `{deny: [rm]}`,
		`"permission": {"my_?_rm": {"*": "deny"}}`:                                   `{deny: [rm]}`,
		`"permissions": [{"action": "my_s_rm*", "resource": "*", "effect": "deny"}]`: `{deny: ["rm*"]}`,
	} {
		result := convert(t, `{"mcp": {"servers": {"my.s": {"type": "local", "command": ["srv"]}}}, `+rules+`}`)
		if got, want := canonical(t, result.YAML), canonical(t, "servers: {my-s: {command: srv, tools: "+want+"}}"); got != want {
			t.Errorf("%s: got\n%swant\n%s", rules, got, want)
		}
	}
}

func TestASecretGetsNoVariableThatAnotherServerUses(t *testing.T) {
	result := convert(t, `{"mcpServers": {"a": {"command": "a", "env": {"TOKEN": "hunter2"}}, "b": {"command": "b", "env": {"TOKEN": "${A_TOKEN}"}}}}`)
	if !strings.Contains(result.YAML, "${A_TOKEN_2}") {
		t.Errorf("got\n%s", result.YAML)
	}
}

func TestASecretInPlaceOfAVariablesNameIsNotCopied(t *testing.T) {
	for _, secret := range []string{"ghp_hunter2", "hunter2-abc"} {
		result := convert(t, "[mcp_servers.s]\nurl = 'https://a.example'\nbearer_token_env_var = '"+secret+"'\n")
		if all := result.YAML + strings.Join(result.Notes, "\n"); strings.Contains(all, "hunter2") || !strings.Contains(all, "Bearer ${S_TOKEN}") {
			t.Errorf("got\n%s", all)
		}
	}
}
