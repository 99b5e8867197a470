package memory

import "context"

const (
	// Small is the size up to which a message counts as a part of its request, of which there is a bounded number.
	Small = 32 << 10
	// Backlog is how much of a server's output can pile up behind a client that does not read.
	Backlog = 512 << 10
)

// Share is an owner's way to a budget for one piece of work, such as a request. Nil has no bound.
type Share struct {
	budget     *Budget
	owner      string
	unfinished [2]int // messages that are growing, by Kind; guarded by the budget's lock
}

// For returns a share of an owner's.
func (b *Budget) For(owner string) *Share { return &Share{budget: b, owner: owner} }

// Another returns the same owner's share for another piece of work.
func (s *Share) Another() *Share {
	if s == nil {
		return nil
	}
	return s.budget.For(s.owner)
}

type shareKey struct{}

// Attach returns a context in which messages count against the share.
func (s *Share) Attach(ctx context.Context) context.Context {
	return context.WithValue(ctx, shareKey{}, s)
}

// ShareOf returns the share that is attached to ctx, or nil.
func ShareOf(ctx context.Context) *Share {
	s, _ := ctx.Value(shareKey{}).(*Share)
	return s
}

// BeginWrite counts a Backlog until EndWrite. It reports false if the owner has more than half of what the others leave
// of as much again as the budget, and so must not let this write block for long.
func (s *Share) BeginWrite() (mayBlock bool) { return s == nil || s.countWrite(Backlog) }

// EndWrite undoes BeginWrite.
func (s *Share) EndWrite() {
	if s != nil {
		s.countWrite(-Backlog)
	}
}

func (s *Share) countWrite(bytes int64) bool {
	b := s.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	before := b.writers[s.owner]
	if b.writers[s.owner], b.backlog = before+bytes, b.backlog+bytes; before+bytes == 0 {
		delete(b.writers, s.owner)
	}
	return before+b.backlog <= b.size
}

// take returns nil if so many bytes do not count.
func take(ctx context.Context, kind Kind, bytes int64, sequel bool) (*hold, error) {
	if bytes <= Small || ShareOf(ctx) == nil {
		return nil, nil
	}
	h := &hold{Share: ShareOf(ctx), kind: kind, sequel: sequel}
	return h, h.grow(ctx, bytes)
}

// Reserve counts the bytes that a message takes once it is decoded, until release is called.
func Reserve(ctx context.Context, kind Kind, bytes int64) (release func(), err error) {
	h, err := take(ctx, kind, bytes, kind == Reply) // what is decoded of a request is kept for long, and must wait its turn
	if h == nil || err != nil {
		return func() {}, err
	}
	h.settle(bytes)
	return h.release, nil
}

// Make returns an empty slice with room for a message, which counts for as long as any part of it is in use.
func Make(ctx context.Context, kind Kind, bytes int64) ([]byte, error) {
	h, err := take(ctx, kind, bytes, false)
	if err != nil {
		return nil, err
	}
	data := make([]byte, 0, bytes)
	if h != nil {
		h.follow(data, bytes)
	}
	return data, nil
}
