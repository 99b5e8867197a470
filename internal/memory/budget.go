package memory

import (
	"cmp"
	"context"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/mcpgw/mcpgw/internal/refusal"
)

// Kind says what bytes are wanted for. The kinds have a pool each, since a request's bytes are freed only once its reply has passed.
type Kind int

const (
	// Request is what a caller sends. Nothing has run yet, so it is refused early.
	Request Kind = iota
	// Reply is what a server sends. It outwaits a client that has stopped reading, which is dropped after 30 s.
	Reply
)

// Budget bounds the bytes of the large messages that are in memory at once.
//
// A finished message counts until the collector has freed it. No queue, session or parked call can then keep one unseen.
type Budget struct {
	mu         sync.Mutex
	size       int64
	pools      [2]pool // by Kind
	collecting bool
	writers    map[string]int64 // by owner, the backlog behind writes that are under way, of which backlog is the sum
	backlog    int64
}

// NewBudget returns a budget of size bytes.
func NewBudget(size int64) *Budget {
	b := &Budget{writers: map[string]int64{}, pools: [2]pool{{owners: map[string]*holdings{}}, {owners: map[string]*holdings{}}}}
	b.Resize(size)
	return b
}

// Resize changes the size. What is held stays so.
func (b *Budget) Resize(size int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.size, b.pools[Request].size, b.pools[Reply].size = size, size/3, size-size/3
	b.pools[Request].serveWaiting()
	b.pools[Reply].serveWaiting()
}

// Used returns the bytes that are held.
func (b *Budget) Used() int64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.pools[Request].used + b.pools[Reply].used
}

// collect runs the collector while claims wait, for at most a fifth of the time, since garbage may be all that is in their way.
func (b *Budget) collect() {
	for more := true; more; {
		began := time.Now()
		runtime.GC()
		time.Sleep(max(4*time.Since(began), 10*time.Millisecond))
		b.mu.Lock()
		more = len(b.pools[Request].waiting)+len(b.pools[Reply].waiting) > 0
		b.collecting = more
		b.mu.Unlock()
	}
}

// hold is the bytes of one message. It is guarded by the budget's lock.
type hold struct {
	*Share
	kind Kind
	// sequel marks bytes for work on a message that is held already, which must not wait for that message to go.
	sequel  bool
	bytes   int64
	growing bool
}

// grow adds to the hold, and waits briefly for room.
func (h *hold) grow(ctx context.Context, more int64) error {
	b, p, c := h.budget, &h.budget.pools[h.kind], &claim{hold: h, more: more}
	b.mu.Lock()
	if p.grant(c) {
		b.mu.Unlock()
		return nil
	}
	c.granted = make(chan struct{})
	if p.waiting = append(p.waiting, c); !b.collecting {
		b.collecting = true
		go b.collect()
	}
	b.mu.Unlock()
	select {
	case <-c.granted:
	case <-ctx.Done():
	case <-time.After([]time.Duration{Request: 5 * time.Second, Reply: 40 * time.Second}[h.kind]):
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	i := slices.Index(p.waiting, c)
	if i < 0 {
		return nil
	}
	p.waiting = slices.Delete(p.waiting, i, i+1)
	const full = "The caller's share of limits.in_flight_bytes (%d bytes) has no room for %s"
	if h.kind == Reply {
		return cmp.Or[error](context.Cause(ctx), refusal.Newf(refusal.Busy, full, b.size, "the server's reply, and the call may have run"))
	}
	return cmp.Or[error](context.Cause(ctx), refusal.Newf(refusal.Busy, full, b.size, "this request").After(time.Second))
}

// settle says that the message has stopped growing, and has so many bytes. With 0, it is gone.
func (h *hold) settle(bytes int64) {
	h.budget.mu.Lock()
	defer h.budget.mu.Unlock()
	h.budget.pools[h.kind].change(h, bytes, false)
	h.budget.pools[h.kind].serveWaiting()
}

func (h *hold) release() { h.settle(0) }

// abandon releases a hold that was never settled.
func (h *hold) abandon() {
	h.budget.mu.Lock()
	unsettled := h.growing
	h.budget.mu.Unlock()
	if unsettled {
		h.release()
	}
}

// follow settles the hold, and releases it when data has been freed.
func (h *hold) follow(data []byte, bytes int64) {
	h.settle(bytes)
	runtime.AddCleanup(&data[:1][0], (*hold).release, h)
}
