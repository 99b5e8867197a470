package bridge

import (
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// The notifications that say what has changed.
const (
	ToolsChanged     = "notifications/tools/list_changed"
	PromptsChanged   = "notifications/prompts/list_changed"
	ResourcesChanged = "notifications/resources/list_changed"
	ResourceUpdated  = "notifications/resources/updated"
)

// Filter says which changes a client wants to hear of.
type Filter struct {
	Tools     bool     `json:"toolsListChanged,omitzero"`
	Prompts   bool     `json:"promptsListChanged,omitzero"`
	Resources bool     `json:"resourcesListChanged,omitzero"`
	URIs      []string `json:"resourceSubscriptions,omitempty"`
	Tasks     []string `json:"taskIds,omitempty"`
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
	case "notifications/tasks":
		return slices.Contains(f.Tasks, m.Params.String("taskId"))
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
	if !capabilities.Object("extensions").Has(TasksExtension) {
		f.Tasks = nil
	}
	return f
}

// Empty reports whether the filter lets nothing through.
func (f Filter) Empty() bool {
	return !f.Tools && !f.Prompts && !f.Resources && len(f.URIs)+len(f.Tasks) == 0
}

// FilterOf returns the filter of a request to listen. It reads only enough subscriptions to show that there are too many.
func FilterOf(r *Request) Filter {
	asked := r.Params.Object("notifications")
	on := func(name string) bool { return string(asked[name]) == "true" }
	return Filter{
		Tools: on("toolsListChanged"), Prompts: on("promptsListChanged"), Resources: on("resourcesListChanged"),
		URIs: rpc.Strings(asked["resourceSubscriptions"], maxSubscriptions+1), Tasks: rpc.Strings(asked["taskIds"], maxSubscriptions+1),
	}
}

// AnnounceAll says that every list has changed, as far as the filter lets it.
func (f *Filter) AnnounceAll(out Sink) {
	for _, method := range []string{ToolsChanged, PromptsChanged, ResourcesChanged} {
		if m := (&rpc.Message{Method: method}); f.Wants(m) {
			out(m)
		}
	}
}
