package bridge

import (
	"context"
	"errors"
	"net/http"
	"sync"

	"github.com/mcpgw/mcpgw/internal/mcp/relay"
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

func (t *Turn) openModern() error {
	if t.Method == "" {
		return nil
	}
	meta := t.params.Object("_meta")
	t.Client = ModernClient(meta)
	return checkModern(t.Header, t.Method, meta)
}

func (t *Turn) serveModern(ctx context.Context, w *relay.Writer, backend Backend) error {
	if t.in.Method != http.MethodPost {
		w.W.Header().Set("Allow", http.MethodPost)
		return w.Answer(http.StatusMethodNotAllowed, nil)
	} else if t.Method == "" {
		return w.Answer(http.StatusAccepted, nil)
	}
	return t.answer(w, func(out Sink) (result rpc.Object, err error) {
		switch t.Method {
		case rpc.Initialize, rpc.Ping, rpc.SetLevel, rpc.Subscribe, rpc.Unsubscribe:
			err = rpc.Errorf(rpc.CodeMethodNotFound, "Method not found: revision %s has no %s", rpc.ModernVersion, t.Method)
		case rpc.Discover:
			result, err = t.discover(ctx, backend)
		case rpc.Listen:
			result, err = t.listenModern(ctx, backend, out)
		default:
			result, err = backend(ctx, &t.Request, out)
		}
		if answer, ok := errors.AsType[*rpc.Error](err); ok && answer.Code == rpc.CodeResourceNotFound && t.Method == rpc.ResourcesRead {
			err = &rpc.Error{Code: rpc.CodeInvalidParams, Message: answer.Message, Data: answer.Data}
		}
		return modernResult(t.Method, result), err
	})
}

// checkModern makes the checks that a modern server owes its clients. That headers agree with the body is known already.
func checkModern(h http.Header, method string, meta rpc.Object) error {
	version := meta.String(rpc.MetaVersion)
	switch {
	case version == "" || meta[rpc.MetaCapabilities].Kind() != '{':
		return rpc.Errorf(rpc.CodeInvalidParams, "_meta needs %s and %s", rpc.MetaVersion, rpc.MetaCapabilities)
	case version != rpc.ModernVersion:
		return &rpc.Error{
			Code: rpc.CodeUnsupportedVersion, Message: "Unsupported protocol version",
			Data: rpc.Raw(rpc.Object{"supported": rpc.Raw(supportedVersions()), "requested": rpc.Raw(clip(version))}),
		}
	case h.Get(rpc.HeaderVersion) == "" || h.Get(rpc.HeaderMethod) == "" || mayNeedInput(method) && h.Get(rpc.HeaderName) == "":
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
	cacheable := rpc.ListField(method) != "" || method == rpc.ResourcesRead || method == rpc.Discover
	if cacheable && result.String("resultType") == "complete" && result["cacheScope"] == nil {
		result = result.With("ttlMs", rpc.Raw(0)).With("cacheScope", rpc.Raw("private"))
	}
	return result
}

func (t *Turn) discover(ctx context.Context, backend Backend) (rpc.Object, error) {
	about, err := backend.Describe(ctx, &t.Request)
	about = complete(about)
	return rpc.Object{
		"supportedVersions": rpc.Raw(supportedVersions()), "instructions": about["instructions"],
		"capabilities": about.Object("capabilities").With("tasks", nil).Raw(),
	}.WithMeta(rpc.MetaServerInfo, about["serverInfo"]), err
}

// listenModern ends gracefully if the server goes away after it was ready, at which the client listens again.
func (t *Turn) listenModern(ctx context.Context, backend Backend, out Sink) (rpc.Object, error) {
	about, err := backend.Describe(ctx, &t.Request)
	if err != nil {
		return nil, err
	}
	filter, id := FilterOf(&t.Request).Within(about.Object("capabilities")), t.in.Envelope.ID
	if len(filter.URIs)+len(filter.Tasks) > maxSubscriptions {
		return nil, rpc.Errorf(rpc.CodeInvalidParams, "A stream subscribes to at most %d resources and tasks", maxSubscriptions)
	}
	var acknowledge sync.Once
	err = backend.Listen(ctx, &t.Request, filter, func(m *rpc.Message) bool {
		if m.Method == Listening || filter.Wants(m) {
			acknowledge.Do(func() {
				out(&rpc.Message{Method: Listening, Params: rpc.Object{"notifications": rpc.Raw(filter)}.WithMeta(rpc.MetaSubscription, id)})
			})
		}
		return filter.Wants(m) && out(&rpc.Message{Method: m.Method, Params: m.Params.WithMeta(rpc.MetaSubscription, id)})
	})
	started := true
	acknowledge.Do(func() { started = false })
	if ctx.Err() != nil || !started && err != nil {
		return nil, errors.Join(context.Cause(ctx), err)
	}
	return rpc.Object{}.WithMeta(rpc.MetaSubscription, id), nil
}
