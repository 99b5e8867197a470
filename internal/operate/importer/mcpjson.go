package importer

import (
	"cmp"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// readMCPJSON reads the dialect that Claude Desktop, Claude Code, Cursor, VS Code and the MCP Inspector share.
func (f *file) readMCPJSON() {
	root := f.root
	for _, block := range []rpc.Object{
		root.Object("mcpServers"), root.Object("servers"), root.Object("mcp").Object("servers"), root.Object("mcp.servers"),
		root.Object("settings").Object("mcp").Object("servers"), // a .code-workspace file
	} {
		f.readBlock(block, f.project(), root)
	}
	everywhere, projects := f.entries, root.Object("projects") // ~/.claude.json
	for path := range sorted(projects) {
		project := projects.Object(path)
		f.readBlock(project.Object("mcpServers"), path, project)
		for _, e := range everywhere {
			if slices.Contains(listOf(project["disabledMcpServers"]), e.name) {
				e.note("is disabled only in the project %q, so it was imported", path)
			}
		}
	}
	if len(f.entries) == 0 {
		f.readBlock(flatServers(root), f.project(), root)
	}
	f.dropRepeats()
	if f.folder() == ".mcp-inspector" {
		f.askForInspectorSecrets()
	}
	f.noteSettings("sandbox", "permissions", "allowedMcpServers", "deniedMcpServers")
	if name := filepath.Base(f.Path); name == ".mcp.json" || name == ".claude.json" {
		f.notes = append(f.notes, "Claude Code's settings files can turn off servers and tools too, and were not read.")
	}
}

// readBlock reads servers, of which the object that holds them may name some as disabled.
func (f *file) readBlock(block rpc.Object, project string, holder rpc.Object) {
	disabled := listOf(holder["disabledMcpServers"])
	f.read(block, project, editorSyntax, func(e *entry, in fields) {
		e.disabled = e.disabled || slices.Contains(disabled, e.name)
		readShared(e, in)
	})
}

// flatServers returns the servers of a file that has them at its top, as a plugin's .mcp.json does.
func flatServers(root rpc.Object) rpc.Object {
	servers := rpc.Object{}
	for name, value := range root {
		if member := root.Object(name); slices.ContainsFunc([]string{"command", "url", "serverUrl", "type"}, member.Has) {
			servers[name] = value
		}
	}
	return servers
}

// dropRepeats keeps one of the entries that several projects have alike, unless a path makes them differ.
func (f *file) dropRepeats() {
	first := map[string]*entry{}
	f.entries = slices.DeleteFunc(f.entries, func(e *entry) bool {
		identity := e.identity()
		kept := first[identity]
		if kept == nil {
			first[identity] = e
		} else if kept.project != e.project {
			kept.note("is also in the project %q, and was imported once", e.project)
		}
		return kept != nil
	})
}

// askForInspectorSecrets makes up for the Inspector's secret store, which leaves each value of env empty in the file.
func (f *file) askForInspectorSecrets() {
	for _, e := range f.entries {
		for name, value := range sorted(e.env) {
			if value == "" {
				e.env[name] = e.newVariable(name, "the Inspector keeps in its secret store")
			}
		}
		if e.oauth["client_id"] != "" && e.oauth["client_secret"] == "" {
			e.note("may have a client secret in the Inspector's secret store; if so, add client_secret to oauth_metadata")
		}
	}
}

// readShared reads the fields that the JSON dialects have in common, under each of their names.
func readShared(e *entry, in fields) {
	switch kind := strings.ToLower(in.raw("type", "transport")); {
	case kind == "sse":
		e.transport = config.TransportSSE
	case strings.Contains(kind, "http"):
		e.transport = config.TransportHTTP
	}
	if e.url = in.text("httpUrl"); e.url != "" {
		e.transport = config.TransportHTTP
	} else {
		e.url = in.text("url", "serverUrl")
	}
	if words := in.translated(commandLine(in)); len(words) > 0 {
		e.command, e.args = words[0], words[1:]
	}
	e.headers, e.env, e.dir = in.texts("headers"), in.texts("env"), in.text("cwd")
	e.timeout = cmp.Or(in.duration("timeout", time.Millisecond), in.duration("requestTimeout", time.Millisecond))
	e.readTools(in, "includeTools", "excludeTools", "disabledTools")
	e.readOAuth(in.object("oauth"))
	e.readOAuth(in.object("auth"))
}

// commandLine returns the program and its arguments. Cursor also takes a whole command line as the command.
func commandLine(in fields) []string {
	if in.rest["command"].Kind() == '[' {
		return append(in.rawList("command"), in.rawList("args")...)
	}
	command := strings.TrimSpace(in.raw("command"))
	line := command + " " + in.raw("args")
	split := regexp.MustCompile(`(?:"[^"]*"|'[^']*'|\S)+`).FindAllString
	words := split(line, -1)
	if args := in.rawList("args"); len(args) > 0 || len(words) < 2 {
		return append([]string{command}, args...)
	}
	// A path may have spaces, so only a flag surely ends it.
	if strings.ContainsAny(words[0], `/\`) && !strings.ContainsAny(words[0], `"'`) {
		end := len(command)
		if at := regexp.MustCompile(`\s--?\w`).FindStringIndex(command); at != nil {
			end = at[0]
		}
		words = append([]string{command[:end]}, split(line[end:], -1)...)
	}
	quoted := regexp.MustCompile(`"([^"]*)"|'([^']*)'`)
	for i, word := range words {
		words[i] = quoted.ReplaceAllString(word, "$1$2")
	}
	return words
}
