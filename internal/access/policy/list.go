package policy

import (
	"bytes"
	"errors"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// Tool is one entry of a tool list.
type Tool struct {
	Name       string
	ReadOnly   bool
	Definition jsontext.Value
}

// ParseTools reads the tools in a tools/list result.
func ParseTools(result rpc.Object) []Tool {
	var tools []Tool
	for _, raw := range rpc.As[[]jsontext.Value](result["tools"]) {
		fields := rpc.As[rpc.Object](raw)
		if name := fields.String("name"); name != "" {
			tools = append(tools, Tool{name, rpc.As[bool](fields.Object("annotations")["readOnlyHint"]), raw})
		}
	}
	return tools
}

// ErrUnreadable means that a reply which must be filtered is not a JSON-RPC message.
var ErrUnreadable = errors.New("a reply that the tool policy must read is not one JSON-RPC message")

// MayBeList is a quick test that is true of every tools/list result as servers write it, and of few other messages.
func MayBeList(message []byte) bool { return bytes.Contains(message, []byte(`"tools"`)) }

// Unambiguous returns a message in which no client can find a tool list that FilterList would miss, as one that ignores
// letter case could. It returns nil for text that is no JSON object or array at all.
func Unambiguous(message []byte) ([]byte, error) {
	if !bytes.ContainsAny(message, "{[") {
		return nil, nil
	}
	m, err := rpc.Parse(message)
	if err != nil {
		return nil, ErrUnreadable
	}
	for key := range m.Result {
		if key != "tools" && strings.EqualFold(key, "tools") {
			return nil, ErrUnreadable
		}
	}
	return m.Bytes(), nil
}

// FilterList returns the message with only the tools that keep returns, or nil if it holds no tool list.
// The result then depends on the caller, so it is marked private.
func FilterList(message []byte, keep func([]Tool) ([]Tool, error)) ([]byte, error) {
	if len(bytes.TrimSpace(message)) == 0 {
		return nil, nil
	}
	m, err := rpc.Parse(message)
	if err != nil {
		return nil, ErrUnreadable
	}
	if m.Result["tools"].Kind() != '[' {
		return nil, nil
	}
	kept, err := keep(ParseTools(m.Result))
	if err != nil {
		return nil, err
	}
	definitions := make([]jsontext.Value, len(kept))
	for i, tool := range kept {
		definitions[i] = tool.Definition
	}
	m.Result["tools"] = rpc.Raw(definitions)
	if m.Result["cacheScope"] != nil || m.Result["resultType"] != nil {
		m.Result["cacheScope"] = rpc.Raw("private")
	}
	return m.Bytes(), nil
}
