package rpc

import (
	"bytes"
	"io"
	"slices"
)

const pieceBytes = 256 << 10

// Pieces gathers a message that arrives bit by bit. A growing slice would cost several times the size of a message that
// then turns out to be over its limit. The zero value is empty.
type Pieces struct {
	full [][]byte // each of pieceBytes
	last []byte
}

// Len returns how many bytes have been written.
func (p *Pieces) Len() int64 { return int64(len(p.full))*pieceBytes + int64(len(p.last)) }

// Add appends data.
func (p *Pieces) Add(data []byte) {
	for len(p.last)+len(data) > pieceBytes {
		n := pieceBytes - len(p.last)
		p.full, p.last, data = append(p.full, append(p.last, data[:n]...)), make([]byte, 0, pieceBytes), data[n:]
	}
	p.last = append(p.last, data...)
}

// Take returns the whole message, and leaves p empty.
func (p *Pieces) Take() []byte {
	whole := p.last
	if p.full != nil {
		whole = slices.Concat(append(p.full, p.last)...)
	}
	*p = Pieces{}
	return whole
}

// ReadUpTo reads a body of a claimed length, or -1. If it is longer than limit, data is nil and all yields the whole body.
func ReadUpTo(body io.Reader, length, limit int64) (data []byte, all io.Reader, err error) {
	if length >= 0 && length <= min(limit, 1<<20) {
		data = make([]byte, length)
		_, err = io.ReadFull(body, data)
		return data, nil, err
	}
	var p Pieces
	limited := io.LimitReader(body, limit+1)
	for p.last, err = io.ReadAll(io.LimitReader(limited, pieceBytes)); len(p.last) == pieceBytes && err == nil; {
		p.full = append(p.full, p.last)
		piece := bytes.NewBuffer(make([]byte, 0, pieceBytes+bytes.MinRead))
		_, err = piece.ReadFrom(io.LimitReader(limited, pieceBytes))
		p.last = piece.Bytes()
	}
	if p.Len() <= limit {
		return p.Take(), nil, err
	}
	var parts []io.Reader
	for _, piece := range append(p.full, p.last) {
		parts = append(parts, bytes.NewReader(piece))
	}
	return nil, io.MultiReader(append(parts, body)...), err
}
