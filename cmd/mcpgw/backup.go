package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"

	"github.com/spf13/cobra"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/operate/admin"
	"github.com/mcpgw/mcpgw/internal/operate/control"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

var errRemoteBackup = errors.New("backup and restore work only where the gateway's data_dir or Redis can be opened, and not with --url")

type backupReport struct {
	File    string `json:"file"`
	Records int    `json:"records"`
}

func (a *app) backupCommand() *cobra.Command {
	return a.operation("backup FILE", "Write the store, still sealed, to a file", "  mcpgw backup mcpgw.backup", cobra.ExactArgs(1), func(c *client, args []string) error {
		if c.key != "" {
			return errRemoteBackup
		}
		// An earlier backup may be replaced, and nothing else.
		if old, err := os.ReadFile(args[0]); err == nil && len(old) > 0 && !bytes.HasPrefix(old, []byte(`{"mcpgw_backup"`)) {
			return fmt.Errorf("%s exists and is not a backup, so it is left alone", args[0])
		}
		body, err := c.send(http.MethodGet, control.BackupPath, nil)
		if err != nil {
			return err
		}
		defer body.Close()
		data, err := io.ReadAll(body)
		if err != nil {
			return err
		}
		archive, err := store.ReadBackup(bytes.NewReader(data), nil)
		if err != nil {
			return errors.New("the store could not be read to its end, so no file was written; mcpgw doctor tries it")
		}
		return say(c, &backupReport{args[0], archive.Records()}, secret.WriteFile(args[0], data), func(r *backupReport) string {
			return fmt.Sprintf("Wrote %s to %s. Restoring takes the master secret, which is not in the file; keep it somewhere else.", count(r.Records, "record"), r.File)
		})
	})
}

func (a *app) restoreCommand() *cobra.Command {
	var replace bool
	cmd := &cobra.Command{
		Use: "restore FILE", Short: "Put a backup into the store that the config names", Args: cobra.ExactArgs(1),
		Example: "  mcpgw restore mcpgw.backup\n  mcpgw restore mcpgw.backup --replace",
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			data, err := os.ReadFile(args[0])
			if err != nil {
				return err
			}
			c, err := a.connect(cmd, purpose{restores: true, beforeOpen: func(cfg *config.Config) error { return store.CheckBackup(cfg, bytes.NewReader(data)) }})
			if err != nil {
				return err
			}
			defer func() { err = errors.Join(err, c.close()) }()
			path := control.RestorePath
			if c.key != "" {
				return errRemoteBackup
			} else if replace {
				path += "?replace"
			}
			return c.done(receive[admin.Done](c.send(http.MethodPost, path, bytes.NewReader(data))))
		},
	}
	cmd.Flags().BoolVar(&replace, "replace", false, "restore even if the store has data, in its place")
	return cmd
}
