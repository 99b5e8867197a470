package calllog

import (
	"encoding/binary"
	"errors"
	"time"
)

const (
	// segmentCalls is the weight at which a segment is full.
	segmentCalls = 512
	// maxSpan is how long before its bound a segment's calls may be, in microseconds.
	maxSpan = int64(10 * time.Minute / time.Microsecond)
	// layout is the first byte of a payload, and of a segment whose rows have no email. withEmail is that of the others.
	layout, withEmail = 1, 2
)

var errSegment = errors.New("a record of the call log cannot be read; it is damaged, or a newer mcpgw wrote it")

// segment is one stored record of calls. Its id starts with the stamp of its bound, which none of its calls is later than.
//
// It is stored as the layout, a byte for closed, and then varints: until, the number of words, each word after its length, and the
// rows. A row is its time since the row before, the 8 bytes of its request id, took, status, payloadBytes, and a word for each text.
type segment struct {
	noEmail bool
	closed  bool  // its writer will add no more
	until   int64 // when it expires, in microseconds
	words   []string
	rows    []byte
}

func boundOf(id string) int64 {
	bound, _ := parseStamp(id[:min(len(id), stampLength)])
	return int64(bound)
}

// Expiry implements store.Expiring.
func (s *segment) Expiry() time.Time { return time.UnixMicro(s.until) }

// Pack implements store.Packed.
func (s *segment) Pack() []byte {
	out := []byte{withEmail, 0}
	if s.noEmail {
		out[0] = layout
	}
	if s.closed {
		out[1] = 1
	}
	out = binary.AppendUvarint(binary.AppendUvarint(out, uint64(s.until)), uint64(len(s.words)))
	for _, word := range s.words {
		out = append(binary.AppendUvarint(out, uint64(len(word))), word...)
	}
	return append(out, s.rows...)
}

// Unpack implements store.Packed.
func (s *segment) Unpack(data []byte) error {
	in := reader{rest: data}
	head := in.bytes(2)
	s.until = int64(in.number())
	count := in.number()
	if in.failed || head[0] != layout && head[0] != withEmail || count > uint64(len(in.rest)) {
		return errSegment
	}
	words := in
	for range count {
		in.bytes(in.number())
	}
	if in.failed {
		return errSegment
	}
	// The words are cut from one string, which costs a query far less than a string for each.
	text := string(words.rest[:len(words.rest)-len(in.rest)])
	s.noEmail, s.closed, s.words, s.rows = head[0] == layout, head[1] == 1, make([]string, count), in.rest
	for i := range s.words {
		length := len(words.bytes(words.number()))
		end := len(text) - (len(words.rest) - len(in.rest))
		s.words[i] = text[end-length : end]
	}
	return nil
}

// each visits the rows. The row that it passes is good until visit returns.
func (s *segment) each(visit func(*row)) error {
	var r row
	stored := r.text[:]
	if s.noEmail {
		stored = stored[:email]
	}
	for in := (reader{rest: s.rows}); len(in.rest) > 0; {
		r.at += int64(in.number())
		request := in.bytes(8)
		r.took, r.status, r.payloadBytes = int64(in.number()), int(in.number()), int(in.number())
		for i := range stored {
			var word uint64
			if len(in.rest) > 0 && in.rest[0] < 0x80 { // as most are, and a call would cost more than this
				word, in.rest = uint64(in.rest[0]), in.rest[1:]
			} else {
				word = in.number()
			}
			if in.failed || word >= uint64(len(s.words)) {
				return errSegment
			}
			r.text[i] = s.words[word]
		}
		r.request = binary.BigEndian.Uint64(request)
		visit(&r)
	}
	return nil
}

// reader takes values off the front of some bytes, and remembers if they ran out.
type reader struct {
	rest   []byte
	failed bool
}

func (r *reader) number() uint64 {
	n, size := binary.Uvarint(r.rest)
	if size <= 0 {
		r.failed = true
		return 0
	}
	r.rest = r.rest[size:]
	return n
}

func (r *reader) bytes(n uint64) (taken []byte) {
	if n > uint64(len(r.rest)) {
		r.failed = true
		return nil
	}
	taken, r.rest = r.rest[:n], r.rest[n:]
	return taken
}

// builder is a segment that is being filled.
type builder struct {
	segment
	id    string
	first int64 // the time of its earliest call
	load  load

	places   map[string]uint64 // of the words
	previous row
	placed   [texts]uint64 // the places of previous's texts
}

func (b *builder) add(r *row) {
	empty := len(b.rows) == 0
	if empty {
		b.first, b.places = r.at, map[string]uint64{}
	}
	b.rows = binary.BigEndian.AppendUint64(binary.AppendUvarint(b.rows, uint64(r.at-b.previous.at)), r.request)
	for _, n := range [...]int64{r.took, int64(r.status), int64(r.payloadBytes)} {
		b.rows = binary.AppendUvarint(b.rows, uint64(n))
	}
	for i, text := range r.text {
		if empty || text != b.previous.text[i] {
			b.placed[i] = b.place(text)
		}
		b.rows = binary.AppendUvarint(b.rows, b.placed[i])
	}
	b.first, b.load, b.previous = min(b.first, r.at), b.load.plus(r.load()), *r
}

func (b *builder) place(word string) uint64 {
	place, known := b.places[word]
	if !known {
		place = uint64(len(b.words))
		b.places[word], b.words = place, append(b.words, word)
	}
	return place
}
