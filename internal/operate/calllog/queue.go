package calllog

import (
	"slices"
	"strings"
	"sync"

	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
)

const (
	// These bound what waits for a store that is slow or down.
	queueCalls, queueBytes = 40_000, 8 << 20
	// These are the most that is written at once. A queue that holds as much does not wait for the next second.
	batchRows, batchBytes = 4096, 1 << 20
	// maxPaths bounds the credentials whose share is remembered.
	maxPaths = 10_000
)

// waiting is a row in the queue.
type waiting struct {
	row
	payload *telemetry.Payload
}

// credential names a person, and the key with which they came.
type credential struct{ person, key string }

// queue holds the calls that have yet to be written, in the order of their times.
type queue struct {
	mu     sync.Mutex
	rows   []waiting
	load   load
	latest int64
	paths  map[credential]string
}

// add returns how many calls and payloads had to make room, and whether a batch is ready.
func (q *queue) add(w *waiting, from *httpapi.Visit) (dropped int, ready bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.latest = max(q.latest+1, w.at)
	w.at, w.text[share] = q.latest, q.shareOf(from)
	q.rows, q.load = append(q.rows, *w), q.load.plus(w.load())
	if q.load.exceeds(load{queueCalls, queueBytes}) {
		dropped = q.shed()
	}
	return dropped, len(q.rows) >= batchRows || q.load.bytes >= batchBytes
}

func (q *queue) shareOf(v *httpapi.Visit) string {
	if v.Caller == nil {
		return audit.Strangers + httpapi.Source(v.Address)
	}
	who := credential{person: v.Caller.PersonID}
	if v.Caller.Key != nil {
		who.key = v.Caller.Key.Name
	}
	path, known := q.paths[who]
	if !known {
		if q.paths == nil || len(q.paths) >= maxPaths {
			q.paths = map[credential]string{}
		}
		path = v.Caller.Line() + "/own/" + strings.ReplaceAll(who.key, "/", " ")
		q.paths[who] = path
	}
	return path
}

// shed brings the queue under its bounds, at the cost of those who have filled it.
func (q *queue) shed() (dropped int) {
	var c census
	for i := range q.rows {
		c.count(&q.rows[i].row)
	}
	c.plan(load{queueCalls, queueBytes})
	kept := q.rows[:0]
	for _, w := range q.rows {
		stays := c.judge(&w.row)
		if !stays || w.payload != nil && w.payloadBytes == 0 {
			w.payload = nil
			dropped++
		}
		if stays {
			kept = append(kept, w)
		}
	}
	clear(q.rows[len(kept):])
	q.rows, q.load = kept, c.total
	return dropped
}

// newest returns the time of the latest call that was added.
func (q *queue) newest() int64 {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.latest
}

// take moves a batch of the calls up to a time to the end of into.
func (q *queue) take(into []waiting, upTo int64) []waiting {
	q.mu.Lock()
	defer q.mu.Unlock()
	n, taken := 0, load{}
	for ; n < min(len(q.rows), batchRows) && taken.bytes < batchBytes && q.rows[n].at <= upTo; n++ {
		taken = taken.plus(q.rows[n].load())
	}
	into = append(into, q.rows[:n]...)
	q.rows, q.load = slices.Delete(q.rows, 0, n), q.load.minus(taken)
	if cap(q.rows) > 4*batchRows && len(q.rows) < batchRows {
		q.rows = append([]waiting(nil), q.rows...)
	}
	return into
}
