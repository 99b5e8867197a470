package bridge

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/memory"
)

// stateless calls a server of the modern era over HTTP.
type stateless struct {
	wire    *wire
	binding string
	// mirrors holds the arguments that a server wants in headers. Legacy clients and the console do not send those.
	mirrors *memory.Cache[mirrorKey, []mirror]
}

// mirrorKey has the person, since a server may show each another schema.
type mirrorKey struct{ binding, person, tool string }

// maxMirrored is the size of the largest tool whose schema is searched.
const maxMirrored = 256 << 10

type mirror struct {
	header string
	path   []string
}

// maxVersions is how many are read of a server's list of revisions.
const maxVersions = 100

func describeModern(result rpc.Object) (rpc.Object, error) {
	if !slices.Contains(rpc.Strings(result["supportedVersions"], maxVersions), rpc.ModernVersion) {
		return nil, rpc.Errorf(rpc.CodeUnsupportedVersion, "The server does not support revision %s", rpc.ModernVersion)
	}
	return rpc.Object{"serverInfo": result.Object("_meta")[rpc.MetaServerInfo], "capabilities": result["capabilities"], "instructions": result["instructions"]}, nil
}

// call is the server's Backend.
func (s *stateless) call(ctx context.Context, r *Request, out Sink) (rpc.Object, error) {
	switch r.Method {
	case rpc.Listen:
		return nil, s.listen(ctx, r, out)
	case rpc.Subscribe, rpc.Unsubscribe: // the client's stream sees to these
		return rpc.Object{}, nil
	}
	result, err := s.post(ctx, r, out)
	switch {
	case err == nil && r.Method == rpc.Discover:
		return describeModern(result)
	case rpc.HasCode(err, rpc.CodeHeaderMismatch) && r.Method == rpc.ToolsCall && (!r.Client.Modern || r.Caller.InConsole) && s.learnMirrors(ctx, r):
		return s.post(ctx, r, out) // a server that finds headers missing has not run the call
	}
	return result, err
}

func (s *stateless) listen(ctx context.Context, r *Request, out Sink) error {
	about, err := Backend(s.call).Describe(ctx, r)
	if err != nil {
		return err
	}
	filter := FilterOf(r).Within(about.Object("capabilities"))
	if filter.Empty() {
		out(&rpc.Message{Method: Listening})
		<-ctx.Done()
		return context.Cause(ctx)
	}
	_, err = s.post(ctx, r.For(rpc.Listen, rpc.Object{"notifications": rpc.Raw(filter)}), func(m *rpc.Message) bool {
		return (m.Method == Listening || filter.Wants(m)) && out(&rpc.Message{Method: m.Method, Params: m.Params.WithMeta(rpc.MetaSubscription, nil)})
	})
	return err
}

func (s *stateless) post(ctx context.Context, r *Request, out Sink) (rpc.Object, error) {
	m := &rpc.Message{ID: []byte("1"), Method: r.Method, Params: modernParams(r)}
	resp, err := s.wire.exchange(ctx, newOutgoing(r, http.MethodPost, m.Bytes(), func(h http.Header) { s.mirror(h, r) }))
	if err != nil {
		return nil, err
	}
	answer, _, err := s.wire.read(ctx, r, resp, func(m *rpc.Message) bool { return m.ID == nil && out(m) })
	if err != nil {
		return nil, err
	}
	return answer.Answer()
}

// mirror sets the headers that repeat the body.
func (s *stateless) mirror(h http.Header, r *Request) {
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
	mirrors, _ := s.mirrors.Get(mirrorKey{s.binding, r.Caller.PersonID, r.Params.String("name")})
	for _, m := range mirrors {
		value := r.Params["arguments"]
		for _, step := range m.path {
			start, end := rpc.Locate(value, step)
			value = value[start:end]
		}
		switch value.Kind() {
		case '"':
			h.Set(m.header, rpc.EncodeHeader(rpc.As[string](value)))
		case '0', 't', 'f':
			h.Set(m.header, string(value))
		}
	}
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

// learnMirrors reads x-mcp-header from the schema of the tool that r calls, and reports whether that changes its headers.
func (s *stateless) learnMirrors(ctx context.Context, r *Request) bool {
	name, before, after := r.Params.String("name"), http.Header{}, http.Header{}
	s.mirror(before, r)
	list, _ := Backend(s.call).List(ctx, r.Inquire(rpc.ToolsList, nil), s.wire.messageBytes) // without it, the server's error stands
	for raw := range rpc.Items(list["tools"]) {
		if tool := rpc.ParseObject(raw); tool.String("name") == name && len(raw) <= maxMirrored {
			found, size := findMirrors(tool.Object("inputSchema"), nil), len(name)
			for _, m := range found {
				size += 256 + len(m.header) + len(strings.Join(m.path, ""))
			}
			s.mirrors.Add(mirrorKey{s.binding, r.Caller.PersonID, name}, found, size, time.Now().Add(sessionLifetime))
		}
	}
	s.mirror(after, r)
	return !maps.EqualFunc(before, after, slices.Equal)
}
