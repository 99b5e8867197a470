package importer

import (
	"regexp"
	"strings"
	"sync"
)

// This file takes apart values in the syntax of servers.yaml, and never cuts within a ${…}.

var dollarForm = lazy(`\$\$|\$\{[^}]*\}`)

// lazy has a pattern compiled when a file is imported, and not whenever the gateway starts.
func lazy(pattern string) func() *regexp.Regexp {
	return sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(pattern) })
}

func escape(text string) string { return strings.ReplaceAll(text, "$", "$$") }

// eachReference replaces each ${…}. fallback starts with ":-", or is empty.
func eachReference(value string, replace func(reference, name, fallback string) string) string {
	return dollarForm().ReplaceAllStringFunc(value, func(match string) string {
		if match == "$$" {
			return match
		}
		inner := match[2 : len(match)-1]
		name, _, _ := strings.Cut(inner, ":-")
		return replace(match, name, inner[len(name):])
	})
}

// literal returns the text around the references.
func literal(value string) string {
	return strings.ReplaceAll(eachReference(value, func(_, _, _ string) string { return "" }), "$$", "$")
}

// withDefaults returns the value with each reference that has a default replaced by it.
func withDefaults(value string) string {
	return eachReference(value, func(reference, _, fallback string) string {
		if fallback == "" {
			return reference
		}
		return fallback[len(":-"):]
	})
}

// mask returns the value with each byte of a reference replaced by a dollar sign, so that an index fits both.
func mask(value string) string {
	return eachReference(value, func(reference, _, _ string) string { return strings.Repeat("$", len(reference)) })
}

func cut(value, separator string) (before, after string, found bool) {
	at := strings.Index(mask(value), separator)
	if at < 0 {
		return value, "", false
	}
	return value[:at], value[at+len(separator):], true
}

func split(value, separator string) []string {
	parts, start := strings.Split(mask(value), separator), 0
	for i, part := range parts {
		parts[i] = value[start : start+len(part)]
		start += len(part) + len(separator)
	}
	return parts
}
