package store

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
)

// Format is the version of the stored format. It is the first byte of every row.
const Format = 1

// ErrWrongSecret means that the store was made under another master secret.
var ErrWrongSecret = errors.New("the master secret does not open this store; set MCPGW_SECRET_KEY to the secret that it was made with, " +
	"or, to change the secret, put the old one in MCPGW_SECRET_KEY_PREVIOUS")

const probeID = "format"

// DB is a Backend whose rows are sealed, and a way to tell every replica of a change.
type DB struct {
	Backend Backend
	Keyring *secret.Keyring

	rows     *secret.Sealer
	events   *secret.Sealer
	replica  string
	witness  witness
	outdated atomic.Bool // another replica has sealed the store under a new master secret

	mu       sync.RWMutex
	handlers map[Topic][]func(payload string)
	locks    map[string]chan struct{} // those held in this process; each is closed on release
}

// Open checks that the store can be read with this keyring, and changes nothing if it cannot.
// If the keyring has a previous secret, Open seals every row again under the current one.
func Open(ctx context.Context, backend Backend, keyring *secret.Keyring) (*DB, error) {
	db := &DB{
		Backend: backend, Keyring: keyring, rows: keyring.Sealer("rows"), events: keyring.Sealer("events"),
		replica: newReplicaName(), handlers: map[Topic][]func(string){}, locks: map[string]chan struct{}{},
	}
	if err := db.Mark(ctx); err != nil {
		return nil, err
	}
	probe, err := backend.Get(ctx, Meta, probeID)
	if err != nil {
		return nil, err
	}
	if err := db.checkProbe(probe); err != nil {
		return nil, err
	}
	if keyring.Rotating() {
		if err := db.rotate(ctx, probe); err != nil {
			return nil, fmt.Errorf("changing the master secret: %w", err)
		}
	}
	if shared, ok := backend.(Broadcaster); ok {
		db.replica = shared.Replica()
		shared.Listen(db.receive)
	}
	return db, nil
}

func newReplicaName() string { return secret.Random()[:12] }

// Mark writes the row that marks the store as in use, unless it is there.
func (db *DB) Mark(ctx context.Context) error {
	if db.Outdated() { // it would lock out the replicas that have the right secret
		return ErrOutdated()
	}
	if isNew, err := IsNew(ctx, db.Backend); !isNew || err != nil {
		return err
	}
	_, err := db.Backend.Swap(ctx, Meta, nil, Row{ID: probeID, Value: db.seal(Meta, probeID, []byte("{}"))})
	return err
}

// Outdated reports whether the store has been sealed under another master secret. This replica then hears of no revocation.
func (db *DB) Outdated() bool { return db.outdated.Load() }

// ErrOutdated is the refusal of a replica whose master secret is outdated.
func ErrOutdated() error {
	return refusal.Newf(refusal.StoreUnavailable, "This replica's master secret no longer opens the store; restart it with the new MCPGW_SECRET_KEY")
}

func (db *DB) checkProbe(probe []byte) error {
	_, _, err := db.open(Meta, probeID, probe)
	if errors.Is(err, secret.ErrForged) {
		return ErrWrongSecret
	}
	return err
}

// IsNew reports whether no gateway has used the backend yet.
func IsNew(ctx context.Context, backend Backend) (bool, error) {
	probe, err := backend.Get(ctx, Meta, probeID)
	return probe == nil, err
}

// Shared reports whether other replicas may use the same store.
func (db *DB) Shared() bool {
	_, ok := db.Backend.(Broadcaster)
	return ok
}

// Replica returns the name under which this process takes part in a fleet.
func (db *DB) Replica() string { return db.replica }

// Close waits, until ctx ends, for the holders of locks to store what they are working on, and closes the backend.
func (db *DB) Close(ctx context.Context) error {
	db.mu.RLock()
	held := slices.Collect(maps.Values(db.locks))
	db.mu.RUnlock()
	for _, released := range held {
		select {
		case <-released:
		case <-ctx.Done():
		}
	}
	return db.Backend.Close()
}

// Ping reads the row that marks the store, and so finds out whether the master secret is outdated.
func (db *DB) Ping(ctx context.Context) error {
	probe, err := db.Backend.Get(ctx, Meta, probeID)
	if err == nil && probe != nil {
		db.outdated.Store(db.checkProbe(probe) != nil)
	}
	if db.Outdated() {
		return ErrOutdated()
	}
	return err
}

func binding(table Name, id string) string { return string(table) + "\x00" + id }

func (db *DB) seal(table Name, id string, plain []byte) []byte {
	return append([]byte{Format}, db.rows.Seal(plain, binding(table, id))...)
}

func (db *DB) open(table Name, id string, stored []byte) (plain []byte, stale bool, err error) {
	if len(stored) == 0 {
		return nil, false, fmt.Errorf("a row of %s is empty", table)
	}
	if stored[0] != Format {
		return nil, false, fmt.Errorf("the store has format %d, and this mcpgw reads format %d; use a newer mcpgw", stored[0], Format)
	}
	if plain, stale, err = db.rows.Open(stored[1:], binding(table, id)); err != nil {
		return nil, false, fmt.Errorf("a row of %s: %w", table, err)
	}
	return plain, stale, nil
}

// each calls visit for every row of a table.
func each(ctx context.Context, backend Backend, table Name, visit func(Row) error) error {
	for q := (Query{Limit: 500}); ; {
		rows, err := backend.List(ctx, table, q)
		if err != nil || len(rows) == 0 {
			return err
		}
		for _, row := range rows {
			if err := visit(row); err != nil {
				return err
			}
		}
		q.After = rows[len(rows)-1].ID
	}
}

// rotate seals every row under the new secret. A replica that still runs with the old one is then sent what it cannot open,
// at which it looks at the store and stops writing. What it wrote until then is sealed again too.
func (db *DB) rotate(ctx context.Context, probe []byte) error {
	_, begins, _ := db.open(Meta, probeID, probe)
	if err := db.reseal(ctx); err != nil || !begins || !db.Shared() {
		return err
	}
	if err := db.Send(ctx, "", Missed, ""); err != nil {
		return err
	}
	time.Sleep(time.Second)
	return db.reseal(ctx)
}

// reseal does the meta table last, so that the new secret alone opens the store only once it opens every row.
func (db *DB) reseal(ctx context.Context) error {
	for _, table := range slices.Concat(Names()[1:], db.witnessTables()[1:], []Name{Meta}) {
		err := each(ctx, db.Backend, table, func(row Row) error {
			plain, stale, err := db.open(table, row.ID, row.Value)
			if err != nil && !slices.Contains(durable(), table) { // a replica with an outdated secret has left it
				return nil
			} else if err == nil && stale {
				// If the swap fails, a replica has just rewritten the row.
				_, err = db.Backend.Swap(ctx, table, row.Value, Row{row.ID, db.seal(table, row.ID, plain), row.Expires})
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}
