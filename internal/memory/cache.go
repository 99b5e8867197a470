package memory

import (
	"sync"
	"sync/atomic"
	"time"
)

// SlotBytes is the room that a cache gives an entry. A larger one takes several slots.
const SlotBytes = 4 << 10

// leastSlots is how many entries a cache may have whatever the memory, and keeps even when they are of no more use.
const leastSlots = 10_000

// Slots returns the size of a cache that, when full, takes a sixteenth of the memory at most.
func Slots() int { return max(leastSlots, int(Limit()/16/SlotBytes)) }

// Cache grows with demand up to its size, and shrinks as its entries go out of date.
//
// When it is full, it drops the one of a few entries, taken at random, that was used longest ago. Dropping the oldest of all
// would make every look-up a miss as soon as callers who come in turn outnumber the slots.
type Cache[K comparable, V any] struct {
	mu         sync.RWMutex
	entries    map[K]*cacheEntry[V]
	size, used int   // in slots
	clock      int64 // advances with each Add
}

type cacheEntry[V any] struct {
	value V
	slots int
	until int64 // in Unix seconds
	used  atomic.Int64
}

// NewCache returns an empty cache of so many slots.
func NewCache[K comparable, V any](slots int) *Cache[K, V] {
	return &Cache[K, V]{entries: map[K]*cacheEntry[V]{}, size: slots}
}

// Get returns the value under a key, however old it is.
func (c *Cache[K, V]) Get(key K) (value V, found bool) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	e := c.entries[key]
	if e == nil {
		return value, false
	}
	if e.used.Load() <= c.clock { // so that processors do not take a busy entry from each other
		e.used.Store(c.clock + 1)
	}
	return e.value, true
}

// Add keeps a value of about so many bytes, which is of no use after until.
func (c *Cache[K, V]) Add(key K, value V, bytes int, until time.Time) {
	e := &cacheEntry[V]{value: value, slots: 1 + bytes/SlotBytes, until: until.Unix()}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.remove(key)
	c.trim(e.slots)
	c.clock += 2
	e.used.Store(c.clock)
	c.entries[key], c.used = e, c.used+e.slots
}

// trim makes room for so many slots. In a large cache it also drops the outdated entries among a few.
func (c *Cache[K, V]) trim(slots int) {
	const sample = 3
	full := func() bool { return len(c.entries) > 0 && c.used+slots > c.size }
	for more := full() || len(c.entries) > leastSlots; more; more = full() {
		var oldest K
		looked, oldestUse, now := 0, c.clock+2, time.Now().Unix()
		for key, e := range c.entries {
			if e.until < now && len(c.entries) > leastSlots {
				c.remove(key)
			} else if used := e.used.Load(); used < oldestUse {
				oldest, oldestUse = key, used
			}
			if looked++; looked == sample {
				break
			}
		}
		if full() && oldestUse <= c.clock+1 {
			c.remove(oldest)
		}
	}
}

func (c *Cache[K, V]) remove(key K) {
	if e := c.entries[key]; e != nil {
		c.used -= e.slots
		delete(c.entries, key)
	}
}

// Remove drops the value under a key.
func (c *Cache[K, V]) Remove(key K) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.remove(key)
}

// RemoveFunc drops the values whose keys match. It looks at every one.
func (c *Cache[K, V]) RemoveFunc(matches func(K) bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for key := range c.entries {
		if matches(key) {
			c.remove(key)
		}
	}
}

// Len returns the number of entries.
func (c *Cache[K, V]) Len() int {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return len(c.entries)
}

// Clear drops every value.
func (c *Cache[K, V]) Clear() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.entries, c.used = map[K]*cacheEntry[V]{}, 0
}

// Resize sets the number of slots.
func (c *Cache[K, V]) Resize(slots int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.size = slots
	c.trim(0)
}
