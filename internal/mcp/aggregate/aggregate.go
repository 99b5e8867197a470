package aggregate

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/go-json-experiment/json/jsontext"
	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/catalog"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

const maxInstructions = 16 << 10 // of one server

// Member is a server that the caller may use.
type Member struct {
	catalog.Source
	// Local marks a command, which is not started only to see whether it has changed.
	Local bool
	Access
}

// Access is what the gateway decides about a member.
type Access interface {
	// Visible returns the items of a list that the caller may see. It leaves its argument alone.
	Visible(ctx context.Context, method string, items []*catalog.Item) ([]*catalog.Item, error)
	// MayRead reports whether the caller may read a resource.
	MayRead(uri string) bool
	// Listen is that of the Backend, and also ends when the caller may no longer use the server.
	Listen(ctx context.Context, filter bridge.Filter, out bridge.Sink) error
}

// Members is the servers that one request to /mcp may reach.
type Members interface {
	// Names returns those that the request selects, in order, whether or not the caller may use them.
	Names() []string
	// Open returns nil for a server that is hidden from the caller. With the refusal of a kill switch, it may
	// return the member too, of which only what the catalogue knows already may be read.
	Open(ctx context.Context, server string, r *bridge.Request) (*Member, error)
	// MayWait reports whether Open may have to ask an identity provider.
	MayWait(server string) bool
	// LeftOut is told of a server that is missing from a list.
	LeftOut(server string, cause error)
}

// Links remembers which server gave a person a link to the web, which has to keep its URL so that a browser can open it.
// Only the replica that passed the link on knows.
type Links = lru.Cache[string, string]

// NewLinks returns an empty memory.
func NewLinks() *Links {
	links, _ := lru.New[string, string](50_000) // fails only for a size below 1
	return links
}

// View is /mcp as one request sees it.
type View struct {
	Members Members
	Catalog *catalog.Catalog
	Links   *Links
	Limits  *config.Limits
}

// Call is the Backend for the requests that have no Route.
func (v *View) Call(ctx context.Context, r *bridge.Request, out bridge.Sink) (rpc.Object, error) {
	switch {
	case r.Method == rpc.Discover:
		return v.describe(ctx, r), nil
	case r.Method == rpc.Listen:
		return nil, v.listen(ctx, r, out)
	case r.Method == rpc.TasksList:
		return v.listTasks(ctx, r), nil
	case rpc.ListField(r.Method) != "":
		return v.list(ctx, r)
	}
	return nil, bridge.NoMethod()
}

// known is the need for whatever the catalogue has.
func (v *View) known() catalog.Need {
	return catalog.Need{MaxAge: catalog.Known, Patience: v.Limits.ListTimeout.Std()}
}

// handy is known, for a server's own message, which another server must not hold up.
func (v *View) handy() catalog.Need {
	return catalog.Need{MaxAge: catalog.Known, Patience: v.Limits.ListTimeout.Std() / 20}
}

// current is the need of a client who asks for a list.
func (v *View) current() catalog.Need {
	return catalog.Need{MaxAge: v.Limits.ListMaxAge.Std(), Live: true, Patience: v.Limits.ListTimeout.Std()}
}

// listed is one member's answer to one method. With an err, List is nil, or what was known before a kill switch.
type listed struct {
	*Member
	*catalog.List
	err error
}

// gather asks the catalogue about every member that the caller may use, and returns the answers in their order.
// It starts a goroutine only for one that takes waiting.
func (v *View) gather(ctx context.Context, r *bridge.Request, method string, need catalog.Need) []listed {
	names := v.Members.Names()
	all := make([]listed, len(names))
	var group sync.WaitGroup
	for i, server := range names {
		l := &all[i]
		ask := func() {
			defer bridge.Contain(&l.err)
			switch l.Member, l.err = v.Members.Open(ctx, server, r); {
			case l.err != nil && l.Member == nil:
				l.Member = &Member{Source: catalog.Source{Server: server}}
			case l.err != nil:
				l.List = v.Catalog.Peek(&l.Source, method, v.known())
			case l.Member != nil:
				if l.List = v.Catalog.Peek(&l.Source, method, need); l.List == nil {
					group.Go(func() { l.List, l.err = v.Catalog.Get(ctx, &l.Source, method, need) })
				}
			}
		}
		if v.Members.MayWait(server) {
			group.Go(ask)
		} else {
			ask()
		}
	}
	group.Wait()
	return slices.DeleteFunc(all, func(l listed) bool { return l.Member == nil })
}

// describe joins what the members say of themselves. A client connects without those that are slow the first time: it waits
// two fifths of limits.list_timeout, and then goes without their instructions.
func (v *View) describe(ctx context.Context, r *bridge.Request) rpc.Object {
	instructions := "This gateway serves several MCP servers. Each tool and prompt is named SERVER__NAME. " +
		"A tool named SERVER__connect means that the user must first connect their account at that server."
	capabilities, need := bridge.Changeable(), v.known()
	need.Patience = need.Patience * 2 / 5
	for _, m := range v.gather(ctx, r, rpc.Discover, need) {
		if m.err != nil || m.Capabilities.Has("tasks") { // a server that is not known yet may have them
			capabilities["tasks"] = []byte(`{"list":{},"cancel":{},"requests":{"tools":{"call":{}}}}`)
		}
		if m.err != nil {
			continue
		}
		for _, open := range []string{"extensions", "experimental"} {
			if joined := m.Capabilities.Object(open); joined != nil {
				maps.DeleteFunc(joined, func(_ string, settings jsontext.Value) bool { return settings.Kind() != '{' }) // clients would not connect
				maps.Copy(joined, capabilities.Object(open))
				capabilities[open] = joined.Raw()
			}
		}
		if text := m.Instructions; text != "" {
			instructions += fmt.Sprintf("\n\n# The server %s, whose names start with %s\n\n%s",
				m.Server, Name(m.Server, ""), strings.ToValidUTF8(text[:min(len(text), maxInstructions)], ""))
		}
	}
	return rpc.Object{"serverInfo": bridge.GatewayInfo().Raw(), "capabilities": capabilities.Raw(), "instructions": rpc.Raw(instructions)}
}
