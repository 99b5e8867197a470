package console

import (
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/operate/admin"
	"github.com/mcpgw/mcpgw/internal/operate/clientconfig"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
	"github.com/mcpgw/mcpgw/internal/store"
	"github.com/mcpgw/mcpgw/serverauth"
)

var serversPage, accessPage = page("servers"), page("access")

type ownServer struct {
	clientconfig.Target
	Together   bool // it is /mcp
	Personal   bool // it acts with the user's own account
	Secrets    bool // which the user gives on a form
	Shared     bool // one account serves everyone
	MayConnect bool
	Connection string
}

// target returns how the user's clients reach a server, if they can.
func (c *Console) target(who *caller.Caller, s *config.Server) (clientconfig.Target, bool) {
	t := clientconfig.Target{Name: s.Slug, URL: c.Admin.Config.PublicURL + "/" + s.Slug + "/mcp"}
	if s.Accepts(config.AcceptAnonymous) {
		return t, true
	}
	place := rights.Place{Server: s}
	t.WithKey = who.MayUse(place) != nil
	return t, !t.WithKey || who.Person.Issuer == caller.LocalUsers && who.As(config.AcceptAPIKey).MayUse(place) == nil
}

func (c *Console) servers(v *visit) error {
	connections, err := c.Admin.Connections(v.r.Context(), v.reach, "", "", admin.Paging{Limit: 10_000})
	if err != nil {
		return err
	}
	shared, isAdmin := c.Admin.Connect.SharedStatus(v.r.Context()), v.session.Caller.Everywhere(rights.Administer)
	var servers []ownServer
	var targets []clientconfig.Target
	for _, slug := range slices.Sorted(maps.Keys(c.Admin.Config.Servers)) {
		settings := c.Admin.Config.Servers[slug]
		target, usable := c.target(v.session.Caller, settings)
		s := ownServer{Target: target, Personal: settings.NeedsPerson(), Secrets: len(settings.UserSecrets) > 0, Shared: shared[slug] != "", Connection: shared[slug]}
		s.MayConnect = s.Personal || s.Shared && isAdmin
		if i := slices.IndexFunc(connections.Items, func(conn admin.Connection) bool { return conn.Server == slug }); i >= 0 && !s.Shared {
			s.Connection = connections.Items[i].Status
		}
		if usable {
			targets = append(targets, target)
		}
		s.WithKey = s.WithKey && usable
		if usable || s.Shared && isAdmin || !s.Shared && s.Connection == serverauth.StatusConnected { // a user who has lost access can still disconnect
			servers = append(servers, s)
		}
	}
	if len(targets) > 1 && v.session.Caller.MayUse(rights.Place{}) == nil {
		servers = slices.Insert(servers, 0, ownServer{Target: clientconfig.Together(c.Admin.Config.PublicURL, targets), Together: true})
	}
	return render(v, serversPage, servers, nil)
}

func (c *Console) actOnServers(v *visit, form url.Values) error {
	who, slug := v.session.Caller, form.Get("server")
	s := c.Admin.Config.Servers[slug]
	shared := s != nil && s.Connection == config.ConnectionShared
	switch form.Get("action") {
	case "connect":
		if s == nil {
			return refusal.Newf(refusal.NotFound, "There is no such server")
		} else if _, usable := c.target(who, s); !usable && !shared {
			return refusal.Newf(refusal.WrongWorkspace, "This account does not have access to that server")
		}
		err := c.Admin.Connect.Start(v.w, v.r, who, slug, home)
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

type accessData struct {
	Local bool
	Keys  *admin.Page[*admin.Key]
	Apps  *admin.Page[admin.Grant]
}

func (c *Console) access(v *visit) error {
	keys, err := c.Admin.Keys(v.r.Context(), v.reach, admin.Paging{Limit: 1000})
	if err != nil {
		return err
	}
	apps, err := c.Admin.Grants(v.r.Context(), v.reach, "", v.paging)
	return render(v, accessPage, accessData{v.session.Caller.Person.Issuer == caller.LocalUsers, keys, apps}, err)
}

// actOnKeys serves both a user's own keys and an admin's list. The reach decides which fields count.
func (c *Console) actOnKeys(v *visit, form url.Values) (err error) {
	ctx, name := v.r.Context(), strings.TrimSpace(form.Get("name"))
	switch form.Get("action") {
	case "create":
		spec := &config.APIKey{Name: name, User: strings.TrimSpace(form.Get("user")), Workspace: form.Get("workspace"), Role: form.Get("role")}
		if days, _ := strconv.Atoi(form.Get("days")); days > 0 {
			spec.ExpiresAt = config.At(time.Now().AddDate(0, 0, min(days, 3650)))
		}
		v.NewKey, err = c.Admin.CreateKey(ctx, v.reach, spec)
		return err
	case "rotate":
		if v.r.URL.Path == home+"/keys" { // a user's other keys may have more rights than the one that signed in
			v.NewKey, err = c.Admin.RotateKey(ctx, v.reach, name)
			return err
		}
	case "revoke":
		return v.done(c.Admin.RevokeKey(ctx, v.reach, name))
	case "revoke-app":
		return v.done(c.Admin.RevokeGrant(ctx, c.Admin.Own(v.session.Caller), name))
	}
	return unknownAction()
}
