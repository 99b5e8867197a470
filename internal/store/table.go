package store

import (
	"context"
	"errors"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/refusal"
)

// ErrUnchanged, returned by the function given to Update, leaves the row alone without failing.
var ErrUnchanged = errors.New("unchanged")

// Expiring is a record that knows when it may be forgotten. Records of other types are kept for good.
type Expiring interface{ Expiry() time.Time }

// Packed is a record that has a stored form of its own, in place of JSON. Unpack may keep the bytes that it is given.
type Packed interface {
	Pack() []byte
	Unpack([]byte) error
}

func marshal[T any](value *T) ([]byte, error) {
	if p, ok := any(value).(Packed); ok {
		return p.Pack(), nil
	}
	return json.Marshal(value, jsontext.AllowInvalidUTF8(true))
}

func unmarshal[T any](plain []byte, value *T) error {
	if p, ok := any(value).(Packed); ok {
		return p.Unpack(plain)
	}
	return json.Unmarshal(plain, value)
}

// Table holds sealed records of one type. Errors of the store itself are refusals with status 503.
type Table[T any] struct {
	db   *DB
	name Name
}

// Item is a record with its id.
type Item[T any] struct {
	ID    string
	Value *T
}

// NewTable returns a view of a table.
func NewTable[T any](db *DB, name Name) Table[T] { return Table[T]{db, name} }

func (t Table[T]) encode(id string, value *T) (Row, error) {
	row := Row{ID: id}
	if t.db.Outdated() {
		return row, ErrOutdated()
	} else if value == nil {
		return row, nil
	}
	plain, err := marshal(value)
	row.Value = t.db.seal(t.name, id, plain)
	if e, ok := any(value).(Expiring); ok {
		row.Expires = e.Expiry()
	}
	return row, err
}

func (t Table[T]) decode(id string, stored []byte) (*T, error) {
	if stored == nil {
		return nil, nil
	}
	plain, _, err := t.db.open(t.name, id, stored)
	value := new(T)
	if err == nil {
		err = unmarshal(plain, value)
	}
	if err != nil {
		return nil, refusal.Store(err)
	}
	// The sealed expiry counts too, so that whoever can write to the backend cannot prolong a record.
	if e, ok := any(value).(Expiring); ok && past(e.Expiry(), time.Now()) {
		return nil, nil
	}
	return value, nil
}

// Get returns nil if there is no such record.
func (t Table[T]) Get(ctx context.Context, id string) (*T, error) {
	stored, err := t.db.Backend.Get(ctx, t.name, id)
	if err != nil {
		return nil, refusal.Store(err)
	}
	return t.decode(id, stored)
}

// Put writes a record.
func (t Table[T]) Put(ctx context.Context, id string, value *T) error {
	return t.PutAll(ctx, Item[T]{id, value})
}

// Delete removes a record, if there is one.
func (t Table[T]) Delete(ctx context.Context, id string) error { return t.Put(ctx, id, nil) }

// PutAll writes records, and deletes those whose value is nil, all at once.
func (t Table[T]) PutAll(ctx context.Context, items ...Item[T]) error {
	rows := make([]Row, len(items))
	for i, item := range items {
		var err error
		if rows[i], err = t.encode(item.ID, item.Value); err != nil {
			return err
		}
	}
	if err := t.db.Backend.Put(ctx, t.name, rows...); err != nil {
		return refusal.Store(err)
	}
	return nil
}

// Update replaces a record atomically and returns the result. change gets nil for none, returns nil to delete,
// and is called again if another writer got in between.
func (t Table[T]) Update(ctx context.Context, id string, change func(*T) (*T, error)) (*T, error) {
	for ctx.Err() == nil {
		stored, err := t.db.Backend.Get(ctx, t.name, id)
		if err != nil {
			return nil, refusal.Store(err)
		}
		old, err := t.decode(id, stored)
		if err != nil {
			return nil, err
		}
		value, err := change(old)
		if errors.Is(err, ErrUnchanged) || err == nil && value == nil && stored == nil {
			return old, nil
		} else if err != nil {
			return nil, err
		}
		row, err := t.encode(id, value)
		if err != nil {
			return nil, err
		}
		if swapped, err := t.db.Backend.Swap(ctx, t.name, stored, row); err != nil {
			return nil, refusal.Store(err)
		} else if swapped {
			return value, nil
		}
	}
	return nil, refusal.Store(ctx.Err())
}

// Create writes a record unless there is one, and reports whether it did.
func (t Table[T]) Create(ctx context.Context, id string, value *T) (bool, error) {
	stored, err := t.Update(ctx, id, func(old *T) (*T, error) {
		if old != nil {
			return nil, ErrUnchanged
		}
		return value, nil
	})
	return err == nil && stored == value, err
}

// Take deletes a record and returns it. Of several callers, only one gets it.
func (t Table[T]) Take(ctx context.Context, id string) (*T, error) {
	return t.TakeIf(ctx, id, func(*T) bool { return true })
}

// TakeIf is Take for a record that wanted accepts. It leaves any other alone and returns nil.
func (t Table[T]) TakeIf(ctx context.Context, id string, wanted func(*T) bool) (*T, error) {
	var taken *T
	_, err := t.Update(ctx, id, func(old *T) (*T, error) {
		if taken = nil; old == nil || !wanted(old) {
			return nil, ErrUnchanged
		}
		taken = old
		return nil, nil
	})
	if err != nil {
		return nil, err
	}
	return taken, nil
}

// List returns the records that q selects.
func (t Table[T]) List(ctx context.Context, q Query) ([]Item[T], error) {
	rows, err := t.db.Backend.List(ctx, t.name, q)
	if err != nil {
		return nil, refusal.Store(err)
	}
	items := make([]Item[T], 0, len(rows))
	for _, row := range rows {
		if value, err := t.decode(row.ID, row.Value); err != nil {
			return nil, err
		} else if value != nil {
			items = append(items, Item[T]{row.ID, value})
		}
	}
	return items, nil
}

// Find is List for the records that keep accepts. It reads on until it has q.Limit of them, or all if q.Limit is 0.
func (t Table[T]) Find(ctx context.Context, q Query, keep func(*T) bool) ([]Item[T], error) {
	var found []Item[T]
	want := q.Limit
	for q.Limit = 500; ; {
		items, err := t.List(ctx, q)
		if err != nil || len(items) == 0 {
			return found, err
		}
		for _, item := range items {
			if keep != nil && !keep(item.Value) {
				continue
			}
			if found = append(found, item); len(found) == want {
				return found, nil
			}
		}
		q.After = items[len(items)-1].ID
	}
}

// Count returns about how many records there are.
func (t Table[T]) Count(ctx context.Context) (int, error) {
	n, err := t.db.Backend.Count(ctx, t.name)
	if err != nil {
		return 0, refusal.Store(err)
	}
	return n, nil
}

// Trim deletes the records with the lowest ids until at most keep are left.
func (t Table[T]) Trim(ctx context.Context, keep int) error {
	n, err := t.Count(ctx)
	if err != nil || n <= keep {
		return err
	}
	rows, err := t.db.Backend.List(ctx, t.name, Query{Limit: min(n-keep, 10_000)})
	for i := range rows {
		rows[i].Value = nil
	}
	if err == nil {
		err = t.db.Backend.Put(ctx, t.name, rows...)
	}
	if err != nil {
		return refusal.Store(err)
	}
	return nil
}
