package config

import (
	"encoding"
	"fmt"
	"maps"
	"math"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"go.yaml.in/yaml/v3"

	"github.com/mcpgw/mcpgw/internal/claims"
)

const maxDepth = 64

var truths = map[string]bool{"true": true, "yes": true, "on": true, "false": false, "no": false, "off": false}

// decode fills v from n. Unlike the YAML library's own decoder it goes on after an error, knows columns,
// and expands variables after parsing, so that a variable's value can never change the file's structure.
// A block's short form needs its like in schemaBuilder.forms.
func (l *loader) decode(n *yaml.Node, v reflect.Value, path string) {
	if n = l.enter(n, path); n == nil {
		return
	}
	defer func() { l.depth-- }()
	if isNull(n) {
		return
	}
	if v.Kind() == reflect.Pointer {
		v.Set(newValue(v.Type().Elem()))
		v = v.Elem()
	}
	switch target := v.Addr().Interface().(type) {
	case *jsontext.Value:
		*target = l.toJSON(n, path)
		return
	case *Scope:
		l.decodeList(n, v, path)
		*target = strings.Fields(strings.Join(*target, " "))
		return
	case *ForwardHeaders:
		if n.Kind != yaml.MappingNode {
			l.decodeList(n, reflect.ValueOf(&target.Headers).Elem(), path+"/headers")
			return
		}
	case *Limit: // Portkey also writes {type: rate_limits, policy: {…}}
		if n.Kind == yaml.MappingNode && len(n.Content) == 4 {
			if i := slices.IndexFunc(n.Content, func(key *yaml.Node) bool { return key.Value == "policy" }); i%2 == 0 && n.Content[2-i].Value == "type" {
				n = n.Content[i+1]
			}
		}
	case *CallLog:
		if n.Kind == yaml.ScalarNode {
			var on bool
			l.decodeScalar(n, reflect.ValueOf(&on).Elem(), path)
			target.Off = !on
			return
		}
	case *HeaderEntry:
		if n.Kind == yaml.ScalarNode {
			target.From, _ = l.text(n, path)
			return
		}
	case encoding.TextUnmarshaler:
		if text, ok := l.text(n, path); ok {
			if err := target.UnmarshalText([]byte(text)); err != nil {
				l.fail(n, path, "%s %v", keyName(path), err)
			}
		}
		return
	}
	switch v.Kind() {
	case reflect.Struct:
		l.decodeStruct(n, v, path)
	case reflect.Map:
		l.decodeMap(n, v, path)
	case reflect.Slice:
		l.decodeList(n, v, path)
	default:
		l.decodeScalar(n, v, path)
	}
}

// enter follows an alias and charges the node to the budget. If it returns a node, the caller lowers l.depth when done.
func (l *loader) enter(n *yaml.Node, path string) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	if !l.spend(n, len(n.Value)+4) {
		return nil
	}
	if l.values++; l.values > maxValues() {
		l.report(place{n.Line, n.Column}, false, errTooDense().Error())
		l.budget = -1
		return nil
	}
	if l.depth >= maxDepth {
		l.fail(n, path, "values are nested more than %d deep, or an alias contains itself", maxDepth)
		l.budget = -1
		return nil
	}
	l.depth++
	return n
}

func (l *loader) spend(n *yaml.Node, size int) bool {
	if l.budget < 0 {
		return false
	}
	if l.budget -= size; l.budget < 0 {
		l.report(place{n.Line, n.Column}, false, errTooLarge.Error())
	}
	return l.budget >= 0
}

func (l *loader) fail(n *yaml.Node, path, format string, args ...any) {
	l.failed[path] = true
	l.report(place{n.Line, n.Column}, false, fmt.Sprintf(format, args...))
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.Tag == "!!null" }

func newValue(t reflect.Type) reflect.Value {
	v := reflect.New(t)
	if d, ok := v.Interface().(interface{ setDefaults() }); ok {
		d.setDefaults()
	}
	return v
}

// keyName words a path for a message.
func keyName(path string) string {
	if path == "" {
		return "the file"
	}
	if _, err := strconv.Atoi(leaf(path)); err == nil {
		return "an entry of " + leaf(parent(path))
	}
	return leaf(path)
}

type pair struct{ key, value *yaml.Node }

// pairs returns a mapping's entries, with those merged in by "<<" after its own.
func (l *loader) pairs(n *yaml.Node, path string) []pair {
	if n.Kind != yaml.MappingNode {
		l.fail(n, path, "%s must be a block of keys and values", keyName(path))
		return nil
	}
	var own, merged []pair
	seen := map[string]int{}
	for i := 0; i < len(n.Content); i += 2 {
		key, value := n.Content[i], n.Content[i+1]
		switch line, twice := seen[key.Value]; {
		case !l.spend(key, len(key.Value)+2):
			return nil
		case key.Tag == "!!merge":
			merged = append(merged, l.merge(value, path)...)
		case key.Kind != yaml.ScalarNode:
			l.fail(key, path, "a key in %s must be plain text", keyName(path))
		case l.badBytes && strings.Contains(key.Value, "\ufffd"):
			l.fail(key, path, "a key is not valid UTF-8; save the file as UTF-8")
		case twice:
			l.report(place{key.Line, key.Column}, false, fmt.Sprintf("%q is already set on line %d", key.Value, line))
		default:
			seen[key.Value] = key.Line
			own = append(own, pair{key, value})
		}
	}
	for _, p := range merged {
		if _, overridden := seen[p.key.Value]; !overridden {
			seen[p.key.Value] = p.key.Line
			own = append(own, p)
		}
	}
	return own
}

