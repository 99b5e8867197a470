package console

import (
	"html/template"
	"net/url"

	"github.com/mcpgw/mcpgw/internal/operate/admin"
	"github.com/mcpgw/mcpgw/internal/operate/calllog"
	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
)

var activityPage, callPage = page("activity"), page("call")

type activityData struct {
	Calls    *admin.Page[telemetry.Call]
	Filters  url.Values
	Query    template.URL // the filters, encoded
	Outcomes []telemetry.Outcome

	Off, MayExport, MayOpen bool
}

func (c *Console) activity(v *visit) error {
	query := v.r.URL.Query()
	if id := query.Get("call"); id != "" {
		return c.call(v, id)
	}
	data := activityData{Calls: &admin.Page[telemetry.Call]{}, Filters: url.Values{}, Outcomes: telemetry.Outcomes(), Off: c.Admin.Config.CallLog.Off}
	for _, name := range admin.CallFilters() {
		if value := query.Get(name); value != "" {
			data.Filters.Set(name, value)
		}
	}
	data.Query, data.MayExport, data.MayOpen = template.URL(data.Filters.Encode()), c.may(v, &admin.NeedExport), c.may(v, &admin.NeedPayloads)
	filter, err := admin.ParseCallFilter(data.Filters)
	if err != nil {
		v.refuse(err)
		return render(v, activityPage, data, nil)
	}
	data.Calls, err = c.Admin.Calls(v.r.Context(), v.reach, filter, v.paging)
	return render(v, activityPage, data, err)
}

// call shows one call with its arguments and result.
func (c *Console) call(v *visit, id string) error {
	var call *calllog.Detail
	reach, err := c.reach(v.session, &admin.NeedPayloads)
	if err == nil {
		call, err = c.Admin.Call(v.r.Context(), reach, id)
	}
	return render(v, callPage, call, err)
}
