package console

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/mcp/catalog"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/serverauth"
)

var serverPage = page("server")

// maxListed is how many items of one list a page shows. The search finds the others.
const maxListed = 200

// Client reaches servers with the rights of a browser's caller.
type Client interface {
	// Lists returns what the caller may see of each list. With an error, some may be missing.
	Lists(ctx context.Context, who *caller.Caller, s *config.Server, methods ...string) ([][]*catalog.Item, error)
	// Call calls a tool. It returns an error only if the reply tells nothing.
	Call(ctx context.Context, who *caller.Caller, s *config.Server, tool string, arguments []byte) (*Reply, error)
}

// offer is a tool, a prompt or a resource, as its server describes it.
type offer struct {
	Key, Title, Description string
	ReadOnly, Destructive   bool
}

func offerOf(item *catalog.Item) offer {
	fields := rpc.ParseObject(item.Definition)
	hints := fields.Object("annotations")
	o := offer{
		Key: item.Key, Title: cmp.Or(fields.String("title"), hints.String("title"), fields.String("name")), Description: fields.String("description"),
		ReadOnly: item.ReadOnly, Destructive: !item.ReadOnly && rpc.As[bool](hints["destructiveHint"]),
	}
	if o.Title == o.Key {
		o.Title = ""
	}
	return o
}

// section is the items of one kind that match the search.
type section struct {
	Name   string
	Offers []offer
	Count  int // of which Offers are the first
}

func sectionOf(name, search string, items []*catalog.Item) section {
	s := section{Name: name}
	for _, item := range items {
		if o := offerOf(item); item.Shown != nil && strings.Contains(strings.ToLower(o.Key+"\n"+o.Title+"\n"+o.Description), strings.ToLower(search)) {
			if s.Count++; s.Count <= maxListed {
				s.Offers = append(s.Offers, o)
			}
		}
	}
	return s
}

type serverData struct {
	entry
	Search     string
	Searchable bool
	Sections   []section
	Hindrance  string // why some or all of the lists are missing
}

// named returns the server in the path. One that is not for the user is as one that does not exist.
func (c *Console) named(v *visit) (entry, error) {
	slug := v.r.PathValue("server")
	if s := c.Admin.Config.Servers[slug]; s != nil {
		if shown, err := c.entries(v, s); err != nil {
			return entry{}, err
		} else if len(shown) > 0 {
			return shown[0], nil
		}
	}
	return entry{}, refusal.NoServer(slug)
}

// lists returns no list until the account that the server needs is connected.
func (c *Console) lists(v *visit, e entry, methods ...string) ([][]*catalog.Item, error) {
	if e.Usable && e.Connection != "" && e.Connection != serverauth.StatusConnected {
		return nil, refusal.Newf(refusal.NotConnected, "The server lists its tools once an account is connected")
	}
	if s := e.Server; e.Usable && s.Identity != nil && s.Identity.Method == config.IdentityBearer && !s.Accepts(config.AcceptAnonymous) {
		return nil, refusal.Newf(refusal.NoUserToken, "This server is sent your app's own token, which a browser does not have, so see its tools in your app")
	}
	lists, err := c.Client.Lists(v.r.Context(), v.session.Caller, e.Server, methods...)
	switch {
	case refusal.Is(err, refusal.NotAccepted) && e.Target.WithKey:
		return nil, refusal.New(refusal.NotAccepted, "This server takes API keys and no sign-ins, so sign in here with a key to see its tools", err)
	case refusal.Is(err, refusal.UpstreamTimeout):
		return lists, refusal.New(refusal.UpstreamTimeout, "The server has not answered yet, and may be starting; load the page again in a moment", err)
	case err != nil && refusal.From(err).Reason == refusal.Internal: // such as the server's own JSON-RPC error
		return lists, refusal.New(refusal.UpstreamProtocol, "The server did not give all of its lists", err)
	}
	return lists, err
}

func (c *Console) server(v *visit) (err error) {
	data := serverData{Search: v.r.URL.Query().Get("q")}
	if data.entry, err = c.named(v); err != nil {
		return err
	}
	v.Title, v.Server = data.Server.Name(), data.Server
	lists, err := c.lists(v, data.entry, rpc.ToolsList, rpc.PromptsList, rpc.ResourcesList, rpc.TemplatesList)
	if err != nil {
		if data.Hindrance = refusal.From(err).Description; refusal.From(err).Reason.Kind().Status >= 500 {
			refusal.Record(v.w, refusal.From(err))
		}
	}
	if lists != nil {
		data.Searchable = len(slices.Concat(lists...)) > 12
		data.Sections = []section{
			sectionOf("Tools", data.Search, lists[0]), sectionOf("Prompts", data.Search, lists[1]), sectionOf("Resources", data.Search, slices.Concat(lists[2:]...)),
		}
	}
	return render(v, serverPage, data, nil)
}
