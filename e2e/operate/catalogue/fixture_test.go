package catalogue

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"go.yaml.in/yaml/v3"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

const (
	password = "correct horse battery"
	rootKey  = "pk_root-0123456789abcdef"
	anaKey   = "pk_ana-0123456789abcdef"
	ciKey    = "pk_ci-0123456789abcdef"
	logo     = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 8 8"><script>document.title="ran"</script><circle cx="4" cy="4" r="3"/></svg>`
	callers  = `
workspaces: {default: {}, finance: {}}
users: {root: {role: ADMIN}, ana: {password: ` + password + `}}
api_keys: [{name: root, key: ` + rootKey + `, user: root}, {name: ana, key: ` + anaKey + `, user: ana}, {name: ci, key: ` + ciKey + `, servers: [wiki, hosted]}]
`
)

// schemas compiles the MCP Registry's own description of its API, and its schema of one server.
func schemas(t *testing.T) func(name string, reply *gwtest.Reply) {
	dir := filepath.Join(gwtest.Root(t), ".tools", "mcp-registry")
	compiler := jsonschema.NewCompiler()
	compiler.AssertFormat()
	for name, file := range map[string]string{"api": "docs/reference/api/openapi.yaml", "server": "internal/validators/schemas/2025-12-11.json"} {
		data, err := os.ReadFile(filepath.Join(dir, file))
		if err != nil {
			gwtest.Missing(t, "the MCP Registry's schema")
		}
		var document map[string]any
		gwtest.Must(t, yaml.Unmarshal(data, &document))
		delete(document, "$id")
		gwtest.Must(t, compiler.AddResource("mem:"+name, document))
	}
	check := func(location string, text []byte) {
		t.Helper()
		value, err := jsonschema.UnmarshalJSON(strings.NewReader(string(text)))
		gwtest.Must(t, err)
		if err := compiler.MustCompile(location).Validate(value); err != nil {
			t.Errorf("%v\nin %s", err, text)
		}
	}
	return func(name string, reply *gwtest.Reply) {
		t.Helper()
		check("mem:api#/components/schemas/"+name, reply.Want(200).JSON())
		for entry := range rpc.Items(rpc.ParseObject(reply.JSON())["servers"]) {
			check("mem:server", rpc.ParseObject(entry)["server"])
		}
	}
}

// wantListed checks the names in a list, without their namespace.
func wantListed(t *testing.T, reply *gwtest.Reply, want string) {
	t.Helper()
	var names []string
	for entry := range rpc.Items(rpc.ParseObject(reply.Want(200).JSON())["servers"]) {
		_, name, _ := strings.Cut(gwtest.Field(entry, "server", "name"), "/")
		names = append(names, name)
	}
	if got := strings.Join(names, " "); got != want {
		t.Errorf("the list has %q, want %q", got, want)
	}
}
