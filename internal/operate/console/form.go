package console

import (
	"cmp"
	"net/url"
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/pages"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// A schema is a stranger's, so what is made from it is bounded. Beyond these, the arguments are typed as JSON.
const maxFields, maxChoices, maxIndirections = 60, 200, 4

// The kinds of field.
const (
	textField, numberField, choiceField, jsonField = "text", "number", "choice", "json"
)

// toolForm asks for a tool's arguments: each in a field of its own, or all as JSON. It checks their form, and leaves the rest to the server.
type toolForm struct {
	Fields []*field
	JSON   string // what was typed in place of the fields
	AsJSON bool
}

type field struct {
	Argument, Name       string // the latter in the form, which cannot hold every character
	Kind, Type           string
	Description, Default string
	Required             bool
	Choices              []choice
	Value                string
}

type choice struct{ JSON, Label string }

func formOf(schema jsontext.Value) *toolForm {
	root, form := rpc.ParseObject(schema), &toolForm{}
	top := plain(root, root)
	properties, required := top.Object("properties"), rpc.Strings(top["required"], maxFields)
	names := rpc.Names(top["properties"]) // in the order that their author chose
	if len(names) > maxFields {
		return &toolForm{AsJSON: true}
	}
	for _, name := range names {
		f := fieldOf(root, properties.Object(name))
		f.Argument, f.Name, f.Required = name, "arg."+url.QueryEscape(name), slices.Contains(required, name)
		form.Fields = append(form.Fields, f)
	}
	return form
}

func fieldOf(root, property rpc.Object) *field {
	schema := plain(root, property)
	f := &field{Kind: jsonField, Description: cmp.Or(property.String("description"), schema.String("description"))}
	if property.Has("default") {
		f.Default = pages.Label(string(property["default"]))
	}
	types := slices.DeleteFunc(append(rpc.Strings(schema["type"], 8), schema.String("type")), func(t string) bool { return t == "" || t == "null" })
	if len(types) == 1 {
		f.Type = types[0]
	}
	values := schema["enum"]
	switch {
	case f.Type == "boolean" && values == nil:
		values = []byte("[true,false]")
	case f.Type == "string":
		f.Kind = textField
	case f.Type == "number" || f.Type == "integer":
		f.Kind = numberField
	}
	if n := rpc.CountItems(values); n > 0 && n <= maxChoices && len(values) < 16<<10 {
		for value := range rpc.Items(values) {
			value = value.Clone()
			_ = value.Compact() // a form would change its line breaks
			f.Kind, f.Choices = choiceField, append(f.Choices, choice{string(value), cmp.Or(pages.Label(rpc.As[string](value)), pages.Label(string(value)))})
		}
	}
	return f
}

// plain looks through the two wrappings that generators put around a type: a reference within the schema, and a choice of it or null.
func plain(root, schema rpc.Object) rpc.Object {
	for range maxIndirections {
		if schema.Has("properties") || schema.Has("enum") || schema.Has("type") && schema.String("type") != "object" {
			break
		}
		var options []rpc.Object
		for _, keyword := range []string{"anyOf", "oneOf", "allOf"} {
			for raw := range rpc.Items(schema[keyword]) {
				if option := rpc.ParseObject(raw); option.String("type") != "null" && len(options) < 2 {
					options = append(options, option)
				}
			}
		}
		path, isReference := strings.CutPrefix(schema.String("$ref"), "#/")
		switch {
		case isReference:
			schema = root
			for _, step := range strings.SplitN(path, "/", 8) {
				schema = schema.Object(strings.NewReplacer("~1", "/", "~0", "~").Replace(step))
			}
		case len(options) == 1:
			schema = options[0]
		default:
			return schema
		}
	}
	return schema
}

// read returns the arguments in a posted form, and keeps what was typed for the page that answers. An optional field that is empty is left out.
func (t *toolForm) read(posted url.Values) ([]byte, error) {
	for _, f := range t.Fields {
		f.Value = strings.ReplaceAll(posted.Get(f.Name), "\r\n", "\n")
	}
	if t.JSON = posted.Get("json"); posted.Has("json") {
		t.AsJSON = true
		return jsonObject(cmp.Or(strings.TrimSpace(t.JSON), "{}"))
	}
	arguments := rpc.Object{}
	for _, f := range t.Fields {
		value := jsontext.Value(strings.TrimSpace(f.Value))
		switch {
		case f.Kind == textField && (f.Value != "" || f.Required):
			value = rpc.Quote(f.Value)
		case len(value) == 0 && !f.Required:
			continue
		case f.Kind == numberField && (value.Kind() != '0' || !value.IsValid()):
			return nil, refusal.Newf(refusal.BadRequest, "%s must be a number, such as 12 or 0.5, so nothing was sent", pages.Label(f.Argument))
		case value.Compact(jsontext.AllowDuplicateNames(false)) != nil:
			return nil, refusal.Newf(refusal.BadRequest, `%s must be JSON, such as ["a", "b"] or {"a": 1}, so nothing was sent`, pages.Label(f.Argument))
		}
		arguments[f.Argument] = value
	}
	return arguments.Raw(), nil
}

// jsonObject returns what a person has typed, on one line.
func jsonObject(typed string) (jsontext.Value, error) {
	value := jsontext.Value(typed)
	if value.Kind() != '{' || value.Compact(jsontext.AllowDuplicateNames(false)) != nil {
		return nil, refusal.Newf(refusal.BadRequest, `The arguments must be a JSON object with each name once, such as {"a": 1}, so nothing was sent`)
	}
	return value, nil
}
