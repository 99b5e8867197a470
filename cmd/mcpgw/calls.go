package main

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mcpgw/mcpgw/internal/operate/calllog"
	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
)

func (a *app) callsCommand() *cobra.Command {
	filters := map[string]*string{}
	var most int
	var asCSV bool
	cmd := a.operation("calls [ID]", "Show the call log, newest first, or one call with its arguments and result",
		"  mcpgw calls --user ana --outcome tool_error --since 24h\n  mcpgw calls --server demo --csv > calls.csv\n  mcpgw calls 08b9b53f09acb65f", cobra.MaximumNArgs(1),
		func(c *client, args []string) error {
			if len(args) == 1 {
				call, err := ask[calllog.Detail](c, http.MethodGet, "/calls/"+url.PathEscape(args[0]))
				return say(c, call, err, describeCall)
			}
			query := url.Values{}
			for name, value := range filters {
				query.Set(name, *value)
			}
			if asCSV {
				return c.download("/calls.csv", query)
			}
			calls, err := fetch[telemetry.Call](c, "/calls", query, most)
			return table(c, calls, err, "TIME\tUSER\tSERVER\tREQUEST\tOUTCOME\tMS\tREASON\tREQUEST ID", func(call telemetry.Call) []string {
				return []string{
					when(call.Time), call.User, call.Server, strings.TrimSpace(call.Method + " " + call.Tool), string(call.Outcome),
					amount(call.DurationMS), string(call.Reason), call.RequestID,
				}
			})
		})
	f := cmd.Flags()
	for name, usage := range map[string]string{
		"server":  "only calls to this `server`",
		"user":    "only calls by this `user`, email address or service key",
		"tool":    "only calls of this `tool`, by the server's own name for it",
		"outcome": "only calls with this `outcome`: ok, tool_error, refused or failed",
		"since":   "only calls since a `date`, or within an age such as 24h",
		"until":   "only calls before a `date`, or older than an age such as 1h",
	} {
		filters[name] = f.String(name, "", usage)
	}
	f.IntVar(&most, "limit", 50, "the most calls to show, or 0 for all")
	f.BoolVar(&asCSV, "csv", false, "print every matching call as CSV")
	return cmd
}

func describeCall(c *calllog.Detail) string {
	var lines []string
	add := func(name, value string, cut bool) {
		if cut {
			value += " (cut short)"
		}
		lines = append(lines, fmt.Sprintf("%-10s %s", name, cmp.Or(strings.ReplaceAll(value, "\n", " "), "-")))
	}
	for _, field := range [][2]string{
		{"time", when(c.Time)}, {"user", c.User}, {"server", c.Server}, {"request", strings.TrimSpace(c.Method + " " + c.Tool)},
		{"outcome", string(c.Outcome)}, {"ms", amount(c.DurationMS)}, {"error", c.Error},
	} {
		add(field[0], field[1], false)
	}
	if c.HasPayload {
		add("arguments", c.Arguments, c.ArgumentsCut)
		add("result", c.Result, c.ResultCut)
	}
	return strings.Join(lines, "\n")
}
