package config

import (
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// This file describes single values. Its patterns must mean the same in JavaScript and in Go, so they have no flags.

// text is any single value, since a number or a boolean is read as the letters that it is written with.
func (b *schemaBuilder) text() *schema {
	return b.define("text", func(*schema) *schema {
		// If boolean were named, an editor would offer true and false for every name and path.
		return &schema{AnyOf: []*schema{{Type: "string"}, {Not: &schema{AnyOf: []*schema{{Type: "object"}, {Type: "array"}}}}}}
	})
}

// scalar describes what decodeScalar, or the type's own UnmarshalText, takes. It returns nil for a block.
func (b *schemaBuilder) scalar(v reflect.Value) *schema {
	var plain *schema // the form that needs no quotes
	var pattern string
	switch v.Interface().(type) {
	case bool:
		plain, pattern = &schema{Type: "boolean"}, "^("+anyCase(slices.Sorted(maps.Keys(truths)), "")+")$"
	case int, Bytes:
		plain, pattern = &schema{Type: "integer", Minimum: new(1)}, `^[+_0]*[1-9][0-9_]*$`
	case float64, Duration:
		plain, pattern = &schema{Type: "number", Minimum: new(0)}, `^\+?`+numberPattern+`$`
	}
	if own, ok := v.Interface().(interface{ pattern() string }); ok {
		pattern = own.pattern()
	}
	if pattern == "" {
		return nil
	}
	return b.define(v.Type().Name(), func(*schema) *schema { return spelt(plain, pattern) })
}

// keyword offers the words of a vocabulary, and takes every spelling that Keyword does. No word at all passes too.
func (b *schemaBuilder) keyword(name string, v vocabulary) *schema {
	return b.define(name, func(*schema) *schema {
		const gap = "[-_ ]*"
		words := slices.Sorted(maps.Keys(v.aliases))
		for _, word := range v.words {
			words = append(words, fold(word))
		}
		pattern := "^" + gap + "(" + anyCase(words, gap) + ")?$"
		if v.prefix != "" {
			pattern += "|^" + regexp.QuoteMeta(v.prefix) + "."
		}
		return spelt(&schema{Type: "string", Enum: v.words}, pattern)
	})
}

// spelt takes the plain form if there is one, text that fits the pattern, or text whose value a ${…} decides.
func spelt(plain *schema, pattern string) *schema {
	text := &schema{Type: "string", Pattern: pattern + `|\$\{.+\}`}
	if plain == nil {
		return text
	}
	return &schema{AnyOf: []*schema{plain, text}}
}

// anyCase returns alternatives that match lower-case words in any letter case, with gap after each character.
func anyCase(words []string, gap string) string {
	patterns := make([]string, len(words))
	for i, word := range words {
		for _, c := range word {
			if upper := unicode.ToUpper(c); upper != c {
				patterns[i] += "[" + string(c) + string(upper) + "]" + gap
			} else {
				patterns[i] += regexp.QuoteMeta(string(c)) + gap
			}
		}
	}
	return strings.Join(patterns, "|")
}
