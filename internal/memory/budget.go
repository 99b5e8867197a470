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

// Kind says what bytes are wanted for.
type Kind int

const (
	// Request is what a caller sends. Nothing has run yet, so it is refused early.
	Request Kind = iota
	// Reply is what a server sends. It gets more room than a request, whose bytes are freed only once the reply has passed.
	Reply
)

// terms say, in quarters of what the other owners leave, how much an owner may hold.
type terms struct {
	share int64
	// overdraft is how much it may hold in finished messages, and still go past its share with one more.
	overdraft int64
	patience  time.Duration
	outcome   string
}

func (k Kind) terms() terms {
	if k == Reply { // it outwaits a client that has stopped reading, which is dropped after 30 s
		return terms{3, 3, 40 * time.Second, "the server's reply, and the call may have run"}
	}
	return terms{2, 1, 5 * time.Second, "this request"}
}

// Budget bounds the bytes of the large messages that are in memory at once.
//
// An owner gets a part of what the others leave, so there is always some for the next. Messages that have grown half way
// would wait for each other for ever, and one may be larger than any share, so one at a time may overdraw. The total is
// thus at most the size and one message.
//
// A finished message counts until the collector has freed it. No queue, session or parked call can then keep one unseen.
type Budget struct {
	mu         sync.Mutex
	size, used int64
	owners     map[string]*holdings
	waiting    []*claim
	overdrawn  *hold
	collecting bool
}

type holdings struct{ all, growing int64 }

// hold is the bytes of one message. It is guarded by the budget's lock.
type hold struct {
	Share
	bytes   int64
	growing bool
}

// claim is a hold that waits for more.
type claim struct {
	*hold
	more    int64
	terms   terms
	granted chan struct{}
}

// NewBudget returns a budget of size bytes.
func NewBudget(size int64) *Budget { return &Budget{size: size, owners: map[string]*holdings{}} }

// Resize changes the size. What is held stays so.
func (b *Budget) Resize(size int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.size = size
	b.serveWaiting()
}

// Used returns the bytes that are held.
func (b *Budget) Used() int64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.used
}

func (b *Budget) of(owner string) holdings { return *cmp.Or(b.owners[owner], &holdings{}) }

// change gives h a new size and state.
func (b *Budget) change(h *hold, bytes int64, growing bool) {
	own := b.of(h.owner)
	if h.growing {
		own.growing -= h.bytes
	}
	if growing {
		own.growing += bytes
	} else if b.overdrawn == h {
		b.overdrawn = nil
	}
	own.all, b.used, h.bytes, h.growing = own.all+bytes-h.bytes, b.used+bytes-h.bytes, bytes, growing
	if b.owners[h.owner] = &own; own.all == 0 {
		delete(b.owners, h.owner)
	}
}

// grant meets a claim if it can.
func (b *Budget) grant(c *claim) bool {
	own := b.of(c.owner)
	quarter := max(b.size-(b.used-own.all), 0) / 4
	if b.overdrawn != c.hold && own.all+c.more > c.terms.share*quarter {
		if b.overdrawn != nil || b.used > b.size || own.all-own.growing > c.terms.overdraft*quarter {
			return false
		}
		b.overdrawn = c.hold
	}
	b.change(c.hold, c.bytes+c.more, true)
	return true
}

// serveWaiting goes through the claims, first those of the owners who hold least.
func (b *Budget) serveWaiting() {
	slices.SortStableFunc(b.waiting, func(x, y *claim) int { return cmp.Compare(b.of(x.owner).all, b.of(y.owner).all) })
	b.waiting = slices.DeleteFunc(b.waiting, func(c *claim) bool {
		granted := b.grant(c)
		if granted {
			close(c.granted)
		}
		return granted
	})
}

// collect runs the collector while claims wait, for at most a fifth of the time, since garbage may be all that is in their way.
func (b *Budget) collect() {
	for more := true; more; {
		began := time.Now()
		runtime.GC()
		time.Sleep(max(4*time.Since(began), 10*time.Millisecond))
		b.mu.Lock()
		more = len(b.waiting) > 0
		b.collecting = more
		b.mu.Unlock()
	}
}

// grow adds to the hold, and waits briefly for room.
func (h *hold) grow(ctx context.Context, kind Kind, more int64) error {
	b, c := h.budget, &claim{hold: h, more: more, terms: kind.terms()}
	b.mu.Lock()
	if b.grant(c) {
		b.mu.Unlock()
		return nil
	}
	c.granted = make(chan struct{})
	if b.waiting = append(b.waiting, c); !b.collecting {
		b.collecting = true
		go b.collect()
	}
	b.mu.Unlock()
	select {
	case <-c.granted:
	case <-ctx.Done():
	case <-time.After(c.terms.patience):
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	i := slices.Index(b.waiting, c)
	if i < 0 {
		return nil
	}
	b.waiting = slices.Delete(b.waiting, i, i+1)
	full := refusal.Newf(refusal.Busy, "The caller's share of limits.in_flight_bytes (%d bytes) has no room for %s", b.size, c.terms.outcome)
	if kind == Request {
		full = full.After(time.Second)
	}
	return cmp.Or[error](context.Cause(ctx), full)
}

// settle says that the message has stopped growing, and has so many bytes. With 0, it is gone.
func (h *hold) settle(bytes int64) {
	h.budget.mu.Lock()
	defer h.budget.mu.Unlock()
	h.budget.change(h, bytes, false)
	h.budget.serveWaiting()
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
