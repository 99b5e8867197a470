package aggregate

import (
	"cmp"
	"context"
	"encoding/base64"
	"slices"
	"strings"
	"sync"

	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

const (
	promptsList   = "prompts/list"
	resourcesList = "resources/list"
	templatesList = "resources/templates/list"
)

// entry is one item of a member's list.
type entry struct {
	server string
	key    string // its name, uri or uriTemplate at the member
	item   rpc.Object
}

func keyField(listMethod string) string {
	return cmp.Or(map[string]string{resourcesList: "uri", templatesList: "uriTemplate"}[listMethod], "name")
}

// fetch returns a member's whole list in the order of its keys.
func (s *Server) fetch(ctx context.Context, r *bridge.Request, t *target) ([]entry, error) {
	items, err := bridge.ListAll(ctx, t.backend, r)
	if lacksMethod(err) {
		return nil, nil
	}
	var entries []entry
	for _, item := range items {
		if key := item.String(keyField(r.Method)); key != "" {
			entries = append(entries, entry{t.server, key, item})
		}
	}
	slices.SortStableFunc(entries, func(a, b entry) int { return cmp.Compare(a.key, b.key) })
	return slices.CompactFunc(entries, func(a, b entry) bool { return a.key == b.key }), err
}

// each calls do for every member that the caller may use, all at once and under one deadline.
// It returns the results in the members' order, and leaves out those that fail.
func each[T any](ctx context.Context, s *Server, do func(context.Context, *target) (T, error)) []T {
	outer := ctx
	ctx, cancel := context.WithTimeoutCause(ctx, s.ListTimeout,
		refusal.Newf(refusal.UpstreamTimeout, "It did not answer within limits.list_timeout (%s)", s.ListTimeout))
	defer cancel()
	names := s.Members.Names()
	results := make([]*T, len(names))
	var group sync.WaitGroup
	for i, server := range names {
		group.Go(func() {
			t, err := s.open(ctx, server, "")
			if t != nil {
				var result T
				if result, err = do(ctx, t); err == nil {
					results[i] = &result
				}
			}
			if err != nil && outer.Err() == nil && !refusal.Is(err, refusal.KillSwitch) {
				s.Members.LeftOut(server, err)
			}
		})
	}
	group.Wait()
	var kept []T
	for _, result := range results {
		if result != nil {
			kept = append(kept, *result)
		}
	}
	return kept
}

func (s *Server) gather(ctx context.Context, r *bridge.Request, listMethod string) []entry {
	return slices.Concat(each(ctx, s, func(ctx context.Context, t *target) ([]entry, error) { return s.fetch(ctx, r.For(listMethod, nil), t) })...)
}

// list answers with one page. Its cursor is the last entry's place in the order, so it needs no state and works on any replica.
func (s *Server) list(ctx context.Context, r *bridge.Request) (rpc.Object, error) {
	decoded, err := base64.RawURLEncoding.DecodeString(r.Params.String("cursor"))
	afterServer, afterKey, valid := strings.Cut(string(decoded), "\x00")
	if err != nil || len(decoded) > 0 && !valid {
		return nil, rpc.Errorf(rpc.CodeInvalidParams, "The cursor is not valid")
	}
	field, taken, hintKey := keyField(r.Method), map[string]bool{}, s.hintKeys(r)
	result, items := rpc.Object{}, []rpc.Object{}
	var last entry
	for _, e := range s.gather(ctx, r, r.Method) {
		public := Name(e.server, e.key)
		if field != "name" {
			public = s.publicURI(hintKey, e, taken)
		}
		duplicate := taken[public]
		if taken[public] = true; duplicate || cmp.Or(cmp.Compare(e.server, afterServer), cmp.Compare(e.key, afterKey)) <= 0 {
			continue
		}
		if len(items) == s.PageSize {
			result["nextCursor"] = rpc.Raw(base64.RawURLEncoding.EncodeToString([]byte(last.server + "\x00" + last.key)))
			break
		}
		items, last = append(items, e.item.With(field, rpc.Raw(public)).With("execution", nil)), e
	}
	result[bridge.ListField(r.Method)] = rpc.Raw(items)
	return result, context.Cause(ctx)
}
