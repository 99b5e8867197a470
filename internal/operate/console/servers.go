package console

import (
	"net/url"
	"slices"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/operate/admin"
	"github.com/mcpgw/mcpgw/internal/operate/clientconfig"
	"github.com/mcpgw/mcpgw/internal/pages"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
	"github.com/mcpgw/mcpgw/internal/store"
	"github.com/mcpgw/mcpgw/serverauth"
)

var serversPage = page("servers")

// entry is a server as it stands to the user.
type entry struct {
	Server *config.Server
	Target clientconfig.Target
	// Open reports that the server is for the user, and Usable that it is not disabled either.
	Open, Usable bool
	Shared       bool // one account serves everyone
	MayConnect   bool
	Connection   string // empty if it needs none
	Token        string // for its form
}

// entry works out how the user's clients reach a server, if they can. It leaves out the connection.
func (c *Console) entry(who *caller.Caller, s *config.Server) entry {
	e := entry{Server: s, Target: clientconfig.Target{Name: s.Slug, URL: c.Admin.Config.PublicURL + "/" + s.Slug + "/mcp"}}
	opens := func(held *rights.Rights) bool {
		err := held.MayUse(rights.Place{Server: s})
		return err == nil || refusal.Is(err, refusal.ServerDisabled)
	}
	if e.Open = s.Accepts(config.AcceptAnonymous) || opens(&who.Rights); !e.Open && who.Person.Issuer == caller.LocalUsers {
		e.Open = opens(who.As(config.AcceptAPIKey))
		e.Target.WithKey = e.Open
	}
	e.Usable = e.Open && !s.Disabled
	return e
}

// entries returns those of the servers that the user is shown, and lets the page load their icons.
func (c *Console) entries(v *visit, servers ...*config.Server) (shown []entry, err error) {
	connections, err := c.Admin.Connections(v.r.Context(), v.reach, "", "", admin.Paging{Limit: 10_000})
	if err != nil {
		return nil, err
	}
	shared, isAdmin := c.Admin.Connect.SharedStatus(v.r.Context()), v.session.Caller.Everywhere(rights.Administer)
	var icons []*config.Server
	for _, s := range servers {
		e := c.entry(v.session.Caller, s)
		e.Token, e.Shared, e.Connection = v.Token, shared[s.Slug] != "", shared[s.Slug]
		if i := slices.IndexFunc(connections.Items, func(conn admin.Connection) bool { return conn.Server == s.Slug }); s.NeedsPerson() && i >= 0 {
			e.Connection = connections.Items[i].Status
		} else if s.NeedsPerson() {
			e.Connection = serverauth.StatusMissing
		}
		own := !e.Shared && e.Connection == serverauth.StatusConnected // a user who has lost access can still disconnect
		if e.MayConnect = own || e.Shared && isAdmin || s.NeedsPerson() && e.Usable; e.Open || e.MayConnect {
			shown, icons = append(shown, e), append(icons, s)
		}
	}
	pages.AllowIcons(v.w, icons...)
	return shown, nil
}

type serversData struct {
	Servers []entry
	// Target is what the snippets are for: /mcp, unless the user has one server or has chosen one, which is then Only.
	Target *clientconfig.Target
	Only   *config.Server
	Chosen bool
}

func (c *Console) servers(v *visit) (err error) {
	var data serversData
	if data.Servers, err = c.entries(v, c.Admin.Config.SortedServers()...); err != nil {
		return err
	}
	var targets []clientconfig.Target
	for _, e := range data.Servers {
		if !e.Usable {
			continue
		}
		chosen := e.Server.Slug == v.r.URL.Query().Get("server")
		if targets = append(targets, e.Target); chosen || data.Only == nil {
			data.Target, data.Only, data.Chosen = &e.Target, e.Server, chosen
		}
	}
	if len(targets) > 1 && !data.Chosen && v.session.Caller.MayUse(rights.Place{}) == nil {
		data.Target, data.Only = new(clientconfig.Together(c.Admin.Config.PublicURL, targets)), nil
	}
	return render(v, serversPage, data, nil)
}

func (c *Console) actOnServers(v *visit, form url.Values) error {
	who, slug := v.session.Caller, form.Get("server")
	s := c.Admin.Config.Servers[slug]
	shared := s != nil && s.Connection == config.ConnectionShared
	switch form.Get("action") {
	case "connect":
		if s == nil {
			return refusal.Newf(refusal.NotFound, "There is no such server")
		} else if !c.entry(who, s).Usable && !shared {
			return refusal.Newf(refusal.WrongWorkspace, "This account does not have access to that server")
		}
		err := c.Admin.Connect.Start(v.w, v.r, who, slug, v.r.URL.Path)
		v.left = err == nil
		return err
	case "disconnect":
		if shared {
			whole, err := c.Admin.Reach(who, admin.NeedWholeAdmin)
			if err != nil {
				return err
			}
			return v.done(c.Admin.Disconnect(v.r.Context(), whole, store.ConnectionID(serverauth.Everyone.ID(), slug)))
		}
		return v.done(c.Admin.Disconnect(v.r.Context(), v.reach, store.ConnectionID(who.PersonID, slug)))
	}
	return unknownAction()
}
