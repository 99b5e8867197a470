package rpc

import (
	"bytes"
	"iter"
)

// MaxMembers is the most members that are decoded of an object, each of which costs about MemberBytes however short it is.
const MaxMembers, MemberBytes = 10_000, 256

// fewMembers is how many are not worth counting exactly.
const fewMembers = 64

// marks yields the brackets and colons of JSON that are not inside strings.
func marks(text []byte) iter.Seq[byte] {
	return func(yield func(byte) bool) {
		inString := false
		for i := 0; i < len(text); i++ {
			switch c := text[i]; {
			case c == '\\' && inString:
				i++
			case c == '"':
				inString = !inString
			case inString:
			case (c == '{' || c == '[' || c == '}' || c == ']' || c == ':') && !yield(c):
				return
			}
		}
	}
}

// deeperThan counts brackets first, which settles the question for nearly every message without parsing it.
func deeperThan(body []byte, limit int) bool {
	if len(body) <= limit || bytes.Count(body, []byte("{"))+bytes.Count(body, []byte("[")) <= limit {
		return false
	}
	depth := 0
	for c := range marks(body) {
		if c == '{' || c == '[' {
			depth++
		} else if c != ':' {
			depth--
		}
		if depth > limit {
			return true
		}
	}
	return false
}

// countMembers may count too many, but only up to fewMembers.
func countMembers(text []byte) (n int) {
	if colons := bytes.Count(text, []byte(":")); colons <= fewMembers {
		return colons
	}
	for c := range marks(text) {
		if c == ':' {
			n++
		}
	}
	return n
}
