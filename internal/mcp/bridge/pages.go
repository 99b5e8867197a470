package bridge

import (
	"context"
	"crypto/sha256"
	"errors"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

const maxPages = 1000

// Pages returns the pages of the list that r asks for, which together may have limit bytes. A server whose cursors go in
// a circle, or that repeats a page or refuses a later one, has listed what it gave until then.
func (b Backend) Pages(ctx context.Context, r *Request, limit int64) (pages []rpc.Object, err error) {
	cursors, contents := map[[sha256.Size]byte]bool{}, map[[sha256.Size]byte]bool{}
	for field := rpc.ListField(r.Method); len(pages) < maxPages; {
		page, err := b(ctx, r, Deaf)
		if _, answered := errors.AsType[*rpc.Error](err); answered && (len(pages) > 0 || rpc.HasCode(err, rpc.CodeMethodNotFound)) {
			break
		} else if err != nil {
			return nil, err
		}
		if limit -= int64(page.Size()); limit < 0 {
			return nil, refusal.New(refusal.UpstreamProtocol, "The server's list is too long", rpc.ErrTooLarge)
		}
		content, cursor := sha256.Sum256(page[field]), sha256.Sum256(page["nextCursor"])
		if contents[content] && rpc.CountItems(page[field]) > 0 {
			break
		}
		// Only in the modern era is an empty cursor a cursor.
		if pages = append(pages, page); !page.Has("nextCursor") || cursors[cursor] || string(page["nextCursor"]) == `""` && !page.Has("resultType") {
			break
		}
		contents[content], cursors[cursor] = true, true
		r = r.For(r.Method, r.Params.With("cursor", page["nextCursor"]))
	}
	return pages, nil
}
