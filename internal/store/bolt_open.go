package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"log/slog"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"time"

	"github.com/go-json-experiment/json"
	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/mcpgw/mcpgw/internal/config"
)

// firstStartBytes is more than a first start writes.
const firstStartBytes = 256 << 10

// ErrDamaged means that the embedded store's file cannot be trusted. Nothing is written to it.
var ErrDamaged = errors.New("the store is damaged; move the file aside, and then either restore a backup with mcpgw restore, " +
	"or start anew, at which keys that were revoked and are still in the config file work again")

// safely turns the panics and faults with which bbolt meets a damaged file into an error.
func safely(use func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w (%.100s)", ErrDamaged, fmt.Sprint(cause))
		}
	}()
	return use()
}

func openFile(path string, readOnly bool) (db *bolt.DB, err error) {
	err = safely(func() error {
		db, err = bolt.Open(path, 0o600, &bolt.Options{Timeout: 300 * time.Millisecond, FreelistType: bolt.FreelistMapType, ReadOnly: readOnly})
		return err
	})
	_, ofTheSystem := errors.AsType[*os.PathError](err)
	switch {
	case errors.Is(err, bolterrors.ErrTimeout):
		return nil, ErrLocked
	case err != nil && readOnly && !ofTheSystem && !errors.Is(err, ErrDamaged):
		return nil, fmt.Errorf("%w (%w)", ErrDamaged, err)
	}
	return db, err
}

// create makes the file under another name first, so that a full disk or a crash leaves none that is half made.
func create(path string) error {
	f, err := os.CreateTemp(filepath.Dir(path), "."+config.StoreFile+"-*")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	_, err = f.Write(make([]byte, firstStartBytes)) // shows that there is room for the rest of the start as well
	if err = errors.Join(err, f.Truncate(0), f.Close()); err != nil {
		return err
	}
	db, err := openFile(f.Name(), false)
	if err != nil {
		return err
	}
	if err := db.Close(); err != nil {
		return err
	}
	// A link, unlike a rename, does not replace a store that another process has made meanwhile.
	if err := os.Link(f.Name(), path); err == nil || errors.Is(err, os.ErrExist) {
		return nil
	}
	return os.Rename(f.Name(), path)
}

// inspect reads every page that is in use, and writes nothing.
func inspect(path string, size int64, log *slog.Logger) error {
	if size == 0 {
		return fmt.Errorf("%w (the file is empty)", ErrDamaged)
	}
	db, err := openFile(path, true)
	if err != nil {
		return err
	}
	defer func() { _ = db.Close() }()
	err = safely(func() error {
		return db.View(func(tx *bolt.Tx) error {
			if info, err := os.Stat(path); err != nil || info.Size() < tx.Size() {
				return fmt.Errorf("%w (the file is cut short)", ErrDamaged)
			}
			return tx.ForEach(func(_ []byte, bucket *bolt.Bucket) error {
				return bucket.ForEach(func(_, _ []byte) error { return nil })
			})
		})
	})
	if err == nil && !rootsAreWhole(path, db.Info().PageSize) {
		log.Error("one of the store's two root pages is damaged, so its last write may be lost; that is harmless after a power cut, and otherwise repeat the last revocation", "file", path)
	}
	return err
}

// rootsAreWhole checks both meta pages. bbolt falls back on the older one without a word.
func rootsAreWhole(path string, pageSize int) bool {
	const header, summed = 16, 56
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer f.Close()
	for _, page := range []int{0, pageSize} {
		meta, sum := make([]byte, summed+8), fnv.New64a()
		_, err := f.ReadAt(meta, int64(page+header))
		if sum.Write(meta[:summed]); err != nil || sum.Sum64() != binary.NativeEndian.Uint64(meta[summed:]) {
			return false
		}
	}
	return true
}

func openChecked(path string, log *slog.Logger) (*bolt.DB, error) {
	info, err := os.Stat(path)
	if errors.Is(err, os.ErrNotExist) {
		err = create(path)
	} else if err == nil {
		err = inspect(path, info.Size(), log)
	}
	if err != nil {
		return nil, err
	}
	return openFile(path, false)
}

// checkGuards finds damage that would only make a revocation or a kill switch vanish, since the file has no checksums: in
// a row's id, in the expiry before it, or in the name of its table.
func (b *Bolt) checkGuards(db *DB) error {
	check := func(name Name, bucket *bolt.Bucket) error {
		if !slices.Contains(Names(), name) && name != countersBucket { // it may also be a later release's
			id, stored := bucket.Cursor().First()
			for _, table := range Names() {
				if _, _, err := db.open(table, string(id), stored[min(len(stored), 8):]); err == nil {
					return fmt.Errorf("the table %s has lost its name", table)
				}
			}
		}
		if name != Revocations && name != Switches {
			return nil
		}
		return bucket.ForEach(func(id, stored []byte) error {
			var sealed struct {
				Until time.Time `json:"until"`
			}
			plain, _, err := db.open(name, string(id), stored[min(len(stored), 8):])
			if err == nil {
				err = json.Unmarshal(plain, &sealed)
			}
			if err != nil || expiry(stored).IsZero() {
				return err
			} else if sealed.Until.IsZero() || sealed.Until.Sub(expiry(stored)) > time.Hour { // one that came from Redis is not exact
				return fmt.Errorf("a row of %s expires too early", name)
			}
			return nil
		})
	}
	return safely(func() error {
		return b.db.View(func(tx *bolt.Tx) error {
			return tx.ForEach(func(name []byte, bucket *bolt.Bucket) error { return check(Name(name), bucket) })
		})
	})
}
