package store

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/redis/go-redis/v9"

	"github.com/mcpgw/mcpgw/internal/config"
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
// A command has none, and carries on the count of the replica that last served from its data_dir.
type witness struct {
	path, store string // of the testimony, and the name that tells this store from any other; empty for the embedded one
	lost        atomic.Bool

	mu      sync.Mutex
	serving bool
	last    testimony
}

// CheckNotMistaken fails if a command would make an embedded store where the gateway has only used Redis, as when
// REDIS_URL is set for the service but not in the shell. What the command did there would have no effect.
func CheckNotMistaken(cfg *config.Config) error {
	path := filepath.Join(cfg.DataDir, witnessFile)
	_, noRedis := os.Stat(path)
	if _, noEmbedded := os.Stat(filepath.Join(cfg.DataDir, config.StoreFile)); cfg.Redis != nil || noRedis != nil || noEmbedded == nil {
		return nil
	}
	return fmt.Errorf("the gateway here last used Redis; set REDIS_URL and MCPGW_SECRET_KEY, or delete %s to start an embedded store", path)
}

// witnessTables has a table in the slot of each that guards something, if it is a cluster, whose nodes forget one by one.
func (db *DB) witnessTables() []Name {
	tables := []Name{Witnesses}
	if r, ok := db.Backend.(*Redis); ok {
		if _, isCluster := r.client.(*redis.ClusterClient); isCluster {
			for _, guarded := range []Name{Users, Keys, Grants, Switches, Revocations, SigningKeys} {
				tables = append(tables, guarded+slotMate+Witnesses)
			}
		}
	}
	return tables
}

// bears reports whether the store has all that a testimony says was written.
func (db *DB) bears(ctx context.Context, t testimony) (bool, error) {
	for _, table := range db.witnessTables() {
		if c, err := NewTable[count](db, table).Get(ctx, t.Replica); err != nil || t.N > 0 && (c == nil || c.N < t.N) {
			return false, err
		}
	}
	return true, nil
}

// recall returns the testimony in data_dir, or the zero value if there is none that still counts.
func (w *witness) recall() (t testimony) {
	data, err := os.ReadFile(w.path)
	if err != nil || json.Unmarshal(data, &t) != nil || t.Store != w.store || time.Since(t.At) > witnessLife-time.Hour {
		return testimony{}
	}
	return t
}

// Witness has a replica that serves watch for losses from now on, and compares the store with what the last one in data_dir saw.
func (db *DB) Witness(ctx context.Context) error {
	w := &db.witness
	w.mu.Lock()
	defer w.mu.Unlock()
	if whole, err := db.bears(ctx, w.recall()); err != nil {
		return err
	} else if !whole {
		db.NoteLoss()
	}
	if r, ok := db.Backend.(*Redis); ok {
		if err := r.keepAll(ctx); err != nil {
			return err
		}
	}
	w.serving, w.last = true, testimony{Store: w.store, Replica: db.replica}
	return nil
}

// Intact reports whether the store is known to have lost nothing that has yet to be written back.
func (db *DB) Intact(ctx context.Context) bool {
	w := &db.witness
	w.mu.Lock()
	defer w.mu.Unlock()
	whole, _ := db.bears(ctx, w.last)
	return whole && !w.lost.Load()
}

// Attest notes a loss if the store shows less than this replica has written, and then writes once more.
func (db *DB) Attest(ctx context.Context) error {
	w := &db.witness
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.serving {
		w.last = w.recall()
		if whole, err := db.bears(ctx, w.last); !whole || w.last.N == 0 { // a loss is the next replica's to report
			return err
		}
	}
	next := w.last.N + 1
	for _, table := range db.witnessTables() {
		_, err := NewTable[count](db, table).Update(ctx, w.last.Replica, func(c *count) (*count, error) {
			shown := cmp.Or(c, &count{}).N
			if shown < w.last.N {
				w.last.N = 0 // so that it is noted once, even if the store takes no write now
				db.NoteLoss()
			}
			return &count{max(shown, next), time.Now().Add(witnessLife)}, nil
		})
		if err != nil {
			return err
		}
	}
	w.last.N, w.last.At = next, time.Now()
	// This is best effort, since a replica may have no disk of its own.
	if data, err := json.Marshal(w.last); err == nil && w.path != "" && os.MkdirAll(filepath.Dir(w.path), 0o700) == nil {
		_ = secret.WriteFile(w.path, data)
	}
	return nil
}

// restored has the next start take a store that a command has restored for what the operator wants.
func (w *witness) restored() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.serving && w.path != "" {
		_ = os.Remove(w.path) // at worst there is a false alarm
	}
}

// NoteLoss records that the store lacks something which it had.
func (db *DB) NoteLoss() {
	db.witness.lost.Store(true)
	db.raise(Doubt, "")
}

// TakeLoss reports whether a loss has been noted since it was last called.
func (db *DB) TakeLoss() bool { return db.witness.lost.Swap(false) }
