package config

import (
	"errors"
	"fmt"
	"strings"

	"github.com/mcpgw/mcpgw/internal/textfile"
)

var errNUL = errors.New("a value cannot hold the character NUL")

// expand replaces ${VAR}, ${VAR:-default}, ${file:path} and $$ in one value, and leaves a hole for each ${user:NAME}.
// What it inserts is not expanded again.
// Its errors never quote the value, which may be a secret.
func expand(value string, getenv Getenv, readFile func(string) ([]byte, error)) (string, error) {
	if strings.Contains(value, hole) {
		return "", errNUL
	} else if !strings.Contains(value, "$") {
		return value, nil
	}
	var out strings.Builder
	var errs []error
	for out.Len() <= textfile.MaxBytes {
		before, rest, found := strings.Cut(value, "$")
		out.WriteString(before)
		if !found {
			return out.String(), errors.Join(errs...)
		}
		if !strings.HasPrefix(rest, "{") {
			out.WriteByte('$')
			value = strings.TrimPrefix(rest, "$")
			continue
		}
		reference, after, closed := strings.Cut(rest[1:], "}")
		if !closed {
			return "", errors.New("a ${ is not closed; write $$ for a dollar sign")
		}
		text, err := resolve(reference, getenv, readFile)
		if !strings.HasPrefix(reference, "user:") && strings.Contains(text, hole) {
			err = errNUL
		}
		if err != nil && len(errs) < 10 {
			errs = append(errs, err)
		}
		out.WriteString(text)
		value = after
	}
	return "", errTooLarge
}

func resolve(reference string, getenv Getenv, readFile func(string) ([]byte, error)) (string, error) {
	if path, ok := strings.CutPrefix(reference, "file:"); ok {
		data, err := readFile(path)
		return strings.TrimRight(string(data), "\n"), err
	}
	if name, ok := strings.CutPrefix(reference, "user:"); ok && isVariableName(strings.ReplaceAll(name, "-", "_")) {
		return hole + name + hole, nil
	}
	name, fallback, hasFallback := strings.Cut(reference, ":-")
	if !isVariableName(name) || strings.Contains(fallback, "${") {
		return "", errors.New("a ${…} must be ${NAME}, ${NAME:-default}, ${file:path} or ${user:NAME}; write $$ for a dollar sign")
	}
	value, set := getenv(name)
	switch {
	case value == "" && hasFallback:
		return strings.ReplaceAll(fallback, "$$", "$"), nil
	case !set:
		return "", fmt.Errorf("the environment variable %s is not set; set it, or write ${%s:-default}", name, name)
	}
	return value, nil
}

func isVariableName(name string) bool {
	for i, c := range name {
		letter := c == '_' || c >= 'a' && c <= 'z' || c >= 'A' && c <= 'Z'
		if !letter && (i == 0 || c < '0' || c > '9') {
			return false
		}
	}
	return name != ""
}
