package handover

import (
	"io"
	"sync/atomic"
)

// body is a response, or a long request, that arrives from another replica. Chunks are numbered, because a broadcast can be lost.
type body struct {
	x      *exchange
	rest   []byte
	number int
	err    error
	over   atomic.Bool // the other side needs no more word from this one
}

func (b *body) Read(p []byte) (int, error) {
	for len(b.rest) == 0 && b.err == nil {
		b.rest, b.err = b.nextChunk()
	}
	if len(b.rest) == 0 {
		return 0, b.err
	}
	n := copy(p, b.rest)
	b.rest = b.rest[n:]
	return n, nil
}

func (b *body) nextChunk() ([]byte, error) {
	f, err := b.x.next()
	switch {
	case err != nil:
		return nil, err
	case f.Kind == end && f.Reason == "" && f.Number == b.number:
		b.over.Store(true)
		return nil, io.EOF
	case f.Kind != chunk || f.Number != b.number+1:
		return nil, f.failure()
	}
	if b.number++; b.number%(window/2) == 0 {
		err = b.x.send(&frame{Kind: taken})
	}
	return f.Data, err
}

func (b *body) Close() error {
	b.x.cancel(nil)
	if b.over.Swap(true) {
		return nil
	}
	return b.x.send(&frame{Kind: hangUp})
}
