package catalog

import (
	"context"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

const (
	storedFor      = 30 * 24 * time.Hour
	maxStoredBytes = 4 << 20
	maxStoredRows  = 200_000
	// rowBytes is what a row counts as, so that one person's quota cannot fill the table before their rows expire.
	rowBytes = 32 << 10
)

var storedBytes = store.Quota{What: "bytes of lists", Limit: 64 << 20, Window: 24 * time.Hour}

// row is an audience's pointer to a list, or the list that it points to.
type row struct {
	Digest string    `json:"digest,omitempty"`
	Data   []byte    `json:"data,omitzero"`
	Until  time.Time `json:"until"`
}

func (r *row) Expiry() time.Time { return r.Until }

func (k key) row() string {
	return "a/" + secret.Hash(strings.Join([]string{k.settings, k.audience, k.profile, k.method}, " "))[:32]
}

// load reads what was last known for an audience that this replica has not met. If the store fails, the server is asked.
func (c *Catalog) load(ctx context.Context, src *Source, method string) {
	k, table := src.key(method), store.NewTable[row](c.db, store.Catalog)
	c.mu.Lock()
	met := c.entries.Contains(k)
	c.mu.Unlock()
	if met || !src.Stored {
		return
	}
	found, _ := table.Get(ctx, k.row())
	if found != nil {
		found, _ = table.Get(ctx, "l/"+found.Digest)
	}
	if found == nil {
		return
	}
	list, err := c.parse(ctx, src, method, found.Data, 0)
	if err != nil {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.entries.Contains(k) {
		c.put(k, list).stored = found.Until.Add(-storedFor)
	}
}

// save is best effort: without it, the first list after a restart waits for the server.
func (c *Catalog) save(src *Source, k key, list *List) {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	table, until := store.NewTable[row](c.db, store.Catalog), time.Now().Add(storedFor)
	if n, err := table.Count(ctx); err != nil || len(list.data) > maxStoredBytes {
		return
	} else if old, _ := table.Get(ctx, k.row()); old == nil && n >= maxStoredRows {
		return
	}
	rows, size := []store.Item[row]{{ID: k.row(), Value: &row{Digest: list.digest, Until: until}}}, rowBytes
	saved := list.saved.Load()
	if saved == nil || time.Since(*saved) > time.Hour { // many people's rows point to one list
		saved, size = new(time.Now()), size+len(list.data)
		rows = append(rows, store.Item[row]{ID: "l/" + list.digest, Value: &row{Data: list.data, Until: until}})
	}
	if storedBytes.TakeMany(ctx, c.db, src.Request.Caller.PersonID, size) == nil && table.PutAll(ctx, rows...) == nil {
		list.saved.Store(saved)
	}
}
