package main

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/operate/admin"
	"github.com/mcpgw/mcpgw/internal/secret"
)

func (a *app) usersCommand() *cobra.Command {
	setDisabled := func(verb, short string, disabled bool) *cobra.Command {
		return a.operation(verb+" NAME", short, "  mcpgw users "+verb+" ana", cobra.ExactArgs(1), func(c *client, args []string) error {
			u, err := tell[admin.User](c, http.MethodPatch, "/users/"+url.PathEscape(args[0]), admin.UserChange{Disabled: &disabled})
			return say(c, u, err, func(u *admin.User) string { return fmt.Sprintf("The user %q is %sd.", u.Name, verb) })
		})
	}
	return group("users", "List and manage local users",
		a.operation("list", "List the users", "  mcpgw users list", cobra.NoArgs, func(c *client, _ []string) error {
			users, err := fetch[admin.User](c, "/users", nil, 0)
			return table(c, users, err, "NAME\tEMAIL\tWORKSPACE\tROLE\tPASSWORD\tDISABLED\tSOURCE", func(u admin.User) []string {
				return []string{u.Name, u.Email, u.Workspace, u.Role, strconv.FormatBool(u.HasPassword), strconv.FormatBool(u.Disabled), u.Source}
			})
		}),
		a.changeUserCommand("create", "Make a user", "  mcpgw users create ana --email ana@example.com --password"),
		a.changeUserCommand("update", "Change a user; a new password ends the user's sign-ins", `  mcpgw users update ana --claims '{"groups":["ops"]}'`),
		setDisabled("disable", "Stop a user's keys, tokens and sign-ins from working", true),
		setDisabled("enable", "Undo disable", false),
		a.operation("remove NAME", "Remove a user, with the user's keys, sign-ins and connections", "  mcpgw users remove ana", cobra.ExactArgs(1),
			func(c *client, args []string) error {
				return c.done(ask[admin.Done](c, http.MethodDelete, "/users/"+url.PathEscape(args[0])))
			}),
		&cobra.Command{
			Use: "hash-password", Short: "Read a password, and print a password_hash for the config file", Args: cobra.NoArgs,
			Example: "  mcpgw users hash-password",
			RunE: func(cmd *cobra.Command, _ []string) error {
				password, err := readPassword(cmd)
				if err != nil {
					return err
				}
				hash := map[string]string{"password_hash": secret.HashPassword(password)}
				return say(&client{Command: cmd, asJSON: a.asJSON}, &hash, nil, func(h *map[string]string) string { return (*h)["password_hash"] })
			},
		},
	)
}

func readPassword(cmd *cobra.Command) (string, error) {
	password, err := readSecret(cmd, "Password")
	if err == nil && len(password) < 8 {
		err = errors.New("a password needs at least 8 characters")
	}
	return password, err
}

func (a *app) changeUserCommand(verb, short, example string) *cobra.Command {
	var change admin.UserChange
	var email, claimsJSON string
	var askPassword bool
	cmd := a.operation(verb+" NAME", short, example, cobra.ExactArgs(1), func(c *client, args []string) error {
		method, path := http.MethodPatch, "/users/"+url.PathEscape(args[0])
		if change.Name = args[0]; verb == "create" {
			method, path = http.MethodPost, "/users"
		}
		u, err := tell[admin.User](c, method, path, change)
		return say(c, u, err, func(u *admin.User) string {
			return fmt.Sprintf("The user %q is in the workspace %s, with the role %s.", u.Name, u.Workspace, u.Role)
		})
	})
	// Input comes first, so that the store is not held while someone types.
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) (err error) {
		if cmd.Flags().Changed("email") {
			change.Email = &email
		}
		if claimsJSON != "" {
			if change.Claims, err = claims.Parse([]byte(claimsJSON)); err != nil {
				return errors.New("--claims must be a JSON object")
			}
		}
		if askPassword {
			change.Password, err = readPassword(cmd)
		}
		return err
	}
	f := cmd.Flags()
	f.StringVar(&email, "email", "", "the user's email `address`")
	f.StringVar(&change.Workspace, "workspace", "", "the user's `workspace`")
	f.StringVar(&claimsJSON, "claims", "", "claims for tool rules and upstreams, as a `JSON` object")
	f.BoolVar(&askPassword, "password", false, "read a password from standard input")
	roleFlag(cmd, &change.Role)
	return cmd
}
