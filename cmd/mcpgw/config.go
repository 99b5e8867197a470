package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/mcpgw/mcpgw/internal/config"
)

func (a *app) initCommand() *cobra.Command {
	return &cobra.Command{
		Use: "init", Short: "Write a commented starter config, and its schema for editors", Args: cobra.NoArgs,
		Example: "  mcpgw init\n  mcpgw init --config staging.yaml",
		RunE: func(cmd *cobra.Command, _ []string) error {
			path, _ := a.path()
			f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
			if errors.Is(err, os.ErrExist) {
				return fmt.Errorf("%s already exists, and init never overwrites", path)
			} else if err != nil {
				return err
			}
			text, schemaPath := config.Starter, filepath.Join(filepath.Dir(path), schemaFile)
			schemaErr := saveSchema(schemaPath)
			if schemaErr == nil {
				text = "# yaml-language-server: $schema=./" + schemaFile + "\n" + text
			}
			if err := fill(f, text); err != nil {
				return err
			}
			fmt.Fprintf(cmd.OutOrStdout(), "Wrote %s. Add your servers to it, then run mcpgw.\n", path)
			if schemaErr != nil {
				fmt.Fprintf(cmd.ErrOrStderr(), "It names no schema for editors: %v.\n", schemaErr)
			} else {
				fmt.Fprintf(cmd.OutOrStdout(), "Editors complete it from %s.\n", schemaPath)
			}
			return nil
		},
	}
}

// fill writes and closes a new file, or removes it.
func fill(f *os.File, text string) error {
	_, err := f.WriteString(text)
	if err = errors.Join(err, f.Close()); err != nil {
		return errors.Join(err, os.Remove(f.Name()))
	}
	return nil
}

type checkReport struct {
	OK       bool            `json:"ok"`
	Problems config.Problems `json:"problems"`
}

func (a *app) checkCommand() *cobra.Command {
	return &cobra.Command{
		Use: "check", Short: "Validate the config, offline", Args: cobra.NoArgs,
		Example: "  mcpgw check\n  mcpgw check --config staging.yaml --json",
		RunE: func(cmd *cobra.Command, _ []string) error {
			path, _ := a.path()
			cfg, err := config.Load(path, os.LookupEnv)
			problems, invalid := errors.AsType[config.Problems](err)
			switch {
			case err == nil:
				problems = cfg.Warnings
			case errors.Is(err, os.ErrNotExist):
				return fmt.Errorf("%s does not exist; mcpgw init writes one", path)
			case !invalid:
				return err
			}
			out := cmd.OutOrStdout()
			switch {
			case a.asJSON:
				err = printJSON(out, checkReport{!invalid, problems})
			case len(problems) > 0:
				_, err = fmt.Fprintln(out, problems)
			}
			if invalid {
				return errReported
			}
			if !a.asJSON {
				fmt.Fprintf(out, "%s is valid: %s, %s.\n", path, count(len(cfg.Servers), "server"), count(len(problems), "warning"))
			}
			return err
		},
	}
}

func count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
