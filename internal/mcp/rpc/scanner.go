package rpc

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math/bits"
)

// MaxMembers is the most members that are decoded of an object, each of which costs about MemberBytes however short it is.
const MaxMembers, MemberBytes = 10_000, 256

// maxDepth is as deep as the encoder goes.
const maxDepth = 10_000

var errSyntax, errTooDeep = errors.New("not valid JSON"), errors.New("nested too deeply")

// scanner checks JSON (RFC 8259) and finds the ends of its values, with its depth and its members, in one pass that copies nothing.
// It takes repeated names, lone surrogates and bytes that are not UTF-8, which are the receiver's business.
//
// It stands in for jsontext's decoder, which reads a string a byte at a time, and so took a third of the CPU of a large call.
// FuzzScanner holds it to that decoder.
type scanner struct {
	text    []byte
	at      int
	room    int // how many more levels may be entered
	members int // that have been passed, at any depth
}

// peek returns the first byte after any white space, or 0 at the end.
func (s *scanner) peek() byte {
	for ; s.at < len(s.text); s.at++ {
		if c := s.text[s.at]; c > ' ' || c != ' ' && c != '\n' && c != '\r' && c != '\t' {
			return c
		}
	}
	return 0
}

// take passes c, if that comes next.
func (s *scanner) take(c byte) bool {
	if s.peek() != c {
		return false
	}
	s.at++
	return true
}

func (s *scanner) atEnd() bool { return s.peek() == 0 && s.at == len(s.text) }

// value returns the next value, as a part of the text.
func (s *scanner) value() ([]byte, error) {
	s.peek()
	start := s.at
	if err := s.skip(); err != nil {
		return nil, err
	}
	return s.text[start:s.at:s.at], nil
}

// each enters the object or array that comes next, and has read pass each of its values. name is quoted, or nil in an array.
func (s *scanner) each(read func(name []byte) error) (err error) {
	closer := closerOf(s.peek())
	if s.at, s.room = s.at+1, s.room-1; s.room < 0 {
		return errTooDeep
	}
	for first := true; !s.take(closer); first = false {
		var name []byte
		if !first && !s.take(',') {
			return errSyntax
		} else if closer == '}' {
			name, err = s.name()
		}
		if err == nil {
			err = read(name)
		}
		if err != nil {
			return err
		}
	}
	s.room++
	return nil
}

func closerOf(opener byte) byte { return opener + '}' - '{' } // which is also the way from [ to ]

// name passes a member's name and its colon.
func (s *scanner) name() ([]byte, error) {
	if s.peek() != '"' {
		return nil, errSyntax
	}
	start := s.at
	if !s.skipString() {
		return nil, errSyntax
	}
	name := s.text[start:s.at]
	if s.members++; !s.take(':') {
		return nil, errSyntax
	}
	return name, nil
}

// skip passes one value. It does not recurse, so that a deep one costs a byte for each level and no stack.
func (s *scanner) skip() error {
	var space [32]byte
	closers := space[:0]
	for {
		inside := false // a container has just been opened, and has a value
		if c := s.peek(); c == '{' || c == '[' {
			if len(closers) >= s.room {
				return errTooDeep
			}
			s.at++
			if inside = !s.take(closerOf(c)); inside {
				closers = append(closers, closerOf(c))
			}
		} else if !s.skipScalar(c) {
			return errSyntax
		}
		for !inside && len(closers) > 0 && s.take(closers[len(closers)-1]) {
			closers = closers[:len(closers)-1]
		}
		switch {
		case len(closers) == 0:
			return nil
		case !inside && !s.take(','):
			return errSyntax
		case closers[len(closers)-1] == '}':
			if _, err := s.name(); err != nil {
				return err
			}
		}
	}
}

func (s *scanner) skipScalar(first byte) bool {
	switch first {
	case '"':
		return s.skipString()
	case 't':
		return s.word("true")
	case 'f':
		return s.word("false")
	case 'n':
		return s.word("null")
	}
	s.word("-")
	if !s.word("0") && !s.digits() || s.word(".") && !s.digits() {
		return false
	}
	if s.word("e") || s.word("E") {
		_ = s.word("+") || s.word("-")
		return s.digits()
	}
	return true
}

// word passes text, if that comes next with no space before it.
func (s *scanner) word(text string) bool {
	end := s.at + len(text)
	if end > len(s.text) || string(s.text[s.at:end]) != text {
		return false
	}
	s.at = end
	return true
}

func (s *scanner) digits() bool {
	start := s.at
	for s.at < len(s.text) && s.text[s.at]-'0' <= 9 {
		s.at++
	}
	return s.at > start
}

// skipString starts at the opening quote.
func (s *scanner) skipString() bool {
	for s.at++; ; {
		s.at += plainRun(s.text[s.at:])
		switch rest := s.text[s.at:]; {
		case len(rest) > 0 && rest[0] == '"':
			s.at++
			return true
		case len(rest) < 2 || rest[0] != '\\':
			return false
		case bytes.IndexByte([]byte(`"\/bfnrt`), rest[1]) >= 0:
			s.at += 2
		case rest[1] == 'u' && len(rest) >= 6 && isHex(rest[2]) && isHex(rest[3]) && isHex(rest[4]) && isHex(rest[5]):
			s.at += 6
		default:
			return false
		}
	}
}

func isHex(c byte) bool { return c-'0' <= 9 || (c|0x20)-'a' <= 5 }

// plainRun returns how many bytes come before the first quote, backslash or control character. It looks at eight at a time,
// and in a long string at 32.
func plainRun(text []byte) (n int) {
	for ; len(text)-n >= 8; n += 8 {
		if found := special(text[n:]); found != 0 {
			return n + bits.TrailingZeros64(found)/8
		}
		for rest := text[n+8:]; n >= 32 && len(rest) >= 32 && special(rest)|special(rest[8:])|special(rest[16:])|special(rest[24:]) == 0; rest = rest[32:] {
			n += 32
		}
	}
	for n < len(text) && text[n] >= ' ' && text[n] != '"' && text[n] != '\\' {
		n++
	}
	return n
}

// special is 0 if none of the first eight bytes ends a plain run. Otherwise its lowest set bit is in the first that does.
func special(text []byte) uint64 {
	const ones, highs = 0x0101010101010101, 0x8080808080808080
	// Taking k from a byte borrows only if that is less than k. Flipping bit 1 makes a quote 0x20, next to the control characters.
	w := binary.LittleEndian.Uint64(text)
	return (((w ^ ones*2) - ones*0x21) | ((w ^ ones*'\\') - ones)) &^ w & highs
}
