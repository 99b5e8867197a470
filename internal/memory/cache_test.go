package memory

import (
	"math/rand/v2"
	"testing"
	"time"
)

// visit looks a key up as a caller does, and returns 1 for a hit.
func visit(c *Cache[int, int], key int) int {
	if value, found := c.Get(key); found && value == key {
		return 1
	}
	c.Add(key, key, 0, time.Now().Add(time.Hour))
	return 0
}

func TestCallersWhoOutnumberTheSlotsStillMostlyHit(t *testing.T) {
	c, hits := NewCache[int, int](1000), 0
	for i := range 1100 * 20 {
		hits += visit(c, i%1100)
	}
	if hits < 1100*20/2 {
		t.Errorf("only %d of %d were hits", hits, 1100*20)
	}
}

func TestAFloodSparesTheEntriesInUse(t *testing.T) {
	c, hits := NewCache[int, int](1000), 0
	for i := range 20_000 {
		visit(c, 100+i)
		hits += visit(c, i%50)
	}
	if hits < 19_000 {
		t.Errorf("only %d of 20000 were hits", hits)
	}
}

func TestACacheStaysWithinItsSlots(t *testing.T) {
	c, random := NewCache[int, int](100), rand.New(rand.NewPCG(1, 2))
	for range 20_000 {
		switch key := random.IntN(300); random.IntN(50) {
		case 0:
			c.Resize(20 + random.IntN(100))
		case 1, 2, 3:
			c.Remove(key)
		default:
			c.Add(key, 0, random.IntN(10*SlotBytes), time.Now())
		}
		used := 0
		for _, e := range c.entries {
			used += e.slots
		}
		if used != c.used || used > c.size {
			t.Fatalf("%d slots are counted as %d, of %d", used, c.used, c.size)
		}
	}
}

func TestOutdatedEntriesDoNotPileUp(t *testing.T) {
	c := NewCache[int, int](1 << 30)
	for i := range 10 * leastSlots {
		c.Add(i, i, 0, time.Now().Add(-time.Minute))
	}
	if len(c.entries) > leastSlots+1 {
		t.Errorf("it has %d entries", len(c.entries))
	}
}
