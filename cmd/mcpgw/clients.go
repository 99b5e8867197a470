package main

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/operate/clientconfig"
	"github.com/mcpgw/mcpgw/internal/operate/importer"
	"github.com/mcpgw/mcpgw/internal/textfile"
)

func (a *app) importCommand() *cobra.Command {
	return &cobra.Command{
		Use: "import FILE", Short: "Print servers.yaml entries for the servers in an MCP client's file", Args: cobra.ExactArgs(1),
		Long: "Print servers.yaml entries for the servers in the file of Claude Desktop, Claude Code, Cursor, VS Code, Codex,\n" +
			"Gemini CLI, opencode or the MCP Inspector. Name the file where it lies, since that tells where its relative paths start.",
		Example: "  mcpgw import ~/.cursor/mcp.json > servers.yaml\n  mcpgw import ~/.codex/config.toml",
		RunE: func(cmd *cobra.Command, args []string) error {
			data, err := textfile.Read(args[0])
			if err != nil {
				return err
			}
			path, err := filepath.Abs(args[0])
			if err != nil {
				return err
			}
			home, _ := os.UserHomeDir() // without one, a client's folder is taken for a project's
			result, err := importer.Convert(importer.Source{Data: data, Path: path, Home: home})
			if err != nil {
				return fmt.Errorf("%s cannot be imported: %w", args[0], err)
			}
			if a.asJSON {
				return printJSON(cmd.OutOrStdout(), result)
			}
			for _, note := range result.Notes {
				fmt.Fprintln(cmd.ErrOrStderr(), printable(note))
			}
			_, err = fmt.Fprint(cmd.OutOrStdout(), result.YAML)
			return err
		},
	}
}

type snippetReport struct {
	Where   string `json:"where"`
	Snippet string `json:"snippet"`
}

func (a *app) clientConfigCommand() *cobra.Command {
	var ids []string
	for _, c := range clientconfig.Clients() {
		ids = append(ids, c.ID)
	}
	var withKey, oneURL bool
	cmd := &cobra.Command{
		Use: "client-config {" + strings.Join(ids, "|") + "} [SERVER]", Short: "Print what a client needs to reach the gateway", Args: cobra.RangeArgs(1, 2),
		Example: "  mcpgw client-config cursor\n  mcpgw client-config vscode --one-url\n  mcpgw client-config claude-code demo --api-key",
		ValidArgsFunction: func(cmd *cobra.Command, args []string, prefix string) ([]string, cobra.ShellCompDirective) {
			if len(args) == 0 {
				return ids, cobra.ShellCompDirectiveNoFileComp
			}
			return a.completeServers(cmd, args[1:], prefix)
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			i := slices.Index(ids, strings.ToLower(args[0]))
			if i < 0 {
				return fmt.Errorf("the client %q is not one of %s", args[0], strings.Join(ids, ", "))
			}
			cfg, _, err := a.load()
			if err != nil {
				// The gateway's secrets are often not in this shell, and a snippet needs none of them.
				path, _ := a.path()
				if cfg = config.Outline(path, os.LookupEnv); cfg == nil {
					return err
				}
			}
			targets, err := targetsOf(cfg, args[1:], withKey)
			if err != nil {
				return err
			}
			if oneURL {
				if len(args) > 1 {
					return errors.New("--one-url is for every server, so it takes no server's name")
				}
				targets = []clientconfig.Target{clientconfig.Together(cfg.PublicURL, targets)}
			}
			known := clientconfig.Clients()[i]
			if !a.asJSON {
				fmt.Fprintln(cmd.ErrOrStderr(), known.Where)
			}
			return say(&client{Command: cmd, asJSON: a.asJSON}, &snippetReport{known.Where, known.Snippet(targets...)}, nil,
				func(r *snippetReport) string { return r.Snippet })
		},
	}
	cmd.Flags().BoolVar(&withKey, "api-key", false, "have the client send an API key, in place of signing in")
	cmd.Flags().BoolVar(&oneURL, "one-url", false, "give the client /mcp, in place of an entry for each server")
	return cmd
}

func targetsOf(cfg *config.Config, slugs []string, withKey bool) ([]clientconfig.Target, error) {
	if len(slugs) == 0 {
		slugs = slices.DeleteFunc(slices.Sorted(maps.Keys(cfg.Servers)), func(slug string) bool { return cfg.Servers[slug].Disabled })
	}
	var targets []clientconfig.Target
	for _, slug := range slugs {
		s := cfg.Servers[slug]
		if s == nil {
			return nil, fmt.Errorf("there is no server named %q", slug)
		}
		needsKey := s.Accepts(config.AcceptAPIKey) && !s.Accepts(config.AcceptOAuth) && !s.Accepts(config.AcceptAnonymous)
		targets = append(targets, clientconfig.Target{Name: slug, URL: cfg.PublicURL + "/" + slug + "/mcp", WithKey: withKey || needsKey})
	}
	return targets, nil
}

func (a *app) completeServers(_ *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
	cfg, _, err := a.load()
	if err != nil || len(args) > 0 {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	return slices.Sorted(maps.Keys(cfg.Servers)), cobra.ShellCompDirectiveNoFileComp
}
