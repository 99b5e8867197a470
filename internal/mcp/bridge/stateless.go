package bridge

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"slices"
	"strings"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// Stateless is the Backend for a server of the modern era over HTTP.
type Stateless struct {
	wire Wire
	// mirrors holds, by person and tool, the arguments that the server wants in headers. Legacy clients do not send those.
	mirrors *lru.Cache[string, []mirror]
}

type mirror struct {
	header string
	path   []string
}

// NewStateless returns the backend.
func NewStateless(wire Wire) *Stateless {
	mirrors, _ := lru.New[string, []mirror](1000) // fails only for a size below 1
	return &Stateless{wire, mirrors}
}

// Over returns the same backend with another way to reach the server.
func (s *Stateless) Over(exchange func(context.Context, *relay.Outgoing) (*http.Response, error)) *Stateless {
	other := *s
	other.wire.Exchange = exchange
	return &other
}

// Describe implements Backend.
func (s *Stateless) Describe(ctx context.Context, r *Request) (*Description, error) {
	result, err := s.post(ctx, r.For(rpc.Discover, nil), Deaf{}.Notify)
	if err != nil {
		return nil, err
	}
	return describeModern(result)
}

func describeModern(result rpc.Object) (*Description, error) {
	if !slices.Contains(rpc.As[[]string](result["supportedVersions"]), rpc.ModernVersion) {
		return nil, rpc.Errorf(rpc.CodeUnsupportedVersion, "The server does not support revision %s", rpc.ModernVersion)
	}
	return &Description{result.Object("_meta").Object(rpc.MetaServerInfo), result.Object("capabilities"), result.String("instructions")}, nil
}

// Call implements Backend. A server that finds headers missing has not run the call, so it is made again with them.
func (s *Stateless) Call(ctx context.Context, r *Request, peer Peer) (rpc.Object, error) {
	result, err := s.post(ctx, r, peer.Notify)
	if serverErr, ok := errors.AsType[*rpc.Error](err); ok && serverErr.Code == rpc.CodeHeaderMismatch && r.Method == rpc.ToolsCall && !r.Client.Modern {
		if s.learnMirrors(ctx, r) {
			return s.post(ctx, r, peer.Notify)
		}
	}
	return result, err
}

// Listen implements Backend.
func (s *Stateless) Listen(ctx context.Context, r *Request, filter Filter, ready func(), peer Peer) error {
	d, err := s.Describe(ctx, r)
	if err != nil {
		return err
	}
	if filter = filter.Within(d.Capabilities); filter.Empty() {
		ready()
		<-ctx.Done()
		return context.Cause(ctx)
	}
	_, err = s.post(ctx, r.For(rpc.Listen, rpc.Object{"notifications": rpc.Raw(filter)}), func(m *rpc.Message) {
		if m.Method == acknowledged {
			ready()
		} else if filter.Wants(m) {
			peer.Notify(&rpc.Message{Method: m.Method, Params: m.Params.WithMeta(rpc.MetaSubscription, nil)})
		}
	})
	return err
}

func (s *Stateless) post(ctx context.Context, r *Request, notify func(*rpc.Message)) (rpc.Object, error) {
	out := NewOutgoing(r, http.MethodPost, (&rpc.Message{ID: rpc.Raw(1), Method: r.Method, Params: modernParams(r)}).Bytes())
	s.mirror(out.Header, r)
	resp, err := s.wire.Exchange(ctx, out)
	if err != nil {
		return nil, err
	}
	var answer *rpc.Message
	_, err = s.wire.read(ctx, resp, func(m *rpc.Message) bool {
		if m.Method == "" {
			answer = m
		} else if m.ID == nil {
			notify(m)
		}
		return answer == nil
	})
	if err == nil && answer.Error == nil && resp.StatusCode >= http.StatusMultipleChoices {
		// No client takes such a result, so the request path does not filter it.
		err = s.wire.failure(ctx, &statusError{resp.StatusCode})
	}
	if err != nil {
		return nil, err
	}
	return answerOf(answer)
}

// mirror sets the headers that repeat the body.
func (s *Stateless) mirror(h http.Header, r *Request) {
	h.Set(rpc.HeaderVersion, rpc.ModernVersion)
	h.Set(rpc.HeaderMethod, rpc.EncodeHeader(r.Method))
	for _, field := range []string{"name", "uri", "taskId"} {
		if name := r.Params.String(field); name != "" && h.Get(rpc.HeaderName) == "" && (field == "uri") == (r.Method == rpc.ResourcesRead) {
			h.Set(rpc.HeaderName, rpc.EncodeHeader(name))
		}
	}
	if r.Method != rpc.ToolsCall {
		return
	}
	for name, values := range r.Header {
		if r.Client.Modern && strings.HasPrefix(name, rpc.HeaderParam) {
			h[name] = values
		}
	}
	mirrors, _ := s.mirrors.Get(r.Caller.PersonID + r.Params.String("name"))
	for _, m := range mirrors {
		value := r.Params["arguments"]
		for _, step := range m.path {
			value = rpc.As[rpc.Object](value)[step]
		}
		switch value.Kind() {
		case '"':
			h.Set(m.header, rpc.EncodeHeader(rpc.As[string](value)))
		case '0', 't', 'f':
			h.Set(m.header, string(value))
		}
	}
}

// learnMirrors reads x-mcp-header from the schema of the tool that r calls, and reports whether it has any.
func (s *Stateless) learnMirrors(ctx context.Context, r *Request) bool {
	name := r.Params.String("name")
	items, err := ListAll(ctx, s, r.For(rpc.ToolsList, nil))
	for _, tool := range items {
		if tool.String("name") == name && err == nil {
			mirrors := findMirrors(tool.Object("inputSchema"), nil)
			s.mirrors.Add(r.Caller.PersonID+name, mirrors)
			return len(mirrors) > 0
		}
	}
	return false
}

func findMirrors(schema rpc.Object, path []string) []mirror {
	var found []mirror
	if name := schema.String("x-mcp-header"); name != "" && len(path) > 0 {
		found = append(found, mirror{rpc.HeaderParam + name, path})
	}
	properties := schema.Object("properties")
	for _, name := range slices.Sorted(maps.Keys(properties)) {
		if len(path) < 8 {
			found = append(found, findMirrors(properties.Object(name), append(path[:len(path):len(path)], name))...)
		}
	}
	return found
}

const (
	maxListPages = 100
	maxListBytes = 64 << 20
)

// ListAll returns the items on every page of the list that r asks for.
func ListAll(ctx context.Context, backend Backend, r *Request) ([]rpc.Object, error) {
	var items []rpc.Object
	for page, size := 0, 0; page < maxListPages && size <= maxListBytes; page++ {
		result, err := backend.Call(ctx, r, Deaf{})
		if err != nil {
			return nil, err
		}
		if items = append(items, rpc.As[[]rpc.Object](result[ListField(r.Method)])...); result.String("nextCursor") == "" {
			return items, nil
		}
		size += len(result[ListField(r.Method)])
		r = r.For(r.Method, r.Params.With("cursor", result["nextCursor"]))
	}
	return nil, rpc.Errorf(rpc.CodeInternal, "The list has more than %d pages or %d MiB", maxListPages, maxListBytes>>20)
}
