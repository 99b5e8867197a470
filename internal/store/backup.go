package store

import (
	"bufio"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/mcpgw/mcpgw/internal/secret"
)

// backupLine is one line of a backup: the header, a row, a counter, or the end. Rows stay sealed, so a backup reveals
// no secret, and restoring it takes the master secret.
type backupLine struct {
	Format  int       `json:"mcpgw_backup,omitzero"`
	Created time.Time `json:"created,omitzero"`
	Table   Name      `json:"table,omitempty"`
	Row     *Row      `json:"row,omitzero"`
	Counter *Counter  `json:"counter,omitzero"`
	// Seal is the sealed SHA-256 of all earlier lines, so that none can be dropped or changed unnoticed.
	Seal []byte `json:"seal,omitempty"`
}

// durable lists the tables that are worth keeping. The others hold caches, locks and sign-ins that are under way,
// and the call log, which would dwarf the rest, and which a restore must not turn back.
func durable() []Name {
	return slices.DeleteFunc(Names(), func(n Name) bool {
		return slices.Contains([]Name{Validations, Locks, Flows, ConnectFlows, Codes, Owners, ServerSessions, Catalog, Declared, Lifts, Witnesses, Approvals, Calls, Payloads}, n)
	})
}

// Backup writes the store to w. It is not a snapshot: a row that changes meanwhile is in it as it was before or after.
func (db *DB) Backup(ctx context.Context, w io.Writer) error {
	out, digest := bufio.NewWriter(w), sha256.New()
	write := func(line backupLine) error {
		data, err := json.Marshal(line)
		if err == nil {
			_, err = io.MultiWriter(out, digest).Write(append(data, '\n'))
		}
		return err
	}
	if err := write(backupLine{Format: Format, Created: time.Now().UTC()}); err != nil {
		return err
	}
	for _, table := range durable() {
		if err := each(ctx, db.Backend, table, func(row Row) error { return write(backupLine{Table: table, Row: &row}) }); err != nil {
			return err
		}
	}
	counters, err := db.Backend.Counters(ctx, "")
	for i := 0; i < len(counters) && err == nil; i++ {
		err = write(backupLine{Counter: &counters[i]})
	}
	if err != nil {
		return err
	}
	return errors.Join(write(backupLine{Seal: db.Keyring.Sealer("backup").Seal(digest.Sum(nil), "")}), out.Flush())
}

// Archive is a backup that has been read and checked.
type Archive struct {
	Created  time.Time
	rows     map[Name][]Row
	counters []Counter
}

// Records returns how many rows and counters the archive holds.
func (a *Archive) Records() int {
	n := len(a.counters)
	for _, rows := range a.rows {
		n += len(rows)
	}
	return n
}

// ErrDamagedBackup means that a file is not a whole backup.
var ErrDamagedBackup = errors.New("the file is not a backup of mcpgw's, or is cut short or damaged")

// ReadBackup reads a backup. It checks the seal only if keyring is not nil.
func ReadBackup(r io.Reader, keyring *secret.Keyring) (*Archive, error) {
	a, digest := &Archive{rows: map[Name][]Row{}}, sha256.New()
	lines := bufio.NewScanner(r)
	lines.Buffer(nil, 64<<20)
	for first := true; lines.Scan(); first = false {
		var line backupLine
		if json.Unmarshal(lines.Bytes(), &line) != nil || first != (line.Format != 0) {
			break
		}
		switch {
		case line.Format > Format:
			return nil, fmt.Errorf("the backup has format %d, and this mcpgw reads format %d; use a newer mcpgw", line.Format, Format)
		case first:
			a.Created = line.Created
		case line.Row != nil:
			a.rows[line.Table] = append(a.rows[line.Table], *line.Row)
		case line.Counter != nil:
			a.counters = append(a.counters, *line.Counter)
		case keyring == nil && line.Seal != nil:
			return a, nil
		case line.Seal != nil:
			sum, _, err := keyring.Sealer("backup").Open(line.Seal, "")
			if err != nil {
				return nil, errors.New("the backup was made under another master secret; set MCPGW_SECRET_KEY or MCPGW_SECRET_KEY_PREVIOUS to that one")
			}
			if !slices.Equal(sum, digest.Sum(nil)) {
				return nil, ErrDamagedBackup
			}
			return a, nil
		}
		digest.Write(lines.Bytes())
		digest.Write([]byte("\n"))
	}
	return nil, errors.Join(ErrDamagedBackup, lines.Err())
}

