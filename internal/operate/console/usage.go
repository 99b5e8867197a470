package console

import (
	"cmp"
	"html/template"
	"maps"
	"net/url"
	"time"

	"github.com/mcpgw/mcpgw/internal/operate/admin"
	"github.com/mcpgw/mcpgw/internal/operate/calllog"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

var usagePage = page("usage")

const usualRows, maxSteps = 15, 60

type usageData struct {
	Filters  url.Values
	Detailed bool     // the caller may read the call log, and so see people and tools
	Figures  *figures // nil if the call log is off
	Tables   []usageTable
	Limits   *admin.Page[admin.Usage]
	// Late reports that the log has no call from the first part of the period, which its limits may have dropped.
	Late bool
}

type usageTable struct {
	Name string
	Rows []usageRow
	Rest int // the calls of those that have no row
}

type usageRow struct {
	calllog.Group
	Link template.URL // narrows the page to it
}

// With returns the query of the page with some filters changed, given as names and values.
func (d usageData) With(changes ...string) template.URL {
	filters := maps.Clone(d.Filters)
	for i := 0; i < len(changes); i += 2 {
		filters.Set(changes[i], changes[i+1])
	}
	maps.DeleteFunc(filters, func(_ string, values []string) bool { return values[0] == "" })
	return template.URL("?" + filters.Encode())
}

func (c *Console) usage(v *visit) (err error) {
	query := v.r.URL.Query()
	data := usageData{Filters: url.Values{"since": {cmp.Or(query.Get("since"), "24h")}, "until": {query.Get("until")}, "server": {query.Get("server")}}}
	q := calllog.Question{By: []calllog.Grouping{calllog.ByServer}, Top: usualRows, OnlyTools: true}
	// A role can let someone watch the whole gateway while a scope opens the calls of one workspace. They get the whole, without names.
	if logs, err := c.reach(v.session, &admin.NeedLogs); err == nil && (logs.Whole || logs.Reach == v.reach.Reach) {
		data.Detailed, q.By = true, []calllog.Grouping{calllog.ByUser, calllog.ByServer, calllog.ByTool}
		data.Filters["user"], data.Filters["tool"] = []string{query.Get("user")}, []string{query.Get("tool")}
	}
	if query.Has("limit") {
		q.Top = v.paging.Limit
	}
	if data.Limits, err = c.Admin.Usage(v.r.Context(), v.reach, v.paging); err != nil {
		return err
	}
	if q.Filter, err = admin.ParseCallFilter(data.Filters); err == nil {
		err = inSteps(&q)
	}
	if err != nil {
		v.refuse(err)
		return render(v, usagePage, data, nil)
	}
	summary, err := c.Admin.Summarize(v.r.Context(), v.reach, q)
	if summary != nil {
		data.Figures, data.Late = &figures{summary, "Tool calls"}, summary.Calls > 0 && summary.Oldest.Sub(q.Since) > q.Until.Sub(q.Since)/10
		for _, by := range q.By {
			data.Tables = append(data.Tables, data.table(by))
		}
	}
	return render(v, usagePage, data, err)
}

// inSteps gives the question an end, and the shortest step that people count in and a chart has room for.
func inSteps(q *calllog.Question) error {
	const hour, day = time.Hour, 24 * time.Hour
	if now := time.Now(); q.Until.IsZero() || q.Until.After(now) {
		q.Until = now
	}
	if !q.Since.Before(q.Until) {
		return refusal.Newf(refusal.BadRequest, "since must be in the past, and before until")
	}
	for _, q.Step = range []time.Duration{time.Minute, hour / 12, hour / 4, hour / 2, hour, 3 * hour, 6 * hour, 12 * hour, day, 7 * day, 70 * day} {
		if q.Until.Sub(q.Since) <= q.Step*maxSteps+time.Second {
			return nil
		}
	}
	return refusal.Newf(refusal.BadRequest, "The period can be ten years at most")
}

func (d usageData) table(by calllog.Grouping) usageTable {
	t := usageTable{Name: [...]string{calllog.ByUser: "person", calllog.ByServer: "server", calllog.ByTool: "tool"}[by], Rest: d.Figures.Calls}
	for _, g := range d.Figures.Groups[by] {
		link := d.With("user", cmp.Or(g.User, d.Filters.Get("user")), "server", cmp.Or(g.Server, d.Filters.Get("server")), "tool", cmp.Or(g.Tool, d.Filters.Get("tool")))
		t.Rows, t.Rest = append(t.Rows, usageRow{g, link}), t.Rest-g.Calls
	}
	return t
}
