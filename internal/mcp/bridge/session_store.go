package bridge

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/store"
)

// sessionLifetime is how long a stored session waits for its client if no replica holds it, as after a restart.
// One that is not used again is then left to the server to expire.
const sessionLifetime = 24 * time.Hour

// sessionRecord is a client's session at an HTTP server, as any replica needs it.
type sessionRecord struct {
	ID      string    `json:"id"`
	Version string    `json:"version"`
	About   []byte    `json:"about"` // as the server wrote it, which the store might not take for JSON
	Called  bool      `json:"called,omitzero"`
	Replica string    `json:"replica"` // which last said that it uses the session, and so ends it when it is idle
	Until   time.Time `json:"until"`
}

func (r *sessionRecord) Expiry() time.Time { return r.Until }

// storedSession is one replica's hold on a record.
type storedSession struct {
	table  store.Table[sessionRecord]
	row    string
	record sessionRecord
	kept   atomic.Pointer[time.Time]
}

// openStored takes up the client's session from the store, or opens it. If two replicas open one at once, one gives way.
func (s *session) openStored(r *Request, link *httpLink) error {
	db := s.pool.bridge.db
	stored := &storedSession{table: store.NewTable[sessionRecord](db, store.ServerSessions), row: s.client + "/" + s.pool.Binding}
	record, err := stored.table.Get(s.ctx, stored.row)
	if err != nil {
		return err
	}
	if record == nil {
		if err := s.handshake(r); err != nil || link.id == "" { // without an id, there is nothing to share
			return err
		}
		mine := &sessionRecord{link.id, link.version, s.about.Raw(), false, db.Replica(), time.Now().Add(sessionLifetime)}
		record, err = stored.table.Update(s.ctx, stored.row, func(other *sessionRecord) (*sessionRecord, error) { return cmp.Or(other, mine), nil })
		if err != nil {
			return err
		}
		if record != mine {
			link.close(r)
		} else {
			stored.kept.Store(new(time.Now()))
		}
	}
	link.id, link.version, s.about, stored.record = record.ID, record.Version, rpc.ParseObject(record.About), *record
	s.stored, stored.record.Replica = stored, db.Replica()
	return nil
}

// keep tells other replicas, now and then, that the session is in use, and at once if this is its first call here.
func (s *session) keep(ctx context.Context, firstCall bool) error {
	h := s.stored
	if h == nil {
		return nil
	}
	last := h.kept.Load()
	due := last == nil || time.Since(*last) > min(s.pool.Settings.IdleTimeout.Std(), sessionLifetime)/4
	if !firstCall && (!due || !h.kept.CompareAndSwap(last, new(time.Now()))) {
		return nil
	}
	_, err := h.table.Update(ctx, h.row, func(old *sessionRecord) (*sessionRecord, error) {
		if old != nil && old.ID != h.record.ID {
			s.end(errSessionLost)
			return nil, errSessionLost
		}
		record := h.record
		record.Called, record.Until = firstCall || s.called.Load() || old == nil || old.Called, time.Now().Add(sessionLifetime)
		return &record, nil
	})
	return err
}

// calledAnywhere reports whether any replica has made a call in the session, or that cannot be known.
func (h *storedSession) calledAnywhere(ctx context.Context) bool {
	record, _ := h.table.Get(ctx, h.row)
	return record == nil || record.Called
}

// remove deletes the record if the cause ends the session for every replica, and reports whether it did.
// A session that is idle here may have had calls elsewhere, and is then ended only if evenIfCalled is set.
func (h *storedSession) remove(cause error, evenIfCalled bool) bool {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	taken, _ := h.table.TakeIf(ctx, h.row, func(r *sessionRecord) bool { // if this fails, the record expires
		return r.ID == h.record.ID && !errors.Is(cause, errClosed) && (!errors.Is(cause, errIdle) || r.Replica == h.record.Replica && (evenIfCalled || !r.Called))
	})
	return taken != nil
}
