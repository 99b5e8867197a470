// Package aggregate is the server behind /mcp: the tools, prompts and resources of every server that a caller may use.
// It decides nothing about access. Each of its requests to a member goes down the gateway's own request path again.
package aggregate

import (
	"context"
	"errors"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// Members is the servers that one request to /mcp may reach.
type Members interface {
	// Names returns those that the request selects, in order, whether or not the caller may use them.
	Names() []string
	// Open returns a server's backend, or the refusal that the caller would get from it.
	Open(ctx context.Context, server string) (bridge.Backend, error)
	// Changed delivers whenever the gateway's own state may have changed the caller's lists, until stop is called.
	Changed() (changed <-chan struct{}, stop func())
	// LeftOut is told of a server that is missing from a list.
	LeftOut(server string, cause error)
}

// Memory is what is remembered between requests: which server a person's resource came from. It is only ever a hint.
type Memory struct{ owners *lru.Cache[string, string] }

// NewMemory returns an empty memory.
func NewMemory() *Memory {
	owners, _ := lru.New[string, string](50_000) // fails only for a size below 1
	return &Memory{owners}
}

// Server is the bridge.Backend for one request.
type Server struct {
	Members     Members
	Memory      *Memory
	ListTimeout time.Duration
	PageSize    int
}

// Describe implements bridge.Backend. It asks no member, so a client connects at once however slow they are.
func (s *Server) Describe(context.Context, *bridge.Request) (*bridge.Description, error) {
	return &bridge.Description{
		Info: bridge.GatewayInfo(), Capabilities: bridge.Changeable(),
		Instructions: "This gateway serves several MCP servers. Each tool and prompt is named SERVER__NAME. " +
			"A tool named SERVER__connect means that the user must first connect their account at that server.",
	}, nil
}

// Call implements bridge.Backend.
func (s *Server) Call(ctx context.Context, r *bridge.Request, peer bridge.Peer) (rpc.Object, error) {
	r = withoutTasks(r)
	switch ref := r.Params.Object("ref"); {
	case bridge.ListField(r.Method) != "":
		return s.list(ctx, r)
	case r.Method == rpc.ToolsCall:
		return s.callNamed(ctx, r, rpc.ToolsList, peer)
	case r.Method == rpc.PromptsGet:
		return s.callNamed(ctx, r, promptsList, peer)
	case r.Method == rpc.ResourcesRead:
		return s.read(ctx, r, peer)
	case r.Method == "completion/complete":
		find, field := s.findResource, "uri"
		if ref.String("type") == "ref/prompt" {
			find, field = func(ctx context.Context, r *bridge.Request, name string) (*target, error) {
				return s.findNamed(ctx, r, promptsList, name)
			}, "name"
		}
		t, err := find(ctx, r, ref.String(field))
		if err != nil {
			return nil, err
		}
		result, err := t.backend.Call(ctx, r.For(r.Method, r.Params.With("ref", rpc.Raw(ref.With(field, rpc.Raw(t.name))))), peer)
		if lacksMethod(err) {
			return rpc.Object{"completion": []byte(`{"values":[]}`)}, nil
		}
		return result, err
	}
	return nil, rpc.Errorf(rpc.CodeMethodNotFound, "Method not found")
}

// withoutTasks keeps members from answering with a task, whose id would not say which server to ask about it.
func withoutTasks(r *bridge.Request) *bridge.Request {
	r = r.For(r.Method, r.Params.With("task", nil))
	if extensions := r.Client.Capabilities.Object("extensions"); extensions != nil {
		r.Client.Capabilities = r.Client.Capabilities.With("extensions", rpc.Raw(extensions.With("io.modelcontextprotocol/tasks", nil)))
	}
	return r
}

func lacksMethod(err error) bool {
	answer, ok := errors.AsType[*rpc.Error](err)
	return ok && answer.Code == rpc.CodeMethodNotFound
}

// target is something of a member's, under the member's own name for it.
type target struct {
	server  string
	backend bridge.Backend
	name    string
}

// open returns nil for a server that the caller may not use, which then looks the same as one that does not exist.
func (s *Server) open(ctx context.Context, server, name string) (*target, error) {
	backend, err := s.Members.Open(ctx, server)
	if err == nil {
		return &target{server, backend, name}, nil
	}
	if r := refusal.From(err); r.Reason == refusal.KillSwitch || r.Reason.Kind().Status >= 500 {
		return nil, err
	}
	return nil, nil
}

func (s *Server) callNamed(ctx context.Context, r *bridge.Request, listMethod string, peer bridge.Peer) (rpc.Object, error) {
	t, err := s.findNamed(ctx, r, listMethod, r.Params.String("name"))
	if err != nil {
		return nil, err
	}
	result, err := t.backend.Call(ctx, r.For(r.Method, r.Params.With("name", rpc.Raw(t.name))), peer)
	if err != nil {
		return nil, err
	}
	s.noteLinks(r, t.server, result)
	if r.Method == rpc.ToolsCall && t.name == rpc.ConnectTool && !r.Client.Modern {
		peer.Notify(&rpc.Message{Method: bridge.ToolsChanged}) // this may be the client's only stream
	}
	return result.WithMeta(rpc.MetaServerInfo, nil), nil
}

func (s *Server) findNamed(ctx context.Context, r *bridge.Request, listMethod, public string) (*target, error) {
	for _, server := range s.Members.Names() {
		name, ok := cutServer(public, server)
		if !ok {
			continue
		}
		t, err := s.open(ctx, server, name)
		if err != nil || t != nil && !isShortened(public) {
			return t, err
		} else if t == nil {
			break
		}
		// Only the server's own list can say what a shortened name stands for.
		entries, err := s.fetch(ctx, r.For(listMethod, nil), t)
		if err != nil {
			return nil, err
		}
		for _, e := range entries {
			if Name(server, e.key) == public {
				t.name = e.key
				break
			}
		}
		return t, nil
	}
	return nil, rpc.Errorf(rpc.CodeInvalidParams, "Unknown %s, or not allowed for this caller: %.128s", strings.TrimSuffix(listMethod, "s/list"), public)
}
