package webhook

import (
	"slices"
	"sync"

	"github.com/mcpgw/mcpgw/internal/audit"
)

const (
	// maxQueued bounds the events of one type that wait for one webhook. Past half of it, a person can have only a few waiting.
	maxQueued = 1000
	fewQueued = 10
)

// queue has a lane for each type of event, and the lanes take turns. So a flood of one type neither pushes out another nor
// keeps it waiting.
type queue struct {
	ready chan struct{} // has a value after a push

	mu    sync.Mutex
	lanes []*lane // none is empty, and the first is next
}

type lane struct {
	events   []*audit.Event
	byPerson map[string]int
}

func newQueue() *queue { return &queue{ready: make(chan struct{}, 1)} }

// push reports whether there was room.
func (q *queue) push(e *audit.Event) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	i := slices.IndexFunc(q.lanes, func(l *lane) bool { return l.events[0].Type == e.Type })
	if i < 0 {
		i, q.lanes = len(q.lanes), append(q.lanes, &lane{byPerson: map[string]int{}})
	}
	l, person := q.lanes[i], e.Person()
	if len(l.events) >= maxQueued || len(l.events) >= maxQueued/2 && l.byPerson[person] >= fewQueued {
		return false
	}
	l.events = append(l.events, e)
	l.byPerson[person]++
	select {
	case q.ready <- struct{}{}:
	default:
	}
	return true
}

// pop returns the next event, or nil.
func (q *queue) pop() *audit.Event {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.lanes) == 0 {
		return nil
	}
	l := q.lanes[0]
	e := l.events[0]
	l.events[0], l.events = nil, l.events[1:]
	person := e.Person()
	if l.byPerson[person]--; l.byPerson[person] == 0 {
		delete(l.byPerson, person)
	}
	if q.lanes = slices.Delete(q.lanes, 0, 1); len(l.events) > 0 {
		q.lanes = append(q.lanes, l)
	}
	return e
}
