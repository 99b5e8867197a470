package aggregate

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/catalog"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

const (
	// maxWatched bounds the upstream streams, and so the memory, that a client holds at servers which it does not use.
	maxWatched = 16
	// pollEvery is how often a listening client has the remote servers' tools looked at, for changes that none announced.
	pollEvery = 5 * time.Minute
)

// stream is one client's listening stream.
type stream struct {
	*View
	r      *bridge.Request
	filter bridge.Filter
	out    bridge.Sink
	// These are by server: the URIs that the client has subscribed to, from the server's form to the client's, and its tasks.
	uris  map[string]map[string]string
	tasks map[string][]string

	workers sync.WaitGroup
	watched sync.Map // of the servers that have a worker
}

// listen joins the streams of the members that matter to the client, and adds the changes that the catalogue finds.
func (v *View) listen(ctx context.Context, r *bridge.Request, out bridge.Sink) error {
	s := &stream{View: v, r: r, filter: bridge.FilterOf(r), out: out, uris: map[string]map[string]string{}, tasks: map[string][]string{}}
	defer s.workers.Wait()
	var news sync.Map // of catalog.Change
	wake := make(chan struct{}, 1)
	defer v.Catalog.Watch(r.Caller.PersonID, catalog.HolderOf(r), func(c catalog.Change) {
		news.Store(c, true)
		bridge.Offer(wake, struct{}{})
	})()
	ready := sync.OnceFunc(func() { out(&rpc.Message{Method: bridge.Listening}) })
	defer time.AfterFunc(time.Second, ready).Stop() // one slow member must not keep the client waiting
	s.routeSubscriptions(ctx)
	// Planning can wait for a slow member, so it has a goroutine of its own.
	replan, retry := make(chan struct{}, 1), make(chan struct{}, 1)
	s.workers.Go(func() { s.keepPlanning(ctx, ready, replan, retry) })
	for {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-wake:
		}
		for key := range news.Range {
			news.Delete(key)
			if c := key.(catalog.Change); c.Server != "" && !s.mayUse(ctx, c.Server) {
				continue
			} else if c.Kind == catalog.Missed {
				bridge.Offer(retry, struct{}{})
			} else if feature, _, isList := strings.Cut(c.Kind, "/"); isList && c.Kind != rpc.Discover {
				if m := (&rpc.Message{Method: "notifications/" + feature + "/list_changed"}); s.filter.Wants(m) {
					out(m)
				}
			} else if bridge.Offer(replan, struct{}{}); c.Kind != catalog.Called {
				s.filter.AnnounceAll(out)
			}
		}
	}
}

func (s *stream) mayUse(ctx context.Context, server string) bool {
	if !slices.Contains(s.Members.Names(), server) {
		return false
	}
	m, err := s.Members.Open(ctx, server, s.r)
	return m != nil && err == nil
}

func (s *stream) routeSubscriptions(ctx context.Context) {
	for _, public := range s.filter.URIs {
		if server, uri, _ := s.findResource(ctx, s.r, public); server != "" { // one that cannot be found stays silent
			if s.uris[server] == nil {
				s.uris[server] = map[string]string{}
			}
			s.uris[server][uri] = public
		}
	}
	for _, public := range s.filter.Tasks {
		server, id := cutServer(public, s.Members.Names())
		s.tasks[server] = append(s.tasks[server], id)
	}
}

// keepPlanning starts the workers, and asks again for what was missed, so that a server that comes up late is announced.
func (s *stream) keepPlanning(ctx context.Context, ready func(), replan, retry <-chan struct{}) {
	wait := pollEvery
	if !s.plan(ctx, ready) {
		wait = time.Second
	}
	poll := time.NewTimer(wait)
	defer poll.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-replan:
			s.plan(ctx, func() {})
		case <-retry:
			if wait > time.Minute {
				wait = time.Second
				poll.Reset(wait)
			}
		case <-poll.C:
			if wait = min(2*wait, pollEvery); s.plan(ctx, func() {}) && s.poll(ctx) {
				wait = pollEvery
			}
			poll.Reset(wait)
		}
	}
}

// poll reports whether every member's tools are known.
func (s *stream) poll(ctx context.Context) (complete bool) {
	complete = true
	for _, m := range s.gather(ctx, s.r, rpc.ToolsList, s.known()) {
		if complete = complete && !isMissing(m); m.err == nil && !m.Local {
			_, _ = s.Catalog.Get(ctx, &m.Source, rpc.ToolsList, catalog.Need{MaxAge: pollEvery, Patience: 1}) // a change is announced
		}
	}
	return complete
}

func isMissing(m listed) bool { return m.err != nil && refusal.From(m.err).Reason.Kind().Status >= 500 }

// plan listens to the members that the client uses, then to the first that announce changes, and then to those that may yet
// have a question for it. It calls ready when they have begun, and reports whether it knew them all.
func (s *stream) plan(ctx context.Context, ready func()) (complete bool) {
	members, count := s.gather(ctx, s.r, rpc.Discover, s.known()), 0
	var starting sync.WaitGroup
	for rank := range 3 {
		for _, m := range members {
			if m.err != nil {
				continue
			}
			filter := s.filter
			filter.URIs, filter.Tasks = slices.Sorted(maps.Keys(s.uris[m.Server])), s.tasks[m.Server]
			inSession := !s.r.Client.Modern && (m.Apart || s.Catalog.HasCalled(&m.Source))
			used, announces := inSession || len(filter.URIs)+len(filter.Tasks) > 0, !filter.Within(m.Capabilities).Empty()
			if slices.Index([]bool{inSession || used && announces, announces, s.r.Client.TakesQuestions()}, true) != rank || rank > 0 && count >= maxWatched {
				continue
			}
			count++
			if _, running := s.watched.LoadOrStore(m.Server, true); !running {
				starting.Add(1)
				s.workers.Go(func() { s.watch(ctx, m.Member, filter, sync.OnceFunc(starting.Done)) })
			}
		}
	}
	s.workers.Go(func() {
		starting.Wait()
		ready()
	})
	return !slices.ContainsFunc(members, isMissing)
}

// watch passes on what one member sends, for as long as the caller may use it.
func (s *stream) watch(ctx context.Context, m *Member, filter bridge.Filter, started func()) {
	defer s.watched.Delete(m.Server)
	for wait := time.Second / 4; ; wait = min(2*wait, pollEvery) {
		out, began := s.fromMember(ctx, s.r, m, s.uris[m.Server], s.out), time.Now()
		_ = m.Listen(ctx, filter, func(message *rpc.Message) bool { // however it ends, it is tried again
			if message.Method == bridge.Listening {
				started()
				return true
			}
			return out(message)
		})
		if started(); time.Since(began) > time.Minute {
			wait = time.Second / 4
		}
		if !bridge.Sleep(ctx, wait) {
			return
		}
		next, err := s.Members.Open(ctx, m.Server, s.r)
		if m = next; next == nil || err != nil {
			return
		}
	}
}
