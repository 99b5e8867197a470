// Package clientconfig writes what each MCP client needs to reach the gateway.
package clientconfig

import (
	"fmt"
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
}

// Clients lists the known clients.
func Clients() []Client {
	return []Client{
		{"claude-desktop", "Claude Desktop", "Add this to claude_desktop_config.json, and restart Claude Desktop. It needs Node.js."},
		{"claude-code", "Claude Code", "Run this in a terminal."},
		{"cursor", "Cursor", "Add this to ~/.cursor/mcp.json."},
		{"vscode", "VS Code", "Add this to .vscode/mcp.json."},
	}
}

// Target is one URL of the gateway. With WithKey the client sends an API key, and otherwise it signs in by OAuth.
type Target struct {
	Name    string
	URL     string
	WithKey bool
}

// Together returns the one URL that stands for all of these targets. It needs a key if any of them does.
func Together(publicURL string, targets []Target) Target {
	return Target{Name: "mcpgw", URL: publicURL + "/mcp", WithKey: slices.ContainsFunc(targets, func(t Target) bool { return t.WithKey })}
}

type entry struct {
	Type    string            `json:"type,omitempty"`
	URL     string            `json:"url,omitempty"`
	Command string            `json:"command,omitempty"`
	Args    []string          `json:"args,omitempty"`
	Env     map[string]string `json:"env,omitempty"`
	Headers map[string]string `json:"headers,omitempty"`
}

type file struct {
	Inputs     jsontext.Value   `json:"inputs,omitzero"`
	Servers    map[string]entry `json:"servers,omitempty"`
	MCPServers map[string]entry `json:"mcpServers,omitempty"`
}

// Snippet returns the text that makes the client reach the targets. A key is never in it, only a place for one.
func (c Client) Snippet(targets ...Target) string {
	var commands []string
	entries, out := map[string]entry{}, file{}
	for _, t := range targets {
		e, key := entry{URL: t.URL}, "${env:MCPGW_KEY}"
		switch c.ID {
		case "claude-code":
			command := fmt.Sprintf("claude mcp add --transport http %s '%s'", t.Name, t.URL)
			if t.WithKey {
				command += ` --header "Authorization: Bearer $MCPGW_KEY"`
			}
			commands = append(commands, command)
		case "claude-desktop":
			entries[t.Name] = bridged(t)
			continue
		case "vscode":
			if e.Type, key = "http", "${input:mcpgw-key}"; t.WithKey {
				out.Inputs = jsontext.Value(`[{"id":"mcpgw-key","type":"promptString","description":"mcpgw API key","password":true}]`)
			}
		}
		if t.WithKey {
			e.Headers = map[string]string{"Authorization": "Bearer " + key}
		}
		entries[t.Name] = e
	}
	if commands != nil {
		return strings.Join(commands, "\n")
	}
	if out.MCPServers = entries; c.ID == "vscode" {
		out.Servers, out.MCPServers = entries, nil
	}
	text, _ := json.Marshal(out, json.Deterministic(true), jsontext.WithIndent("  ")) // strings always encode
	return string(text)
}

// bridged runs mcp-remote, since Claude Desktop's file takes only commands. On Windows an argument cannot hold a space,
// so the key goes in the header that needs no "Bearer".
func bridged(t Target) entry {
	e := entry{Command: "npx", Args: []string{"-y", "mcp-remote", t.URL}}
	if strings.HasPrefix(t.URL, "http:") {
		e.Args = append(e.Args, "--allow-http")
	}
	if t.WithKey {
		e.Args, e.Env = append(e.Args, "--header", "x-portkey-api-key:${MCPGW_KEY}"), map[string]string{"MCPGW_KEY": "paste the key here"}
	}
	return e
}
