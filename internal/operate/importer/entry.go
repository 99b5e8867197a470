package importer

import (
	"fmt"
	"iter"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// entry is one server of the client's file, in no client's dialect. Its values are in the syntax of servers.yaml,
// and still hold their secrets.
type entry struct {
	file       *file
	name, slug string
	project    string // the folder in which the client runs it, if that is known
	disabled   bool

	url       string
	transport string // empty if the client tries both
	headers   map[string]string
	oauth     map[string]string // keys of oauth_metadata; nil if nobody signs in

	command string
	args    []string
	env     map[string]string
	dir     string

	tools   tools
	timeout time.Duration

	notes   []string
	remarks map[string]string // by variable, what to set it to
}

func (e *entry) note(format string, args ...any) {
	if text := fmt.Sprintf(format, args...); !slices.Contains(e.notes, text) {
		e.notes = append(e.notes, text)
	}
}

// read adds an entry for each member of the block, which fill takes from the member's fields.
func (f *file) read(block rpc.Object, project string, translate syntax, fill func(*entry, fields)) {
	for name := range sorted(block) {
		e := &entry{file: f, name: name, project: project, remarks: map[string]string{}}
		in := fields{entry: e, rest: block.Object(name), translate: translate}
		off, on := in.raw("disabled"), in.raw("enabled")
		e.disabled = off != "" && off != "false" || on != "" && on != "true"
		fill(e, in)
		in.noteRest()
		f.entries = append(f.entries, e)
	}
}

// fields are the members of an object that have not been read. Reading one removes it, unless it has the wrong type,
// so that noteRest finds all that was not understood.
type fields struct {
	entry     *entry
	prefix    string // of the names, in notes
	rest      rpc.Object
	translate syntax
}

func (in fields) noteRest() {
	for name := range sorted(in.rest) {
		if in.rest.Has(name) {
			in.entry.note("has %q, which was not carried over", in.prefix+name)
		}
	}
}

func (in fields) take(name string, kinds ...jsontext.Kind) jsontext.Value {
	value := in.rest[name]
	if !slices.Contains(kinds, value.Kind()) {
		return nil
	}
	delete(in.rest, name)
	return value
}

// raw returns the first of the named strings, numbers or booleans, as it is written.
func (in fields) raw(names ...string) string {
	for _, name := range names {
		if text := textOf(in.take(name, '"', '0', 't', 'f')); text != "" {
			return text
		}
	}
	return ""
}

// text is raw in the syntax of servers.yaml.
func (in fields) text(names ...string) string { return in.translate(in.entry, in.raw(names...)) }

// rawList returns the members of an array, or a string alone. It is nil only if there is neither.
func (in fields) rawList(name string) []string { return listOf(in.take(name, '[', '"')) }

func (in fields) translated(values []string) []string {
	for i, value := range values {
		values[i] = in.translate(in.entry, value)
	}
	return values
}

// texts reads an object whose values people also write as numbers and booleans. It is never nil.
func (in fields) texts(name string) map[string]string {
	texts := map[string]string{}
	for key, value := range sorted(in.object(name).rest) {
		if value.Kind() != 'n' {
			texts[key] = in.translate(in.entry, textOf(value))
		}
	}
	return texts
}

// object returns the fields of a member. Their rest is nil if it is not an object.
func (in fields) object(name string) fields {
	return fields{in.entry, in.prefix + name + ".", rpc.ParseObject(in.take(name, '{')), in.translate}
}

// duration reads a number of units. One under a second is left unread, since it is likely meant in a larger unit.
func (in fields) duration(name string, unit time.Duration) time.Duration {
	count, err := strconv.ParseFloat(textOf(in.rest[name]), 64)
	seconds := count * unit.Seconds()
	if plausible := err == nil && seconds >= 1 && seconds < 1e8; !plausible {
		return 0
	}
	delete(in.rest, name)
	return time.Duration(count * float64(unit))
}

func textOf(value jsontext.Value) string {
	if value.Kind() == '"' {
		return rpc.As[string](value)
	}
	return string(value)
}

func listOf(value jsontext.Value) []string {
	switch value.Kind() {
	case '"':
		return []string{textOf(value)}
	case '[':
		list := []string{}
		for _, member := range rpc.As[[]jsontext.Value](value) {
			list = append(list, textOf(member))
		}
		return list
	}
	return nil
}

// sorted ranges over a map in the order of its keys, so that the same file always gives the same result.
func sorted[V any](m map[string]V) iter.Seq2[string, V] {
	return func(yield func(string, V) bool) {
		for _, key := range slices.Sorted(maps.Keys(m)) {
			if !yield(key, m[key]) {
				return
			}
		}
	}
}

// identity is the same for entries that mean the same server.
func (e *entry) identity() string {
	same := *e
	if !e.dependsOnProject() {
		same.project = ""
	}
	return fmt.Sprintf("%#v", same)
}
