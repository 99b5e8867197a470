package aggregate

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/catalog"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// Route is the one server that a request is for.
type Route struct {
	Server string
	// Name is the server's own for the tool, prompt, resource or task that the request names, and public is the client's.
	Name, public string

	kind  string // tool, prompt, resource or task
	field string // of params, or of params.ref
}

// Unknown is the answer if the caller may not use the server, which then looks like one that does not exist.
func (r *Route) Unknown() error {
	if r.kind == "resource" {
		return &rpc.Error{Code: rpc.CodeResourceNotFound, Message: "Resource not found", Data: rpc.Object{"uri": rpc.Quote(r.public)}.Raw()}
	}
	return rpc.Errorf(rpc.CodeInvalidParams, "Unknown %s, or not allowed for this caller: %s", r.kind, clip(r.public))
}

// Route returns nil for a request that concerns every server, or none.
func (v *View) Route(ctx context.Context, r *bridge.Request) (route *Route, err error) {
	named, method := r.Params, r.Method
	if method == rpc.Complete {
		if named, method = named.Object("ref"), rpc.ResourcesRead; named.String("type") == "ref/prompt" {
			method = rpc.PromptsGet
		}
	}
	switch method {
	case rpc.ToolsCall:
		route = &Route{kind: "tool", field: "name", public: named.String("name")}
		err = v.findNamed(ctx, r, rpc.ToolsList, route)
	case rpc.PromptsGet:
		route = &Route{kind: "prompt", field: "name", public: named.String("name")}
		err = v.findNamed(ctx, r, rpc.PromptsList, route)
	case rpc.ResourcesRead, rpc.Subscribe, rpc.Unsubscribe:
		route = &Route{kind: "resource", field: "uri", public: named.String("uri")}
		route.Server, route.Name, err = v.findResource(ctx, r, route.public)
	case "tasks/get", "tasks/result", "tasks/cancel", "tasks/update":
		route = &Route{kind: "task", field: "taskId", public: named.String("taskId")}
		route.Server, route.Name = cutServer(route.public, v.Members.Names())
	default:
		return nil, nil
	}
	// A policy would not know a name with spaces around it, and a server might.
	if err == nil && (route.Server == "" || route.Name == "" || route.field == "name" && route.Name != strings.TrimSpace(route.Name)) {
		err = route.Unknown()
	}
	return route, err
}

func (v *View) findNamed(ctx context.Context, r *bridge.Request, list string, route *Route) (err error) {
	route.Server, route.Name = cutServer(route.public, v.Members.Names())
	switch {
	case route.Server == "" && list == rpc.ToolsList:
		route.Name = route.public
		route.Server, err = v.findAppTool(ctx, r, route.public)
	case route.Server != "" && isShortened(route.public): // only the server's own list can say what it stands for
		err = v.lengthen(ctx, r, list, route)
	}
	return err
}

func clip(s string) string { return strings.ToValidUTF8(s[:min(len(s), 128)], "") }

func (v *View) lengthen(ctx context.Context, r *bridge.Request, method string, route *Route) error {
	m, err := v.Members.Open(ctx, route.Server, r)
	if m == nil || err != nil {
		return cmp.Or(err, route.Unknown())
	}
	for _, maxAge := range []time.Duration{catalog.Known, time.Second} {
		list, err := v.Catalog.Get(ctx, &m.Source, method, catalog.Need{MaxAge: maxAge})
		if err != nil {
			return err
		}
		if i := slices.IndexFunc(list.Items, func(item *catalog.Item) bool { return Name(m.Server, item.Key) == route.public }); i >= 0 {
			route.Name = list.Items[i].Key
			break
		}
	}
	return nil
}

// Through returns the Backend that takes a routed request to its member, with the names spliced on the way there and back.
func (v *View) Through(route *Route, m *Member, server bridge.Backend) bridge.Backend {
	return func(ctx context.Context, outer *bridge.Request, out bridge.Sink) (rpc.Object, error) {
		r, name := m.Request.For(outer.Method, outer.Params), rpc.Quote(route.Name)
		if r.Method == rpc.Complete {
			r.Params["ref"] = r.Params.Object("ref").With(route.field, name).Raw()
		} else {
			r.Params[route.field] = name
			r.Params = renameRelatedTask(r.Params, func(id string) string {
				return strings.TrimPrefix(id, taskName(m.Server, ""))
			})
		}
		r.Heard = outer.Heard
		call := server
		if r.Method == rpc.ToolsCall && v.Catalog.NeedsTask(&m.Source, route.Name) && !r.Params.Has("task") {
			call = asTask(server)
		}
		v.Catalog.NoteCall(&m.Source)
		result, err := call(ctx, r, v.fromMember(ctx, outer, m, nil, out))
		if r.Method == rpc.Complete && rpc.HasCode(err, rpc.CodeMethodNotFound) { // the client was promised completions
			return rpc.Object{"completion": []byte(`{"values":[]}`)}, nil
		} else if err != nil {
			return nil, err
		}
		if result.Has("cacheScope") { // which server answers depends on the caller
			result["cacheScope"] = rpc.Quote("private")
		}
		uris := v.uris(ctx, outer, v.handy())
		if route.field == "uri" {
			uris.asked, result = map[string]string{route.Name: route.public}, v.namesOfItsOwn(ctx, outer, m.Server, result)
		}
		return uris.publishResult(publishTasks(result, m.Server), m.Server, 0), nil
	}
}

// fromMember returns a Sink that gives the client's names to what a member sends. asked maps the member's URIs to the client's.
func (v *View) fromMember(ctx context.Context, r *bridge.Request, m *Member, asked map[string]string, out bridge.Sink) bridge.Sink {
	return func(message *rpc.Message) bool {
		params := message.Params
		switch {
		case strings.HasSuffix(message.Method, "/list_changed"):
			v.Catalog.Expire(&m.Source)
		case message.Method == bridge.ResourceUpdated:
			uris := v.uris(ctx, r, v.handy())
			uris.asked = asked
			params = uris.publish(params, "uri", m.Server)
		case !strings.HasPrefix(message.Method, "tasks/"): // those name the client's own
			params = publishTasks(params, m.Server)
		}
		return out(&rpc.Message{ID: message.ID, Method: message.Method, Params: params})
	}
}
