package audit

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/store"
)

// Use is how much of some room one source takes up. Path leads from the widest group to the source, and no two uses have the same.
type Use struct {
	Path   string
	Amount int
	Latest int64 // orders the sources by their last use
}

// Surplus returns, by path, how much must go so that the uses fit the room. At each level of the paths, room is shared out
// evenly, and what one share does not use goes to the others. So only those who take up the most lose any.
func Surplus(uses []Use, room int) map[string]int {
	over := map[string]int{}
	all := group{uses: uses}
	for _, u := range uses {
		all.amount += u.Amount
	}
	all.divide(room, over)
	return over
}

// group is the uses whose paths have their first depth bytes in common.
type group struct {
	uses   []Use
	depth  int
	amount int
	latest int64
}

func (g *group) divide(room int, over map[string]int) {
	if g.amount <= room {
		return
	} else if len(g.uses) == 1 {
		over[g.uses[0].Path] = g.amount - room
		return
	}
	shares := map[string]*group{}
	for _, u := range g.uses {
		name := u.Path[g.depth:]
		if i := strings.IndexByte(name, '/'); i >= 0 {
			name = name[:i+1]
		}
		if shares[name] == nil {
			shares[name] = &group{depth: g.depth + len(name)}
		}
		s := shares[name]
		s.uses, s.amount, s.latest = append(s.uses, u), s.amount+u.Amount, max(s.latest, u.Latest)
	}
	smallestFirst := slices.SortedFunc(maps.Values(shares), func(a, b *group) int { return cmp.Or(a.amount-b.amount, cmp.Compare(b.latest, a.latest)) })
	for i, share := range smallestFirst {
		left := len(smallestFirst) - i
		given := min(share.amount, (room+left-1)/left)
		share.divide(given, over)
		room -= given
	}
}

// entry is a stored event with the path to its share: its source, and then its type.
// So room is shared between providers, then between each one's people, their keys and the types of event. The users and keys
// that someone makes share half of that person's room, unless that is a gateway-wide ADMIN. A stranger counts by address.
type entry struct{ id, path string }

func entryOf(r *record) entry {
	return entry{r.ID, cmp.Or(r.Source, "/"+r.Actor+r.Server) + "/" + r.Type}
}

// surplus returns the ids of the entries, which are oldest first, that must go so that keep are left.
func surplus(entries []entry, keep int) (ids []string) {
	uses := map[string]Use{}
	for i, e := range entries {
		uses[e.path] = Use{e.path, uses[e.path].Amount + 1, int64(i)}
	}
	over := Surplus(slices.Collect(maps.Values(uses)), keep)
	for _, e := range entries {
		if over[e.path] > 0 {
			ids, over[e.path] = append(ids, e.id), over[e.path]-1
		}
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