func (l *loader) merge(n *yaml.Node, path string) []pair {
	if n = l.enter(n, path); n == nil {
		return nil
	}
	defer func() { l.depth-- }()
	if n.Kind != yaml.SequenceNode {
		return l.pairs(n, path)
	}
	var all []pair
	for _, item := range n.Content {
		all = append(all, l.merge(item, path)...)
	}
	return all
}

// mark records where a key stands and returns its path.
func (l *loader) mark(path string, key *yaml.Node) string {
	path = childPath(path, key.Value)
	l.places[path] = place{key.Line, key.Column}
	return path
}

// fieldsOf maps each key of a block to its field.
func fieldsOf(t reflect.Type) map[string][]int {
	fields := map[string][]int{}
	for _, f := range reflect.VisibleFields(t) {
		name, _, _ := strings.Cut(f.Tag.Get("json"), ",")
		if name != "" && name != "-" && f.Tag.Get("config") != "-" {
			fields[name] = f.Index
		}
		if alias := f.Tag.Get("alias"); alias != "" {
			fields[alias] = f.Index
		}
	}
	return fields
}

func (l *loader) decodeStruct(n *yaml.Node, v reflect.Value, path string) {
	fields := l.fields[v.Type()]
	if fields == nil {
		fields = fieldsOf(v.Type())
		l.fields[v.Type()] = fields
	}
	for _, p := range l.pairs(n, path) {
		child := l.mark(path, p.key)
		field, known := fields[p.key.Value]
		if v.Type() == reflect.TypeFor[Server]() && slices.Contains(serverWrappers, p.key.Value) {
			l.decode(p.value, v, path)
			continue
		} else if !known {
			l.unknownKey(v, path, p.key.Value, slices.Sorted(maps.Keys(fields)))
			continue
		}
		target := v.FieldByIndex(field)
		if box, ok := target.Addr().Interface().(**Sandbox); ok {
			*box = l.decodeSandbox(p.value, child)
			continue
		}
		isBlock := target.Kind() == reflect.Pointer && target.Type().Elem().Kind() == reflect.Struct
		if isBlock && (isNull(p.value) || p.value.Kind == yaml.MappingNode && len(p.value.Content) == 0) {
			if result := emptyBlocks[p.key.Value]; result != "" {
				l.warnf(child, "%s is empty, so %s", p.key.Value, result)
			}
			continue // an empty block means the same as none
		}
		if f := v.Type().FieldByIndex(field); f.Tag.Get("alias") != "" {
			name := f.Tag.Get("json")
			if l.places[childPath(path, name)] = l.places[child]; !target.IsZero() {
				l.fail(p.key, child, "%s is another name for %s; give only one of them", f.Tag.Get("alias"), name)
			}
		}
		l.decode(p.value, target, child)
	}
}

// decodeSandbox takes an empty block, or true, for a sandbox with no paths. Only false means none.
func (l *loader) decodeSandbox(n *yaml.Node, path string) *Sandbox {
	box, wanted := &Sandbox{}, true
	box.setDefaults()
	if n.Kind == yaml.ScalarNode || n.Kind == yaml.AliasNode && n.Alias.Kind == yaml.ScalarNode {
		l.decode(n, reflect.ValueOf(&wanted).Elem(), path)
	} else {
		l.decode(n, reflect.ValueOf(box).Elem(), path)
	}
	if !wanted {
		return nil
	}
	return box
}

// ignoredKeys returns the keys that a block takes and does not use, each with the reason for a warning, or "" for none.
func ignoredKeys(block reflect.Value) map[string]string {
	if lenient, ok := block.Addr().Interface().(interface{ ignoredKeys() map[string]string }); ok {
		return lenient.ignoredKeys()
	}
	return nil
}

func (l *loader) unknownKey(block reflect.Value, blockPath, key string, known []string) {
	path := childPath(blockPath, key)
	if why, ignored := ignoredKeys(block)[key]; ignored {
		if why != "" {
			l.warnf(path, "%s is ignored: %s", key, why)
		}
		return
	}
	hint := suggest(key, known)
	if path == "mcpServers" {
		hint = "; this looks like a client's file, which mcpgw import converts"
	}
	l.report(l.place(path), false, fmt.Sprintf("unknown key %q in %s%s", key, keyName(blockPath), hint))
}

