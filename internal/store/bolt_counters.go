package store

import (
	"cmp"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/hashicorp/golang-lru/v2/simplelru"
	bolt "go.etcd.io/bbolt"
)

const (
	countersBucket = "counters"
	maxVolatile    = 100_000
)

// counters are the embedded store's counters. They live in memory and are written to the file by flush.
type counters struct {
	mu       sync.Mutex
	durable  map[string]*Counter
	volatile *simplelru.LRU[string, *Counter]
	dirty    map[string]bool
	families map[string]int // how many counters each has
	failing  error          // of the last flush
}

func loadCounters(db *bolt.DB) (*counters, error) {
	volatile, err := simplelru.NewLRU[string, *Counter](maxVolatile, nil)
	if err != nil {
		return nil, err
	}
	c := &counters{durable: map[string]*Counter{}, volatile: volatile, dirty: map[string]bool{}, families: map[string]int{}}
	return c, db.View(func(tx *bolt.Tx) error {
		bucket := tx.Bucket([]byte(countersBucket))
		if bucket == nil {
			return nil
		}
		return bucket.ForEach(func(id, value []byte) error {
			counter := &Counter{}
			c.durable[string(id)] = counter
			c.families[family(string(id))]++
			return json.Unmarshal(value, counter)
		})
	})
}

func (c *counters) find(charge *Charge, now time.Time) *Counter {
	var counter *Counter
	if charge.Volatile {
		counter, _ = c.volatile.Get(charge.ID)
	} else {
		counter = c.durable[charge.ID]
	}
	if counter == nil || past(counter.Expires, now) {
		counter = &Counter{ID: charge.ID}
		if charge.TTL > 0 {
			counter.Expires = now.Add(charge.TTL)
		}
	}
	return counter
}

func (c *counters) spend(charges []Charge) (*Exceeded, error) {
	now := time.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	for i := range charges {
		charge := &charges[i]
		if !charge.Volatile && !charge.Force {
			// A budget that cannot be saved would be handed out again after a restart.
			if c.failing != nil {
				return nil, c.failing
			}
			if c.durable[charge.ID] == nil && c.families[family(charge.ID)] >= maxFamily {
				return nil, errFamilyFull(charge.ID)
			}
		}
		if counter := c.find(charge, now); !charge.Fits(counter.Used) {
			exceeded := &Exceeded{Index: i}
			if !counter.Expires.IsZero() {
				exceeded.Reset = counter.Expires.Sub(now)
			}
			return exceeded, nil
		}
	}
	for i := range charges {
		charge := &charges[i]
		counter := c.find(charge, now)
		counter.Used, counter.Limit = counter.Used+charge.Amount, charge.Limit
		if charge.Volatile {
			c.volatile.Add(charge.ID, counter)
		} else {
			if c.durable[charge.ID] == nil {
				c.families[family(charge.ID)]++
			}
			c.durable[charge.ID], c.dirty[charge.ID] = counter, true
		}
	}
	return nil, nil
}

func (c *counters) list(match func(id string) bool) []Counter {
	now := time.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	var found []Counter
	for id, counter := range c.durable {
		if match(id) && !past(counter.Expires, now) {
			found = append(found, *counter)
		}
	}
	slices.SortFunc(found, func(a, b Counter) int { return cmp.Compare(a.ID, b.ID) })
	return found
}

func (c *counters) sweep() {
	now := time.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	for id, counter := range c.durable {
		if past(counter.Expires, now) {
			delete(c.durable, id)
			c.dirty[id] = true
			if c.families[family(id)]--; c.families[family(id)] == 0 {
				delete(c.families, family(id))
			}
		}
	}
}

func (c *counters) flush(db *bolt.DB) error {
	c.mu.Lock()
	changed := make(map[string]*Counter, len(c.dirty))
	for id := range c.dirty {
		if changed[id] = nil; c.durable[id] != nil {
			changed[id] = new(*c.durable[id])
		}
	}
	clear(c.dirty)
	c.mu.Unlock()
	if len(changed) == 0 {
		return nil
	}
	err := db.Update(func(tx *bolt.Tx) error {
		bucket, err := tx.CreateBucketIfNotExists([]byte(countersBucket))
		for id, counter := range changed {
			if err != nil {
				break
			}
			if counter == nil {
				err = bucket.Delete([]byte(id))
				continue
			}
			value, encodeErr := json.Marshal(counter)
			err = errors.Join(encodeErr, bucket.Put([]byte(id), value))
		}
		return err
	})
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.failing = err; err != nil {
		for id := range changed {
			c.dirty[id] = true
		}
	}
	return err
}
