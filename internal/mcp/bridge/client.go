package bridge

import (
	"cmp"
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/secret"
)

// Client is what a client has said of itself.
type Client struct {
	Info         rpc.Object `json:"i,omitempty"`
	Capabilities rpc.Object `json:"c,omitempty"`
	Version      string     `json:"v,omitempty"`
	Modern       bool       `json:"m,omitzero"`
	LogLevel     string     `json:"l,omitempty"`
	// Profile is the same for clients that a server cannot tell apart by what they say.
	Profile string `json:"p,omitempty"`
}

func (c Client) profiled() Client {
	c.Profile = secret.Hash(c.Version + " " + c.Info.String("name") + " " + string(c.Capabilities.Raw()))[:24]
	return c
}

// maxKept is how much is kept whole of a modern client's name, and of its capabilities.
const maxKept = 8 << 10

// ModernClient reads the _meta of a modern request. It copies, since a session keeps the client and must not keep the request.
func ModernClient(meta rpc.Object) Client {
	info, capabilities := meta.Object(rpc.MetaClientInfo), meta.Object(rpc.MetaCapabilities)
	if info.Size() > maxKept || len(info) > 32 {
		info = brief(info)
	}
	if capabilities.Size() > maxKept || len(capabilities) > 32 {
		capabilities = bounded(capabilities)
	}
	return Client{
		Info: rpc.ParseObject(info.Raw()), Capabilities: rpc.ParseObject(capabilities.Raw()),
		Version: rpc.ModernVersion, Modern: true, LogLevel: strings.Clone(clip(meta.String(rpc.MetaLogLevel))),
	}.profiled()
}

// brief returns only the name and version of a client or a server.
func brief(info rpc.Object) rpc.Object {
	return rpc.Object{"name": rpc.Raw(clip(info.String("name"))), "version": rpc.Raw(clip(info.String("version")))}
}

// capabilityFor returns the capability that a client declares if it answers the method, or "".
func capabilityFor(method string) string {
	return map[string]string{
		elicit: "elicitation", "sampling/createMessage": "sampling", listRoots: "roots",
		"tasks/get": "tasks", "tasks/result": "tasks", "tasks/cancel": "tasks",
	}[method]
}

func (c *Client) answers(method string) bool {
	return capabilityFor(method) != "" && c.Capabilities.Has(capabilityFor(method))
}

// TakesQuestions reports whether a server may ask the client something outside any request.
func (c *Client) TakesQuestions() bool { return !c.Modern && len(askable(c.Capabilities)) > 0 }

// askable returns the capabilities that say which questions a client answers, with their flags and nothing else.
func askable(capabilities rpc.Object) rpc.Object {
	kept := rpc.Object{}
	for _, name := range []string{"elicitation", "sampling", "roots"} {
		if capabilities[name] == nil {
			continue
		}
		flags, declared := rpc.Object{}, capabilities.Object(name)
		for _, flag := range []string{"form", "url", "tools", "context"} {
			if declared[flag] != nil {
				flags[flag] = []byte("{}")
			}
		}
		if rpc.As[bool](declared["listChanged"]) {
			flags["listChanged"] = rpc.Raw(true)
		}
		kept[name] = rpc.Raw(flags)
	}
	return kept
}

// maxCapabilities bounds the bytes that a session keeps of what its client has declared.
const maxCapabilities = 1024

// bounded leaves out the less important capabilities if there are too many.
func bounded(capabilities rpc.Object) rpc.Object {
	for _, lesser := range []rpc.Object{capabilities, capabilities.With("experimental", nil)} {
		if len(lesser.Raw()) <= maxCapabilities {
			return lesser
		}
	}
	return askable(capabilities)
}

func logLevels() []string {
	return []string{"debug", "info", "notice", "warning", "error", "critical", "alert", "emergency"}
}

// hears is false for a log message below the client's level. With no level, a legacy client hears all, and a modern one none.
func (c *Client) hears(m *rpc.Message) bool {
	if m.Method != logMessage || c.LogLevel == "" {
		return m.Method != logMessage || !c.Modern
	}
	return slices.Index(logLevels(), m.Params.String("level")) >= slices.Index(logLevels(), c.LogLevel)
}

// modernParams returns params with the _meta that the stateless era wants.
func modernParams(r *Request) rpc.Object {
	meta := r.Params.Object("_meta").With(rpc.MetaVersion, rpc.Raw(rpc.ModernVersion))
	meta[rpc.MetaCapabilities] = r.Client.Capabilities.With("tasks", nil).Raw()
	if meta[rpc.MetaClientInfo] = r.Client.Info.Raw(); len(r.Client.Info) == 0 {
		meta[rpc.MetaClientInfo] = GatewayInfo().Raw()
	}
	if r.Client.LogLevel != "" || !r.Client.Modern {
		meta[rpc.MetaLogLevel] = rpc.Raw(cmp.Or(r.Client.LogLevel, "info"))
	}
	return r.Params.With("_meta", meta.Raw())
}

func withoutClientMeta(params rpc.Object) rpc.Object {
	meta := params.Object("_meta")
	if meta == nil {
		return params
	}
	for _, key := range []string{rpc.MetaVersion, rpc.MetaClientInfo, rpc.MetaCapabilities, rpc.MetaLogLevel} {
		delete(meta, key)
	}
	if len(meta) == 0 {
		return params.With("_meta", nil)
	}
	return params.With("_meta", meta.Raw())
}
