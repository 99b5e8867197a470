package admin

import (
	"encoding"
	"reflect"
	"regexp"
	"strconv"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/version"
)

type document struct {
	OpenAPI    string                                   `json:"openapi"`
	Info       map[string]string                        `json:"info"`
	Servers    []map[string]string                      `json:"servers"`
	Paths      map[string]map[string]describedOperation `json:"paths"`
	Security   jsontext.Value                           `json:"security"`
	Components jsontext.Value                           `json:"components"`
}

type describedOperation struct {
	ID          string             `json:"operationId"`
	Summary     string             `json:"summary"`
	Description string             `json:"description"`
	Parameters  []parameter        `json:"parameters,omitempty"`
	Request     *content           `json:"requestBody,omitzero"`
	Responses   map[string]content `json:"responses"`
}

type parameter struct {
	Name     string  `json:"name"`
	In       string  `json:"in"`
	Required bool    `json:"required"`
	Schema   *schema `json:"schema"`
}

type content struct {
	Description string                        `json:"description"`
	Content     map[string]map[string]*schema `json:"content"`
}

type schema struct {
	Type       any                `json:"type,omitzero"` // a name, or a list of them
	Format     string             `json:"format,omitempty"`
	Items      *schema            `json:"items,omitzero"`
	Properties map[string]*schema `json:"properties,omitempty"`
	Values     *schema            `json:"additionalProperties,omitzero"`
}

func (s *Service) openAPI() document {
	doc := document{
		OpenAPI: "3.1.0", Info: map[string]string{"title": "mcpgw admin API", "version": version.String()},
		Servers: []map[string]string{{"url": s.Config.PublicURL}}, Paths: map[string]map[string]describedOperation{},
		Security:   jsontext.Value(`[{"bearer":[]}]`),
		Components: jsontext.Value(`{"securitySchemes":{"bearer":{"type":"http","scheme":"bearer"}}}`),
	}
	for _, rt := range s.routes() {
		if doc.Paths[Prefix+rt.path] == nil {
			doc.Paths[Prefix+rt.path] = map[string]describedOperation{}
		}
		doc.Paths[Prefix+rt.path][strings.ToLower(rt.method)] = rt.describe()
	}
	return doc
}

func (rt *route) describe() describedOperation {
	op := describedOperation{
		ID: strings.ToLower(rt.method) + strings.NewReplacer("/", "_", "-", "_", ".", "_", "{", "by_", "}", "").Replace(rt.path), Summary: rt.summary,
		Description: "Needs a role with the permission " + string(rt.need.Permission),
		Responses:   map[string]content{strconv.Itoa(rt.status): contentOf("Success.", rt.reply), "default": contentOf("A refusal.", reflect.TypeFor[refusal.Body]())},
	}
	if rt.need.Whole {
		op.Description += " in the whole gateway"
	}
	if rt.need.Scope != "" {
		op.Description += " or, within the caller's own workspace, the scope " + rt.need.Scope
	}
	op.Description += "."
	for _, match := range regexp.MustCompile(`{(\w+)}`).FindAllStringSubmatch(rt.path, -1) {
		op.Parameters = append(op.Parameters, parameter{match[1], "path", true, &schema{Type: "string"}})
	}
	for _, name := range rt.query {
		kind := map[string]string{"limit": "integer", "refused": "boolean", "pending": "boolean"}[name]
		if kind == "" {
			kind = "string"
		}
		op.Parameters = append(op.Parameters, parameter{name, "query", false, &schema{Type: kind}})
	}
	if rt.request != nil {
		op.Request = new(contentOf("An unknown field is an error.", rt.request))
	}
	return op
}

func contentOf(description string, t reflect.Type) content {
	if t == nil {
		return content{description, map[string]map[string]*schema{"text/csv": {"schema": {Type: "string"}}}}
	}
	return content{description, map[string]map[string]*schema{"application/json": {"schema": schemaOf(t)}}}
}

func schemaOf(t reflect.Type) *schema {
	switch kind := t.Kind(); {
	case kind == reflect.Pointer:
		return schemaOf(t.Elem())
	case t == reflect.TypeFor[jsontext.Value]():
		return &schema{}
	case t.Name() == "Time":
		return &schema{Type: "string", Format: "date-time"}
	case kind == reflect.String || t.Implements(reflect.TypeFor[encoding.TextMarshaler]()):
		return &schema{Type: "string"}
	case kind == reflect.Bool:
		return &schema{Type: "boolean"}
	case kind == reflect.Float64:
		return &schema{Type: "number"}
	case kind == reflect.Slice:
		return &schema{Type: "array", Items: schemaOf(t.Elem())}
	case kind == reflect.Map:
		return &schema{Type: "object", Values: schemaOf(t.Elem())}
	case kind != reflect.Struct:
		return &schema{Type: "integer"}
	}
	object := &schema{Type: "object", Properties: map[string]*schema{}}
	for _, field := range reflect.VisibleFields(t) {
		name, options, _ := strings.Cut(field.Tag.Get("json"), ",")
		if name == "" || name == "-" {
			continue
		}
		property := schemaOf(field.Type)
		if field.Type.Kind() == reflect.Pointer && !strings.Contains(options, "omit") {
			property.Type = []any{property.Type, "null"}
		}
		object.Properties[name] = property
	}
	return object
}
