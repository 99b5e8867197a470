// Command mcpgw runs and administers the MCP gateway.
package main

import (
	"errors"
	"fmt"
	"os"
	"runtime"

	"github.com/spf13/cobra"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/version"
)

const defaultConfig = "servers.yaml"

// errReported ends a command that has already said what is wrong.
var errReported = errors.New("reported")

func main() {
	err := newRoot().Execute()
	if problems, ok := errors.AsType[config.Problems](err); ok {
		fmt.Fprintln(os.Stderr, problems)
	} else if err != nil && !errors.Is(err, errReported) {
		fmt.Fprintln(os.Stderr, "mcpgw:", err)
	}
	if err != nil {
		os.Exit(1)
	}
}

// app holds the flags that every command has.
type app struct {
	configPath string
	url        string
	asJSON     bool
}

func newRoot() *cobra.Command {
	a := &app{}
	serve := a.serveCommand()
	root := &cobra.Command{
		Use:   "mcpgw",
		Short: "An MCP gateway: it checks who is calling, then calls each server with that server's own credential",
		Long: "mcpgw is an MCP gateway. It checks who is calling, then calls each server with that server's own credential.\n" +
			"Without a command, it serves " + defaultConfig + ".",
		RunE: serve.RunE, SilenceUsage: true, SilenceErrors: true, Version: version.String(),
	}
	root.Flags().AddFlagSet(serve.Flags())
	root.PersistentFlags().StringVarP(&a.configPath, "config", "c", "", "the config `file` (default: $MCPGW_CONFIG, or "+defaultConfig+")")
	root.PersistentFlags().BoolVar(&a.asJSON, "json", false, "print JSON")
	_ = root.MarkPersistentFlagFilename("config", "yaml", "yml", "json")
	add := func(id, title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: id, Title: title})
		for _, cmd := range commands {
			if cmd.GroupID = id; id != "run" {
				cmd.PersistentFlags().StringVar(&a.url, "url", "", "the `URL` of a gateway elsewhere, with a key in $MCPGW_API_KEY (default: $MCPGW_URL)")
			}
			root.AddCommand(cmd)
		}
	}
	add("run", "Set up and run:", serve, a.initCommand(), a.checkCommand(), schemaCommand(), a.importCommand(), a.clientConfigCommand())
	add("diagnose", "Find a fault:", a.doctorCommand(), a.explainCommand())
	add("administer", "Administer, whether the gateway runs or not:", a.keysCommand(), a.usersCommand(), a.connectionsCommand(), a.toolsCommand(), a.grantsCommand(),
		a.revokeCommand(), a.killSwitchCommand(), a.auditCommand(), a.callsCommand(), a.approvalsCommand(), a.usageCommand(), a.signingKeyCommand(), a.backupCommand(), a.restoreCommand())
	root.AddCommand(a.versionCommand(), manCommand())
	showUsageOnBadArguments(root)
	return root
}

// showUsageOnBadArguments makes "accepts 1 arg(s)" say which.
func showUsageOnBadArguments(cmd *cobra.Command) {
	for _, sub := range cmd.Commands() {
		showUsageOnBadArguments(sub)
	}
	if check := cmd.Args; check != nil {
		cmd.Args = func(cmd *cobra.Command, args []string) error {
			if err := check(cmd, args); err != nil {
				return fmt.Errorf("%w\nUsage: %s", err, cmd.UseLine())
			}
			return nil
		}
	}
}

// path returns the config file, and whether someone named it.
func (a *app) path() (path string, named bool) {
	for _, path := range []string{a.configPath, os.Getenv("MCPGW_CONFIG")} {
		if path != "" {
			return path, true
		}
	}
	return defaultConfig, false
}

// load reads the config. With no file at the default place, it returns the starter config and reports that.
func (a *app) load() (cfg *config.Config, isStarter bool, err error) {
	path, named := a.path()
	if _, err := os.Lstat(path); errors.Is(err, os.ErrNotExist) && !named {
		cfg, err := config.Parse(path, []byte(config.Starter), os.LookupEnv)
		return cfg, true, err
	}
	cfg, err = config.Load(path, os.LookupEnv)
	return cfg, false, err
}

func (a *app) versionCommand() *cobra.Command {
	return &cobra.Command{
		Use: "version", Short: "Print the version", Args: cobra.NoArgs, Example: "  mcpgw version --json",
		RunE: func(cmd *cobra.Command, _ []string) error {
			platform := runtime.GOOS + "/" + runtime.GOARCH
			if a.asJSON {
				return printJSON(cmd.OutOrStdout(), map[string]string{"version": version.String(), "go": runtime.Version(), "platform": platform})
			}
			_, err := fmt.Fprintf(cmd.OutOrStdout(), "mcpgw %s (%s, %s)\n", version.String(), runtime.Version(), platform)
			return err
		},
	}
}
