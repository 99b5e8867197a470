// Package clientconfig writes what each MCP client needs to reach the gateway.
package clientconfig

import (
	"encoding/base64"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

// Client is an app that people connect.
type Client struct {
	ID    string
	Name  string
	Where string // where the snippet goes

	write func([]Target) string
	link  func(Target) string // nil if the client has no install links
}

// Clients lists the known clients.
func Clients() []Client {
	return []Client{
		{"claude-desktop", "Claude Desktop", "Add this to claude_desktop_config.json, and restart Claude Desktop. It needs Node.js.", claudeDesktop, nil},
		{"claude-code", "Claude Code", "Run this in a terminal.", claudeCode, nil},
		{"cursor", "Cursor", "Add this to ~/.cursor/mcp.json.", cursor, cursorLink},
		{"vscode", "VS Code", "Add this to .vscode/mcp.json.", vsCode, vsCodeLink},
		{"codex", "Codex", "Add this to ~/.codex/config.toml.", codex, nil},
		{"gemini", "Gemini CLI", "Add this to ~/.gemini/settings.json.", gemini, nil},
		{"opencode", "opencode", "Add this to ~/.config/opencode/opencode.json.", opencode, nil},
	}
}

// Snippet returns the text that makes the client reach the targets. A key is never in it, only a place for one.
func (c Client) Snippet(targets ...Target) string { return c.write(targets) }

// InstallLink returns a link that has the client ask whether to add the target, or "" if the client has no such links.
func (c Client) InstallLink(t Target) string {
	if c.link == nil {
		return ""
	}
	return c.link(t)
}

// Target is one URL of the gateway. With WithKey the client sends an API key, and otherwise it signs in by OAuth.
type Target struct {
	Name    string
	URL     string
	WithKey bool
}

// Together returns the one URL that stands for all of these targets. It needs a key if any of them does.
// Its name is short because clients put it before each tool's name, whose length models limit.
func Together(publicURL string, targets []Target) Target {
	return Target{Name: "gw", URL: publicURL + "/mcp", WithKey: needKey(targets)}
}

func needKey(targets []Target) bool {
	return slices.ContainsFunc(targets, func(t Target) bool { return t.WithKey })
}

type entry struct {
	Type    string            `json:"type,omitempty"`
	URL     string            `json:"url,omitempty"`
	Command string            `json:"command,omitempty"`
	Args    []string          `json:"args,omitempty"`
	Env     map[string]string `json:"env,omitempty"`
	Headers map[string]string `json:"headers,omitempty"`
	OAuth   *bool             `json:"oauth,omitzero"`
}

type file struct {
	Inputs     jsontext.Value   `json:"inputs,omitzero"`
	Servers    map[string]entry `json:"servers,omitempty"`
	MCPServers map[string]entry `json:"mcpServers,omitempty"`
	MCP        map[string]entry `json:"mcp,omitempty"`
}

func (f file) String() string {
	text, _ := json.Marshal(f, json.Deterministic(true), jsontext.WithIndent("  ")) // strings always encode
	return string(text)
}

// remotes returns an entry of this type for each target. key is the client's way to refer to the API key.
func remotes(targets []Target, kind, key string) map[string]entry {
	entries := map[string]entry{}
	for _, t := range targets {
		e := entry{Type: kind, URL: t.URL}
		if t.WithKey {
			e.Headers = map[string]string{"Authorization": "Bearer " + key}
		}
		entries[t.Name] = e
	}
	return entries
}

// claudeDesktop runs mcp-remote, since its file takes only commands. On Windows an argument cannot hold a space,
// so the key goes in the header that needs no "Bearer".
func claudeDesktop(targets []Target) string {
	entries := map[string]entry{}
	for _, t := range targets {
		e := entry{Command: "npx", Args: []string{"-y", "mcp-remote", t.URL}}
		if strings.HasPrefix(t.URL, "http:") {
			e.Args = append(e.Args, "--allow-http")
		}
		if t.WithKey {
			e.Args = append(e.Args, "--header", "x-portkey-api-key:${MCPGW_KEY}")
			e.Env = map[string]string{"MCPGW_KEY": "paste the key here"}
		}
		entries[t.Name] = e
	}
	return file{MCPServers: entries}.String()
}

func claudeCode(targets []Target) string {
	var commands []string
	for _, t := range targets {
		command := fmt.Sprintf("claude mcp add --transport http %s '%s'", t.Name, t.URL)
		if t.WithKey {
			command += ` --header "Authorization: Bearer $MCPGW_KEY"`
		}
		commands = append(commands, command)
	}
	return strings.Join(commands, "\n")
}

func cursorFile(targets ...Target) file {
	return file{MCPServers: remotes(targets, "", "${env:MCPGW_KEY}")}
}

func cursor(targets []Target) string { return cursorFile(targets...).String() }

func cursorLink(t Target) string {
	settings, _ := json.Marshal(cursorFile(t).MCPServers[t.Name]) // strings always encode
	return "cursor://anysphere.cursor-deeplink/mcp/install?name=" + url.QueryEscape(t.Name) + "&config=" + url.QueryEscape(base64.StdEncoding.EncodeToString(settings))
}

func vsCodeFile(targets ...Target) file {
	f := file{Servers: remotes(targets, "http", "${input:mcpgw-key}")}
	if needKey(targets) {
		f.Inputs = jsontext.Value(`[{"id":"mcpgw-key","type":"promptString","description":"mcpgw API key","password":true}]`)
	}
	return f
}

func vsCode(targets []Target) string { return vsCodeFile(targets...).String() }

// vsCodeLink spells a space as %20, since VS Code reads the link with decodeURIComponent.
func vsCodeLink(t Target) string {
	f := vsCodeFile(t)
	settings, _ := json.Marshal(struct { // strings always encode
		Name string `json:"name"`
		entry
		Inputs jsontext.Value `json:"inputs,omitzero"`
	}{t.Name, f.Servers[t.Name], f.Inputs})
	return "vscode:mcp/install?" + strings.ReplaceAll(url.QueryEscape(string(settings)), "+", "%20")
}

// codex marks each server as required, or else "codex exec" goes on without one that is slow to list its tools.
func codex(targets []Target) string {
	var tables []string
	for _, t := range targets {
		table := fmt.Sprintf("[mcp_servers.%s]\nurl = %q\nrequired = true", t.Name, t.URL)
		if t.WithKey {
			table += "\nbearer_token_env_var = \"MCPGW_KEY\""
		}
		tables = append(tables, table)
	}
	return strings.Join(tables, "\n\n")
}

func gemini(targets []Target) string {
	return file{MCPServers: remotes(targets, "http", "${MCPGW_KEY}")}.String()
}

// opencode turns OAuth off beside a key, so that a wrong key gives an error and not a sign-in.
func opencode(targets []Target) string {
	entries := remotes(targets, "remote", "{env:MCPGW_KEY}")
	for name, e := range entries {
		if e.Headers != nil {
			e.OAuth = new(false)
			entries[name] = e
		}
	}
	return file{MCP: entries}.String()
}
