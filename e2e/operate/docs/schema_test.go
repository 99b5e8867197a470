package docs

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"go.yaml.in/yaml/v3"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/config"
)

// printedSchema compiles what mcpgw schema prints with no config and no environment. Compiling checks it against its metaschema.
func printedSchema(t *testing.T) *jsonschema.Schema {
	cmd := gwtest.Command(t, gwtest.Binary(t), "schema")
	cmd.Dir, cmd.Env = t.TempDir(), []string{}
	out, err := cmd.Output()
	gwtest.Must(t, err)
	doc, err := jsonschema.UnmarshalJSON(bytes.NewReader(out))
	gwtest.Must(t, err)
	compiler := jsonschema.NewCompiler()
	gwtest.Must(t, compiler.AddResource("schema.json", doc))
	schema, err := compiler.Compile("schema.json")
	gwtest.Must(t, err)
	if schema.DraftVersion != 7 {
		t.Errorf("the schema is of draft %d", schema.DraftVersion)
	}
	return schema
}

// everyConfig returns the manual's configs, the starter and what import prints, by where they stand.
func everyConfig(t *testing.T) map[string]*yaml.Node {
	texts := map[string]string{"the starter": config.Starter}
	for _, p := range pages(t) {
		for _, b := range p.blocks {
			if b.language == "yaml" || b.language == "yml" {
				texts[fmt.Sprintf("%s:%d", p.name, b.line)] = b.text
			}
		}
	}
	imported, err := filepath.Glob(filepath.Join(gwtest.Root(t), "testdata", "clients", "*.yaml"))
	gwtest.Must(t, err)
	for _, path := range imported {
		data, err := os.ReadFile(path)
		gwtest.Must(t, err)
		texts[filepath.Base(path)] = string(data)
	}
	if len(imported) == 0 || len(texts) < len(imported)+20 {
		t.Fatalf("only %d configs were found", len(texts))
	}
	configs := map[string]*yaml.Node{}
	for name, text := range texts {
		var doc yaml.Node
		gwtest.Must(t, yaml.Unmarshal([]byte(text), &doc))
		configs[name] = doc.Content[0]
		untagDates(&doc)
	}
	return configs
}

// untagDates makes a date text, as it is in YAML 1.2 and so to an editor.
func untagDates(n *yaml.Node) {
	if n.Tag == "!!timestamp" {
		n.Tag = "!!str"
	}
	for _, child := range n.Content {
		untagDates(child)
	}
}

func validate(t *testing.T, schema *jsonschema.Schema, root *yaml.Node) error {
	var value any
	gwtest.Must(t, root.Decode(&value))
	return schema.Validate(value)
}

func TestSchemaAcceptsEveryConfigInTheManual(t *testing.T) {
	t.Parallel()
	schema := printedSchema(t)
	for name, root := range everyConfig(t) {
		if err := validate(t, schema, root); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

// holdsNames reports whether the keys of the mapping at path are names that the writer chooses.
func holdsNames(path []string) bool {
	maps := "servers users organisations workspaces configs user_workspaces metadata env headers passthrough_headers " +
		"user_secrets tool_costs claimValues approvers authorization_params"
	switch last := len(path) - 1; {
	case last < 0:
		return false
	case slices.Contains(path, "claims"), slices.Contains(path, "jwks"):
		return true
	default:
		return slices.Contains(strings.Fields(maps), path[last]) && !holdsNames(path[:last])
	}
}

func TestSchemaRejectsAMisspellingOfEveryKey(t *testing.T) {
	t.Parallel()
	schema, tried := printedSchema(t), 0
	for name, root := range everyConfig(t) {
		var visit func(n *yaml.Node, path []string)
		visit = func(n *yaml.Node, path []string) {
			for i, child := range n.Content {
				if n.Kind == yaml.SequenceNode {
					visit(child, append(path, "-"))
					continue
				} else if i%2 == 1 {
					continue
				}
				key := child.Value
				if !holdsNames(path) {
					child.Value = key[:1] + key
					if tried++; validate(t, schema, root) == nil {
						t.Errorf("%s: %s passes in %s", name, child.Value, strings.Join(path, "/"))
					}
					child.Value = key
				}
				visit(n.Content[i+1], append(path, key))
			}
		}
		visit(root, nil)
	}
	if t.Logf("%d misspellings", tried); tried < 300 {
		t.Error("too few keys were found")
	}
}
