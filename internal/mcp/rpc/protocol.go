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
	PromptsList   = "prompts/list"
	ResourcesList = "resources/list"
	TemplatesList = "resources/templates/list"
	TasksList     = "tasks/list"
	Subscribe     = "resources/subscribe"
	Unsubscribe   = "resources/unsubscribe"
	Complete      = "completion/complete"
	SetLevel      = "logging/setLevel"
	Ping          = "ping"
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
	MetaTask         = "io.modelcontextprotocol/related-task"
)

// MetaOwn starts the keys of _meta that only the gateway may set.
const MetaOwn = "mcpgw/"

// MetaOfHeader returns the key of _meta that stands for a header at a local command.
func MetaOfHeader(name string) string { return MetaOwn + strings.ToLower(name) }

// The newest revision of each era. The legacy era has sessions and a handshake; the modern one is stateless.
const (
	LegacyVersion = "2025-11-25"
	ModernVersion = "2026-07-28"
)

// IsModern reports whether a request belongs to the stateless era. An initialize does only if its _meta says so.
func (e *Envelope) IsModern(h http.Header) bool {
	return e.Version >= ModernVersion || e.Method != Initialize && First(h, HeaderVersion) >= ModernVersion
}

// Waits reports whether a request says, ahead of its body, that it opens a stream which waits for news.
func Waits(r *http.Request) bool {
	return r.Method == http.MethodGet || First(r.Header, HeaderMethod) == Listen
}

// ContentType returns that header.
func ContentType(h http.Header) string { return First(h, "Content-Type") }

// First is h.Get for a name that is spelled as http.Header spells its keys, and quicker.
func First(h http.Header, name string) string {
	if values := h[name]; len(values) > 0 {
		return values[0]
	}
	return ""
}

// ListField returns the field that holds the items in the result of a list method, or "" for another method.
func ListField(method string) string {
	switch method {
	case ToolsList, PromptsList, ResourcesList, TasksList:
		return strings.TrimSuffix(method, "/list")
	case TemplatesList:
		return "resourceTemplates"
	}
	return ""
}
