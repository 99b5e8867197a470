package redact

import (
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// deepest is how many times over a secret may have been put in a JSON string.
const deepest = 4

// What char returns beside characters.
const (
	// wall is the end of a line, of a JSON string or of the input. No secret and no escape goes through it.
	wall rune = -1 - iota
	// unknown means that more input is needed.
	unknown
	// rawByte plus a byte is a part of a character that is not escaped.
	rawByte rune = utf8.MaxRune + 1
)

// window is the input that is at hand.
type window struct {
	data   []byte
	final  bool // nothing follows
	syntax Syntax
}

// char returns the character at i as it reads after JSON's escapes are undone depth times, and where it ends.
// A backslash that starts no escape stands for itself.
func (w *window) char(i, depth int) (c rune, end int) {
	if i == len(w.data) {
		if w.final {
			return wall, i
		}
		return unknown, i
	}
	switch b := w.data[i]; {
	case b == '\n' || b == '\r' || b == '"' && w.syntax == JSON && depth > 0:
		return wall, i + 1
	case b >= utf8.RuneSelf:
		return rawByte + rune(b), i + 1
	case b != '\\':
		return rune(b), i + 1
	}
	c, end = '\\', i+1
	for level := 0; level < depth && c == '\\'; level++ {
		c, end = w.escape(end, level)
	}
	return c, end
}

// escape reads what follows a backslash that ends at i, in text that has been decoded depth times.
func (w *window) escape(i, depth int) (c rune, end int) {
	c, end = w.char(i, depth)
	switch c {
	case unknown, '"', '\\', '/':
		return c, end
	case 'b', 'f', 'n', 'r', 't':
		return rune("\b\f\n\r\t"[strings.IndexByte("bfnrt", byte(c))]), end
	case 'u':
		if c, end = w.hex(end, depth); utf16.IsSurrogate(c) {
			return w.pair(c, end, depth)
		} else if c != wall {
			return c, end
		}
	}
	return '\\', i
}

// hex reads four hexadecimal digits, or returns wall.
func (w *window) hex(i, depth int) (unit rune, end int) {
	for range 4 {
		var c rune
		switch c, i = w.char(i, depth); {
		case c == unknown:
			return unknown, i
		case '0' <= c && c <= '9':
			unit = unit<<4 | (c - '0')
		case 'a' <= c|0x20 && c|0x20 <= 'f':
			unit = unit<<4 | (c | 0x20 - 'a' + 10)
		default:
			return wall, i
		}
	}
	return unit, i
}

// pair completes the first half of a surrogate pair, which ends at i.
func (w *window) pair(high rune, i, depth int) (c rune, end int) {
	end = i
	for _, want := range `\u` {
		if c, end = w.char(end, depth); c == unknown {
			return unknown, end
		} else if c != want {
			return utf8.RuneError, i
		}
	}
	if c, end = w.hex(end, depth); c == unknown {
		return unknown, end
	} else if c = utf16.DecodeRune(high, c); c == utf8.RuneError {
		return c, i
	}
	return c, end
}

// spelling returns the bytes that a result of char stands for.
func spelling(c rune, buf *[utf8.UTFMax]byte) []byte {
	if c >= rawByte {
		return append(buf[:0], byte(c-rawByte))
	}
	return utf8.AppendRune(buf[:0], c)
}
