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

var keysPage, switchesPage, auditPage = page("keys"), page("switches"), page("audit")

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
	events := &admin.Page[audit.Event]{}
	filter, err := admin.ParseAuditFilter(query)
	if err != nil {
		v.refuse(err)
		err = nil
	} else {
		events, err = c.Admin.Audit(v.r.Context(), v.reach, filter, v.paging)
	}
	return render(v, auditPage, auditData{events, filter.Type, filter.Actor, query.Get("since"), c.may(v, &admin.NeedExport)}, err)
}
