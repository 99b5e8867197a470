package policy

import (
	"bytes"
	"context"
	"errors"
	"net/http"
	"strings"

	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/catalog"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// strayListBytes is how much of a reply to another method is searched for a tool list.
const strayListBytes = 1 << 20

// ErrUnreadable means that a reply which must be filtered is not a JSON-RPC message.
var ErrUnreadable = errors.New("a reply that the tool policy must read is not one JSON-RPC message")

// Keep chooses the tools of a list that a caller gets.
type Keep func(tools []*catalog.Item) ([]*catalog.Item, error)

// FilterResult leaves only the tools that keep returns in a result. That then depends on the caller, so it is marked private.
func FilterResult(ctx context.Context, result rpc.Object, keep Keep) (rpc.Object, error) {
	release, err := catalog.MakeRoom(ctx, result["tools"])
	if err != nil {
		return nil, err
	}
	defer release()
	kept, err := keep(catalog.ParseItems(rpc.ToolsList, result["tools"]))
	if err != nil {
		return nil, err
	}
	tools := append(make([]byte, 0, len(result["tools"])), '[')
	for i, tool := range kept {
		if i > 0 {
			tools = append(tools, ',')
		}
		tools = append(tools, tool.Definition...)
	}
	result = result.Without("tools").With("tools", append(tools, ']'))
	if result["cacheScope"] != nil || result["resultType"] != nil {
		result["cacheScope"] = rpc.Quote("private")
	}
	return result, nil
}

// FilterList is FilterResult for a whole message. It returns nil if that holds no tool list.
func FilterList(ctx context.Context, message []byte, keep Keep) ([]byte, error) {
	if len(bytes.TrimSpace(message)) == 0 {
		return nil, nil
	}
	m, err := rpc.Parse(message)
	if err != nil || m.Unread {
		return nil, ErrUnreadable
	}
	if m.Result["tools"].Kind() != '[' {
		return nil, nil
	}
	if m.Result, err = FilterResult(ctx, m.Result, keep); err != nil {
		return nil, err
	}
	return m.Bytes(), nil
}

// unambiguous returns a message in which no client can find a tool list that FilterList would miss, as one that ignores
// letter case could. It returns nil for text that is no JSON object or array at all.
func unambiguous(message []byte) ([]byte, error) {
	if !bytes.ContainsAny(message, "{[") {
		return nil, nil
	}
	m, err := rpc.Parse(message)
	if err != nil || m.Unread {
		return nil, ErrUnreadable
	}
	for key := range m.Result {
		if key != "tools" && strings.EqualFold(key, "tools") {
			return nil, ErrUnreadable
		}
	}
	return m.Bytes(), nil
}

// Reply says how far a relayed reply is searched for tool lists.
type Reply struct {
	// Expected: it answers tools/list. Resumed: it is a GET, which may go on with any stream.
	// InSession: it may answer another request that reused the id of a pending tools/list.
	Expected, Resumed, InSession bool
	// Wary: the server itself is not trusted, so every message is read, however it is spelled.
	Wary  bool
	Limit int64
}

// Filter applies keep to every tool list in a response.
func (r Reply) Filter(ctx context.Context, resp *http.Response, keep Keep) error {
	if !r.Expected && !r.Resumed && !r.Wary && !r.InSession {
		return nil
	}
	// A failure is read only if it names tools, since clients tell the protocol era from its body.
	failed := resp.StatusCode >= http.StatusMultipleChoices
	rewriter := relay.Rewriter{Limit: r.Limit, Change: func(message []byte) ([]byte, error) {
		if (failed || !r.Expected && !r.Wary) && !bytes.Contains(message, []byte(`"tools"`)) {
			return nil, nil
		}
		filtered, err := FilterList(ctx, message, keep)
		if !r.Wary || err != nil && !errors.Is(err, ErrUnreadable) {
			return filtered, err
		} else if filtered != nil {
			message = filtered
		}
		return unambiguous(message)
	}}
	if !r.Expected && !r.Resumed && !r.Wary {
		rewriter.Limit, rewriter.Lenient = strayListBytes, true
	}
	return rewriter.Apply(ctx, resp)
}

// Filtered applies keep to the results of a backend that is asked for tools.
func Filtered(backend bridge.Backend, keep Keep) bridge.Backend {
	return func(ctx context.Context, r *bridge.Request, out bridge.Sink) (rpc.Object, error) {
		result, err := backend(ctx, r, out)
		if err != nil {
			return nil, err
		}
		return FilterResult(ctx, result, keep)
	}
}
