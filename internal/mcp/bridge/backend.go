package bridge

import (
	"context"
	"net/http"
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/version"
)

// The notifications that say what has changed.
const (
	ToolsChanged     = "notifications/tools/list_changed"
	PromptsChanged   = "notifications/prompts/list_changed"
	ResourcesChanged = "notifications/resources/list_changed"
	ResourceUpdated  = "notifications/resources/updated"
)

const (
	progress      = "notifications/progress"
	logMessage    = "notifications/message"
	cancelled     = "notifications/cancelled"
	acknowledged  = "notifications/subscriptions/acknowledged"
	inputRequired = "input_required"
	elicit        = "elicitation/create"
)

// Client is what a client has said of itself.
type Client struct {
	Info         rpc.Object `json:"i,omitempty"`
	Capabilities rpc.Object `json:"c,omitempty"`
	Modern       bool       `json:"-"`
	LogLevel     string     `json:"-"` // empty: it wants no log messages
}

// Request is a request that has passed every check. Params lacks the keys of _meta that describe the client.
type Request struct {
	Caller *caller.Caller
	Header http.Header // the caller's, from which some are forwarded
	Client Client
	Method string
	Params rpc.Object
	// Borrowed marks a request within a session of the upstream's own, which the gateway answers only for the moment.
	Borrowed bool
}

// For returns a request of the same client for another method.
func (r *Request) For(method string, params rpc.Object) *Request {
	other := *r
	other.Method, other.Params = method, params
	return &other
}

// Description is what a server says of itself.
type Description struct {
	Info         rpc.Object
	Capabilities rpc.Object
	Instructions string
}

// GatewayInfo names the gateway where it speaks as a client or a server.
func GatewayInfo() rpc.Object {
	return rpc.Object{"name": rpc.Raw("mcpgw"), "version": rpc.Raw(version.String())}
}

// Filter says which changes a client wants to hear of.
type Filter struct {
	Tools     bool     `json:"toolsListChanged,omitzero"`
	Prompts   bool     `json:"promptsListChanged,omitzero"`
	Resources bool     `json:"resourcesListChanged,omitzero"`
	URIs      []string `json:"resourceSubscriptions,omitempty"`
}

// Wants reports whether a notification passes the filter.
func (f *Filter) Wants(m *rpc.Message) bool {
	switch m.Method {
	case ToolsChanged:
		return f.Tools
	case PromptsChanged:
		return f.Prompts
	case ResourcesChanged:
		return f.Resources
	case ResourceUpdated: // it may name a part of the resource that was subscribed to
		uri := m.Params.String("uri")
		return slices.ContainsFunc(f.URIs, func(subscribed string) bool {
			return uri == subscribed || strings.HasPrefix(uri, strings.TrimSuffix(subscribed, "/")+"/")
		})
	}
	return false
}

// Within returns the part of the filter that a server with these capabilities can honour.
func (f Filter) Within(capabilities rpc.Object) Filter {
	has := func(feature, flag string) bool { return rpc.As[bool](capabilities.Object(feature)[flag]) }
	f.Tools, f.Prompts = f.Tools && has("tools", "listChanged"), f.Prompts && has("prompts", "listChanged")
	if f.Resources = f.Resources && has("resources", "listChanged"); !has("resources", "subscribe") {
		f.URIs = nil
	}
	return f
}

// Empty reports whether the filter lets nothing through.
func (f *Filter) Empty() bool { return !f.Tools && !f.Prompts && !f.Resources && len(f.URIs) == 0 }

// Peer is the client, as a backend sees it during one request.
type Peer interface {
	Notify(m *rpc.Message)
	// CanAsk reports whether Ask has a way to put such a question.
	CanAsk(method string) bool
	Ask(ctx context.Context, method string, params rpc.Object) (rpc.Object, error)
}

// Backend is a server. An error is either an *rpc.Error, which is the server's answer, or a refusal.
type Backend interface {
	Describe(ctx context.Context, r *Request) (*Description, error)
	Call(ctx context.Context, r *Request, peer Peer) (rpc.Object, error)
	// Listen calls ready once no change can be missed, and passes changes to peer until ctx ends or the server goes away.
	Listen(ctx context.Context, r *Request, filter Filter, ready func(), peer Peer) error
}

// Deaf is a Peer for a request whose notifications and questions have nowhere to go.
type Deaf struct{}

// Notify implements Peer.
func (Deaf) Notify(*rpc.Message) {}

// CanAsk implements Peer.
func (Deaf) CanAsk(string) bool { return false }

// Ask implements Peer.
func (Deaf) Ask(_ context.Context, method string, _ rpc.Object) (rpc.Object, error) {
	return nil, cannotAsk(method)
}

func cannotAsk(method string) error {
	return rpc.Errorf(rpc.CodeMethodNotFound, "The client cannot answer %.60s now", method)
}

// capabilityFor returns the capability that a client declares if it answers the method, or "".
func capabilityFor(method string) string {
	return map[string]string{elicit: "elicitation", "sampling/createMessage": "sampling", "roots/list": "roots"}[method]
}

func (c *Client) answers(method string) bool { return c.Capabilities[capabilityFor(method)] != nil }

func logLevels() []string {
	return []string{"debug", "info", "notice", "warning", "error", "critical", "alert", "emergency"}
}

// hears reports whether a notification is not a log message below the client's level.
func (c *Client) hears(m *rpc.Message) bool {
	return m.Method != logMessage ||
		c.LogLevel != "" && slices.Index(logLevels(), m.Params.String("level")) >= slices.Index(logLevels(), c.LogLevel)
}

// modernParams returns params with the _meta that the stateless era wants.
func modernParams(r *Request) rpc.Object {
	meta := r.Params.Object("_meta").With(rpc.MetaVersion, rpc.Raw(rpc.ModernVersion))
	meta[rpc.MetaCapabilities] = rpc.Raw(r.Client.Capabilities.With("tasks", nil))
	if meta[rpc.MetaClientInfo] = rpc.Raw(r.Client.Info); len(r.Client.Info) == 0 {
		meta[rpc.MetaClientInfo] = rpc.Raw(GatewayInfo())
	}
	if r.Client.LogLevel != "" {
		meta[rpc.MetaLogLevel] = rpc.Raw(r.Client.LogLevel)
	}
	return r.Params.With("_meta", rpc.Raw(meta))
}

func withoutClientMeta(params rpc.Object) rpc.Object {
	for _, key := range []string{rpc.MetaVersion, rpc.MetaClientInfo, rpc.MetaCapabilities, rpc.MetaLogLevel} {
		if params.Object("_meta")[key] != nil {
			params = params.WithMeta(key, nil)
		}
	}
	return params
}

// TextResult returns a tool result that holds one text.
func TextResult(text string, isError bool) rpc.Object {
	return rpc.Object{"content": rpc.Raw([]map[string]string{{"type": "text", "text": text}}), "isError": rpc.Raw(isError)}
}

// ListField returns the field that holds the items in the result of a list method, or "" for another method.
func ListField(method string) string {
	return map[string]string{
		rpc.ToolsList: "tools", "prompts/list": "prompts", "resources/list": "resources", "resources/templates/list": "resourceTemplates",
	}[method]
}

// Changeable is the capabilities of a server that the gateway stands in for, whose real features are known only later.
func Changeable() rpc.Object {
	return rpc.As[rpc.Object]([]byte(
		`{"tools":{"listChanged":true},"prompts":{"listChanged":true},"resources":{"listChanged":true,"subscribe":true},"logging":{},"completions":{}}`))
}
