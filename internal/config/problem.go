package config

import (
	"fmt"
	"strings"
)

// Problem is one error or warning. Line is 0 for a problem with the environment.
type Problem struct {
	File    string `json:"file,omitempty"`
	Line    int    `json:"line,omitzero"`
	Column  int    `json:"column,omitzero"`
	Message string `json:"message"`
	Warning bool   `json:"warning,omitzero"`
}

func (p Problem) String() string {
	text := p.Message
	if p.Warning {
		text = "warning: " + text
	}
	if p.Line == 0 {
		return text
	}
	return fmt.Sprintf("%s:%d:%d: %s", p.File, p.Line, p.Column, text)
}

// Problems is the error of a config that cannot be used. It holds the warnings too, in the order of the file.
type Problems []Problem

func (ps Problems) Error() string {
	lines := make([]string, len(ps))
	for i, p := range ps {
		lines[i] = p.String()
	}
	return strings.Join(lines, "\n")
}

// suggest returns a hint that names the known word nearest to word, or nothing if none is near.
func suggest(word string, known []string) string {
	if len(word) > 100 {
		return ""
	}
	folded := fold(word)
	best, bestDistance := "", max(2, len(folded)/3)+1
	for _, k := range known {
		candidate := fold(k)
		d := editDistance(folded, candidate)
		if d > 2 && min(len(folded), len(candidate)) >= 4 && (strings.Contains(candidate, folded) || strings.Contains(folded, candidate)) {
			d = 2
		}
		if d < bestDistance {
			best, bestDistance = k, d
		}
	}
	if best == "" {
		return ""
	}
	return fmt.Sprintf("; did you mean %q?", best)
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			cost := 1
			if a[i] == b[j] {
				cost = 0
			}
			diagonal, row[j+1] = row[j+1], min(row[j+1]+1, row[j]+1, diagonal+cost)
		}
	}
	return row[len(b)]
}
