package importer

import "strings"

// tools is a server's tool policy.
type tools struct {
	Allow names `yaml:"allow,omitempty,flow"`
	Deny  names `yaml:"deny,omitempty,flow"`
}

// names is a list that is written even if it is empty, since an empty allow list means no tools.
type names []string

func (n names) IsZero() bool { return n == nil }

// No pattern of the gateway's may hold one of these.
var notInPattern = lazy(`[\[\]{}|^]`)

func (t *tools) deny(pattern string) {
	if pattern != "" {
		t.Deny = append(t.Deny, escape(notInPattern().ReplaceAllString(pattern, "?")))
	}
}

func (e *entry) allow(pattern string) {
	if pattern == "" || notInPattern().MatchString(pattern) {
		e.note("allows %q, which is no tool's name and was not carried over", pattern)
		return
	}
	e.tools.Allow = append(e.tools.Allow, escape(pattern))
}

// readTools reads lists of exact names. An allow list that cannot be read allows nothing.
func (e *entry) readTools(in fields, allowed string, denied ...string) {
	if in.rest.Has(allowed) {
		e.tools.Allow = names{}
	}
	for _, name := range in.rawList(allowed) {
		name, _, _ = strings.Cut(name, "(") // Gemini CLI ignores what follows
		if strings.ContainsAny(name, "*?") {
			e.note("allows %q, which the client does not take for a pattern, so it was not carried over", name)
		} else {
			e.allow(name)
		}
	}
	for _, field := range denied {
		for _, name := range in.rawList(field) {
			e.tools.deny(name)
		}
	}
}
