package main

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mcpgw/mcpgw/internal/operate/admin"
)

func (a *app) connectionsCommand() *cobra.Command {
	var user, server string
	list := a.operation("list", "List the connections", "  mcpgw connections list --server linear", cobra.NoArgs, func(c *client, _ []string) error {
		connections, err := fetch[admin.Connection](c, "/connections", url.Values{"user": {user}, "server": {server}}, 0)
		return table(c, connections, err, "USER\tSERVER\tSTATUS\tSINCE\tSCOPES\tID", func(conn admin.Connection) []string {
			return []string{conn.User, conn.Server, conn.Status, when(conn.Connected), strings.Join(conn.Scopes, " "), conn.ID}
		})
	})
	list.Flags().StringVar(&user, "user", "", "only those of this `user`")
	list.Flags().StringVar(&server, "server", "", "only those to this `server`")
	reset := a.operation("reset-client SERVER", "Make the gateway register anew for a server, or with '*' at the global identity provider", "  mcpgw connections reset-client linear", cobra.ExactArgs(1),
		func(c *client, args []string) error {
			return c.done(ask[admin.Done](c, http.MethodPost, "/servers/"+url.PathEscape(args[0])+"/reset-client"))
		})
	reset.ValidArgsFunction = a.completeServers
	return group("connections", "List and end users' connections to servers", list,
		a.operation("disconnect {USER SERVER | ID}", "Delete a connection, and revoke its tokens at the server", "  mcpgw connections disconnect ana linear",
			cobra.RangeArgs(1, 2), disconnect), reset)
}

func disconnect(c *client, args []string) error {
	id := args[0]
	if len(args) == 2 {
		found, err := fetch[admin.Connection](c, "/connections", url.Values{"user": {args[0]}, "server": {args[1]}}, 0)
		if err != nil {
			return err
		}
		if len(found) != 1 {
			return fmt.Errorf("%q has %d connections to %q; mcpgw connections list shows their ids", args[0], len(found), args[1])
		}
		id = found[0].ID
	}
	person, server, ok := strings.Cut(id, "/")
	if !ok {
		return errors.New("give a user and a server, or an id from mcpgw connections list")
	}
	return c.done(ask[admin.Done](c, http.MethodDelete, "/connections/"+url.PathEscape(person)+"/"+url.PathEscape(server)))
}

func (a *app) grantsCommand() *cobra.Command {
	var user string
	list := a.operation("list", "List the sign-ins", "  mcpgw grants list --user ana", cobra.NoArgs, func(c *client, _ []string) error {
		grants, err := fetch[admin.Grant](c, "/grants", url.Values{"user": {user}}, 0)
		return table(c, grants, err, "USER\tKIND\tAPP\tRESOURCE\tSINCE\tID", func(g admin.Grant) []string {
			return []string{g.User, string(g.Kind), g.Client, g.Resource, when(g.Created), g.ID}
		})
	})
	list.Flags().StringVar(&user, "user", "", "only those of this `user`, by subject or email address")
	return group("grants", "List and revoke sign-ins", list,
		a.operation("revoke ID", "End a sign-in and its tokens", "  mcpgw grants revoke ea1690988632-k4usqb6zw5tqtcx7", cobra.ExactArgs(1), func(c *client, args []string) error {
			return c.done(ask[admin.Done](c, http.MethodDelete, "/grants/"+url.PathEscape(args[0])))
		}))
}

func (a *app) revokeCommand() *cobra.Command {
	var target admin.Revocation
	cmd := a.operation("revoke", "Revoke the token on standard input, a jti, or a user's sign-ins",
		"  mcpgw revoke < token.txt\n  mcpgw revoke --jti 7f3a --issuer https://idp.example.com\n  mcpgw revoke --user ana", cobra.NoArgs,
		func(c *client, _ []string) error {
			return c.done(tell[admin.Done](c, http.MethodPost, "/revocations", target))
		})
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) (err error) {
		if target.JTI+target.User == "" {
			target.Token, err = readSecret(cmd, "Token")
			target.Token = strings.TrimPrefix(strings.TrimSpace(target.Token), "Bearer ")
		}
		return err
	}
	cmd.Flags().StringVar(&target.JTI, "jti", "", "the `id` of a token")
	cmd.Flags().StringVar(&target.Issuer, "issuer", "", "the token's `issuer`, if that is not the gateway")
	cmd.Flags().StringVar(&target.User, "user", "", "a `user`, by subject or email address")
	cmd.MarkFlagsMutuallyExclusive("jti", "user")
	return cmd
}
