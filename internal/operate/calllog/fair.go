package calllog

import (
	"strings"

	"github.com/mcpgw/mcpgw/internal/audit"
)

// census counts what each share holds, and then says which rows and payloads must go.
type census struct {
	total  load
	shares map[string]*holding
	owing  int // the shares that have a surplus left
}

type holding struct {
	load    load
	latest  int64
	surplus load
}

func (h *holding) owes() bool { return h.surplus.exceeds(load{}) }

func (c *census) count(r *row) {
	h := c.shares[r.text[share]]
	if h == nil {
		if h = new(holding); c.shares == nil {
			c.shares = map[string]*holding{}
		}
		c.shares[strings.Clone(r.text[share])] = h // so as not to hold on to every word of its segment
	}
	l := r.load()
	h.load, h.latest, c.total = h.load.plus(l), max(h.latest, r.at), c.total.plus(l)
}

// plan works out each share's surplus. What is over its limit is to go a tenth under it, since that takes reading every row.
func (c *census) plan(limit load) {
	allot := func(amount func(load) int) map[string]int {
		uses := make([]audit.Use, 0, len(c.shares))
		for path, h := range c.shares {
			uses = append(uses, audit.Use{Path: path, Amount: amount(h.load), Latest: h.latest})
		}
		room := amount(limit)
		if amount(c.total) > room {
			room -= room / 10
		}
		return audit.Surplus(uses, room)
	}
	calls, bytes := allot(func(l load) int { return l.calls }), allot(func(l load) int { return l.bytes })
	for path, h := range c.shares {
		if h.surplus = (load{calls[path], bytes[path]}); h.owes() {
			c.owing++
		}
	}
}

// judge is given the rows oldest first. It reports whether the row stays, and clears payloadBytes if its payload does not.
func (c *census) judge(r *row) (stays bool) {
	h := c.shares[r.text[share]]
	if h == nil || !h.owes() {
		return true
	}
	freed := r.load()
	if stays = h.surplus.calls <= 0; stays {
		freed.calls = 0
	}
	r.payloadBytes, h.surplus, c.total = 0, h.surplus.minus(freed), c.total.minus(freed)
	if !h.owes() {
		c.owing--
	}
	return stays
}
