package catalog

import (
	"bytes"
	"errors"
	"maps"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/santhosh-tekuri/jsonschema/v6"
)

// The official TypeScript client compiles each output schema with Ajv as it lists. In doubt, a schema is taken not to compile,
// which costs only the client's check of that tool's results.

// A schema beyond these bounds takes too long to compile. The compiler keeps the whole path of each part, so those count too.
const maxSchemaBytes, maxSchemaDepth, maxCompiledBytes, partBytes = 256 << 10, 64, 1 << 20, 128

// compiles loads nothing from elsewhere.
func compiles(schema jsontext.Value) bool {
	if len(schema) > maxSchemaBytes {
		return false
	}
	document, err := jsonschema.UnmarshalJSON(bytes.NewReader(schema))
	return err == nil && compiledBytes(document, partBytes) <= maxCompiledBytes && !offendsAjv(document, 0) && slices.ContainsFunc([]*jsonschema.Draft{jsonschema.Draft2020, jsonschema.Draft7}, func(draft *jsonschema.Draft) bool {
		c := jsonschema.NewCompiler()
		c.DefaultDraft(draft)
		c.UseLoader(jsonschema.SchemeURLLoader{})
		c.UseRegexpEngine(compilePattern)
		if c.AddResource("urn:tool", document) != nil {
			return false
		}
		_, err := c.Compile("urn:tool")
		return err == nil
	})
}

// compiledBytes adds up the paths of all that could be a schema within a value that is at a path of this length.
func compiledBytes(value any, path int) (sum int) {
	switch value := value.(type) {
	case map[string]any:
		for name, inner := range value {
			sum += compiledBytes(inner, path+len(name)+1)
		}
		return sum + path
	case []any:
		for _, item := range value {
			sum += compiledBytes(item, path+4)
		}
	case bool:
		return path
	}
	return sum
}

// offendsAjv finds the keywords that JSON Schema ignores and Ajv refuses: id, $async, and a nullable that fits no type.
func offendsAjv(value any, depth int) bool {
	if items, ok := value.([]any); ok || depth > maxSchemaDepth {
		return !ok || slices.ContainsFunc(items, func(item any) bool { return offendsAjv(item, depth+1) })
	}
	schema, _ := value.(map[string]any)
	for keyword, inner := range schema {
		switch keyword {
		case "id", "$async":
			return true
		case "nullable":
			if _, single := schema["type"].(string); inner != true && (inner != false || schema["type"] == "null") || !single {
				return true
			}
		case "const", "default", "enum", "examples":
		case "properties", "patternProperties", "$defs", "definitions", "dependencies", "dependentSchemas":
			named, _ := inner.(map[string]any)
			inner = slices.Collect(maps.Values(named))
			fallthrough
		default:
			if offendsAjv(inner, depth+1) {
				return true
			}
		}
	}
	return false
}

// These are the parts of a pattern that JavaScript takes with the flag u, which refuses much that other dialects let pass.
const (
	jsEscape = `\\(?:[$()*+./?[\\\]^{|}bfnrtv0]|x[[:xdigit:]]{2}|u[[:xdigit:]]{4})`
	jsSet    = `\\(?:[dDsSwW]|[pP]\{[LMNPSZC][a-z]?\})`
	jsMember = `(?:` + jsEscape + `|\\-|[^\\\]-])`
	jsClass  = `\[\^?-?(?:` + jsSet + `|` + jsMember + `(?:-` + jsMember + `-?)?)*-?\]`
)

var (
	jsAtom  = regexp.MustCompile(jsEscape + `|` + jsSet + `|\\B|` + jsClass)
	jsOther = regexp.MustCompile(`\{\d+(?:,\d*)?\}|\(\?(?:[:=!]|<[=!]|<[A-Za-z_]\w*>)`)
)

// compilePattern reduces a pattern to its structure, which Go then checks.
func compilePattern(pattern string) (jsonschema.Regexp, error) {
	rest := jsOther.ReplaceAllStringFunc(jsAtom.ReplaceAllString(pattern, "a"), func(part string) string {
		return map[byte]string{'{': "*", '(': "("}[part[0]]
	})
	if strings.ContainsAny(rest, `\[]{}`) || strings.Contains(rest, "(?") {
		return nil, errors.New("JavaScript would refuse the pattern")
	}
	_, err := syntax.Parse(pattern, syntax.Perl)
	if e, ok := errors.AsType[*syntax.Error](err); ok && (e.Code == syntax.ErrInvalidCharRange || e.Code == syntax.ErrInvalidRepeatSize) {
		return nil, err
	}
	return regexp.Compile(rest)
}
