package main

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mcpgw/mcpgw/internal/access/switches"
	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/operate/admin"
)

func (a *app) killSwitchCommand() *cobra.Command {
	var reason string
	scopes := "{" + strings.Join(switches.Scopes(), "|") + "} [NAME]"
	on := a.operation("on "+scopes, "Refuse MCP requests in a scope, and close their streams",
		"  mcpgw kill-switch on server demo --reason 'leaked token'\n  mcpgw kill-switch on tool 'linear/delete_*'\n  mcpgw kill-switch on all", cobra.RangeArgs(1, 2),
		func(c *client, args []string) error {
			s, err := tell[switches.Switch](c, http.MethodPost, "/kill-switches", admin.SwitchChange{Scope: args[0], Name: strings.Join(args[1:], ""), Reason: reason})
			return say(c, s, err, func(*switches.Switch) string { return "The kill switch is on." })
		})
	on.Flags().StringVar(&reason, "reason", "", "`text` for the audit trail")
	off := a.operation("off "+scopes, "Lift a kill switch", "  mcpgw kill-switch off server demo", cobra.RangeArgs(1, 2), func(c *client, args []string) error {
		return c.done(ask[admin.Done](c, http.MethodDelete, "/kill-switches?"+url.Values{"scope": args[:1], "name": args[1:]}.Encode()))
	})
	on.ValidArgs, off.ValidArgs = switches.Scopes(), switches.Scopes()
	return group("kill-switch", "Stop traffic at once, and let it flow again",
		a.operation("list", "List the switches that are on", "  mcpgw kill-switch list", cobra.NoArgs, func(c *client, _ []string) error {
			thrown, err := fetch[switches.Switch](c, "/kill-switches", nil, 0)
			return table(c, thrown, err, "SCOPE\tNAME\tSINCE\tBY\tREASON", func(s switches.Switch) []string {
				return []string{s.Scope, s.Name, when(s.At), s.By, s.Reason}
			})
		}), on, off)
}

func (a *app) signingKeyCommand() *cobra.Command {
	show := func(c *client, page *admin.Page[admin.SigningKey], err error) error {
		if err != nil {
			return err
		}
		return table(c, page.Items, nil, "KID\tSTATUS\tSIGNS FROM\tPUBLISHED UNTIL", func(k admin.SigningKey) []string {
			return []string{k.ID, k.Status, when(k.SignsFrom), when(k.PublishedUntil)}
		})
	}
	var how admin.Rotation
	var delay string
	rotate := a.operation("rotate", "Publish a new key, which signs after a delay", "  mcpgw signing-key rotate\n  mcpgw signing-key rotate --compromised", cobra.NoArgs,
		func(c *client, _ []string) error {
			if delay != "" {
				if how.Delay = new(config.Duration); how.Delay.UnmarshalText([]byte(delay)) != nil {
					return errors.New("--delay must be a duration such as 10m")
				}
			}
			page, err := tell[admin.Page[admin.SigningKey]](c, http.MethodPost, "/signing-keys/rotate", how)
			return show(c, page, err)
		})
	rotate.Flags().StringVar(&delay, "delay", "", "the `duration` for which the key is published before it signs (default: 10m)")
	rotate.Flags().BoolVar(&how.Compromised, "compromised", false, "use the new key and withdraw the old ones at once")
	return group("signing-key", "List and rotate the keys that sign identity JWTs",
		a.operation("list", "List the published keys", "  mcpgw signing-key list", cobra.NoArgs, func(c *client, _ []string) error {
			page, err := ask[admin.Page[admin.SigningKey]](c, http.MethodGet, "/signing-keys")
			return show(c, page, err)
		}), rotate)
}

func (a *app) auditCommand() *cobra.Command {
	var kind, actor, since string
	var most int
	var asCSV bool
	cmd := a.operation("audit", "Show the audit trail, newest first", "  mcpgw audit --type credential_refused --since 1h\n  mcpgw audit --csv > audit.csv", cobra.NoArgs,
		func(c *client, _ []string) error {
			query := url.Values{"type": {kind}, "actor": {actor}, "since": {since}}
			if asCSV {
				return c.download("/audit.csv", query)
			}
			events, err := fetch[audit.Event](c, "/audit", query, most)
			return table(c, events, err, "TIME\tTYPE\tACTOR\tTARGET\tSERVER\tADDRESS\tDETAIL", func(e audit.Event) []string {
				return []string{when(e.Time), e.Type, e.Actor, e.Target, e.Server, e.Address, e.Detail}
			})
		})
	f := cmd.Flags()
	f.StringVar(&kind, "type", "", "only events of this `type`")
	f.StringVar(&actor, "actor", "", "only events by this `user` or key")
	f.StringVar(&since, "since", "", "only events since a `date`, or within an age such as 24h")
	f.IntVar(&most, "limit", 50, "the most events to show, or 0 for all")
	f.BoolVar(&asCSV, "csv", false, "print every matching event as CSV")
	return cmd
}

func (a *app) usageCommand() *cobra.Command {
	return a.operation("usage", "Show what has been spent against each limit", "  mcpgw usage", cobra.NoArgs, func(c *client, _ []string) error {
		usage, err := fetch[admin.Usage](c, "/usage", nil, 0)
		return table(c, usage, err, "OF\tLIMIT\tGROUP\tUSED\tRESETS", func(u admin.Usage) []string {
			return []string{u.Owner, u.Limit, u.Group, fmt.Sprintf("%s of %s", amount(u.Used), amount(u.Allowed)), cmp.Or(when(u.ResetsAt), "-")}
		})
	})
}

func amount(n float64) string {
	return strings.TrimSuffix(strings.TrimRight(strconv.FormatFloat(n, 'f', 2, 64), "0"), ".")
}
