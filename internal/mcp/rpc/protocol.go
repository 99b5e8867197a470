package rpc

import (
	"net/http"
	"strings"
)

// MCP's headers, in the spelling that http.Header uses for its keys.
const (
	HeaderSession = "Mcp-Session-Id"
	HeaderVersion = "Mcp-Protocol-Version"
	HeaderMethod  = "Mcp-Method"
	HeaderName    = "Mcp-Name"
	HeaderParam   = "Mcp-Param-"
)

// The methods that the gateway treats specially.
const (
	Initialize    = "initialize"
	Discover      = "server/discover"
	Listen        = "subscriptions/listen"
	ToolsList     = "tools/list"
	ToolsCall     = "tools/call"
	PromptsGet    = "prompts/get"
	ResourcesRead = "resources/read"
)

// ConnectTool is the one tool of a server that the user has not connected.
const ConnectTool = "connect"

// Keys of _meta.
const (
	MetaVersion      = "io.modelcontextprotocol/protocolVersion"
	MetaClientInfo   = "io.modelcontextprotocol/clientInfo"
	MetaCapabilities = "io.modelcontextprotocol/clientCapabilities"
	MetaLogLevel     = "io.modelcontextprotocol/logLevel"
	MetaServerInfo   = "io.modelcontextprotocol/serverInfo"
	MetaSubscription = "io.modelcontextprotocol/subscriptionId"
)

// The newest revision of each era. The legacy era has sessions and a handshake; the modern one is stateless.
const (
	LegacyVersion = "2025-11-25"
	ModernVersion = "2026-07-28"
)

// IsModern reports whether a request belongs to the stateless era.
func (e *Envelope) IsModern(h http.Header) bool {
	return e.Method != Initialize && (e.Version >= ModernVersion || h.Get(HeaderVersion) >= ModernVersion)
}

// Remirror turns the headers of one request into those of a request for another method, which names nothing.
func Remirror(h http.Header, method string) {
	for name := range h {
		if name == HeaderName || name == "Last-Event-Id" || strings.HasPrefix(name, HeaderParam) {
			delete(h, name)
		}
	}
	if h.Get(HeaderMethod) != "" {
		h.Set(HeaderMethod, method)
	}
}
