// Package importer turns an MCP client's file into entries for servers.yaml.
//
// A reader for each dialect (mcpjson.go, gemini.go, codex.go, opencode.go) fills in neutral entries, whose values are
// already in the syntax of servers.yaml. Each entry then becomes a server. Whatever looks like a secret, by its name or
// its shape, becomes a ${VARIABLE}, and whatever is not carried over gets a note.
package importer
