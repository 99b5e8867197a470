package apps

import (
	"fmt"
	"path/filepath"
	"strings"
)

// client is how a user works one of the real clients. Each function gets the full path of its program.
type client struct {
	id, program string

	prepare func(d *desk)                          // points it at the scripted model, and turns off what calls home
	take    func(d *desk, program, snippet string) // does what client-config says to do
	signIn  func(d *desk, program string)
	ask     []string // has it answer one prompt

	// add has it write its own file with the servers notes, a command, and wiki, a URL. It returns the file's path.
	add func(d *desk, program, url string) string
}

const (
	prompt       = "Use the tool."
	notesCommand = "./notes"
	notesSecret  = "hunter2-of-notes"
	wikiSecret   = "hunter2-of-wiki"
	notesEnv     = "NOTES_TOKEN=" + notesSecret
	wikiHeader   = "Authorization: Bearer " + wikiSecret
)

var claudeCode = client{
	id: "claude-code", program: "claude",
	prepare: func(d *desk) {
		d.env = append(d.env, "ANTHROPIC_BASE_URL="+d.model.URL, "ANTHROPIC_API_KEY=dummy", "ENABLE_TOOL_SEARCH=false",
			"CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC=1", "DISABLE_AUTOUPDATER=1")
	},
	take: func(d *desk, program, snippet string) {
		rest, ok := strings.CutPrefix(strings.TrimSpace(snippet), "claude ")
		if !ok || strings.Contains(rest, "\n") {
			d.t.Fatalf("the snippet is not one claude command: %s", snippet)
		}
		d.run("/bin/sh", "-c", `"$0" `+rest, program)
	},
	signIn: func(d *desk, program string) {
		p, _ := d.terminal(program, "mcp", "login", "gw")
		d.approve()
		d.succeeds(p)
	},
	ask: []string{"-p", prompt, "--allowedTools", "mcp__gw"},
	add: func(d *desk, program, url string) string {
		d.run(program, "mcp", "add", "notes", "-e", notesEnv, "--", notesCommand, stdioArgument)
		d.run(program, "mcp", "add", "--transport", "http", "wiki", url, "--header", wikiHeader)
		return filepath.Join(d.home, ".claude.json")
	},
}

var codex = client{
	id: "codex", program: "codex",
	prepare: func(d *desk) {
		d.env = append(d.env, "MOCK_KEY=dummy")
		d.write(".codex/config.toml", fmt.Sprintf(`model = "mock"
model_provider = "mock"
approval_policy = "never"
sandbox_mode = "danger-full-access"
mcp_oauth_credentials_store = "file"
check_for_update_on_startup = false
analytics.enabled = false

[model_providers.mock]
name = "mock"
base_url = "%s/v1"
wire_api = "responses"
env_key = "MOCK_KEY"

`, d.model.URL))
	},
	take: func(d *desk, _, snippet string) { d.write(".codex/config.toml", snippet) },
	signIn: func(d *desk, program string) {
		p := d.spawn(program, "mcp", "login", "gw")
		d.approve()
		d.succeeds(p)
	},
	ask: []string{"exec", "--skip-git-repo-check", prompt},
	add: func(d *desk, program, url string) string {
		// Codex's file belongs to no project, and its command takes a header only as the name of a variable.
		d.run(program, "mcp", "add", "notes", "--env", notesEnv, "--", filepath.Join(d.project, notesCommand), stdioArgument)
		d.run(program, "mcp", "add", "wiki", "--url", url, "--bearer-token-env-var", "WIKI_TOKEN")
		return filepath.Join(d.home, ".codex", "config.toml")
	},
}

var gemini = client{
	id: "gemini", program: "gemini",
	prepare: func(d *desk) {
		d.write(".gemini/settings.json", `{
  "security": {"auth": {"selectedType": "gemini-api-key"}, "folderTrust": {"enabled": false}},
  "general": {"enableAutoUpdate": false, "enableAutoUpdateNotification": false},
  "privacy": {"usageStatisticsEnabled": false}, "telemetry": {"enabled": false}
}`)
		d.env = append(d.env, "GEMINI_API_KEY=dummy", "GOOGLE_GEMINI_BASE_URL="+d.model.URL, "GEMINI_FORCE_FILE_STORAGE=true")
	},
	take: func(d *desk, _, snippet string) { d.merge(".gemini/settings.json", snippet) },
	signIn: func(d *desk, program string) {
		p, keyboard := d.terminal(program, "-m", "gemini-2.5-flash", "--prompt-interactive", "/mcp auth gw")
		d.waitForText(p, "Do you want to continue?")
		fmt.Fprint(keyboard, "\r")
		d.approve()
		d.waitForText(p, "Successfully authenticated")
		p.Kill()
	},
	ask: []string{"-m", "gemini-2.5-flash", "--yolo", "-p", prompt},
	add: func(d *desk, program, url string) string {
		d.run(program, "mcp", "add", "-e", notesEnv, "notes", notesCommand, stdioArgument)
		d.run(program, "mcp", "add", "--transport", "http", "wiki", url, "--header", wikiHeader)
		return filepath.Join(d.project, ".gemini", "settings.json")
	},
}

var opencode = client{
	id: "opencode", program: "opencode",
	prepare: func(d *desk) {
		d.write(".config/opencode/opencode.json", fmt.Sprintf(`{
  "model": "mock/mock", "autoupdate": false, "share": "disabled",
  "provider": {"mock": {"npm": "@ai-sdk/openai-compatible", "options": {"baseURL": "%s/v1", "apiKey": "dummy"}, "models": {"mock": {}}}}
}`, d.model.URL))
		d.env = append(d.env, "OPENCODE_DISABLE_MODELS_FETCH=1")
	},
	take: func(d *desk, _, snippet string) { d.merge(".config/opencode/opencode.json", snippet) },
	signIn: func(d *desk, program string) {
		p := d.spawn(program, "--pure", "mcp", "auth", "gw")
		d.approve()
		d.succeeds(p)
	},
	ask: []string{"--pure", "run", prompt},
	add: func(d *desk, program, url string) string {
		d.run(program, "--pure", "mcp", "add", "notes", "--env", notesEnv, "--", filepath.Join(d.project, notesCommand), stdioArgument)
		d.run(program, "--pure", "mcp", "add", "wiki", "--url", url, "--header", strings.Replace(wikiHeader, ": ", "=", 1))
		return filepath.Join(d.home, ".config", "opencode", "opencode.json")
	},
}

// The Inspector has no model and no snippet.
var inspector = client{
	id: "inspector", program: "mcp-inspector",
	prepare: func(d *desk) {
		// It brings its own xdg-open, which goes straight to BROWSER only if there is no display.
		d.env = append(d.env, "DISPLAY=", "MCP_AUTO_OPEN_ENABLED=true", "MCP_INSPECTOR_SECRET_STORE=file")
	},
	add: func(d *desk, program, url string) string {
		d.run(program, "--cli", notesCommand, stdioArgument, "--method", "servers/add", "--server", "notes", "--cwd", d.project, "-e", notesEnv)
		d.run(program, "--cli", url, "--method", "servers/add", "--server", "wiki", "--transport", "http", "--header", wikiHeader)
		return filepath.Join(d.home, ".mcp-inspector", "mcp.json")
	},
}
