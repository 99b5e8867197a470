package importer

import (
	"fmt"
	"path/filepath"
	"slices"
)

// isGemini goes by where the file is, or by a setting that only Gemini CLI has.
func (f *file) isGemini() bool {
	servers, rules := f.root.Object("mcpServers"), f.root.Object("mcp")
	if servers == nil || f.root.Has("projects") || f.root.Has("servers") {
		return false
	}
	for name := range servers {
		if slices.ContainsFunc([]string{"httpUrl", "includeTools", "excludeTools", "trust"}, servers.Object(name).Has) {
			return true
		}
	}
	named := f.folder() == ".gemini" || slices.Contains([]string{"settings.json", "gemini-extension.json"}, filepath.Base(f.Path))
	ruled := rules.Has("allowed") || rules.Has("excluded") || f.root.Has("allowMCPServers") || f.root.Has("excludeMCPServers")
	return named || ruled
}

// readGemini reads Gemini CLI's settings.json. An empty list of allowed servers allows them all.
func (f *file) readGemini() {
	rules := f.root.Object("mcp")
	allowed := slices.Concat(listOf(rules["allowed"]), listOf(f.root["allowMCPServers"]))
	excluded := slices.Concat(listOf(rules["excluded"]), listOf(f.root["excludeMCPServers"]), listOf(f.root["disabledMcpServers"]))
	f.read(f.root.Object("mcpServers"), f.project(), geminiSyntax, func(e *entry, in fields) {
		readShared(e, in)
		e.disabled = e.disabled || slices.Contains(excluded, e.name) || len(allowed) > 0 && !slices.Contains(allowed, e.name)
		if e.url != "" && e.transport == "" && !e.speaksSSE() {
			e.note("has a url with no type, for which Gemini CLI also tries HTTP+SSE; if the server has only that, add transport: sse")
		}
	})
	for _, name := range excluded {
		if !f.root.Object("mcpServers").Has(name) {
			f.notes = append(f.notes, fmt.Sprintf("The file excludes %q, which is not the name of any of its servers.", name))
		}
	}
	f.noteSettings("mcp.serverCommand", "tools.core", "tools.exclude", "coreTools", "excludeTools", "admin.mcp")
	f.notes = append(f.notes, "Gemini CLI's policies and mcp-server-enablement.json can turn off servers and tools too, and were not read.")
}
