package audit

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/store"
)

// entry is a stored event with what is left of the path to its share: its source, and then its type.
type entry struct{ id, path string }

func entryOf(r *record) entry {
	return entry{r.ID, cmp.Or(r.Source, "/"+r.Actor+r.Server) + "/" + r.Type}
}

// surplus returns the ids of the entries, which are oldest first, that must go so that keep are left. At each level of the paths,
// room is shared out evenly, and what one share does not use goes to the others. So only those who recorded the most lose any.
func surplus(entries []entry, keep int) (ids []string) {
	if len(entries) <= keep {
		return nil
	}
	if !slices.ContainsFunc(entries, func(e entry) bool { return e.path != "" }) {
		for _, e := range entries[:len(entries)-keep] {
			ids = append(ids, e.id)
		}
		return ids
	}
	shares := map[string][]entry{}
	for _, e := range entries {
		share, rest, _ := strings.Cut(e.path, "/")
		shares[share] = append(shares[share], entry{e.id, rest})
	}
	smallestFirst := slices.SortedFunc(maps.Values(shares), func(a, b []entry) int {
		return cmp.Or(len(a)-len(b), cmp.Compare(b[len(b)-1].id, a[len(a)-1].id))
	})
	for i, share := range smallestFirst {
		left := len(smallestFirst) - i
		room := min(len(share), (keep+left-1)/left)
		ids, keep = append(ids, surplus(share, room)...), keep-room
	}
	return ids
}

// trim brings a table that has more than limit events a twentieth under it, since that takes reading them all.
func trim(ctx context.Context, table store.Table[record], limit int) error {
	if n, err := table.Count(ctx); err != nil || n <= limit {
		return err
	}
	var entries []entry
	_, err := table.Find(ctx, store.Query{}, func(r *record) bool {
		entries = append(entries, entryOf(r))
		return false
	})
	if err != nil {
		return err
	}
	for ids := range slices.Chunk(surplus(entries, limit-limit/20), 500) {
		items := make([]store.Item[record], len(ids))
		for i, id := range ids {
			items[i].ID = id
		}
		if err := table.PutAll(ctx, items...); err != nil {
			return err
		}
	}
	return nil
}
