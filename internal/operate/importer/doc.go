// Package importer turns an MCP client's file into entries for servers.yaml.
//
// A reader for each dialect (mcpjson.go, gemini.go, codex.go, opencode.go) fills in neutral entries, whose values are
// already in the syntax of servers.yaml. Each entry then becomes a server. Whatever looks like a secret, by its name or
// its shape, becomes a ${VARIABLE}, and whatever is not carried over gets a note.
//
// These carry over: variables and file references in the client's syntax, ~/ as ${HOME}/, a project's folder as its
// commands' cwd, allowed and denied tools, a timeout for calls, and an OAuth client. mcp-remote gives way to the server
// behind it, a URL that ends in /sse and names no transport gets that one, and a disabled or excluded server is left out.
package importer
