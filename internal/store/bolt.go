package store

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/mcpgw/mcpgw/internal/config"
)

// ErrLocked means that another process has the embedded store open.
var ErrLocked = errors.New("the store is in use by another mcpgw")

// Bolt is the embedded store: one bucket for each table, and each value preceded by its expiry.
type Bolt struct {
	db       *bolt.DB
	counters *counters
	stop     context.CancelFunc
	done     sync.WaitGroup
}

// OpenBolt opens the embedded store in dir, or creates it.
func OpenBolt(dir string, log *slog.Logger) (*Bolt, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("data_dir: %w", err)
	}
	path := filepath.Join(dir, config.StoreFile)
	db, err := openChecked(path, log)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	b := &Bolt{db: db}
	if b.counters, err = loadCounters(db); err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w (%w)", path, ErrDamaged, err), db.Close())
	}
	ctx, stop := context.WithCancel(context.Background())
	b.stop = stop
	b.done.Go(func() { b.maintain(ctx, log) })
	return b, nil
}

func (b *Bolt) maintain(ctx context.Context, log *slog.Logger) {
	flush, sweep := time.NewTicker(time.Second), time.NewTicker(time.Minute)
	defer flush.Stop()
	defer sweep.Stop()
	for {
		var err error
		select {
		case <-ctx.Done():
			return
		case <-flush.C:
			err = b.flush()
		case <-sweep.C:
			b.counters.sweep()
			err = b.sweep()
		}
		if err != nil {
			log.Error("the store cannot be written", "error", err)
		}
	}
}

// sweep deletes expired rows.
func (b *Bolt) sweep() error {
	for _, table := range Names() {
		var expired [][]byte
		err := b.view(table, func(bucket *bolt.Bucket) error {
			return bucket.ForEach(func(id, stored []byte) error {
				if live(stored) == nil {
					expired = append(expired, bytes.Clone(id))
				}
				return nil
			})
		})
		if err == nil && len(expired) > 0 {
			err = b.update(table, func(bucket *bolt.Bucket) error {
				for _, id := range expired {
					if live(bucket.Get(id)) == nil {
						err = errors.Join(err, bucket.Delete(id))
					}
				}
				return err
			})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Close writes the counters and closes the file.
func (b *Bolt) Close() error {
	b.stop()
	b.done.Wait()
	return errors.Join(b.flush(), b.db.Close())
}

func (b *Bolt) flush() error { return safely(func() error { return b.counters.flush(b.db) }) }

func (b *Bolt) view(table Name, read func(*bolt.Bucket) error) error {
	return safely(func() error {
		return b.db.View(func(tx *bolt.Tx) error {
			if bucket := tx.Bucket([]byte(table)); bucket != nil {
				return read(bucket)
			}
			return nil
		})
	})
}

func (b *Bolt) update(table Name, write func(*bolt.Bucket) error) error {
	return safely(func() error {
		return b.db.Update(func(tx *bolt.Tx) error {
			bucket, err := tx.CreateBucketIfNotExists([]byte(table))
			if err != nil {
				return err
			}
			return write(bucket)
		})
	})
}

func expiry(stored []byte) time.Time {
	if millis := binary.BigEndian.Uint64(stored); millis != 0 {
		return time.UnixMilli(int64(millis))
	}
	return time.Time{}
}

// live returns the value in a stored row, or nil if it has expired.
func live(stored []byte) []byte {
	if len(stored) <= 8 || past(expiry(stored), time.Now()) {
		return nil
	}
	return stored[8:]
}

func past(expires, now time.Time) bool { return !expires.IsZero() && !now.Before(expires) }

func putRow(bucket *bolt.Bucket, row Row) error {
	if row.Value == nil {
		return bucket.Delete([]byte(row.ID))
	}
	stored := make([]byte, 8, 8+len(row.Value))
	if !row.Expires.IsZero() {
		binary.BigEndian.PutUint64(stored, uint64(row.Expires.UnixMilli()))
	}
	return bucket.Put([]byte(row.ID), append(stored, row.Value...))
}

// Get implements Backend.
func (b *Bolt) Get(_ context.Context, table Name, id string) (value []byte, err error) {
	err = b.view(table, func(bucket *bolt.Bucket) error {
		value = bytes.Clone(live(bucket.Get([]byte(id))))
		return nil
	})
	return value, err
}

// Put implements Backend.
func (b *Bolt) Put(_ context.Context, table Name, rows ...Row) error {
	return b.update(table, func(bucket *bolt.Bucket) error {
		for _, row := range rows {
			if err := putRow(bucket, row); err != nil {
				return err
			}
		}
		return nil
	})
}

// Swap implements Backend.
func (b *Bolt) Swap(_ context.Context, table Name, old []byte, row Row) (bool, error) {
	errChanged := errors.New("changed") // rolls back, which spares the disk a sync
	err := b.update(table, func(bucket *bolt.Bucket) error {
		if !bytes.Equal(live(bucket.Get([]byte(row.ID))), old) {
			return errChanged
		}
		return putRow(bucket, row)
	})
	if errors.Is(err, errChanged) {
		return false, nil
	}
	return err == nil, err
}

// List implements Backend.
func (b *Bolt) List(_ context.Context, table Name, q Query) (rows []Row, err error) {
	err = b.view(table, func(bucket *bolt.Bucket) error {
		cursor := bucket.Cursor()
		low, high := q.bounds()
		id, stored := cursor.Seek([]byte(low))
		step := cursor.Next
		if q.Reverse {
			step = cursor.Prev
			if id, _ = cursor.Seek([]byte(high)); id == nil {
				id, stored = cursor.Last()
			} else {
				id, stored = cursor.Prev()
			}
		}
		for ; id != nil && string(id) >= low && string(id) < high && len(rows) < q.Limit; id, stored = step() {
			if value := live(stored); value != nil {
				rows = append(rows, Row{string(id), bytes.Clone(value), expiry(stored)})
			}
		}
		return nil
	})
	return rows, err
}

// bounds returns the first id that the query may select, and the first after that which it may not.
func (q Query) bounds() (low, high string) {
	low, high = q.Prefix, q.Prefix+"\xff" // ids are UTF-8, which never has this byte
	if q.After != "" && q.Reverse {
		high = min(high, q.After)
	} else if q.After != "" {
		low = max(low, q.After+"\x00")
	}
	return low, high
}

// Count implements Backend.
func (b *Bolt) Count(_ context.Context, table Name) (n int, err error) {
	err = b.view(table, func(bucket *bolt.Bucket) error {
		n = bucket.Stats().KeyN
		return nil
	})
	return n, err
}

// Spend implements Backend.
func (b *Bolt) Spend(_ context.Context, charges []Charge) (*Exceeded, error) {
	return b.counters.spend(charges)
}

// Counters implements Backend.
func (b *Bolt) Counters(_ context.Context, prefix string) ([]Counter, error) {
	return b.counters.list(func(id string) bool { return strings.HasPrefix(id, prefix) }), nil
}
