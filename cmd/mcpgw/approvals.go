package main

import (
	"github.com/spf13/cobra"

	"github.com/mcpgw/mcpgw/internal/operate/admin"
)

// approvalsCommand answers no call, since whatever can run a command can be run by an agent.
func (a *app) approvalsCommand() *cobra.Command {
	cmd := a.operation("approvals [list]", "List the calls that wait for approval, each with the page at which a person answers it",
		"  mcpgw approvals\n  mcpgw approvals --json", cobra.MatchAll(cobra.MaximumNArgs(1), cobra.OnlyValidArgs),
		func(c *client, _ []string) error {
			waiting, err := fetch[admin.WaitingCall](c, "/approvals", nil, 0)
			return table(c, waiting, err, "ASKED\tUSER\tSERVER\tTOOL\tWAITS FOR\tPAGE", func(w admin.WaitingCall) []string {
				return []string{when(w.Asked), w.User, w.Server, w.Tool, w.WaitsFor, w.URL}
			})
		})
	cmd.ValidArgs = []string{"list"}
	return cmd
}
