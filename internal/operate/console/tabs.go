package console

import (
	"net/url"

	"github.com/mcpgw/mcpgw/internal/access/approvals"
	"github.com/mcpgw/mcpgw/internal/operate/admin"
	"github.com/mcpgw/mcpgw/internal/rights"
)

// tab is one page. A tab without a need is for every user, and concerns what is the user's own.
type tab struct {
	group, Path, Title string
	route              string // if the page is not in the menu, but under the one at Path
	need               *rights.Need
	show               func(*Console, *visit) error
	// act carries out a posted form. It may set the visit's notice.
	act     func(*Console, *visit, url.Values) error
	actNeed *rights.Need // if acting takes more than looking
}

// answered is the act of a page that shows the answer to its form, and so leaves the form to show.
func answered(*Console, *visit, url.Values) error { return nil }

// tabs lists the pages of the menu, in its order.
func tabs() []tab {
	const mine, watch, manage, diagnose = "Mine", "Watch", "Manage", "Diagnose"
	return []tab{
		{group: mine, Path: home, Title: "My servers", show: (*Console).servers, act: (*Console).actOnServers},
		{group: mine, Path: home + "/access", Title: "My access", show: (*Console).access, act: (*Console).actOnKeys},
		{group: mine, Path: approvals.Path, Title: "Approvals", show: (*Console).approvals},

		{group: watch, Path: home + "/overview", Title: "Overview", need: &admin.NeedHealth, show: (*Console).overview},
		{group: watch, Path: home + "/usage", Title: "Usage", need: &admin.NeedHealth, show: (*Console).usage},
		{group: watch, Path: home + "/activity", Title: "Activity", need: &admin.NeedLogs, show: (*Console).activity},
		{group: watch, Path: home + "/audit", Title: "Audit", need: &admin.NeedLogs, show: (*Console).audit},

		{group: manage, Path: peoplePath, Title: "People", need: &admin.NeedWholeAdmin, show: (*Console).people},
		{group: manage, Path: home + "/keys", Title: "Keys", need: &admin.NeedAdmin, show: (*Console).keys, act: (*Console).actOnKeys},
		{
			group: manage, Path: home + "/tools", Title: "Tool changes", need: &admin.NeedOverview, show: (*Console).tools,
			act: (*Console).actOnTools, actNeed: &admin.NeedWholeAdmin,
		},
		{
			group: manage, Path: home + "/switches", Title: "Kill switches", need: &admin.NeedOverview, show: (*Console).switches,
			act: (*Console).actOnSwitches, actNeed: &admin.NeedSwitch,
		},

		{group: diagnose, Path: home + "/doctor", Title: "Doctor", need: &admin.NeedWholeAdmin, show: (*Console).doctor, act: answered},
		{group: diagnose, Path: home + "/explain", Title: "Explain", need: &admin.NeedWholeAdmin, show: (*Console).explain, act: answered},
	}
}

// innerPages lists those that a link on another page leads to.
func innerPages() []tab {
	return []tab{
		{route: home + "/servers/{server}", Path: home, show: (*Console).server, act: (*Console).actOnServers},
		{route: home + "/servers/{server}/tool", Path: home, show: (*Console).tool, act: answered},
		{route: peoplePath + "/{id}", Path: peoplePath, Title: "People", need: &admin.NeedWholeAdmin, show: (*Console).person, act: (*Console).actOnPerson},
		{route: home + "/audit.csv", need: &admin.NeedExport, show: func(c *Console, v *visit) error { return c.Admin.ServeAuditCSV(v.w, v.r, v.reach) }},
		{route: home + "/calls.csv", need: &admin.NeedExport, show: func(c *Console, v *visit) error { return c.Admin.ServeCallsCSV(v.w, v.r, v.reach) }},
	}
}

// group is a part of the menu.
type group struct {
	Name string
	Tabs []tab
}

func addTo(menu []group, t tab) []group {
	if len(menu) == 0 || menu[len(menu)-1].Name != t.group {
		menu = append(menu, group{Name: t.group})
	}
	menu[len(menu)-1].Tabs = append(menu[len(menu)-1].Tabs, t)
	return menu
}
