package memory

import (
	"bytes"
	"context"
	"errors"
	"io"
	"runtime"
	"slices"
)

const maxPiece = 256 << 10

// Buffer gathers a message that arrives bit by bit, against the share of a context. It does so in pieces, since a growing
// slice would cost several times the size of a message that then turns out to be over its limit.
type Buffer struct {
	ctx    context.Context
	kind   Kind
	hold   *hold // nil until the message counts
	full   [][]byte
	last   []byte
	before int64 // the bytes in full
}

// NewBuffer returns an empty buffer.
func NewBuffer(ctx context.Context, kind Kind) Buffer { return Buffer{ctx: ctx, kind: kind} }

// Len returns how many bytes have been written.
func (b *Buffer) Len() int64 { return b.before + int64(len(b.last)) }

// room returns the free part of the last piece, which it makes or grows if there is none.
func (b *Buffer) room(hint int) ([]byte, error) {
	switch length := b.Len(); {
	case len(b.last) < cap(b.last):
	case length < Small:
		b.last = append(make([]byte, 0, min(max(2*len(b.last), len(b.last)+hint), Small)), b.last...)
	default:
		size := min(length, maxPiece)
		if share := ShareOf(b.ctx); b.hold == nil && share != nil {
			b.hold = &hold{Share: share, kind: b.kind}
			runtime.AddCleanup(&b.last[0], (*hold).abandon, b.hold)
		}
		if b.hold != nil {
			if err := b.hold.grow(b.ctx, size); err != nil {
				return nil, err
			}
		}
		b.full, b.before, b.last = append(b.full, b.last), length, make([]byte, 0, size)
	}
	return b.last[len(b.last):cap(b.last)], nil
}

// Add appends data.
func (b *Buffer) Add(data []byte) error {
	for len(data) > 0 {
		room, err := b.room(len(data))
		if err != nil {
			return err
		}
		n := copy(room, data)
		b.last, data = b.last[:len(b.last)+n], data[n:]
	}
	return nil
}

// Take returns the whole message, and leaves the buffer empty. The message counts for as long as any part of it is in use.
func (b *Buffer) Take() []byte {
	whole := b.last
	if b.full != nil {
		whole = slices.Concat(append(b.full, b.last)...)
	}
	b.finish(whole)
	return whole
}

func (b *Buffer) finish(keeper []byte) {
	if b.hold != nil {
		b.hold.follow(keeper, b.Len())
	}
	*b = NewBuffer(b.ctx, b.kind)
}

// Drop leaves the buffer empty. Without it, an unfinished message counts until the collector finds it.
func (b *Buffer) Drop() {
	if b.hold != nil {
		b.hold.release()
	}
	*b = NewBuffer(b.ctx, b.kind)
}

// ReadUpTo reads a body of a claimed length, or -1. If it is longer than limit, data is nil and all yields the whole body.
// A claim is believed only as far as the claimant's own share pays for it.
func ReadUpTo(ctx context.Context, kind Kind, body io.Reader, length, limit int64) (data []byte, all io.Reader, err error) {
	if length > limit {
		return nil, body, nil
	} else if read, ok := body.(*bytes.Buffer); ok && int64(read.Len()) == length && length <= Small {
		return read.Next(read.Len()), nil, nil
	} else if length >= 0 && (length <= Small || ShareOf(ctx) != nil) {
		if data, err = Make(ctx, kind, length); err == nil {
			_, err = io.ReadFull(body, data[:length])
		}
		return data[:cap(data)], nil, err
	}
	b := NewBuffer(ctx, kind)
	defer b.Drop()
	for b.Len() <= limit {
		room, err := b.room(bytes.MinRead)
		if err != nil {
			return nil, nil, err
		}
		n, err := body.Read(room)
		if b.last = b.last[:len(b.last)+n]; errors.Is(err, io.EOF) && b.Len() <= limit {
			return b.Take(), nil, nil
		} else if err != nil && !errors.Is(err, io.EOF) {
			return nil, nil, err
		}
	}
	var parts []io.Reader
	for _, piece := range append(b.full, b.last) {
		parts = append(parts, bytes.NewReader(piece))
	}
	b.finish(b.last)
	return nil, io.MultiReader(append(parts, body)...), nil
}
