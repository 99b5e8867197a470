package config

import (
	"cmp"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

// SchemaTitle is the title of the schema, by which a file that holds one is known.
const SchemaTitle = "mcpgw configuration"

// schema is the part of JSON Schema that is needed here. It is of draft 7, which all editors read, and has no keyword
// of any editor's own, which strict validators refuse.
type schema struct {
	Draft       string         `json:"$schema,omitempty"`
	Ref         string         `json:"$ref,omitempty"`
	Title       string         `json:"title,omitempty"`
	Description string         `json:"description,omitempty"`
	Default     jsontext.Value `json:"default,omitzero"`

	Type    string    `json:"type,omitempty"`
	Enum    []string  `json:"enum,omitempty"`
	Pattern string    `json:"pattern,omitempty"`
	Minimum *int      `json:"minimum,omitzero"`
	Items   *schema   `json:"items,omitzero"`
	AnyOf   []*schema `json:"anyOf,omitempty"`
	Not     *schema   `json:"not,omitzero"`

	Required   []string           `json:"required,omitempty"`
	MinKeys    int                `json:"minProperties,omitzero"`
	Properties map[string]*schema `json:"properties,omitempty"`
	Unlisted   map[string]*schema `json:"patternProperties,omitempty"` // keys that pass, but that an editor does not offer
	Others     jsontext.Value     `json:"additionalProperties,omitzero"`

	Definitions map[string]*schema `json:"definitions,omitempty"`
}

// Schema returns a JSON Schema of the file, which is the same on every machine. It knows the keys and the forms of their
// values. What depends on other values, on files or on the environment is left to Load.
func Schema() []byte {
	b := &schemaBuilder{descriptions: descriptions(), definitions: map[string]*schema{}}
	root := b.block(newValue(reflect.TypeFor[Config]()).Elem(), &schema{Ref: "#"})
	root.Draft, root.Title = "http://json-schema.org/draft-07/schema#", SchemaTitle
	root.Description = "The servers.yaml of the MCP gateway mcpgw. This schema is printed by mcpgw schema."
	root.Required, root.Definitions = []string{"servers"}, b.definitions
	return append(mustJSON(root, jsontext.WithIndent("  ")), '\n')
}

type schemaBuilder struct {
	descriptions map[string]string
	definitions  map[string]*schema
}

// define returns a reference to the definition of this name, which is built the first time.
func (b *schemaBuilder) define(name string, build func(self *schema) *schema) *schema {
	ref := &schema{Ref: "#/definitions/" + name}
	if _, begun := b.definitions[name]; !begun {
		b.definitions[name] = nil
		b.definitions[name] = build(ref)
	}
	return ref
}

// block describes what decodeStruct takes. v holds the defaults, and self refers to the result.
func (b *schemaBuilder) block(v reflect.Value, self *schema) *schema {
	s := mapping(self, jsontext.Value("false"))
	s.Properties = map[string]*schema{}
	for key, index := range fieldsOf(v.Type()) {
		s.Properties[key] = b.key(key, v, index)
	}
	for key, why := range ignoredKeys(v) {
		s.Unlisted[exactly(key)] = &schema{Description: "This is ignored: " + cmp.Or(why, "it sets nothing") + "."}
	}
	if v.Type() == reflect.TypeFor[Server]() {
		for _, key := range serverWrappers {
			s.Unlisted[exactly(key)] = orNull(self)
		}
	}
	return s
}

// mapping returns an object that takes YAML's merge key, which not every validator resolves first.
func mapping(self *schema, others jsontext.Value) *schema {
	merged := &schema{AnyOf: []*schema{self, {Type: "array", Items: self}}}
	return &schema{Type: "object", Others: others, Unlisted: map[string]*schema{exactly("<<"): merged}}
}

// key describes one key of a block, whose field is at index.
func (b *schemaBuilder) key(key string, block reflect.Value, index []int) *schema {
	field, value := block.Type().FieldByIndex(index), block.FieldByIndex(index)
	owner := block.Type()
	if len(index) > 1 {
		owner = owner.FieldByIndex(index[:len(index)-1]).Type
	}
	name := owner.Name() + "." + field.Name
	words, isKeyword := vocabularies[name]

	text := b.text()
	switch {
	case isKeyword:
		text = b.keyword(name, words)
	case field.Tag.Get("config") == "url":
		text = &schema{Type: "string"}
	}
	s := orNull(b.forms(value, text)...)
	s.Description = b.descriptions[name]
	if key == field.Tag.Get("alias") {
		s.Description = "Another name for " + strings.Split(field.Tag.Get("json"), ",")[0] + "."
	} else if shown := defaultOf(value, words.fallback); shown != nil {
		s.Default = shown
		if s.Description != "" { // Editors complete a default, but do not show it.
			s.Description += " Default: " + strings.NewReplacer(`"`, "", ",", ", ").Replace(string(shown)) + "."
		}
	}
	return s
}

// defaultOf returns the value that a field has if its key is absent, or nil if that is nothing.
func defaultOf(v reflect.Value, fallback string) jsontext.Value {
	person, hasUnit := v.Interface().(interface{ written() string })
	switch {
	case fallback != "":
		return mustJSON(fallback)
	case v.Kind() == reflect.Struct, v.IsZero() && v.Kind() != reflect.Bool:
		return nil
	case hasUnit:
		return mustJSON(person.written())
	}
	return mustJSON(v.Interface())
}

// forms returns the ways to write v that decode takes, apart from null. text is what a string within v may be.
func (b *schemaBuilder) forms(v reflect.Value, text *schema) []*schema {
	t := v.Type()
	switch {
	case t.Kind() == reflect.Pointer:
		return b.forms(newValue(t.Elem()).Elem(), text)
	case t == reflect.TypeFor[jsontext.Value]():
		return []*schema{{}}
	case t.Kind() == reflect.String:
		return []*schema{text}
	case t.Kind() == reflect.Slice:
		item := b.forms(reflect.New(t.Elem()).Elem(), text)
		return append([]*schema{{Type: "array", Items: orNull(item...)}}, item...)
	case t.Kind() == reflect.Map:
		return []*schema{b.define(definitionName(t), func(self *schema) *schema {
			return mapping(self, mustJSON(orNull(b.forms(reflect.New(t.Elem()).Elem(), text)...)))
		})}
	}
	if scalar := b.scalar(v); scalar != nil {
		return []*schema{scalar}
	}
	block := b.define(t.Name(), func(self *schema) *schema { return b.block(v, self) })
	switch short := v.Interface().(type) {
	case CallLog, Sandbox:
		return []*schema{block, b.scalar(reflect.ValueOf(true))}
	case HeaderEntry:
		return []*schema{block, text}
	case ForwardHeaders: // a block is never taken for a list of one
		return []*schema{block, b.forms(reflect.ValueOf(short.Headers), text)[0], text}
	case Limit: // or Portkey's {type, policy}
		return []*schema{block, {
			Type: "object", MinKeys: 2, Others: jsontext.Value("false"),
			Unlisted: map[string]*schema{exactly("type"): {}, exactly("policy"): block},
		}}
	}
	return []*schema{block}
}

func definitionName(t reflect.Type) string {
	switch t.Kind() {
	case reflect.Pointer:
		return definitionName(t.Elem())
	case reflect.Map:
		return definitionName(t.Elem()) + "ByName"
	}
	return t.Name()
}

func orNull(forms ...*schema) *schema {
	return &schema{AnyOf: append(slices.Clone(forms), &schema{Type: "null"})}
}

func exactly(key string) string { return "^" + regexp.QuoteMeta(key) + "$" }

func mustJSON[T any](value T, options ...json.Options) jsontext.Value {
	data, err := json.Marshal(value, append(options, json.Deterministic(true))...)
	if err != nil {
		panic(fmt.Sprintf("config: a %T of the schema cannot be encoded: %v", value, err))
	}
	return data
}
