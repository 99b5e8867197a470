package redact

import (
	"bytes"
	"slices"
	"strings"
	"unicode/utf8"
)

const (
	numberBytes = "0123456789+-.eE"
	// syntaxBytes is all that JSON has outside its strings, with the letters of true, false and null.
	syntaxBytes = numberBytes + "{}[],: \taflnrstu"
	// longestNumber bounds what is held back of a JSON number.
	longestNumber = 512
)

// What a search returns in place of the end of a match.
const (
	absent    = -1
	undecided = -2
)

// scanner is what a scan remembers of the input that it has passed.
type scanner struct {
	syntax   Syntax
	inString bool
	last     byte
	changed  []byte // room for a result that differs from the input, which the next scan uses again
}

// scan returns data[:used] without the secrets. The rest may be the start of one, and must be given again with what follows.
// It is never the end of a line, so a whole event or message is never held back.
func (sc *scanner) scan(set *Set, data []byte, final bool) (clean []byte, used int) {
	if set == nil {
		return data, len(data)
	}
	w := &window{data, final, sc.syntax}
	clean = sc.changed[:0]
	copied, i := 0, 0
	for i < len(data) {
		for stops := &set.stops; i < len(data) && !stops[data[i]]; {
			i++
		}
		if i == len(data) {
			break
		}
		end, mark := sc.step(set, w, i)
		if end == undecided {
			break
		} else if mark != "" {
			clean, copied = append(append(clean, data[copied:i]...), mark...), end
		}
		i = end
	}
	if i > 0 {
		sc.last = data[i-1]
	}
	if copied == 0 {
		return data[:i], i
	}
	clean = append(clean, data[copied:i]...)
	sc.changed = clean
	return clean, i
}

// step passes one character, or a secret and then returns what replaces it.
func (sc *scanner) step(set *Set, w *window, i int) (end int, mark string) {
	c, next := w.char(i, deepest)
	switch c {
	case unknown:
		return undecided, ""
	case wall:
		sc.inString = w.data[i] == '"' && !sc.inString
		return next, ""
	}
	bare := sc.syntax == JSON && !sc.inString
	if bare && set.numbers != nil {
		if end = sc.number(set, w, i); end != absent {
			return end, `"` + Mark + `"`
		}
	}
	// A secret may also start inside what looks like an escape, as "token" does in C:\token. The escape then goes with it.
	var buf [utf8.UTFMax]byte
	for start := i; start < next; start++ {
		b := w.data[start]
		if !set.first[b] && (b != '\\' || start == i && !set.first[spelling(c, &buf)[0]]) {
			continue
		}
		for k := range set.secrets {
			if s := &set.secrets[k]; (b == '\\' || b == s.value[0]) && (!bare || !s.syntactic) {
				if end = w.find(s, i, start); end != absent {
					return end, Mark
				}
			}
		}
	}
	return next, ""
}

// number returns the end of a JSON number that starts at i and holds a secret.
func (sc *scanner) number(set *Set, w *window, i int) int {
	before := sc.last
	if i > 0 {
		before = w.data[i-1]
	}
	if b := w.data[i]; b != '-' && (b < '0' || b > '9') || strings.IndexByte(numberBytes, before) >= 0 {
		return absent
	}
	rest := w.data[i:min(len(w.data), i+longestNumber)]
	digits := rest[:len(rest)-len(bytes.TrimLeft(rest, numberBytes))]
	switch {
	case len(digits) == longestNumber:
		return absent
	case len(digits) == len(rest) && !w.final:
		return undecided
	case slices.ContainsFunc(set.numbers, func(n string) bool { return bytes.Contains(digits, []byte(n)) }):
		return i + len(digits)
	}
	return absent
}

// find returns the end of the whole characters, counted from i, that cover a spelling of s at start.
func (w *window) find(s *secret, i, start int) int {
	for depth := deepest; depth >= 0; depth-- {
		end := w.match(s, start, depth)
		if end >= 0 {
			end = w.cover(i, end)
		}
		if end != absent || !s.backslash {
			return end
		}
	}
	return absent
}

// match returns the end of s, if that is what the text at i says once it is decoded depth times.
func (w *window) match(s *secret, i, depth int) int {
	var buf [utf8.UTFMax]byte
	stemEnd := absent
	for rest := s.value; rest != ""; {
		if s.repeats && len(s.value)-len(rest) >= stem && utf8.RuneStart(rest[0]) {
			stemEnd = i
		}
		c, next := w.char(i, depth)
		if c == unknown {
			return undecided
		}
		part := spelling(c, &buf)
		if c == wall || len(part) > len(rest) || rest[:len(part)] != string(part) {
			return stemEnd
		}
		i, rest = next, rest[len(part):]
	}
	return i
}

// cover returns the first end of a character at or after end, so that no escape is cut in two and no string loses its quote.
func (w *window) cover(i, end int) int {
	for i < end {
		var c rune
		if c, i = w.char(i, deepest); c == unknown {
			return undecided
		} else if c == wall {
			return absent
		}
	}
	return i
}