func (l *loader) decodeMap(n *yaml.Node, v reflect.Value, path string) {
	v.Set(reflect.MakeMap(v.Type()))
	for _, p := range l.pairs(n, path) {
		element := reflect.New(v.Type().Elem()).Elem()
		l.decodeElement(p.value, element, l.mark(path, p.key))
		v.SetMapIndex(reflect.ValueOf(p.key.Value), element)
	}
}

// decodeList also takes one value in place of a list of one.
func (l *loader) decodeList(n *yaml.Node, v reflect.Value, path string) {
	items := []*yaml.Node{n}
	if n.Kind == yaml.SequenceNode {
		items = n.Content
	}
	v.Set(reflect.MakeSlice(v.Type(), len(items), len(items)))
	for i, item := range items {
		l.places[index(path, i)] = place{item.Line, item.Column}
		l.decodeElement(item, v.Index(i), index(path, i))
	}
}

// decodeElement leaves no nil in a map or list, so that the checks need not look for one.
func (l *loader) decodeElement(n *yaml.Node, v reflect.Value, path string) {
	l.decode(n, v, path)
	if v.Kind() == reflect.Pointer && v.IsNil() {
		v.Set(newValue(v.Type().Elem()))
	}
	if raw, ok := v.Addr().Interface().(*jsontext.Value); ok && len(*raw) == 0 {
		*raw = jsontext.Value("null")
	}
}

func (l *loader) text(n *yaml.Node, path string) (string, bool) {
	if n.Kind != yaml.ScalarNode {
		l.fail(n, path, "%s must be a single value, not a list or block", keyName(path))
		return "", false
	}
	if strings.HasPrefix(n.Tag, "!") && !strings.HasPrefix(n.Tag, "!!") {
		l.fail(n, path, `%s starts with "!", which YAML takes for a tag and drops; put quotes around the value`, keyName(path))
		return "", false
	}
	if l.noteDollars(path, n.Value); leaf(path) == "when" {
		l.expressions[path] = n
	}
	text, err := expand(n.Value, l.getenv, l.readFile)
	switch {
	case err != nil:
		for line := range strings.SplitSeq(err.Error(), "\n") {
			l.fail(n, path, "%s", line)
		}
	case strings.Contains(text, hole) && !takesHoles(path):
		l.fail(n, path, "${user:…} may stand only in a value of a server's headers or env")
	case l.badBytes && strings.Contains(text, "\ufffd"), strings.ToValidUTF8(text, "") != text:
		l.fail(n, path, "%s is not valid UTF-8; save the file as UTF-8", keyName(path))
	default:
		return text, l.spend(n, max(0, len(text)-len(n.Value)))
	}
	return "", false
}

func (l *loader) decodeScalar(n *yaml.Node, v reflect.Value, path string) {
	text, ok := l.text(n, path)
	if !ok {
		return
	}
	switch v.Kind() {
	case reflect.Bool:
		truth, known := truths[strings.ToLower(text)]
		if !known {
			l.fail(n, path, "%s must be true or false", keyName(path))
		}
		v.SetBool(truth)
	case reflect.Int:
		number, err := strconv.ParseInt(strings.ReplaceAll(text, "_", ""), 10, 32)
		if err != nil || number < 1 {
			l.fail(n, path, "%s must be a whole number above 0", keyName(path))
		}
		v.SetInt(number)
	case reflect.Float64:
		number, err := strconv.ParseFloat(strings.ReplaceAll(text, "_", ""), 64)
		if err != nil || number < 0 || math.IsNaN(number) || math.IsInf(number, 0) {
			l.fail(n, path, "%s must be a number, 0 or more", keyName(path))
			return
		}
		v.SetFloat(number)
	default:
		v.SetString(text)
	}
}

// toJSON converts a value whose shape the config leaves open, such as a claim.
func (l *loader) toJSON(n *yaml.Node, path string) jsontext.Value {
	null := jsontext.Value("null")
	if n = l.enter(n, path); n == nil {
		return null
	}
	defer func() { l.depth-- }()
	var out jsontext.Value
	var err error
	switch n.Kind {
	case yaml.SequenceNode:
		items := make([]jsontext.Value, len(n.Content))
		for i, item := range n.Content {
			items[i] = l.toJSON(item, path)
		}
		out, err = json.Marshal(items)
	case yaml.MappingNode:
		members := claims.Set{}
		for _, p := range l.pairs(n, path) {
			members[p.key.Value] = l.toJSON(p.value, path)
		}
		out, err = members.JSON()
	default:
		text, _ := l.text(n, path)
		literal := jsontext.Value(strings.ToLower(text))
		if isNull(n) {
			return null
		}
		if n.Tag != "!!str" && literal.IsValid() {
			return literal
		}
		return claims.Quote(text)
	}
	if err != nil {
		l.fail(n, path, "%s cannot be written as JSON", keyName(path))
		return null
	}
	return out
}
