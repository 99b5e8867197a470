package aggregate

import (
	"cmp"
	"context"
	"encoding/base64"
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/catalog"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/memory"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// list answers with one page. Its cursor is the last item's place in the order, so it needs no state and works on any replica.
func (v *View) list(ctx context.Context, r *bridge.Request) (rpc.Object, error) {
	decoded, err := base64.RawURLEncoding.DecodeString(r.Params.String("cursor"))
	afterServer, afterKey, valid := strings.Cut(string(decoded), "\x00")
	if err != nil || len(decoded) > 0 && !valid {
		return nil, rpc.Errorf(rpc.CodeInvalidParams, "The cursor is not valid")
	}
	type entry struct {
		server string
		*catalog.Item
	}
	var page []entry
	result, size := rpc.Object{}, 0
	for _, m := range v.gather(ctx, r, r.Method, v.current()) {
		for _, item := range v.shown(ctx, m, r.Method) {
			if item.Shown == nil || cmp.Or(cmp.Compare(m.Server, afterServer), cmp.Compare(item.Key, afterKey)) <= 0 {
				continue
			}
			if len(page) == v.Limits.PageSize {
				last := page[len(page)-1]
				result["nextCursor"] = rpc.Raw(base64.RawURLEncoding.EncodeToString([]byte(last.server + "\x00" + last.Key)))
				break
			}
			page, size = append(page, entry{m.Server, item}), size+len(item.Shown)+len(m.Server)+3
		}
	}
	items, err := memory.Make(ctx, memory.Reply, int64(size+2))
	if err != nil {
		return nil, err
	}
	items, uris := append(items, '['), v.uris(ctx, r, v.known())
	for i, e := range page {
		if i > 0 {
			items = append(items, ',')
		}
		switch {
		case catalog.KeyField(r.Method) != "name":
			items = e.AppendAs(items, uris.public(e.server, e.Key))
		case e.Page != "":
			items = append(items, withPublicPage(rpc.ParseObject(e.AppendAs(nil, Name(e.server, e.Key))), e.server, uris).Raw()...)
		default:
			items = e.AppendAs(items, Name(e.server, e.Key))
		}
	}
	result[rpc.ListField(r.Method)] = append(items, ']')
	return result, context.Cause(ctx)
}

// shown returns a member's share of a list, and logs why if it has none.
func (v *View) shown(ctx context.Context, m listed, method string) (items []*catalog.Item) {
	if m.err == nil {
		items, m.err = m.Visible(ctx, method, m.Items)
	}
	if m.err != nil && ctx.Err() == nil && !refusal.Is(m.err, refusal.KillSwitch) {
		v.Members.LeftOut(m.Server, m.err)
	}
	if !slices.IsSortedFunc(items, catalog.ByKey) { // the gateway has added a tool
		items = slices.SortedStableFunc(slices.Values(items), catalog.ByKey)
	}
	needsTask := func(tool *catalog.Item) bool { return tool.NeedsTask }
	if slices.ContainsFunc(items, needsTask) && !v.hasTasks(ctx, m.Member) {
		return slices.DeleteFunc(slices.Clone(items), needsTask)
	}
	return items
}
