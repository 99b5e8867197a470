package revocation

import (
	"context"
	"strconv"
	"strings"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/mcpgw/mcpgw/internal/store"
)

const (
	// maxKnown is how many revocations of keys a replica remembers, and how many others. Apart, a flood of tokens pushes no key out.
	maxKnown = 50_000
	// sample is how many of each are looked for in the store at a time.
	sample = 50
	// rewritten is the least that a revocation lasts once it is written back, since what it ended may have come back too.
	rewritten = 90 * 24 * time.Hour
)

// known is a revocation that a replica remembers, in case the shared store forgets it.
type known struct {
	until time.Time
	// deleted marks a stored key, which needs no entry in the store for as long as its own row is gone.
	deleted bool
}

type memory struct {
	keys, others *lru.Cache[string, known]

	mu         sync.Mutex
	restoredAt time.Time
}

func newMemory(db *store.DB) *memory {
	m := &memory{}
	m.keys, _ = lru.New[string, known](maxKnown) // fails only for a size below 1
	m.others, _ = lru.New[string, known](maxKnown)
	db.On(store.Ended, func(payload string) {
		when, tag, _ := strings.Cut(payload, " ")
		k := known{deleted: when == "deleted"}
		if seconds, _ := strconv.ParseInt(when, 10, 64); seconds > 0 {
			k.until = time.Unix(seconds, 0)
		}
		m.of(tag).Add(tag, k)
	})
	db.On(store.Restored, func(payload string) {
		at, _ := time.Parse(time.RFC3339Nano, payload)
		m.restored(at)
	})
	return m
}

// restored forgets which keys were deleted, once for each restore, since the operator has brought those of a backup back.
func (m *memory) restored(at time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !at.After(m.restoredAt) {
		return
	}
	m.restoredAt = at
	for _, tag := range m.keys.Keys() {
		if k, _ := m.keys.Peek(tag); k.deleted {
			m.keys.Remove(tag)
		}
	}
}

func (m *memory) of(tag string) *lru.Cache[string, known] {
	if strings.HasPrefix(tag, Key("")) {
		return m.keys
	}
	return m.others
}

func (k known) holds() bool { return k.until.IsZero() || time.Now().Before(k.until) }

func (m *memory) has(tag string) bool {
	k, ok := m.of(tag).Peek(tag)
	return ok && k.holds()
}

// Deleted is Changed for a stored key that is gone for good.
func (l *List) Deleted(ctx context.Context, tag string) error { return l.announce(ctx, "deleted", tag) }

func (l *List) announce(ctx context.Context, when, tag string) error {
	if l.db.Shared() {
		_ = l.db.Publish(context.WithoutCancel(ctx), store.Ended, when+" "+tag) // Changed meets the same error
	}
	return l.Changed(ctx, tag)
}

// Learn reads the store's revocations into memory.
func (l *List) Learn(ctx context.Context) error {
	if at, err := l.db.RestoredAt(ctx); err != nil {
		return err
	} else if at != nil {
		l.memory.restored(*at)
	}
	for q := (store.Query{Limit: 500}); ; {
		items, err := l.table.List(ctx, q)
		if err != nil || len(items) == 0 {
			return err
		}
		for _, item := range items {
			q.After = item.ID
			l.memory.of(item.ID).ContainsOrAdd(item.ID, known{until: item.Value.Until})
		}
	}
}

// Verify looks for some of the remembered revocations in the store, others each time, and notes a loss if one is missing.
// That is how an eviction shows, or the loss of one node of a cluster.
func (l *List) Verify(ctx context.Context) error {
	for _, cache := range []*lru.Cache[string, known]{l.memory.keys, l.memory.others} {
		for range min(sample, cache.Len()) {
			tag, k, _ := cache.GetOldest()
			if cache.Get(tag); !k.holds() { // the first makes it the newest
				cache.Remove(tag)
			} else if !k.deleted {
				t, err := l.table.Get(ctx, tag)
				if err != nil {
					return err
				} else if t == nil && (k.until.IsZero() || time.Until(k.until) > time.Minute) {
					l.db.NoteLoss()
					return nil
				}
			}
		}
	}
	return nil
}

// WriteBack stores every remembered revocation that the store lacks, and returns how many there were.
func (l *List) WriteBack(ctx context.Context) (int, error) {
	var lost []store.Item[tombstone]
	for _, cache := range []*lru.Cache[string, known]{l.memory.keys, l.memory.others} {
		for _, tag := range cache.Keys() {
			k, ok := cache.Peek(tag)
			if !ok || !k.holds() {
				continue
			}
			t, err := l.table.Get(ctx, tag)
			if err != nil {
				return 0, err
			} else if t != nil {
				continue
			}
			if t = (&tombstone{At: time.Now(), Until: k.until}); !t.Until.IsZero() && time.Until(t.Until) < rewritten {
				t.Until = t.At.Add(rewritten)
			}
			lost = append(lost, store.Item[tombstone]{ID: tag, Value: t})
		}
	}
	if len(lost) == 0 {
		return 0, nil
	}
	return len(lost), l.table.PutAll(ctx, lost...)
}
