package aggregate

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/secret"
)

// A resource keeps its URI, so that links to it in tool results stay good. Where an earlier server lists the same URI,
// it appears as aliasPrefix, its server's name, a colon and the URI. That form always works.
const aliasPrefix = "mcpgw:"

func alias(server, uri string) string { return aliasPrefix + server + ":" + uri }

// hintKeys returns the key in Memory for a URI. Whose it is depends on the person, and on which servers the request can reach.
func (s *Server) hintKeys(r *bridge.Request) func(uri string) string {
	who := r.Caller
	view := secret.Hash(fmt.Sprint([]string{who.PersonID, who.Way, who.Workspace}, who.Servers, s.Members.Names()))[:32]
	return func(uri string) string { return view + secret.Hash(uri)[:32] }
}

func (s *Server) publicURI(hintKey func(string) string, e entry, taken map[string]bool) string {
	if taken[e.key] || strings.HasPrefix(e.key, aliasPrefix) {
		return alias(e.server, e.key)
	}
	s.Memory.owners.Add(hintKey(e.key), e.server)
	return e.key
}

// noteLinks remembers the resources that a result points to, which need not be in any list. It never replaces a known owner,
// so that one server cannot claim another's resource by linking to it.
func (s *Server) noteLinks(r *bridge.Request, server string, result rpc.Object) {
	if !strings.Contains(string(result["content"]), `"resource_link"`) {
		return
	}
	hintKey := s.hintKeys(r)
	for _, block := range rpc.As[[]rpc.Object](result["content"]) {
		if block.String("type") == "resource_link" {
			s.Memory.owners.Add("link "+hintKey(block.String("uri")), server)
		}
	}
}

// findResource returns the server of a URI or a template. No server is asked to read a URI that nothing ties to it.
func (s *Server) findResource(ctx context.Context, r *bridge.Request, uri string) (*target, error) {
	server, _ := s.Memory.owners.Get(s.hintKeys(r)(uri))
	own := uri
	rest, aliased := strings.CutPrefix(uri, aliasPrefix)
	if aliased {
		server, own, _ = strings.Cut(rest, ":")
	}
	t, err := s.openSelected(ctx, server, own)
	if t == nil && err == nil && !aliased { // there is no hint, or its server has closed to the caller since
		t, err = s.openSelected(ctx, s.ownerOf(ctx, r, uri), uri)
	}
	if t != nil || err != nil {
		return t, err
	}
	return nil, &rpc.Error{Code: rpc.CodeResourceNotFound, Message: "Resource not found", Data: rpc.Raw(map[string]string{"uri": uri})}
}

func (s *Server) openSelected(ctx context.Context, server, uri string) (*target, error) {
	if !slices.Contains(s.Members.Names(), server) {
		return nil, nil
	}
	return s.open(ctx, server, uri)
}

// ownerOf prefers a server that lists the URI, then one with a template for it, then one that linked to it.
func (s *Server) ownerOf(ctx context.Context, r *bridge.Request, uri string) string {
	if names := s.Members.Names(); len(names) == 1 {
		return names[0]
	}
	templates := make(chan []entry, 1)
	go func() { templates <- s.gather(ctx, r, templatesList) }()
	listed := s.gather(ctx, r, resourcesList)
	owner, longest := "", 0
	for _, e := range <-templates {
		if fixed, _, _ := strings.Cut(e.key, "{"); strings.HasPrefix(uri, fixed) && len(fixed) > longest {
			owner, longest = e.server, len(fixed)
		}
	}
	if i := slices.IndexFunc(listed, func(e entry) bool { return e.key == uri }); i >= 0 {
		owner = listed[i].server
	}
	key := s.hintKeys(r)(uri)
	if owner == "" {
		owner, _ = s.Memory.owners.Get("link " + key)
	}
	if owner != "" {
		s.Memory.owners.Add(key, owner)
	}
	return owner
}

func (s *Server) read(ctx context.Context, r *bridge.Request, peer bridge.Peer) (rpc.Object, error) {
	uri := r.Params.String("uri")
	t, err := s.findResource(ctx, r, uri)
	if err != nil {
		return nil, err
	}
	result, err := t.backend.Call(ctx, r.For(r.Method, r.Params.With("uri", rpc.Raw(t.name))), peer)
	if err != nil {
		return nil, err
	}
	if contents := rpc.As[[]rpc.Object](result["contents"]); t.name != uri && contents != nil {
		for i, content := range contents {
			contents[i] = content.With("uri", rpc.Raw(alias(t.server, content.String("uri"))))
		}
		result["contents"] = rpc.Raw(contents)
	}
	if result["cacheScope"] != nil { // which server answers depends on the caller
		result["cacheScope"] = rpc.Raw("private")
	}
	return result.WithMeta(rpc.MetaServerInfo, nil), nil
}
