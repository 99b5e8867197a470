package console

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

// argument is one argument of a call, as an approver sees it. Nothing of it is left out.
type argument struct {
	Name, Value []piece
	About       string // its type, and what is easy to overlook
	Hidden      bool   // it holds characters that would not be seen
}

// piece is text or, if Mark is set, the name of what would not be seen.
type piece struct {
	Text string
	Mark bool
}

func showArguments(canonical string) (shown []argument) {
	var members map[string]jsontext.Value
	if json.Unmarshal([]byte(canonical), &members) != nil {
		members = map[string]jsontext.Value{"all": jsontext.Value(canonical)}
	}
	for _, name := range slices.Sorted(maps.Keys(members)) {
		text, about := spell(members[name])
		a := argument{Name: reveal(name), Value: reveal(text), About: about}
		if length := utf8.RuneCountInString(text); length > 200 {
			a.About += fmt.Sprintf(", %d characters", length)
		}
		if strings.ContainsFunc(name+text, func(r rune) bool { return r > unicode.MaxASCII && !isInvisible(r) }) {
			a.About += ", with characters outside ASCII, in the order in which they are sent"
		}
		a.Hidden = slices.ContainsFunc(slices.Concat(a.Name, a.Value), func(p piece) bool { return p.Mark })
		shown = append(shown, a)
	}
	return shown
}

func spell(value jsontext.Value) (text, kind string) {
	switch value.Kind() {
	case '"':
		if plain, _ := jsontext.AppendUnquote(nil, value); len(plain) > 0 {
			return string(plain), "text"
		}
		return "", "empty text"
	case '0':
		return string(value), "number"
	case '{', '[':
		if len(value) <= 8<<10 { // indenting multiplies the size by the depth
			_ = value.Indent(jsontext.WithIndent("  ")) // if it fails, the value is as it was
		}
	}
	return string(value), "JSON"
}

func isInvisible(r rune) bool {
	const blankBraille = 0x2800
	return r != '\n' && !unicode.IsPrint(r) || r == blankBraille || unicode.In(r, unicode.Variation_Selector, unicode.Other_Default_Ignorable_Code_Point)
}

// reveal names the characters that a browser would hide or obey, and the blank stretches that would push text out of sight.
func reveal(text string) (pieces []piece) {
	const maxBlank, maxBreaks, maxAccents = 40, 3, 3
	start, accents := 0, 0
	for at := 0; at < len(text); {
		r, size := utf8.DecodeRuneInString(text[at:])
		if accents++; !unicode.IsMark(r) {
			accents = 0
		}
		mark := ""
		if blank := len(text[at:]) - len(strings.TrimLeft(text[at:], " \n")); blank > 0 {
			size = blank
			if breaks := strings.Count(text[at:at+blank], "\n"); blank > maxBlank || breaks > maxBreaks || at == 0 || at+blank == len(text) {
				mark = countBlanks(blank-breaks, breaks)
			}
		} else if isInvisible(r) || accents > maxAccents {
			mark = fmt.Sprintf("U+%04X", r)
		}
		if mark != "" {
			pieces, start = append(pieces, piece{Text: text[start:at]}, piece{mark, true}), at+size
		}
		at += size
	}
	return append(pieces, piece{Text: text[start:]})
}

func countBlanks(spaces, breaks int) string {
	var parts []string
	for i, n := range []int{spaces, breaks} {
		if noun := []string{"space", "line break"}[i]; n == 1 {
			parts = append(parts, "1 "+noun)
		} else if n > 1 {
			parts = append(parts, fmt.Sprintf("%d %ss", n, noun))
		}
	}
	return strings.Join(parts, ", ")
}
