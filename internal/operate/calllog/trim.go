package calllog

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/mcpgw/mcpgw/internal/store"
)

const (
	// abandoned is how long past its bound a segment that was never closed is left to its writer.
	abandoned = time.Minute
	// lockPatience is how long a replica waits for another's trim, during which it writes nothing.
	lockPatience = time.Second
	// trimBatch is how many changes are written at once. Redis makes as many in one step.
	trimBatch = 200
)

func (l *Log) trimIsDue() bool {
	l.writing.Lock()
	defer l.writing.Unlock()
	return l.changed.Load() || load{}.exceeds(l.room)
}

// Trim removes the calls that are past the retention, and keeps the rest within the limits at the cost of those who have filled the log.
func (l *Log) Trim(ctx context.Context) error {
	waiting, cancel := context.WithTimeout(ctx, lockPatience)
	defer cancel()
	unlock, err := l.db.Lock(waiting, "call_log")
	if err != nil {
		if waiting.Err() != nil {
			return ctx.Err() // the trim is still due
		}
		return err
	}
	defer unlock()
	changed := l.changed.Swap(false)
	l.writing.Lock()
	before := l.room
	if changed { // the open segment was sized for the limits of before
		l.writer.close()
		err = put(ctx, l.segments, &l.writer.segments)
	}
	l.writing.Unlock()
	settings := l.settings.Load()
	t, limit := trimming{log: l, oldest: time.Now().Add(-settings.Retention.Std()).UnixMicro()}, limitOf(settings)
	if err := cmp.Or(t.run(ctx, limit), err); err != nil {
		if changed {
			l.changed.Store(true)
		}
		return err
	}
	room := limit.minus(t.census.total)
	if step := limit.part(20); l.db.Shared() { // other replicas use up the room too
		room = load{min(room.calls, step.calls), min(room.bytes, step.bytes)}
	}
	l.writing.Lock()
	defer l.writing.Unlock()
	l.room = load{max(room.calls, 0), max(room.bytes, 0)}.minus(before.minus(l.room))
	return nil
}

// trimming is one trim. It counts every row, and then rewrites segments from the oldest on, for as long as there is a surplus.
// What is left of neighbours is joined, so that a flood does not leave a record for each call that was made beside it.
type trimming struct {
	log    *Log
	oldest int64 // the time of the oldest call that may stay
	census census

	joined  *builder
	sources []string // the ids of the segments in joined
	altered bool     // joined differs from its one source

	segments []store.Item[segment]
	payloads []store.Item[payload]
}

type candidate struct {
	id    string
	first int64
}

func (t *trimming) run(ctx context.Context, limit load) error {
	candidates, err := t.survey(ctx)
	if err != nil {
		return err
	}
	t.census.plan(limit)
	for _, c := range candidates {
		if t.census.owing == 0 && c.first >= t.oldest {
			break
		}
		if err := t.sift(ctx, c); err != nil {
			return err
		}
		if len(t.segments) >= trimBatch || len(t.payloads) >= trimBatch {
			if err := t.write(ctx); err != nil {
				return err
			}
		}
	}
	t.finishJoined()
	return t.write(ctx)
}

// survey fills the census, and returns the segments that nobody is adding to, oldest first.
func (t *trimming) survey(ctx context.Context) (candidates []candidate, err error) {
	left := time.Now().Add(-abandoned).UnixMicro()
	err = t.log.eachSegment(ctx, "", func(id string, s *segment) (bool, error) {
		first := boundOf(id)
		err := s.each(func(r *row) {
			if first = min(first, r.at); r.at >= t.oldest {
				t.census.count(r)
			}
		})
		if s.closed || boundOf(id) < left {
			candidates = append(candidates, candidate{id, first})
		}
		return true, err
	})
	slices.SortFunc(candidates, func(a, b candidate) int { return cmp.Compare(a.first, b.first) })
	return candidates, err
}

// sift adds what stays of a segment to joined.
func (t *trimming) sift(ctx context.Context, c candidate) error {
	s, err := t.log.segments.Get(ctx, c.id)
	if s == nil {
		return err
	}
	var kept []row
	var left load
	altered := false
	err = s.each(func(r *row) {
		had := r.payloadBytes
		stays := r.at >= t.oldest && t.census.judge(r)
		if had > 0 && (!stays || r.payloadBytes == 0) {
			t.payloads = append(t.payloads, store.Item[payload]{ID: r.String()})
		}
		if altered = altered || !stays || had != r.payloadBytes; stays {
			kept, left = append(kept, *r), left.plus(r.load())
		}
	})
	if err != nil || len(kept) == 0 {
		t.segments = append(t.segments, store.Item[segment]{ID: c.id})
		return err
	}
	if j := t.joined; j != nil && (j.load.calls+left.calls > segmentCalls || boundOf(max(j.id, c.id))-min(j.first, c.first) > maxSpan) {
		t.finishJoined()
	}
	if t.joined == nil {
		t.joined = &builder{segment: segment{closed: true}}
	}
	for i := range kept {
		t.joined.add(&kept[i])
	}
	t.joined.id, t.joined.until = max(t.joined.id, c.id), max(t.joined.until, s.until)
	t.sources, t.altered = append(t.sources, c.id), t.altered || altered
	if len(t.sources) >= trimBatch {
		t.finishJoined()
	}
	return nil
}

// finishJoined has joined take the place of its sources.
func (t *trimming) finishJoined() {
	if t.altered || len(t.sources) > 1 {
		t.segments = append(t.segments, store.Item[segment]{ID: t.joined.id, Value: &t.joined.segment})
		for _, id := range t.sources {
			if id != t.joined.id {
				t.segments = append(t.segments, store.Item[segment]{ID: id})
			}
		}
	}
	t.joined, t.sources, t.altered = nil, nil, false
}

// write deletes payloads before the rows that name them.
func (t *trimming) write(ctx context.Context) error {
	if err := put(ctx, t.log.payloads, &t.payloads); err != nil {
		return err
	}
	return put(ctx, t.log.segments, &t.segments)
}
