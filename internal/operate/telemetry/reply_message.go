package telemetry

import (
	"bytes"

	"github.com/go-json-experiment/json/jsontext"
)

// member is one of the members of a message that decide its outcome.
type member uint8

const (
	otherMember member = iota
	resultMember
	errorMember
	isErrorMember
)

// messageScanner follows the structure of one JSON-RPC message. It does not check that the message is valid.
type messageScanner struct {
	depth             int
	inString, escaped bool
	done              bool

	// name is the start of the latest string near the top, which a colon makes a member's name. It has room for "isError" in escapes.
	name       [48]byte
	nameLength int
	named      member // whose value starts with the next token
	within     member // the message's own member that is being read

	hasResult, hasError, isError bool

	keeps      bool
	kept       []byte // the value of result or error
	overflowed bool
}

// write returns the outcome if p completes a message that is an answer.
func (s *messageScanner) write(p []byte) Outcome {
	keepFrom := 0
	for i := 0; i < len(p) && !s.done; i++ {
		if s.inString {
			i += s.skipString(p[i:]) - 1
			continue
		}
		c := p[i]
		if c <= ' ' {
			continue
		}
		if s.named != otherMember {
			s.beginValue(c)
			if s.depth == 1 {
				keepFrom = i
			}
		}
		if s.depth == 1 && (c == ',' || c == '}') {
			s.keep(p[keepFrom:i])
			s.within = otherMember
		}
		switch c {
		case '"':
			s.inString, s.nameLength = true, 0
		case ':':
			s.named = s.member()
		case '{', '[':
			s.depth++
		case '}', ']':
			if s.depth--; s.depth <= 0 {
				s.done = true
				return s.outcome()
			}
		}
	}
	s.keep(p[keepFrom:])
	return ""
}

// skipString returns how much of p belongs to the string that is open, with its closing quote.
func (s *messageScanner) skipString(p []byte) (n int) {
	for s.inString && n < len(p) {
		if s.escaped {
			s.escaped, n = false, n+1
			continue
		}
		text, _, quoted := bytes.Cut(p[n:], []byte{'"'})
		odd := (len(text)-len(bytes.TrimRight(text, `\`)))%2 == 1
		if n += len(text); quoted {
			s.inString, n = odd, n+1
		} else {
			s.escaped = odd
		}
	}
	if s.depth <= 2 {
		s.nameLength += copy(s.name[s.nameLength:], p[:n])
	}
	return n
}

// member says which member the latest string names.
func (s *messageScanner) member() member {
	if s.depth != 1 && (s.depth != 2 || s.within != resultMember) || s.nameLength == 0 || s.nameLength == len(s.name) {
		return otherMember
	}
	name := s.name[:s.nameLength-1]
	if bytes.IndexByte(name, '\\') >= 0 {
		name, _ = jsontext.AppendUnquote(nil, `"`+string(name)+`"`) // what is malformed is none of the names
	}
	switch {
	case s.depth == 1 && string(name) == "result":
		return resultMember
	case s.depth == 1 && string(name) == "error":
		return errorMember
	case s.depth == 2 && string(name) == "isError":
		return isErrorMember
	}
	return otherMember
}

// beginValue takes the first byte of a member's value. Some servers send both result and error, with null for one.
func (s *messageScanner) beginValue(first byte) {
	switch {
	case s.named == isErrorMember:
		s.isError = first == 't'
	case s.named == errorMember && first != 'n':
		s.hasError, s.within, s.kept, s.overflowed = true, errorMember, s.kept[:0], false
	case s.named == resultMember && !s.hasError:
		s.hasResult, s.within, s.kept, s.overflowed = true, resultMember, s.kept[:0], false
	}
	s.named = otherMember
}

func (s *messageScanner) keep(p []byte) {
	if s.keeps && s.within != otherMember {
		room := MaxPayload - len(s.kept)
		s.kept, s.overflowed = append(s.kept, p[:min(len(p), room)]...), s.overflowed || len(p) > room
	}
}

func (s *messageScanner) outcome() Outcome {
	switch {
	case s.hasError:
		return Failed
	case s.isError:
		return ToolError
	case s.hasResult:
		return OK
	}
	return ""
}
