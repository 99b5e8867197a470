package bridge

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"slices"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/memory"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

const maxPages = 1000

// List returns the pages of the list that r asks for as one, with their items, ttlMs and Private. Together they may have limit
// bytes. A server whose cursors go in a circle, or that repeats a page or refuses a later one, has listed what it gave until then.
func (b Backend) List(ctx context.Context, r *Request, limit int64) (rpc.Object, error) {
	ctx = memory.ShareOf(ctx).Another().Attach(ctx)
	field, whole, items := rpc.ListField(r.Method), rpc.Object{}, memory.NewBuffer(ctx, memory.Reply)
	defer items.Drop()
	cursors, contents := map[[sha256.Size]byte]bool{}, map[[sha256.Size]byte]bool{}
	for pages := 0; pages < maxPages; pages++ {
		page, err := b(ctx, r, Deaf)
		if _, answered := errors.AsType[*rpc.Error](err); answered && (pages > 0 || rpc.HasCode(err, rpc.CodeMethodNotFound)) {
			break
		} else if err != nil {
			return nil, err
		}
		if limit -= int64(page.Size()); limit < 0 || len(page["nextCursor"]) > memory.Small {
			return nil, refusal.New(refusal.UpstreamProtocol, "The server's list is too long", rpc.ErrTooLarge)
		}
		// Only in the modern era is an empty cursor a cursor.
		cursor := sha256.Sum256(page["nextCursor"])
		last := !page.Has("nextCursor") || cursors[cursor] || string(page["nextCursor"]) == `""` && !page.Has("resultType")
		if last && pages == 0 {
			return page, nil
		}
		array, content := page[field], sha256.Sum256(page[field])
		if array.Kind() == '[' && len(bytes.TrimSpace(array[1:len(array)-1])) > 0 {
			if contents[content] {
				break
			}
			before := []byte(",")
			if items.Len() == 0 {
				before = []byte("[")
			}
			if err := errors.Join(items.Add(before), items.Add(array[1:len(array)-1])); err != nil {
				return nil, err
			}
		}
		for _, name := range []string{"ttlMs", Private} {
			if page.Has(name) {
				whole[name] = slices.Clone(page[name][:min(len(page[name]), 32)])
			}
		}
		if last {
			break
		}
		contents[content], cursors[cursor] = true, true
		r = r.For(r.Method, r.Params.With("cursor", page["nextCursor"].Clone()))
	}
	if items.Len() == 0 {
		return whole, nil
	}
	err := items.Add([]byte("]"))
	whole[field] = items.Take()
	return whole, err
}
