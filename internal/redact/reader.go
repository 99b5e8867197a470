package redact

import (
	"errors"
	"io"
)

// Reader yields a stream without its secrets. It holds back only bytes that may be the start of one.
type Reader struct {
	source  io.Reader
	secrets func() *Set
	scanner scanner
	joined  []byte // room for what was held and the next read
	held    []byte
	ready   []byte
	err     error
}

// NewReader returns a reader that asks for the secrets after each read, since a stream can outlast a token.
func NewReader(source io.Reader, syntax Syntax, secrets func() *Set) *Reader {
	return &Reader{source: source, secrets: secrets, scanner: scanner{syntax: syntax}}
}

// Read implements io.Reader. If the source breaks off, what was held back is lost with the rest.
func (r *Reader) Read(p []byte) (int, error) {
	for len(r.ready) == 0 && r.err == nil && len(p) > 0 {
		if r.scanner.last == '\n' && len(r.held) == 0 { // a stream that is idle between events keeps no buffer
			r.joined, r.scanner.changed = nil, nil
		}
		var n, used int
		n, r.err = r.source.Read(p)
		data := p[:n]
		if len(r.held) > 0 {
			r.joined = append(append(r.joined[:0], r.held...), data...)
			data = r.joined
		}
		r.ready, used = r.scanner.scan(r.secrets(), data, errors.Is(r.err, io.EOF))
		r.held = append(r.held[:0], data[used:]...)
	}
	n := copy(p, r.ready)
	if r.ready = r.ready[n:]; len(r.ready) > 0 {
		return n, nil
	}
	r.ready = nil
	return n, r.err
}

// Buffered returns how many bytes a Read would return without waiting.
func (r *Reader) Buffered() int { return len(r.ready) }
