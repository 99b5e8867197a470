// Package lobby bounds the memory of connections that no known caller is paying for: those that have yet to authenticate,
// and those that are idle. When they take too much, the address that holds most loses its oldest.
package lobby

import (
	"container/list"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
)

// known is the group of the idle connections that have carried a known caller's request.
const known = ""

// Lobby holds the guests of one listener.
type Lobby struct {
	// Dropped counts the guests that had to go.
	Dropped atomic.Uint64

	size func() int64
	log  *slog.Logger
	warn rate.Sometimes

	mu     sync.Mutex
	used   int64
	groups map[string]*group
}

// group is the guests from one address, the oldest first.
type group struct {
	name   string
	bytes  int64
	guests list.List
}

// guest is a connection, or a stream of HTTP/2. All but drop and came are guarded by the lobby's lock.
type guest struct {
	drop func()
	came time.Time

	group   *group // nil while it is not in the lobby
	place   *list.Element
	bytes   int64
	removed bool // for good
}

// New returns a lobby of as many bytes as size says.
func New(size func() int64, log *slog.Logger) *Lobby {
	return &Lobby{size: size, log: log, warn: rate.Sometimes{Interval: time.Minute}, groups: map[string]*group{}}
}

// seat makes g the newest of a group, at a cost of so many bytes. With none, it leaves the lobby for now.
func (l *Lobby) seat(g *guest, name string, bytes int64) {
	l.mu.Lock()
	l.unseat(g)
	if bytes > 0 && !g.removed {
		if l.groups[name] == nil {
			l.groups[name] = &group{name: name}
		}
		g.group, g.bytes = l.groups[name], bytes
		g.place = g.group.guests.PushBack(g)
		g.group.bytes += bytes
		l.used += bytes
	}
	l.unlockWithin()
}

// charge adds to the cost of a guest that is in the lobby, which keeps its place.
func (l *Lobby) charge(g *guest, bytes int64) {
	if l.mu.Lock(); g.group != nil {
		g.bytes += bytes
		g.group.bytes += bytes
		l.used += bytes
	}
	l.unlockWithin()
}

// remove takes g out for good.
func (l *Lobby) remove(g *guest) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.unseat(g)
	g.removed = true
}

func (l *Lobby) unseat(g *guest) {
	if g.group == nil {
		return
	}
	g.group.guests.Remove(g.place)
	if g.group.bytes -= g.bytes; g.group.bytes == 0 && g.group.name != known {
		delete(l.groups, g.group.name)
	}
	l.used -= g.bytes
	g.group = nil
}

// next returns who would have to go, or nil if the lobby is empty.
func (l *Lobby) next() *guest {
	heaviest := &group{}
	for _, g := range l.groups {
		if g.bytes > heaviest.bytes {
			heaviest = g
		}
	}
	if heaviest.bytes == 0 {
		return nil
	}
	return heaviest.guests.Front().Value.(*guest)
}

// unlockWithin brings the lobby within its size, and releases the lock.
func (l *Lobby) unlockWithin() {
	var leaving []*guest
	for size := l.size(); l.used > size; {
		g := l.next()
		l.unseat(g)
		g.removed, leaving = true, append(leaving, g)
	}
	l.mu.Unlock()
	for _, g := range leaving {
		l.Dropped.Add(1)
		g.drop()
		l.warn.Do(func() {
			l.log.Warn("connections that are idle or have not authenticated are being closed, to stay within limits.unauthenticated_bytes", "limit", l.size())
		})
	}
}

// crowded reports whether so many more bytes would push out an ordinary guest that has had no time to authenticate.
func (l *Lobby) crowded(bytes int64) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.used == 0 || l.used+bytes <= l.size() {
		return false
	}
	g := l.next()
	return time.Since(g.came) < time.Second && g.bytes < 8*bytes
}
