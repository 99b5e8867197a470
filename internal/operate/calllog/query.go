package calllog

import (
	"context"
	"math"
	"slices"
	"time"

	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/store"
)

// Filter selects calls. Empty fields select all.
type Filter struct {
	Server, User, Tool string
	Outcome            telemetry.Outcome
	// Since is the earliest time that is selected, and Until the first that is not.
	Since, Until time.Time
	// Refusal selects the calls that the gateway gave a reason for, or those that it did not.
	Refusal *bool
	// Covers says whether the reader may see the calls of a workspace.
	Covers func(workspace string) bool
}

// search is a Filter between two positions.
type search struct {
	Filter
	from    int64
	before  position
	request *uint64
}

func (l *Log) search(f Filter) *search {
	s := &search{Filter: f, before: position{at: math.MaxInt64 / 2}}
	if settings := l.settings.Load(); !settings.Off {
		s.from = time.Now().Add(-settings.Retention.Std()).UnixMicro()
	}
	if s.from = max(s.from, f.Since.UnixMicro(), 0); !f.Until.IsZero() {
		s.before.at = max(f.Until.UnixMicro(), 0)
	}
	return s
}

func (s *search) selects(r *row) bool {
	is := func(text int, wanted string) bool { return wanted == "" || r.text[text] == wanted }
	return r.at >= s.from && (is(user, s.User) || is(email, s.User)) && is(tool, s.Tool) && is(server, s.Server) && is(outcome, string(s.Outcome)) &&
		(s.request == nil || r.request == *s.request) && r.compare(s.before) < 0 &&
		(s.Refusal == nil || *s.Refusal == (r.text[reason] != "")) && (s.Covers == nil || s.Covers(r.text[workspace]))
}

// eachSegment visits the segments whose ids are less than below, or all if that is empty, from the highest id down.
func (l *Log) eachSegment(ctx context.Context, below string, visit func(id string, s *segment) (more bool, err error)) error {
	for q := (store.Query{After: below, Limit: 16, Reverse: true}); ctx.Err() == nil; q.Limit = 128 {
		items, err := l.segments.List(ctx, q)
		if err != nil || len(items) == 0 {
			return err
		}
		for _, item := range items {
			if more, err := visit(item.ID, item.Value); err != nil {
				return refusal.Store(err)
			} else if !more {
				return nil
			}
		}
		q.After = items[len(items)-1].ID
	}
	return refusal.Store(ctx.Err())
}

// scan passes the rows that s selects to found, in no order. Before each segment it tells reached the time that no row which is
// still to come is later than, and stops if that returns false.
func (l *Log) scan(ctx context.Context, s *search, found func(*row), reached func(bound int64) bool) error {
	offer := func(r *row) {
		if s.selects(r) {
			found(r)
		}
	}
	if l.settings.Load().Off {
		for _, c := range l.metrics.Recent() {
			offer(new(rowOf(&c)))
		}
		return nil
	}
	_ = l.Flush(ctx) // what is stored can be read even while the disk is full
	return l.eachSegment(ctx, stamp(uint64(s.before.at+maxSpan+1)), func(id string, calls *segment) (bool, error) {
		if bound := boundOf(id); bound < s.from || !reached(bound) {
			return false, nil
		}
		return true, calls.each(offer)
	})
}

// ordered passes the rows that s selects to yield, newest first, until that returns false.
func (l *Log) ordered(ctx context.Context, s *search, yield func(*row) bool) error {
	var held []row // of segments that overlap in time
	var last position
	more, sorted := true, true
	release := func(bound int64) bool {
		if !sorted {
			slices.SortFunc(held, func(a, b row) int { return a.compare(b.position) })
		}
		for sorted = true; more && len(held) > 0 && held[len(held)-1].at > bound; held = held[:len(held)-1] {
			if r := &held[len(held)-1]; r.position != last { // a trim that was cut off can leave a row twice
				last, more = r.position, yield(r)
			}
		}
		return more
	}
	err := l.scan(ctx, s, func(r *row) { held, sorted = append(held, *r), false }, release)
	if err == nil {
		release(-1)
	}
	return err
}

// Each passes the calls that f selects to yield, newest first, until that returns false. It starts after the call with the id
// or request id after, unless that is empty.
func (l *Log) Each(ctx context.Context, f Filter, after string, yield func(telemetry.Call) bool) error {
	s := l.search(f)
	if after != "" {
		start, ok := parsePosition(after)
		if !ok {
			r, err := l.find(ctx, Filter{Covers: f.Covers}, after)
			if r == nil {
				return err
			}
			start = r.position
		}
		if start.compare(s.before) < 0 {
			s.before = start
		}
	}
	return l.ordered(ctx, s, func(r *row) bool { return yield(r.call()) })
}

// find returns the row with an id or a request id, or nil.
func (l *Log) find(ctx context.Context, f Filter, id string) (found *row, err error) {
	s := l.search(f)
	if p, ok := parsePosition(id); ok {
		s.from, s.before, s.request = max(s.from, p.at), position{at: p.at + 1}, &p.request
	} else if request, ok := parseStamp(id); ok {
		s.request = &request
	} else {
		return nil, nil
	}
	err = l.scan(ctx, s, func(r *row) { found = new(*r) }, func(int64) bool { return found == nil })
	return found, err
}

// Detail is a call with its arguments and result, if those were kept.
type Detail struct {
	telemetry.Call
	telemetry.Payload
}

// Get returns the call with an id or a request id, or nil if there is none that f selects.
func (l *Log) Get(ctx context.Context, f Filter, id string) (*Detail, error) {
	r, err := l.find(ctx, f, id)
	if r == nil || err != nil {
		return nil, err
	}
	detail := &Detail{Call: r.call()}
	if detail.HasPayload {
		p, err := l.payloads.Get(ctx, detail.ID)
		if err != nil {
			return nil, err
		}
		if detail.HasPayload = p != nil; p != nil {
			detail.Payload = p.Payload
		}
	}
	return detail, nil
}
