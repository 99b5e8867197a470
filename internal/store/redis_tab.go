package store

import (
	"context"
	"errors"
	"runtime"
	"slices"
	"sync"
	"time"
)

const (
	// gatherFor is the longest that a tab waits for the one before it. After that it goes on another connection.
	gatherFor = 2 * time.Millisecond
	// maxTab bounds the counters on a tab, and so by how many a family of them can pass maxFamily.
	maxTab = 64
)

// tabs adds up the charges of the calls that arrive while Redis is answering others, and makes them in one script.
// A call that finds none under way is charged at once.
type tabs struct {
	mu           sync.Mutex
	open, latest *tab
}

// tab is paid by the goroutine of its first call. Like one call's charges, it is made whole or not at all.
type tab struct {
	charges []Charge
	calls   int

	done     chan struct{}
	exceeded *Exceeded
	err      error
}

// alike reports whether two charges to a counter differ only in their amounts. The time left of a budget runs down between calls.
func alike(a, b Charge) bool {
	return a.Limit == b.Limit && a.Force == b.Force && a.Volatile == b.Volatile && (a.TTL == 0) == (b.TTL == 0) && (a.TTL-b.TTL).Abs() < time.Second
}

// add reports false, and changes nothing, if the charges cannot be summed with those on the tab.
func (t *tab) add(charges []Charge) bool {
	for _, c := range charges {
		if slices.ContainsFunc(t.charges, func(other Charge) bool { return other.ID == c.ID && !alike(c, other) }) {
			return false
		}
	}
	if len(t.charges)+len(charges) > maxTab {
		return false
	}
	for _, c := range charges {
		if i := slices.IndexFunc(t.charges, func(other Charge) bool { return other.ID == c.ID }); i >= 0 {
			t.charges[i].Amount += c.Amount
		} else {
			t.charges = append(t.charges, c)
		}
	}
	t.calls++
	return true
}

// spend has pay make the charges, with those of other calls if it can. It outlasts ctx, and pay's own timeouts bound it.
func (ts *tabs) spend(ctx context.Context, charges []Charge, pay func(context.Context, []Charge) (*Exceeded, error)) (*Exceeded, error) {
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	ts.mu.Lock()
	t, before := ts.open, ts.latest
	if t != nil && t.add(charges) {
		ts.mu.Unlock()
		<-t.done
	} else {
		t = &tab{charges: slices.Clone(charges), calls: 1, done: make(chan struct{})}
		ts.open = t
		ts.mu.Unlock()
		before.await()
		runtime.Gosched() // so that the requests which have already arrived can join
		ts.mu.Lock()
		if ts.latest = t; ts.open == t {
			ts.open = nil
		}
		ts.mu.Unlock()
		t.exceeded, t.err = pay(context.WithoutCancel(ctx), t.charges)
		close(t.done)
	}
	if t.calls > 1 && (t.exceeded != nil || errors.Is(t.err, errTooManyGroups)) { // nothing was charged, and this call may fit by itself
		return pay(ctx, charges)
	}
	return t.exceeded, t.err
}

func (t *tab) await() {
	if t == nil {
		return
	}
	patience := time.NewTimer(gatherFor)
	defer patience.Stop()
	select {
	case <-t.done:
	case <-patience.C:
	}
}
