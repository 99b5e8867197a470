package rpc

import (
	"bytes"
	"fmt"
	"iter"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

// lenient lets through what JavaScript writes when it cuts a string inside a surrogate pair.
func lenient() json.Options {
	return json.JoinOptions(jsontext.AllowInvalidUTF8(true), jsontext.AllowDuplicateNames(true), json.Deterministic(true))
}

// Object is a JSON object whose members stay raw.
type Object map[string]jsontext.Value

// Raw encodes a value that is known to be encodable: strings, numbers, Objects, and structs and slices of these.
func Raw[T any](value T) jsontext.Value {
	data, err := json.Marshal(value, lenient())
	if err != nil {
		panic(fmt.Sprintf("rpc: cannot encode a %T", value))
	}
	return data
}

// Quote is Raw for a string, and quicker.
func Quote(s string) jsontext.Value { return AppendQuote(make([]byte, 0, len(s)+2), s) }

// AppendQuote adds a JSON string, in which what is not UTF-8 is replaced.
func AppendQuote(b []byte, s string) []byte {
	for i := range len(s) {
		if c := s[i]; c < ' ' || c > '~' || c == '"' || c == '\\' {
			b, _ = jsontext.AppendQuote(b, s) // the error only reports the replacement
			return b
		}
	}
	return append(append(append(b, '"'), s...), '"')
}

// As decodes raw, or returns the zero value if it is absent or of another type.
func As[T any](raw jsontext.Value) T {
	var value, zero T
	if len(raw) == 0 || json.Unmarshal(raw, &value, lenient()) != nil {
		return zero
	}
	return value
}

// maxText bounds the strings that are decoded, each byte of which can become three.
const maxText = 1 << 20

// String returns a member that is a string of up to 1 MiB, or "".
func (o Object) String(name string) string { return text(o[name]) }

func text(value []byte) string {
	if len(value) == 0 || len(value) > maxText {
		return ""
	}
	return string(unquote(value))
}

// Has reports whether the member is there, and is not null.
func (o Object) Has(name string) bool { return o[name] != nil && o[name].Kind() != 'n' }

// Object returns a member that is an object, or nil.
func (o Object) Object(name string) Object { return ParseObject(o[name]) }

// With returns a copy of o that has the member or, if value is nil, lacks it.
func (o Object) With(name string, value jsontext.Value) Object {
	changed := make(Object, len(o)+1)
	for k, v := range o {
		changed[k] = v
	}
	if changed[name] = value; value == nil {
		delete(changed, name)
	}
	return changed
}

// WithMeta is With for a member of _meta.
func (o Object) WithMeta(name string, value jsontext.Value) Object {
	meta := o.Object("_meta")
	if value == nil && meta[name] == nil {
		return o
	}
	if meta = meta.With(name, value); len(meta) > 0 {
		return o.With("_meta", meta.Raw())
	}
	return o.With("_meta", nil)
}

// ParseObject splits an object into its members, which point into raw. It returns nil for anything else, and for
// an object of more than MaxMembers.
func ParseObject(raw []byte) Object { return parseObject(raw, MaxMembers) }

func parseObject(raw []byte, most int) Object {
	if len(raw) == 0 || jsontext.Value(raw).Kind() != '{' {
		return nil
	}
	o := Object{}
	if !members(raw, maxDepth, func(name, value []byte, _ int) {
		if len(o) <= most {
			o[string(name)] = value
		}
	}) || len(o) > most {
		return nil
	}
	return o
}

// Names returns the names of a valid object's members, each once, in the order in which they are first written.
func Names(raw []byte) (names []string) {
	seen := map[string]bool{}
	members(raw, maxDepth, func(name, _ []byte, _ int) {
		if !seen[string(name)] && len(names) < MaxMembers {
			seen[string(name)], names = true, append(names, string(name))
		}
	})
	return names
}

// members shows each member of an object to visit, with the offset of its end, and reports whether raw is that object and
// nothing more, of at most so many levels.
func members(raw []byte, depth int, visit func(name, value []byte, end int)) bool {
	s := scanner{text: raw, room: depth}
	return s.peek() == '{' && s.each(func(name []byte) error {
		value, err := s.value()
		if err != nil || len(name) > maxText {
			return errSyntax
		}
		visit(unquote(name), value, s.at)
		return nil
	}) == nil && s.atEnd()
}

// unquote returns the text of a valid JSON string, in which what is not UTF-8 is replaced, or nil for another value.
func unquote(value []byte) []byte {
	if value = bytes.TrimSpace(value); len(value) < 2 || value[0] != '"' {
		return nil
	} else if bytes.IndexByte(value, '\\') < 0 && utf8.Valid(value) {
		return value[1 : len(value)-1]
	}
	plain, _ := jsontext.AppendUnquote(nil, value)
	return plain
}

// Items yields the items of a valid array, which point into raw, and nothing for another value.
func Items(raw []byte) iter.Seq[jsontext.Value] {
	return func(yield func(jsontext.Value) bool) {
		if s := (scanner{text: raw, room: maxDepth}); s.peek() == '[' {
			_ = s.each(func([]byte) error { // an error only ends it
				if item, err := s.value(); err != nil || !yield(item) {
					return errSyntax
				}
				return nil
			})
		}
	}
}

// CountItems returns how many there are in Items.
func CountItems(raw []byte) (n int) {
	for range Items(raw) {
		n++
	}
	return n
}

// Strings returns the first so many items of an array, with "" for one that is no string.
func Strings(raw []byte, most int) (texts []string) {
	for item := range Items(raw) {
		if texts = append(texts, text(item)); len(texts) == most {
			break
		}
	}
	return texts
}

// MapItems returns an array of what change makes of each item, without those for which that is nil. If change gives back
// the very items that it got, that is raw itself.
func MapItems(raw []byte, change func(item jsontext.Value) jsontext.Value) jsontext.Value {
	var array []byte
	for item := range Items(raw) {
		changed := change(item)
		if array == nil && Same(changed, item) {
			continue
		} else if array == nil {
			array = append(make([]byte, 0, len(raw)+len(raw)/16), '[')
			for earlier := range Items(raw) {
				if Same(earlier, item) {
					break
				}
				array = append(append(array, earlier...), ',')
			}
		}
		if changed != nil {
			array = append(append(array, changed...), ',')
		}
	}
	if array == nil {
		return raw
	}
	return append(bytes.TrimSuffix(array, []byte(",")), ']')
}

// Same reports whether two values are the same bytes in memory.
func Same(a, b []byte) bool { return len(a) == len(b) && (len(a) == 0 || &a[0] == &b[0]) }

// Raw returns the object as JSON, with its members in the order of their names.
func (o Object) Raw() jsontext.Value { return o.append(nil) }

const longMember = 16 << 10

// Parts is Raw in pieces, which spares a long member its copy.
func (o Object) Parts() [][]byte {
	for name, value := range o {
		if len(value) > longMember {
			head := o.With(name, nil).Raw()
			if head = head[:len(head)-1]; len(head) > 1 {
				head = append(head, ',')
			}
			return [][]byte{append(append(head, Quote(name)...), ':'), value, []byte("}")}
		}
	}
	return [][]byte{o.Raw()}
}

// Size is about the length of Raw.
func (o Object) Size() int {
	size := 2
	for name, value := range o {
		size += len(name) + len(value) + 4
	}
	return size
}

// append leaves room for a closing brace after the object.
func (o Object) append(b []byte) []byte {
	type member struct {
		name  string
		value []byte
	}
	members, size := make([]member, 0, 8), len("{}}")
	for name, value := range o {
		if value != nil {
			members, size = append(members, member{name, value}), size+len(name)+len(value)+len(`"":,`)
		}
	}
	slices.SortFunc(members, func(a, b member) int { return strings.Compare(a.name, b.name) })
	b = append(slices.Grow(b, size), '{')
	for i, m := range members {
		if i > 0 {
			b = append(b, ',')
		}
		b = append(append(AppendQuote(b, m.name), ':'), m.value...)
	}
	return append(b, '}')
}

// Without returns a copy of o that lacks the member in every letter case, since some parsers ignore that.
func (o Object) Without(name string) Object {
	o = maps.Clone(o)
	maps.DeleteFunc(o, func(key string, _ jsontext.Value) bool { return foldsTo([]byte(key), name) })
	return o
}

// Locate returns where in an object the value of a member is: of the last, if several have the name.
func Locate(raw []byte, name string) (start, end int) {
	members(raw, maxDepth, func(found, value []byte, at int) {
		if string(found) == name {
			start, end = at-len(value), at
		}
	})
	return start, end
}
