package audit

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/store"
)

// entry is a stored event with its place among the shares: the three parts of its source, and its type.
type entry struct {
	id   string
	path [4]string
}

func entryOf(r *record) entry {
	e := entry{id: r.ID, path: [4]string{3: r.Type}}
	copy(e.path[:3], strings.SplitN(cmp.Or(r.Source, "/"+r.Actor+r.Server), "/", 3))
	return e
}

// surplus returns the ids of the entries, which are oldest first, that must go so that keep are left. At each level of the paths,
// room is shared out evenly, and what one share does not use goes to the others. So only those who recorded the most lose any.
func surplus(entries []entry, keep, level int) (ids []string) {
	if len(entries) <= keep {
		return nil
	}
	if level == len(entry{}.path) {
		for _, e := range entries[:len(entries)-keep] {
			ids = append(ids, e.id)
		}
		return ids
	}
	shares := map[string][]entry{}
	for _, e := range entries {
		shares[e.path[level]] = append(shares[e.path[level]], e)
	}
	smallestFirst := slices.SortedFunc(maps.Values(shares), func(a, b []entry) int {
		return cmp.Or(len(a)-len(b), cmp.Compare(b[len(b)-1].id, a[len(a)-1].id))
	})
	for i, share := range smallestFirst {
		left := len(smallestFirst) - i
		room := min(len(share), (keep+left-1)/left)
		ids, keep = append(ids, surplus(share, room, level+1)...), keep-room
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
	for ids := range slices.Chunk(surplus(entries, limit-limit/20, 0), 500) {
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
