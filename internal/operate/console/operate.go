package console

import (
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/access/switches"
	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/operate/admin"
)

var (
	overviewPage, usagePage           = page("overview"), page("usage")
	keysPage, switchesPage, auditPage = page("keys"), page("switches"), page("audit")
)

type overviewData struct {
	Logged   bool // the figures are the call log's, and not this replica's
	MayList  bool
	Total    series
	Servers  []serverRow
	Next     string
	Refusals []admin.RefusalCount
}

type serverRow struct {
	*admin.Server
	Series series
}

func (c *Console) overview(v *visit) error {
	all, err := c.Admin.Servers(v.r.Context(), v.reach, admin.Paging{Limit: len(c.Admin.Config.Servers) + 1})
	if err != nil {
		return err
	}
	_, cannotList := c.reach(v.session, &admin.NeedLogs)
	data := overviewData{MayList: cannotList == nil}
	// While the store is down, this replica's own figures are better than none.
	history, _ := c.Admin.History(v.r.Context(), v.reach)
	for _, s := range all.Items {
		if data.Logged = history != nil; data.Logged {
			s.Minutes = history[s.Name]
		}
		data.Total = data.Total.plus(s.Minutes)
		if s.Name > v.paging.After && len(data.Servers) < v.paging.Limit {
			data.Servers = append(data.Servers, serverRow{s, s.Minutes})
		} else if s.Name > v.paging.After {
			data.Next = data.Servers[len(data.Servers)-1].Name
		}
	}
	if whole, err := c.Admin.Reach(v.session.Caller, admin.NeedOverview); err == nil {
		refusals, err := c.Admin.Refusals(v.r.Context(), whole)
		if err != nil {
			return err
		}
		data.Refusals = refusals.Items
	}
	return render(v, overviewPage, data, nil)
}

func (c *Console) usage(v *visit) error {
	usage, err := c.Admin.Usage(v.r.Context(), v.reach, v.paging)
	return render(v, usagePage, usage, err)
}

type keysData struct {
	Keys              *admin.Page[*admin.Key]
	Workspaces, Roles []string
}

func (c *Console) keys(v *visit) error {
	keys, err := c.Admin.Keys(v.r.Context(), v.reach, v.paging)
	roles := config.Roles()
	slices.Reverse(roles) // the weakest is the default
	return render(v, keysPage, keysData{keys, slices.Sorted(maps.Keys(c.Admin.Config.Workspaces)), roles}, err)
}

func (c *Console) switches(v *visit) error { return render(v, switchesPage, switches.Scopes(), nil) }

func (c *Console) actOnSwitches(v *visit, form url.Values) error {
	change := &admin.SwitchChange{Scope: form.Get("scope"), Name: strings.TrimSpace(form.Get("name")), Reason: form.Get("reason")}
	switch form.Get("action") {
	case "on":
		_, err := c.Admin.Throw(v.r.Context(), v.reach, change)
		return v.done(&admin.Done{Message: "The kill switch is on, and its open streams are closed."}, err)
	case "off":
		return v.done(c.Admin.Lift(v.r.Context(), v.reach, change))
	}
	return unknownAction()
}

type auditData struct {
	Events             *admin.Page[audit.Event]
	Type, Actor, Since string
	MayExport          bool
}

func (c *Console) audit(v *visit) error {
	query := v.r.URL.Query()
	filter, err := admin.ParseAuditFilter(query)
	if err != nil {
		return err
	}
	events, err := c.Admin.Audit(v.r.Context(), v.reach, filter, v.paging)
	_, cannotExport := c.Admin.Reach(v.session.Caller, admin.NeedExport)
	return render(v, auditPage, auditData{events, filter.Type, filter.Actor, query.Get("since"), cannotExport == nil}, err)
}
