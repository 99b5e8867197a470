package main

import (
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/spf13/pflag"
)

// roff is the source of a man page.
type roff struct{ strings.Builder }

func (r *roff) line(format string, args ...any) { fmt.Fprintf(r, format+"\n", args...) }

// prose writes help text, in which an indented paragraph is code and a Markdown heading is a heading.
func (r *roff) prose(text string) {
	for i, paragraph := range strings.Split(strings.TrimSpace(text), "\n\n") {
		if strings.HasPrefix(paragraph, "#") {
			r.line(".SS %s", escapeRoff(strings.TrimLeft(paragraph, "# ")))
			continue
		}
		if i > 0 {
			r.line(".PP")
		}
		if strings.IndexFunc(paragraph, unicode.IsSpace) == 0 {
			r.code(paragraph)
		} else {
			r.line("%s", escapeRoff(paragraph))
		}
	}
}

// code writes each line as a hanging paragraph, so that one too long for the terminal is folded and not cut.
func (r *roff) code(text string) {
	for line := range strings.Lines(text) {
		r.line(".in +4n\n.ti -2n\n%s\n.in", escapeRoff(strings.TrimSpace(line)))
	}
}

func (r *roff) flag(f *pflag.Flag) {
	if f.Hidden {
		return
	}
	argument, usage := pflag.UnquoteUsage(f)
	head := `\fB\-\-` + escapeRoff(f.Name) + `\fR`
	if f.Shorthand != "" {
		head = `\fB\-` + f.Shorthand + `\fR, ` + head
	}
	if argument != "" {
		head += ` \fI` + escapeRoff(argument) + `\fR`
	}
	if !slices.Contains([]string{"", "false", "0", "0s", "[]"}, f.DefValue) {
		usage += " (default: " + strings.Trim(f.DefValue, "[]") + ")"
	}
	r.line(".TP\n%s\n%s", head, escapeRoff(usage))
}

// escapeRoff returns text in a form that prints as it is, so that a command can be copied from the page.
func escapeRoff(text string) string {
	special := map[rune]string{'\\': `\e`, '-': `\-`, '\'': `\(aq`, '"': `\(dq`, '`': `\(ga`, '~': `\(ti`, '^': `\(ha`}
	var out strings.Builder
	for i, c := range text {
		switch {
		case special[c] != "":
			out.WriteString(special[c])
		case c == '.' && (i == 0 || text[i-1] == '\n'): // It would start a request.
			out.WriteString(`\&.`)
		case c > unicode.MaxASCII:
			fmt.Fprintf(&out, `\[u%04X]`, c)
		default:
			out.WriteRune(c)
		}
	}
	return out.String()
}