// ErrNotEmpty means that a restore would replace data.
var ErrNotEmpty = errors.New("the store has keys, users, grants or connections; pass --replace to put the backup in their place")

// Restore makes the store hold what the archive holds. Revocations, kill switches and audit events that are newer than the archive stay.
// If it is interrupted, running it again with replace completes it.
func (db *DB) Restore(ctx context.Context, a *Archive, replace bool) error {
	for _, table := range []Name{Keys, Users, Grants, Connections} {
		if n, err := db.Backend.Count(ctx, table); err != nil {
			return err
		} else if n > 0 && !replace {
			return ErrNotEmpty
		}
	}
	changes := map[Name][]Row{}
	for _, table := range durable() {
		var err error
		if changes[table], err = db.changes(ctx, table, a.rows[table]); err != nil {
			return err
		}
	}
	for _, table := range durable() {
		for batch := range slices.Chunk(changes[table], 500) {
			if err := db.Backend.Put(ctx, table, batch...); err != nil {
				return err
			}
		}
	}
	if err := db.restoreCounters(ctx, a.counters); err != nil {
		return err
	}
	db.witness.restored()
	now := time.Now()
	if err := NewTable[time.Time](db, Meta).Put(ctx, restoredID, &now); err != nil {
		return err
	}
	return errors.Join(db.Publish(ctx, Restored, now.Format(time.RFC3339Nano)), db.Publish(ctx, Missed, ""))
}

const restoredID = "restored"

// RestoredAt returns when a backup was last restored, or nil, for a replica that may have missed the event.
func (db *DB) RestoredAt(ctx context.Context) (*time.Time, error) {
	return NewTable[time.Time](db, Meta).Get(ctx, restoredID)
}

// changes returns the writes that turn a table into rows, sealed under the current master secret.
func (db *DB) changes(ctx context.Context, table Name, rows []Row) ([]Row, error) {
	var writes []Row
	restored := map[string]bool{}
	for _, row := range rows {
		plain, _, err := db.open(table, row.ID, row.Value)
		if err != nil {
			return nil, err
		}
		if !past(row.Expires, time.Now()) {
			writes, restored[row.ID] = append(writes, Row{row.ID, db.seal(table, row.ID, plain), row.Expires}), true
		}
	}
	if table == Meta || table == Revocations || table == Switches || table == AuditEvents || table == AuditRefusals {
		return writes, nil
	}
	err := each(ctx, db.Backend, table, func(row Row) error {
		if !restored[row.ID] {
			writes = append(writes, Row{ID: row.ID})
		}
		return nil
	})
	return writes, err
}

// restoreCounters raises counters to what the backup says, and lowers none: what has been spent stays spent.
func (db *DB) restoreCounters(ctx context.Context, counters []Counter) error {
	present, err := db.Backend.Counters(ctx, "")
	if err != nil {
		return err
	}
	used := map[string]float64{}
	for _, c := range present {
		used[c.ID] = c.Used
	}
	for _, c := range counters {
		charge := Charge{ID: c.ID, Amount: c.Used - used[c.ID], Limit: c.Limit, Force: true}
		if !c.Expires.IsZero() {
			charge.TTL = time.Until(c.Expires)
		}
		if charge.Amount > 0 && (c.Expires.IsZero() || charge.TTL > 0) {
			if _, err := db.Backend.Spend(ctx, []Charge{charge}); err != nil {
				return err
			}
		}
	}
	return nil
}
