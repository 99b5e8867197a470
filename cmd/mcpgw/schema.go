package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/go-json-experiment/json"
	"github.com/spf13/cobra"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/textfile"
)

// schemaFile is the name under which init puts the schema beside a config.
const schemaFile = "servers.schema.json"

func schemaCommand() *cobra.Command {
	return &cobra.Command{
		Use: "schema", Short: "Print a JSON Schema of the config, for editors", Args: cobra.NoArgs,
		Long: "Print a JSON Schema of " + defaultConfig + ", from which an editor completes and checks keys and values.\n" +
			"mcpgw init saves it as " + schemaFile + " and names it in the config. Save it again after an upgrade.",
		Example: "  mcpgw schema > " + schemaFile,
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := cmd.OutOrStdout().Write(config.Schema())
			return err
		},
	}
}

// saveSchema writes the schema to path, where it replaces nothing but an earlier one.
func saveSchema(path string) error {
	schema := config.Schema()
	if holdsSchema(path) {
		return os.WriteFile(path, schema, 0o644)
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if errors.Is(err, os.ErrExist) {
		return fmt.Errorf("%s already exists, and is not a file that mcpgw wrote", path)
	} else if err != nil {
		return err
	}
	return fill(f, string(schema))
}

func holdsSchema(path string) bool {
	if info, err := os.Lstat(path); err != nil || !info.Mode().IsRegular() {
		return false
	}
	var file struct {
		Title string `json:"title"`
	}
	data, err := textfile.Read(path)
	return err == nil && json.Unmarshal(data, &file) == nil && file.Title == config.SchemaTitle
}
