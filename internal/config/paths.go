package config

import "strings"

// AllServers stands for /mcp wherever the name of a server is expected. No server can have it.
const AllServers = "mcp"

// ParseServerPath reads /mcp, /{server}/mcp and /{workspace}/{server}/mcp, with or without a trailing slash.
func ParseServerPath(path string) (workspace, slug string, ok bool) {
	path, ok = strings.CutSuffix(strings.TrimSuffix(path, "/"), "/mcp")
	if ok && path == "" {
		return "", AllServers, true
	}
	if !ok || !strings.HasPrefix(path, "/") {
		return "", "", false
	}
	first, second, two := strings.Cut(path[1:], "/")
	if first == "" || IsReserved(first) || two && (second == "" || second == AllServers || strings.Contains(second, "/")) {
		return "", "", false
	}
	if two {
		return first, second, true
	}
	return "", first, true
}
