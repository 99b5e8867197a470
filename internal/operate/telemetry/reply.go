package telemetry

import "bytes"

// replyScanner finds the answer in a reply while that is written, in pieces of any size. It holds none of the reply unless
// it is asked to, which is why it is not a decoder: those hold each string whole.
type replyScanner struct {
	events  bool    // the reply is an event stream, and not one message
	answer  Outcome // empty until a whole answer has passed
	message messageScanner

	column  int  // of the stream's line, as far as dataField goes
	ignored bool // the line is not data
	afterCR bool
}

const dataField = "data:"

func (s *replyScanner) write(p []byte) {
	if !s.events && s.answer == "" {
		s.answer = s.message.write(p)
	}
	for s.events && s.answer == "" && len(p) > 0 {
		if s.afterCR && p[0] == '\n' {
			s.afterCR, p = false, p[1:]
			continue
		}
		line := p
		if i := bytes.IndexByte(line, '\n'); i >= 0 {
			line = line[:i]
		}
		if i := bytes.IndexByte(line, '\r'); i >= 0 {
			line = line[:i]
		}
		s.field(line)
		if s.afterCR, p = false, p[len(line):]; len(p) > 0 && s.answer == "" {
			s.endLine()
			s.afterCR, p = p[0] == '\r', p[1:]
		}
	}
}

// field takes a piece of a line.
func (s *replyScanner) field(p []byte) {
	if s.column == 0 {
		p = bytes.TrimPrefix(p, []byte("\ufeff"))
	}
	for ; len(p) > 0 && s.column < len(dataField); s.column, p = s.column+1, p[1:] {
		s.ignored = s.ignored || p[0] != dataField[s.column]
	}
	if !s.ignored && len(p) > 0 {
		s.answer = s.message.write(p)
	}
}

func (s *replyScanner) endLine() {
	if s.column == 0 { // the event is over, and was no answer
		s.message = messageScanner{keeps: s.message.keeps}
	}
	s.column, s.ignored = 0, false
}
