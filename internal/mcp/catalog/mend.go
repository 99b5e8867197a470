package catalog

import (
	"bytes"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// The official clients check a whole list against the protocol's schema, and take none of it if one item fails.

// shape is what a value must look like.
type shape struct {
	kinds    string // the first bytes that it may have, as jsontext.Kind gives them
	required []string
	members  map[string]shape
	each     *shape // for the items of an array, or every member of an object
	allows   func(jsontext.Value) bool
}

func object(members map[string]shape, required ...string) shape {
	return shape{kinds: "{", members: members, required: required}
}

func arrayOf(each shape) shape { return shape{kinds: "[", each: &each} }

func oneOf(values ...string) shape {
	return shape{kinds: `"`, allows: func(v jsontext.Value) bool { return slices.Contains(values, rpc.As[string](v)) }}
}

// shapeOf is a table, and is never changed.
var shapeOf = sync.OnceValue(func() map[string]shape {
	text, flag, number := shape{kinds: `"`}, shape{kinds: "tf"}, shape{kinds: "0"}
	item := func(members map[string]shape, required ...string) shape {
		icon := object(map[string]shape{"src": text, "mimeType": text, "sizes": arrayOf(text), "theme": oneOf("light", "dark")}, "src")
		maps.Copy(members, map[string]shape{"name": text, "title": text, "description": text, "icons": arrayOf(icon), "_meta": object(nil)})
		return object(members, append(required, "name")...)
	}
	fraction := shape{kinds: "0", allows: func(v jsontext.Value) bool { return rpc.As[float64](v) >= 0 && rpc.As[float64](v) <= 1 }}
	date := shape{kinds: `"`, allows: func(v jsontext.Value) bool { return !rpc.As[time.Time](v).IsZero() }}
	notes := object(map[string]shape{"audience": arrayOf(oneOf("user", "assistant")), "priority": fraction, "lastModified": date})
	return map[string]shape{
		"schema": object(map[string]shape{"type": oneOf("object"), "required": arrayOf(text), "properties": {kinds: "{", each: new(object(nil))}}, "type"),
		rpc.ToolsList: item(map[string]shape{
			"annotations": object(map[string]shape{"title": text, "readOnlyHint": flag, "destructiveHint": flag, "idempotentHint": flag, "openWorldHint": flag}),
			"execution":   object(map[string]shape{"taskSupport": oneOf("required", "optional", "forbidden")}),
		}),
		rpc.PromptsList:   item(map[string]shape{"arguments": arrayOf(object(map[string]shape{"name": text, "description": text, "required": flag}, "name"))}),
		rpc.ResourcesList: item(map[string]shape{"mimeType": text, "size": number, "annotations": notes}),
		rpc.TemplatesList: item(map[string]shape{"mimeType": text, "annotations": notes}),
		rpc.TasksList: object(map[string]shape{
			"taskId": text, "status": oneOf("working", "input_required", "completed", "failed", "cancelled"), "statusMessage": text,
			"createdAt": text, "lastUpdatedAt": text, "ttl": {kinds: "0n"}, "pollInterval": number,
		}, "taskId", "status", "createdAt", "lastUpdatedAt", "ttl"),
	}
})

// fit returns the value without the optional members that do not fit, or nil if the value itself does not.
func (s *shape) fit(value jsontext.Value) jsontext.Value {
	if !strings.ContainsRune(s.kinds, rune(value.Kind())) || s.allows != nil && !s.allows(value) {
		return nil
	}
	changed, members := false, rpc.ParseObject(value)
	for item := range rpc.Items(value) {
		fitted := s.each.fit(item)
		if fitted == nil {
			return nil
		}
		changed = changed || len(fitted) != len(item)
	}
	for name, member := range members {
		if inner, known := s.members[name]; known {
			members[name] = inner.fit(member)
		} else if s.each != nil && string(member) == "true" { // as a schema, it means the same
			members[name] = []byte("{}")
		} else if s.each != nil {
			members[name] = s.each.fit(member)
		}
		changed = changed || len(members[name]) != len(member)
	}
	switch {
	case slices.ContainsFunc(s.required, func(name string) bool { return members[name] == nil }):
		return nil
	case !changed:
		return value
	case members != nil:
		return members.Raw()
	}
	return rpc.MapItems(value, s.each.fit)
}

// Mend returns an item of a list in a form that every client takes, or nil if there is none.
func Mend(method string, definition jsontext.Value, modern bool) (mended jsontext.Value, changed bool) {
	form, schema := shapeOf()[method], shapeOf()["schema"]
	if mended = form.fit(definition); mended == nil || method != rpc.ToolsList {
		return mended, !bytes.Equal(mended, definition)
	}
	tool := rpc.ParseObject(mended)
	input, output := tool["inputSchema"], tool["outputSchema"]
	if fields := tool.Object("inputSchema"); !fields.Has("type") && (fields != nil || !tool.Has("inputSchema")) {
		input = fields.With("type", rpc.Raw("object")).Raw()
	}
	if input = schema.fit(input); input == nil {
		return nil, true
	}
	// Clients compile the output schema as they list. A legacy one takes only that of an object.
	if !modern && output != nil {
		output = schema.fit(output)
	}
	if output != nil && (output.Kind() != '{' || !compiles(output)) {
		output = nil
	}
	if !bytes.Equal(input, tool["inputSchema"]) || !bytes.Equal(output, tool["outputSchema"]) {
		mended = tool.With("inputSchema", input).With("outputSchema", output).Raw()
	}
	return mended, !bytes.Equal(mended, definition)
}
