package memory

import (
	"cmp"
	"slices"
)

// So many owners at a time get a 128th of a pool each, however full it is.
const modestOwners = 32

// pool decides who gets how much of one part of the budget.
//
// An owner gets half of what the others leave, so there is always some for the next. Messages that have grown half way would
// wait for each other for ever, and one may be larger than any share. So one piece of each owner's work may lead past its share,
// and one of those past the pool's size. The total is at most one and a half times the size, and that one message.
type pool struct {
	size, used int64
	owners     map[string]*holdings
	overdrawn  *Share
	waiting    []*claim
}

type holdings struct {
	all, growing int64
	lead         *Share
}

// claim is a hold that waits for more.
type claim struct {
	*hold
	more    int64
	granted chan struct{}
}

func (p *pool) of(owner string) holdings { return *cmp.Or(p.owners[owner], &holdings{}) }

// change gives h a new size and state.
func (p *pool) change(h *hold, bytes int64, growing bool) {
	own := cmp.Or(p.owners[h.owner], &holdings{})
	if h.growing {
		own.growing -= h.bytes
		h.unfinished[h.kind]--
	}
	if growing {
		own.growing += bytes
		h.unfinished[h.kind]++
	}
	if h.unfinished[h.kind] == 0 && own.lead == h.Share {
		if own.lead = nil; p.overdrawn == h.Share {
			p.overdrawn = nil
		}
	}
	own.all, p.used, h.bytes, h.growing = own.all+bytes-h.bytes, p.used+bytes-h.bytes, bytes, growing
	if p.owners[h.owner] = own; own.all == 0 {
		delete(p.owners, h.owner)
	}
}

// grant meets a claim if it can.
func (p *pool) grant(c *claim) bool {
	own := p.of(c.owner)
	share := max(p.size-(p.used-own.all), 0) / 2
	switch {
	case own.all+c.more <= share, own.all+c.more <= p.size/128 && len(p.owners) < modestOwners:
		p.change(c.hold, c.bytes+c.more, true)
		return true
	case own.lead != c.Share && (own.lead != nil || own.all-own.growing > share && !c.sequel):
		return false
	case p.used+c.more <= p.size || p.overdrawn == c.Share:
	case p.overdrawn == nil && p.used <= p.size+p.size/4:
		p.overdrawn = c.Share
	default:
		return false
	}
	p.change(c.hold, c.bytes+c.more, true)
	p.owners[c.owner].lead = c.Share
	return true
}

// serveWaiting goes through the claims, first those of the owners who hold least.
func (p *pool) serveWaiting() {
	slices.SortStableFunc(p.waiting, func(x, y *claim) int { return cmp.Compare(p.of(x.owner).all, p.of(y.owner).all) })
	p.waiting = slices.DeleteFunc(p.waiting, func(c *claim) bool {
		granted := p.grant(c)
		if granted {
			close(c.granted)
		}
		return granted
	})
}
