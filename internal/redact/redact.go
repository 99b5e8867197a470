// Package redact replaces known secrets in text and JSON, however they are escaped and wherever a stream is cut.
package redact

import (
	"cmp"
	"slices"
	"strings"
)

// Mark stands where a secret stood.
const Mark = "[redacted]"

// Syntax says what must survive a replacement.
type Syntax bool

const (
	// Text has no structure to keep.
	Text Syntax = false
	// JSON is JSON, lines of it, or server-sent events that hold it. What was valid stays valid.
	JSON Syntax = true
)

const (
	// stem is how much of a secret that repeats its own beginning is taken for the whole. Without that, a text made of
	// such beginnings would cost the secret's length at every byte.
	stem = 32
	// shortestNumber is the length from which a secret is looked for in JSON numbers. Fewer digits are too often an id.
	shortestNumber = 8
)

type secret struct {
	value     string
	repeats   bool
	backslash bool // so decoding the text once too often would hide it
	syntactic bool // valid JSON could hold it outside a string
}

// Set is some secrets. It never changes, and a nil one is empty.
type Set struct {
	secrets []secret  // the longest first
	first   [256]bool // the bytes with which one starts
	stops   [256]bool // the bytes at which a scan has to look closer
	numbers []string
}

// New returns the set of these values, or nil if there are none.
func New(values ...string) *Set {
	values = slices.DeleteFunc(slices.Clone(values), func(v string) bool { return v == "" })
	if len(values) == 0 {
		return nil
	}
	slices.SortFunc(values, func(a, b string) int { return cmp.Or(len(b)-len(a), strings.Compare(a, b)) })
	s := &Set{}
	stops := "\\\"\r\n"
	for _, v := range slices.Compact(values) {
		s.secrets = append(s.secrets, secret{
			value: v, repeats: len(v) > stem && strings.Contains(v[1:], v[:stem]), backslash: strings.Contains(v, `\`),
			syntactic: strings.Trim(v, syntaxBytes) == "",
		})
		if s.first[v[0]] = true; len(v) >= shortestNumber && strings.Trim(v, numberBytes) == "" {
			s.numbers, stops = append(s.numbers, v), stops+"-0123456789"
		}
	}
	s.stops = s.first
	for _, b := range []byte(stops) {
		s.stops[b] = true
	}
	return s
}

// Bytes returns data without the secrets. If it holds none, that is data itself.
func (s *Set) Bytes(data []byte, syntax Syntax) []byte {
	clean, _ := (&scanner{syntax: syntax}).scan(s, data, true)
	return clean
}

// String returns text without the secrets.
func (s *Set) String(text string) string {
	if s == nil || len(text) < len(s.secrets[len(s.secrets)-1].value) && len(text) < stem {
		return text
	}
	return string(s.Bytes([]byte(text), Text))
}
