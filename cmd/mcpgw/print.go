package main

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/mcpgw/mcpgw/internal/operate/admin"
	"github.com/mcpgw/mcpgw/internal/textfile"
)

// printable keeps text that others chose from steering the terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) || r == '\n' {
			return r
		}
		return unicode.ReplacementChar
	}, text)
}

func printJSON[T any](w io.Writer, value T) error {
	data, err := json.Marshal(value, jsontext.WithIndent("  "), json.Deterministic(true), jsontext.AllowInvalidUTF8(true))
	if err != nil {
		return err
	}
	var out strings.Builder
	for _, r := range string(data) { // JSON lets some control characters through, which a terminal would obey
		if r >= 0x7f && r <= 0xffff && !unicode.IsPrint(r) {
			fmt.Fprintf(&out, `\u%04x`, r)
		} else {
			out.WriteRune(r)
		}
	}
	_, err = fmt.Fprintln(w, out.String())
	return err
}

// table prints a list as JSON or, for a person, under a heading whose columns are separated by tabs.
func table[T any](c *client, items []T, err error, heading string, row func(T) []string) error {
	switch {
	case err != nil:
		return err
	case c.asJSON:
		return printJSON(c.OutOrStdout(), items)
	case len(items) == 0:
		_, err := fmt.Fprintln(c.OutOrStdout(), "There are none.")
		return err
	}
	out := tabwriter.NewWriter(c.OutOrStdout(), 0, 0, 2, ' ', 0)
	fmt.Fprintln(out, heading)
	for _, item := range items {
		cells := row(item)
		for i, cell := range cells {
			cells[i] = cmp.Or(printable(strings.ReplaceAll(cell, "\n", " ")), "-")
		}
		fmt.Fprintln(out, strings.Join(cells, "\t"))
	}
	return out.Flush()
}

// say prints a result as JSON, or the sentence that word makes of it.
func say[T any](c *client, result *T, err error, word func(*T) string) error {
	if err != nil {
		return err
	}
	if c.asJSON {
		return printJSON(c.OutOrStdout(), result)
	}
	_, err = fmt.Fprintln(c.OutOrStdout(), printable(word(result)))
	return err
}

func (c *client) done(result *admin.Done, err error) error {
	return say(c, result, err, func(d *admin.Done) string { return d.Message })
}

func when(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.Local().Format(time.DateTime)
}

// readSecret reads standard input, without an echo on a terminal. Secrets are never arguments, which other users can see.
func readSecret(cmd *cobra.Command, prompt string) (string, error) {
	in := cmd.InOrStdin()
	if file, ok := in.(*os.File); ok && term.IsTerminal(int(file.Fd())) {
		// A terminal cuts a pasted line at 1024 or 4096 bytes unless it is raw, and tokens are longer.
		state, err := term.MakeRaw(int(file.Fd()))
		if err != nil {
			return "", err
		}
		fmt.Fprint(cmd.ErrOrStderr(), prompt+": ")
		line, err := readRawLine(bufio.NewReader(file))
		fmt.Fprint(cmd.ErrOrStderr(), "\r\n")
		return line, errors.Join(err, term.Restore(int(file.Fd()), state))
	}
	data, err := io.ReadAll(io.LimitReader(in, 1<<20))
	return strings.TrimRight(string(textfile.Normalize(data)), "\n"), err
}

func readRawLine(in io.RuneReader) (string, error) {
	var line []rune
	for {
		switch r, _, err := in.ReadRune(); {
		case err != nil:
			return "", err
		case r == '\r' || r == '\n' || r == 4: // Ctrl-D
			return string(line), nil
		case r == 3: // Ctrl-C
			return "", errors.New("interrupted")
		case r == 127 || r == 8: // Backspace
			line = line[:max(0, len(line)-1)]
		default:
			line = append(line, r)
		}
	}
}
