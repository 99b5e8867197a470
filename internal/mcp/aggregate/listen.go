package aggregate

import (
	"context"
	"sync"
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// maxWatched bounds the upstream streams, and so the memory, that one idle client holds.
const maxWatched = 16

// watch is one member's share of a client's subscription.
type watch struct {
	bridge.Deaf
	*target
	filter bridge.Filter
	public map[string]string // from the member's URIs to the client's, where they differ
	peer   bridge.Peer
}

func (w *watch) Notify(m *rpc.Message) {
	if uri, aliased := w.public[m.Params.String("uri")]; aliased {
		m = &rpc.Message{Method: m.Method, Params: m.Params.With("uri", rpc.Raw(uri))}
	}
	w.peer.Notify(m)
}

// Listen implements bridge.Backend.
func (s *Server) Listen(ctx context.Context, r *bridge.Request, filter bridge.Filter, ready func(), peer bridge.Peer) error {
	changed, stop := s.Members.Changed()
	defer stop()
	for {
		watching, cancel := context.WithCancel(ctx)
		var group sync.WaitGroup
		group.Go(func() { s.watchAll(watching, &group, r, filter, ready, peer) })
		select {
		case <-changed:
		case <-ctx.Done():
		}
		cancel()
		if group.Wait(); ctx.Err() != nil {
			return context.Cause(ctx)
		}
		for _, method := range []string{bridge.ToolsChanged, bridge.PromptsChanged, bridge.ResourcesChanged} {
			if m := (&rpc.Message{Method: method}); filter.Wants(m) {
				peer.Notify(m)
			}
		}
	}
}

func (s *Server) watchAll(ctx context.Context, group *sync.WaitGroup, r *bridge.Request, filter bridge.Filter, ready func(), peer bridge.Peer) {
	// One slow member must not keep the client waiting to hear that it is subscribed.
	late := time.AfterFunc(time.Second, ready)
	defer late.Stop()
	var starting sync.WaitGroup
	for _, w := range s.plan(ctx, r, filter, peer) {
		starting.Add(1)
		started := sync.OnceFunc(starting.Done)
		group.Go(func() {
			for wait := time.Second; ctx.Err() == nil; wait = min(2*wait, 5*time.Minute) {
				_ = w.backend.Listen(ctx, r, w.filter, started, w) // its own log line says why it ended
				started()
				select {
				case <-ctx.Done():
				case <-time.After(wait):
				}
			}
			started()
		})
	}
	if starting.Wait(); ctx.Err() == nil {
		ready()
	}
}

// plan picks the members to listen to: those with resources that the client subscribed to, then the first that announce changes.
func (s *Server) plan(ctx context.Context, r *bridge.Request, filter bridge.Filter, peer bridge.Peer) []*watch {
	uris, public := map[string][]string{}, map[string]map[string]string{}
	for _, uri := range filter.URIs {
		if t, err := s.findResource(ctx, r, uri); err == nil {
			if uris[t.server] = append(uris[t.server], t.name); public[t.server] == nil {
				public[t.server] = map[string]string{}
			}
			public[t.server][t.name] = uri
		}
	}
	all := each(ctx, s, func(ctx context.Context, t *target) (*watch, error) {
		d, err := t.backend.Describe(ctx, r)
		if err != nil {
			return nil, err
		}
		own := filter
		own.URIs = uris[t.server]
		return &watch{target: t, filter: own.Within(d.Capabilities), public: public[t.server], peer: peer}, nil
	})
	var chosen []*watch
	for _, subscribed := range []bool{true, false} {
		for _, w := range all {
			if len(w.filter.URIs) > 0 == subscribed && !w.filter.Empty() && len(chosen) < maxWatched {
				chosen = append(chosen, w)
			}
		}
	}
	return chosen
}
