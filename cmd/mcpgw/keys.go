package main

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/operate/admin"
)

func (a *app) keysCommand() *cobra.Command {
	return group("keys", "List, make, rotate and revoke API keys",
		a.operation("list", "List the keys", "  mcpgw keys list", cobra.NoArgs, func(c *client, _ []string) error {
			keys, err := fetch[admin.Key](c, "/keys", nil, 0)
			return table(c, keys, err, "NAME\tUSER\tWORKSPACE\tROLE\tSCOPES\tSTATUS\tEXPIRES\tSOURCE", func(k admin.Key) []string {
				return []string{k.Name, k.User, k.Workspace, k.Role, strings.Join(k.Scopes, " "), k.Status, when(k.ExpiresAt.Std()), k.Source}
			})
		}),
		a.createKeyCommand(),
		a.operation("rotate NAME", "Give a key a new secret; the old one stops at once", "  mcpgw keys rotate ci", cobra.ExactArgs(1), func(c *client, args []string) error {
			return c.printKey(ask[admin.Key](c, http.MethodPost, "/keys/"+url.PathEscape(args[0])+"/rotate"))
		}),
		a.operation("revoke NAME", "End a key, its tokens and its streams", "  mcpgw keys revoke ci", cobra.ExactArgs(1), func(c *client, args []string) error {
			return c.done(ask[admin.Done](c, http.MethodDelete, "/keys/"+url.PathEscape(args[0])))
		}),
	)
}

// printKey puts the key alone on standard output, so that KEY=$(mcpgw keys create ci) works.
func (c *client) printKey(k *admin.Key, err error) error {
	if err == nil && !c.asJSON {
		fmt.Fprintf(c.ErrOrStderr(), "This is the key %q. It is not shown again.\n", k.Name)
		if !k.ExpiresAt.IsZero() {
			fmt.Fprintf(c.ErrOrStderr(), "It expires at %s.\n", when(k.ExpiresAt.Std()))
		}
	}
	return say(c, k, err, func(k *admin.Key) string { return k.Key })
}

func (a *app) createKeyCommand() *cobra.Command {
	var spec config.APIKey
	var expires string
	var tools config.ToolPolicy
	cmd := a.operation("create NAME", "Make a key, and print it once",
		"  mcpgw keys create ci --servers demo --expires 90d\n  mcpgw keys create ana-laptop --user ana", cobra.ExactArgs(1),
		func(c *client, args []string) error {
			var life config.Duration
			if spec.Name = args[0]; expires != "" && spec.ExpiresAt.UnmarshalText([]byte(expires)) != nil {
				if life.UnmarshalText([]byte(expires)) != nil {
					return fmt.Errorf("--expires takes a date such as 2027-01-31, or a duration such as 90d, not %q", expires)
				}
				spec.ExpiresAt = config.At(time.Now().Add(life.Std()))
			}
			if tools.Allow != nil || tools.Deny != nil {
				spec.Tools = &tools
			}
			return c.printKey(tell[admin.Key](c, http.MethodPost, "/keys", spec))
		})
	f := cmd.Flags()
	f.StringVar(&spec.User, "user", "", "the `user` whose key it is (default: none, a service key)")
	f.StringVar(&spec.Workspace, "workspace", "", "its `workspace` (default: the user's, or the default one)")
	f.StringSliceVar(&spec.Scopes, "scopes", []string{config.ScopeInvoke}, "its `scopes`")
	f.StringSliceVar(&spec.Servers, "servers", nil, "the only `servers` that it may use")
	f.StringSliceVar(&tools.Allow, "allow-tools", nil, "the only tools that it may use, as `patterns`")
	f.StringSliceVar(&tools.Deny, "deny-tools", nil, "tools that it may not use, as `patterns`")
	f.StringVar(&expires, "expires", "", "a `date`, or a duration such as 90d")
	roleFlag(cmd, &spec.Role)
	return cmd
}

func roleFlag(cmd *cobra.Command, role *string) {
	cmd.Flags().StringVar(role, "role", "", "the `role`: "+strings.Join(config.Roles(), ", "))
	_ = cmd.RegisterFlagCompletionFunc("role", cobra.FixedCompletions(config.Roles(), cobra.ShellCompDirectiveNoFileComp))
}
