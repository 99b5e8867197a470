package aggregate

import (
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/secret"
)

const (
	separator = "__"

	maxPrefix  = 30
	hashLength = 8
)

// MaxName is the length of the longest tool name that model APIs take.
const MaxName = 64

// Name returns the name under which a server's tool or prompt appears on /mcp. One that would be too long is cut,
// and ends in a hash that keeps it unique. It depends on nothing else, so it is the same on every replica and every day.
func Name(server, name string) string {
	if whole := server + separator + name; len(whole) <= MaxName && !strings.HasSuffix(server, "_") {
		return whole
	}
	public := prefix(server) + separator + name
	if len(public) <= MaxName {
		return public
	}
	return strings.ToValidUTF8(public[:MaxName-hashLength-1], "") + "_" + secret.Hash(name)[:hashLength]
}

// prefix stands in for a server's name that is long, or that would run into the separator.
func prefix(server string) string {
	if len(server) <= maxPrefix && !strings.HasSuffix(server, "_") {
		return server
	}
	return server[:min(len(server), maxPrefix-hashLength-1)] + "-" + secret.Hash(server)[:hashLength]
}

// cutServer splits a public name into one of the servers, which are in order, and the rest. The server is "" if none fits.
func cutServer(public string, servers []string) (server, rest string) {
	head, rest, _ := strings.Cut(public, separator)
	i, found := slices.BinarySearch(servers, head)
	if !found && len(head) > hashLength && head[len(head)-hashLength-1] == '-' {
		i = slices.IndexFunc(servers, func(server string) bool { return server[0] == head[0] && prefix(server) == head })
		found = i >= 0
	}
	if !found || rest == "" {
		return "", ""
	}
	return servers[i], rest
}

// isShortened reports whether a public name may have been cut.
func isShortened(public string) bool {
	n := len(public)
	return n > MaxName-4 && public[n-hashLength-1] == '_' && strings.Trim(public[n-hashLength:], "0123456789abcdef") == ""
}
