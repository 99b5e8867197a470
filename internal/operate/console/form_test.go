package console

import (
	"net/url"
	"testing"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// FuzzForm checks that whatever the schema, and whatever is typed, what is sent is one object with only the schema's arguments.
func FuzzForm(f *testing.F) {
	f.Add(`{"properties":{"a":{"type":"array"},"b":{"$ref":"#/properties/b"}},"required":["a"]}`, `1,"admin":true`)
	f.Add(`{"properties":{"a":{"type":["number","null"]},"a":{"enum":[1,"x"]}}}`, " 1e3\r\n")
	f.Add(`{"properties":{"\ud800":{"anyOf":[{"type":"string"}]},"":true}}`, "\xff\"")
	f.Fuzz(func(t *testing.T, schema, typed string) {
		if rpc.ParseObject([]byte(schema)) == nil {
			return
		}
		form, posted := formOf([]byte(schema)), url.Values{}
		for _, field := range form.Fields {
			posted.Set(field.Name, typed)
		}
		arguments, err := form.read(posted)
		if err != nil {
			return
		}
		root := rpc.ParseObject([]byte(schema))
		properties := plain(root, root).Object("properties")
		if !jsontext.Value(arguments).IsValid() || len(form.Fields) > maxFields {
			t.Fatalf("%d fields gave %s", len(form.Fields), arguments)
		}
		for name := range rpc.ParseObject(arguments) {
			if properties[name] == nil {
				t.Fatalf("%q is in %s", name, arguments)
			}
		}
	})
}

func TestAFieldHasItsTypeHoweverTheSchemaWrapsIt(t *testing.T) {
	for _, schema := range []string{
		`{"properties":{"a":{"type":"string","allOf":[{"minLength":1}]}}}`,
		`{"properties":{"a":{"$ref":"#/$defs/n~1m/properties/s"}},"$defs":{"n/m":{"properties":{"s":{"type":["string","null"]}}}}}`,
		`{"type":"object","$ref":"#/$defs/Input","$defs":{"Input":{"properties":{"a":{"oneOf":[{"type":"null"},{"type":"string"}]}}}}}`,
	} {
		if got, err := formOf([]byte(schema)).read(url.Values{"arg.a": {"123"}}); err != nil || string(got) != `{"a":"123"}` {
			t.Errorf("%s: got %s, %v", schema, got, err)
		}
	}
}
