package aggregate

import (
	"bytes"
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/catalog"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/secret"
)

// A resource keeps its URI for as long as that can mean only one server's. Otherwise it has an alias, which names the server
// and always works. The page of an MCP App has an alias of its own form, since hosts insist on its scheme.
const (
	aliasPrefix = "mcpgw:"
	pageScheme  = "ui://"
	pagePrefix  = pageScheme + "mcpgw/"
)

func alias(server, uri string) string {
	if rest, isPage := strings.CutPrefix(uri, pageScheme); isPage {
		return pagePrefix + server + "/" + rest
	}
	return aliasPrefix + server + ":" + uri
}

func cutAlias(public string) (server, uri string, ok bool) {
	if rest, isPage := strings.CutPrefix(public, pagePrefix); isPage {
		server, uri, ok = strings.Cut(rest, "/")
		return server, pageScheme + uri, ok
	}
	rest, aliased := strings.CutPrefix(public, aliasPrefix)
	server, uri, ok = strings.Cut(rest, ":")
	return server, uri, ok && aliased
}

// uris says which servers a URI can belong to. It reads the catalogue only when it must, and is for one goroutine.
type uris struct {
	*View
	ctx   context.Context
	r     *bridge.Request
	need  catalog.Need
	lists map[string][]listed // by method
	asked map[string]string   // from the server's URIs to those by which the client has named them
}

func (v *View) uris(ctx context.Context, r *bridge.Request, need catalog.Need) *uris {
	return &uris{View: v, ctx: ctx, r: r, need: need}
}

func (u *uris) all(method string) []listed {
	if _, read := u.lists[method]; !read {
		if u.lists == nil {
			u.lists = map[string][]listed{}
		}
		began := time.Now()
		u.lists[method] = u.gather(u.ctx, u.r, method, u.need)
		u.need.Patience = max(u.need.Patience-time.Since(began), u.Limits.ListTimeout.Std()/50) // a server that hangs is waited for once
	}
	return u.lists[method]
}

// claimants returns the servers that list the URI, have a template for it or show a tool on it, or else the only one with
// resources.
func (u *uris) claimants(uri string) (servers []string) {
	if names := u.Members.Names(); len(names) == 1 {
		return names
	}
	collect := func(method string, claims func(*catalog.List) bool) {
		for _, m := range u.all(method) {
			if m.List != nil && claims(m.List) && !slices.Contains(servers, m.Server) && m.MayRead(uri) {
				servers = append(servers, m.Server)
			}
		}
	}
	collect(rpc.ResourcesList, func(l *catalog.List) bool { return l.Find(uri) != nil })
	collect(rpc.TemplatesList, func(l *catalog.List) bool {
		return slices.ContainsFunc(l.Items, func(template *catalog.Item) bool {
			fixed, _, _ := strings.Cut(template.Key, "{")
			return template.Key == uri || fixed != "" && strings.HasPrefix(uri, fixed)
		})
	})
	if strings.HasPrefix(uri, pageScheme) {
		collect(rpc.ToolsList, func(l *catalog.List) bool {
			return slices.ContainsFunc(l.Items, func(tool *catalog.Item) bool { return tool.Page == uri })
		})
	}
	if len(servers) == 0 {
		if servers = u.withResources(); len(servers) > 1 {
			return nil
		}
	}
	return servers
}

// withResources returns the servers that have resources, or are not known to lack them.
func (u *uris) withResources() (servers []string) {
	for _, m := range u.all(rpc.Discover) {
		if m.List == nil || m.Capabilities.Has("resources") {
			servers = append(servers, m.Server)
		}
	}
	return servers
}

func linkKey(r *bridge.Request, uri string) string { return secret.Hash(r.Caller.PersonID + uri)[:32] }

// public returns the URI under which a client finds a server's resource again.
func (u *uris) public(server, uri string) string {
	if public, ok := u.asked[uri]; ok {
		return public
	}
	// A host keeps the URI of a page for long, so that one must not depend on what others list today.
	if _, _, aliased := cutAlias(uri); aliased || strings.HasPrefix(uri, pageScheme) && len(u.Members.Names()) > 1 {
		return alias(server, uri)
	}
	servers := u.claimants(uri)
	onTheWeb := strings.HasPrefix(uri, "https://") || strings.HasPrefix(uri, "http://")
	switch {
	case len(servers) == 1 && servers[0] == server:
		return uri
	case onTheWeb && !slices.Contains(u.withResources(), server): // it can only be meant for a browser
		return uri
	case onTheWeb && len(servers) == 0:
		if first, linked, _ := u.Links.PeekOrAdd(linkKey(u.r, uri), server); !linked || first == server {
			return uri
		}
	}
	return alias(server, uri)
}

// findResource returns the server of a URI or a template, or "", and the server's own form of it. It never guesses.
func (v *View) findResource(ctx context.Context, r *bridge.Request, public string) (server, uri string, err error) {
	server, uri, aliased := cutAlias(public)
	if !aliased {
		servers := v.uris(ctx, r, v.known()).claimants(public)
		if len(servers) == 0 {
			servers = v.uris(ctx, r, v.current()).claimants(public)
		}
		if server, _ = v.Links.Get(linkKey(r, public)); len(servers) == 1 {
			server = servers[0]
		} else if len(servers) > 1 {
			return "", "", rpc.Errorf(rpc.CodeInvalidParams, "Several servers have this resource; read %s or %s",
				alias(servers[0], clip(public)), alias(servers[1], clip(public)))
		}
		uri = public
	}
	if !slices.Contains(v.Members.Names(), server) {
		return "", "", nil
	}
	return server, uri, nil
}

// publish returns o with the URI in one of its members made public.
func (u *uris) publish(o rpc.Object, field, server string) rpc.Object {
	if uri := o.String(field); uri != "" {
		if public := u.public(server, uri); public != uri {
			return o.With(field, rpc.Quote(public))
		}
	}
	return o
}

// publishResult makes the URIs of links, embedded resources and contents public, wherever the protocol has them in a result.
// Those are at most four objects deep. What does not change is not copied.
func (u *uris) publishResult(o rpc.Object, server string, depth int) rpc.Object {
	for _, field := range [...]string{"content", "contents", "messages", "resource", "result"} {
		if depth == 4 || !bytes.Contains(o[field], []byte(`"uri"`)) {
			continue
		}
		publish := func(raw jsontext.Value) jsontext.Value {
			part := rpc.ParseObject(raw)
			var public rpc.Object
			if field == "resource" || field == "contents" || part.String("type") == "resource_link" {
				public = u.publish(part, "uri", server)
			} else {
				public = u.publishResult(part, server, depth+1)
			}
			if maps.EqualFunc(part, public, func(a, b jsontext.Value) bool { return rpc.Same(a, b) }) {
				return raw
			}
			return public.Raw()
		}
		if o[field].Kind() == '[' {
			o = o.With(field, rpc.MapItems(o[field], publish))
		} else {
			o = o.With(field, publish(o[field]))
		}
	}
	return o
}
