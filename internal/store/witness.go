package store

import (
	"context"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/mcpgw/mcpgw/internal/secret"
)

const (
	witnessFile = "redis.witness"
	witnessLife = 30 * 24 * time.Hour
)

// count is a replica's row among the Witnesses. It only ever goes up, so a store that shows less has lost writes.
type count struct {
	N     int64     `json:"n"`
	Until time.Time `json:"until"`
}

func (c *count) Expiry() time.Time { return c.Until }

// testimony is what a replica leaves in data_dir, so that its successor notices a loss that happened in between.
type testimony struct {
	Store   string    `json:"store"`
	Replica string    `json:"replica"`
	N       int64     `json:"n"`
	At      time.Time `json:"at"`
}

// witness notices when a shared store forgets. Each replica has a row of its own, so none can cover up a loss for another.
type witness struct {
	lost atomic.Bool

	mu        sync.Mutex
	path      string // empty until Witness is called
	last      testimony
	saved     time.Time
	important bool // something that must not be forgotten has been written since it was saved
}

// Witness has a replica that serves watch for losses from now on, and compares the store with what the last one in dataDir saw.
// name tells this store from any other.
func (db *DB) Witness(ctx context.Context, dataDir, name string) error {
	w, table := &db.witness, NewTable[count](db, Witnesses)
	w.mu.Lock()
	defer w.mu.Unlock()
	path := filepath.Join(dataDir, witnessFile)
	var before testimony
	if data, err := os.ReadFile(path); err == nil && json.Unmarshal(data, &before) == nil && before.Store == name && time.Since(before.At) < witnessLife-time.Hour {
		if c, err := table.Get(ctx, before.Replica); err != nil {
			return err
		} else if c == nil || c.N < before.N {
			db.NoteLoss()
		}
	}
	if r, ok := db.Backend.(*Redis); ok {
		if err := r.keepAll(ctx); err != nil {
			return err
		}
	}
	w.path, w.last = path, testimony{Store: name, Replica: db.replica}
	return nil
}

// Attest notes a loss if the store shows less than this replica has written, and then writes once more.
func (db *DB) Attest(ctx context.Context) error {
	if err := db.Ping(ctx); err != nil {
		return err
	}
	err := db.advance(ctx, false)
	w := &db.witness
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.last.N > 0 && (w.important || time.Since(w.saved) > time.Minute) {
		w.save()
	}
	return err
}

func (db *DB) advance(ctx context.Context, important bool) error {
	w := &db.witness
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.path == "" {
		return nil
	}
	c, err := NewTable[count](db, Witnesses).Update(ctx, db.replica, func(c *count) (*count, error) {
		if c == nil {
			c = &count{}
		}
		if c.N < w.last.N {
			w.last.N = c.N // so that it is noted once, even if the store takes no write now
			db.NoteLoss()
		}
		return &count{c.N + 1, time.Now().Add(witnessLife)}, nil
	})
	if err == nil {
		w.last.N, w.last.At, w.important = c.N, time.Now(), w.important || important
	}
	return err
}

// save is best effort, since a replica may have no disk of its own.
func (w *witness) save() {
	if data, err := json.Marshal(w.last); err == nil && os.MkdirAll(filepath.Dir(w.path), 0o700) == nil {
		_ = secret.WriteFile(w.path, data)
	}
	w.saved, w.important = time.Now(), false
}

// NoteLoss records that the store lacks something which it had.
func (db *DB) NoteLoss() {
	db.witness.lost.Store(true)
	db.raise(Doubt, "")
}

// TakeLoss reports whether a loss has been noted since it was last called.
func (db *DB) TakeLoss() bool { return db.witness.lost.Swap(false) }
