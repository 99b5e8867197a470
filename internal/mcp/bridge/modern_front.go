package bridge

import (
	"context"
	"errors"
	"net/http"
	"sync"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

func modernStatus(e *rpc.Error) int {
	switch e.Code {
	case rpc.CodeMethodNotFound:
		return http.StatusNotFound
	case rpc.CodeHeaderMismatch, rpc.CodeMissingCapability, rpc.CodeUnsupportedVersion:
		return http.StatusBadRequest
	}
	return http.StatusOK
}

func (f *Front) serveModern(ctx context.Context, in *Incoming, m *rpc.Message, backend Backend) (*http.Response, error) {
	if m == nil {
		resp := emptyResponse(http.StatusMethodNotAllowed)
		resp.Header.Set("Allow", http.MethodPost)
		return resp, nil
	}
	if m.ID == nil || m.Method == "" {
		return emptyResponse(http.StatusAccepted), nil
	}
	meta := m.Params.Object("_meta")
	if problem := checkModern(in.Header, m, meta); problem != nil {
		return messageResponse(http.StatusBadRequest, &rpc.Message{ID: m.ID, Error: problem}), nil
	}
	r := &Request{
		Caller: in.Caller, Header: in.Header, Method: m.Method, Params: withoutClientMeta(m.Params),
		Client: Client{Info: meta.Object(rpc.MetaClientInfo), Capabilities: meta.Object(rpc.MetaCapabilities), Modern: true, LogLevel: meta.String(rpc.MetaLogLevel)},
	}
	return respond(ctx, m.ID, func(ctx context.Context, out *reply) {
		var result rpc.Object
		var err error
		switch m.Method {
		case rpc.Initialize, "ping", "logging/setLevel", "resources/subscribe", "resources/unsubscribe":
			err = rpc.Errorf(rpc.CodeMethodNotFound, "Method not found: revision %s has no %s", rpc.ModernVersion, m.Method)
		case rpc.Discover:
			result, err = discover(ctx, r, backend)
		case rpc.Listen:
			result, err = listenModern(ctx, r, backend, out)
		default:
			result, err = f.callModern(ctx, in, r, backend, out)
		}
		if serverErr, ok := errors.AsType[*rpc.Error](err); ok && serverErr.Code == rpc.CodeResourceNotFound && m.Method == rpc.ResourcesRead {
			err = &rpc.Error{Code: rpc.CodeInvalidParams, Message: serverErr.Message, Data: serverErr.Data}
		}
		out.end(modernResult(m.Method, result), err, modernStatus)
	})
}

// checkModern makes the checks that a modern server owes its clients. That headers agree with the body is known already.
func checkModern(h http.Header, m *rpc.Message, meta rpc.Object) *rpc.Error {
	version := meta.String(rpc.MetaVersion)
	named := m.Method == rpc.ToolsCall || m.Method == rpc.PromptsGet || m.Method == rpc.ResourcesRead
	switch {
	case version == "" || meta[rpc.MetaCapabilities].Kind() != '{':
		return rpc.Errorf(rpc.CodeInvalidParams, "_meta needs %s and %s", rpc.MetaVersion, rpc.MetaCapabilities)
	case version != rpc.ModernVersion:
		return &rpc.Error{
			Code: rpc.CodeUnsupportedVersion, Message: "Unsupported protocol version",
			Data: rpc.Raw(rpc.Object{"supported": rpc.Raw(supportedVersions()), "requested": rpc.Raw(clip(version))}),
		}
	case h.Get(rpc.HeaderVersion) == "" || h.Get(rpc.HeaderMethod) == "" || named && h.Get(rpc.HeaderName) == "":
		return rpc.Errorf(rpc.CodeHeaderMismatch, "Header mismatch: MCP-Protocol-Version, Mcp-Method or Mcp-Name is missing")
	}
	return nil
}

func supportedVersions() []string { return append([]string{rpc.ModernVersion}, legacyVersions()...) }

// modernResult adds the fields that a legacy server does not know. Nothing is known of what it allows, so nothing is cached.
func modernResult(method string, result rpc.Object) rpc.Object {
	if result == nil {
		return nil
	}
	if result["resultType"] == nil {
		result = result.With("resultType", rpc.Raw("complete"))
	}
	cacheable := ListField(method) != "" || method == rpc.ResourcesRead || method == rpc.Discover
	if cacheable && result.String("resultType") == "complete" && result["cacheScope"] == nil {
		result = result.With("ttlMs", rpc.Raw(0)).With("cacheScope", rpc.Raw("private"))
	}
	return result
}

func discover(ctx context.Context, r *Request, backend Backend) (rpc.Object, error) {
	d, err := backend.Describe(ctx, r)
	if err != nil {
		return nil, err
	}
	result := rpc.Object{"supportedVersions": rpc.Raw(supportedVersions()), "capabilities": rpc.Raw(d.Capabilities.With("tasks", nil))}
	if d.Instructions != "" {
		result["instructions"] = rpc.Raw(d.Instructions)
	}
	return result.WithMeta(rpc.MetaServerInfo, rpc.Raw(d.info())), nil
}

// listenModern ends gracefully if the server goes away after it was ready, at which the client listens again.
func listenModern(ctx context.Context, r *Request, backend Backend, out *reply) (rpc.Object, error) {
	d, err := backend.Describe(ctx, r)
	if err != nil {
		return nil, err
	}
	s := &subscription{out: out, filter: rpc.As[Filter](r.Params["notifications"]).Within(d.Capabilities)}
	if len(s.filter.URIs) > maxSubscriptions {
		return nil, rpc.Errorf(rpc.CodeInvalidParams, "A stream subscribes to at most %d resources", maxSubscriptions)
	}
	err = backend.Listen(ctx, r, s.filter, s.acknowledge, s)
	started := true
	s.once.Do(func() { started = false })
	if ctx.Err() != nil || !started && err != nil {
		return nil, errors.Join(context.Cause(ctx), err)
	}
	return rpc.Object{}.WithMeta(rpc.MetaSubscription, out.id), nil
}

// subscription is the Peer of a subscriptions/listen request.
type subscription struct {
	Deaf
	out    *reply
	filter Filter
	once   sync.Once
}

func (s *subscription) acknowledge() {
	s.once.Do(func() {
		s.out.send(&rpc.Message{Method: acknowledged, Params: rpc.Object{"notifications": rpc.Raw(s.filter)}.WithMeta(rpc.MetaSubscription, s.out.id)})
	})
}

func (s *subscription) Notify(m *rpc.Message) {
	if s.filter.Wants(m) {
		s.acknowledge()
		s.out.send(&rpc.Message{Method: m.Method, Params: m.Params.WithMeta(rpc.MetaSubscription, s.out.id)})
	}
}
