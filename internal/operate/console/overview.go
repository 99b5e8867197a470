package console

import (
	"time"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/operate/admin"
	"github.com/mcpgw/mcpgw/internal/operate/calllog"
	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
)

var overviewPage = page("overview")

type overviewData struct {
	Logged   bool     // the figures are the call log's, and not this replica's
	Figures  *figures // nil if the caller may see none
	MayList  bool
	Servers  []serverRow
	Next     string
	Refusals []admin.RefusalCount
}

type serverRow struct {
	*admin.Server
	Hour calllog.Group
}

func (c *Console) overview(v *visit) error {
	ctx, cfg := v.r.Context(), c.Admin.Config
	all, err := c.Admin.Servers(ctx, v.reach, admin.Paging{Limit: len(cfg.Servers) + 1})
	if err != nil {
		return err
	}
	end := time.Now().Truncate(time.Minute).Add(time.Minute)
	hour, err := c.Admin.Summarize(ctx, v.reach, calllog.Question{
		Filter: calllog.Filter{Since: end.Add(-time.Hour), Until: end}, Step: time.Minute, By: []calllog.Grouping{calllog.ByServer}, Top: len(cfg.Servers) + 1,
		Counts: func(slug string) bool { return cfg.Servers[slug] != nil || slug == config.AllServers },
	})
	data := overviewData{Logged: hour != nil && err == nil, MayList: c.may(v, &admin.NeedLogs)}
	if !data.Logged { // while the store is down, this replica's own figures are better than none
		hour = ownHour(all.Items)
	}
	groups := map[string]calllog.Group{}
	if hour != nil {
		data.Figures = &figures{hour, "Requests"}
		for _, g := range hour.Groups[calllog.ByServer] {
			groups[g.Server] = g
		}
	}
	for _, s := range all.Items {
		if s.Name > v.paging.After && len(data.Servers) < v.paging.Limit {
			data.Servers = append(data.Servers, serverRow{s, groups[s.Name]})
		} else if s.Name > v.paging.After {
			data.Next = data.Servers[len(data.Servers)-1].Name
		}
	}
	if whole, err := c.Admin.Reach(v.session.Caller, admin.NeedOverview); err == nil {
		refusals, err := c.Admin.Refusals(ctx, whole)
		if err != nil {
			return err
		}
		data.Refusals = refusals.Items
	}
	return render(v, overviewPage, data, nil)
}

// ownHour adds up this replica's counts, which have no percentiles. It returns nil if the servers have none.
func ownHour(servers []*admin.Server) *calllog.Summary {
	if len(servers) == 0 || servers[0].Minutes == nil {
		return nil
	}
	hour := &calllog.Summary{
		Start: servers[0].Minutes[0].Start, Step: time.Minute, Steps: make([]calllog.Tally, telemetry.Minutes), Groups: map[calllog.Grouping][]calllog.Group{},
	}
	for _, s := range servers {
		g := calllog.Group{Key: calllog.Key{Server: s.Name}}
		for i, m := range s.Minutes {
			for _, t := range []*calllog.Tally{&hour.Tally, &hour.Steps[i], &g.Tally} {
				t.Calls, t.Errors = t.Calls+m.Calls, t.Errors+m.Errors
			}
			g.Steps = append(g.Steps, m.Calls)
		}
		hour.Groups[calllog.ByServer] = append(hour.Groups[calllog.ByServer], g)
	}
	return hour
}
