package main

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mcpgw/mcpgw/internal/operate/admin"
)

func (a *app) toolsCommand() *cobra.Command {
	var approval admin.Approval
	approve := a.operation("approve SERVER TOOL", "Accept a tool as it is now", "  mcpgw tools approve linear create_issue", cobra.ExactArgs(2),
		func(c *client, args []string) error {
			approval.Server, approval.Name = args[0], args[1]
			return c.done(tell[admin.Done](c, http.MethodPost, "/tools/approve", approval))
		})
	approve.Flags().StringVar(&approval.Digest, "digest", "", "approve only the version with this `digest`, which diff prints")
	commands := []*cobra.Command{
		a.operation("list [SERVER]", "List the pinned tools", "  mcpgw tools list", cobra.MaximumNArgs(1), func(c *client, args []string) error {
			tools, err := fetch[admin.Tool](c, "/tools", url.Values{"server": args}, 0)
			if err == nil && len(tools) == 0 && !c.asJSON {
				_, err = fmt.Fprintln(c.OutOrStdout(), "No tools are pinned. A server with pin_tools has its tools pinned when they are first listed.")
				return err
			}
			return table(c, tools, err, "SERVER\tTOOL\tSTATUS\tSEEN", func(t admin.Tool) []string {
				return []string{t.Server, t.Name, toolStatus(t), when(t.Seen)}
			})
		}),
		a.operation("diff [SERVER]", "Show the changes that wait for approval", "  mcpgw tools diff linear", cobra.MaximumNArgs(1), func(c *client, args []string) error {
			tools, err := fetch[admin.Tool](c, "/tools", url.Values{"server": args, "pending": {"true"}}, 0)
			return say(c, &tools, err, wordDiffs)
		}),
		approve,
		a.operation("reset SERVER", "Forget a server's pins, so that its next list is approved as it is", "  mcpgw tools reset linear", cobra.ExactArgs(1),
			func(c *client, args []string) error {
				return c.done(ask[admin.Done](c, http.MethodPost, "/servers/"+url.PathEscape(args[0])+"/reset-tools"))
			}),
	}
	for _, cmd := range commands {
		cmd.ValidArgsFunction = a.completeServers
	}
	return group("tools", "Review and approve changes to the tools of servers with pin_tools", commands...)
}

func toolStatus(t admin.Tool) string {
	if t.Hidden {
		return t.Status + ", hidden"
	}
	return t.Status
}

func wordDiffs(tools *[]admin.Tool) string {
	if len(*tools) == 0 {
		return "No change waits for approval."
	}
	var parts []string
	for _, t := range *tools {
		parts = append(parts, fmt.Sprintf("%s %q: %s, with the digest %s\n%s", t.Server, t.Name, toolStatus(t), t.Digest, strings.Join(t.Diff, "\n")))
	}
	return strings.Join(parts, "\n\n")
}
