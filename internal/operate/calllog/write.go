package calllog

import (
	"context"
	"strconv"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/store"
)

// writer packs one replica's calls into segments. What it has packed is written as it is until that succeeds, so a write
// whose answer was lost leaves no call twice.
type writer struct {
	name   string
	serial int
	open   *builder // the latest segment, which may be closed
	bound  int64    // of open
	batch  []waiting

	segments []store.Item[segment] // that have changed since they were written
	payloads []store.Item[payload]
}

func (w *writer) pack(call *waiting, settings *config.CallLog) {
	retention := settings.Retention.Std().Microseconds()
	if w.open == nil || w.open.closed || call.at > w.bound {
		w.begin(call.at)
	}
	w.open.add(&call.row)
	// No trim touches an open segment, so it must be a small part of the whole.
	full := limitOf(settings).part(20)
	full.calls = min(full.calls, segmentCalls-1)
	w.open.until, w.open.closed = call.at+retention, w.open.load.exceeds(full)
	w.touch()
	if call.payload != nil {
		w.payloads = append(w.payloads, store.Item[payload]{ID: call.String(), Value: &payload{*call.payload, call.at + retention}})
	}
}

// begin opens a segment. Its bound follows from how long the last one took to fill: one that is too near makes many small
// records, and one that is too far has every query read the segment.
func (w *writer) begin(at int64) {
	span := maxSpan
	if w.open != nil {
		span = min(maxSpan, 4*(at-w.open.first)+1000)
	}
	w.close()
	w.serial++
	w.bound = at + span
	w.open = &builder{id: stamp(uint64(w.bound)) + w.name + strconv.Itoa(w.serial)}
}

// close lets trims have the open segment, once that has been written.
func (w *writer) close() {
	if w.open != nil && !w.open.closed {
		w.open.closed = true
		w.touch()
	}
}

// touch notes that the open segment is to be written.
func (w *writer) touch() {
	if n := len(w.segments); n == 0 || w.segments[n-1].ID != w.open.id {
		w.segments = append(w.segments, store.Item[segment]{ID: w.open.id, Value: &w.open.segment})
	}
}

// Flush writes the calls that have been recorded so far. Those that cannot be written stay in memory.
func (l *Log) Flush(ctx context.Context) error {
	upTo := l.queue.newest()
	l.writing.Lock()
	defer l.writing.Unlock()
	for w := &l.writer; ; {
		// Rows go first, since a payload that no row names would not count against the limit.
		if err := put(ctx, l.segments, &w.segments); err != nil {
			return err
		}
		if err := put(ctx, l.payloads, &w.payloads); err != nil {
			return err
		}
		if w.batch = l.queue.take(w.batch[:0], upTo); len(w.batch) == 0 {
			return nil
		}
		settings := l.settings.Load()
		for i := range w.batch {
			w.pack(&w.batch[i], settings)
			l.room = l.room.minus(w.batch[i].load())
		}
		clear(w.batch)
	}
}

// put writes the items, if there are any, and forgets them once that has succeeded.
func put[T any](ctx context.Context, table store.Table[T], items *[]store.Item[T]) error {
	if len(*items) == 0 {
		return nil
	}
	err := table.PutAll(ctx, *items...)
	if err == nil {
		*items = nil
	}
	return err
}
