package gateway

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/store"
)

// registry holds the calls in flight, so that they can be ended when their right to go on does.
type registry struct {
	changed chan struct{}

	mu        sync.Mutex
	calls     map[*call]struct{}
	perPerson map[string]int
	idle      chan struct{} // closed when the last call leaves, if someone waits for that
}

// watch is the part of a call that other goroutines read. It is guarded by the registry's lock.
type watch struct {
	cancel   context.CancelCauseFunc
	person   string
	snap     *snapshot // under which caller was last checked
	caller   *caller.Caller
	upstream *upstream
	tool     string
	listens  bool
	checking bool
}

func newRegistry() *registry {
	return &registry{changed: make(chan struct{}, 1), calls: map[*call]struct{}{}, perPerson: map[string]int{}}
}

// wake asks for every call to be looked at again.
func (r *registry) wake() { signal(r.changed) }

func errStopping() error {
	return refusal.Newf(refusal.Busy, "The gateway is shutting down").After(time.Second)
}

func (g *Gateway) register(c *call, cancel context.CancelCauseFunc) error {
	r, person, limit := g.calls, c.caller.PersonID, c.snap.cfg.Limits.StreamsPerCaller
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.perPerson[person] >= limit {
		return refusal.Newf(refusal.TooManyStreams, "The caller has %d requests open, which is limits.streams_per_caller", limit).After(time.Second)
	}
	c.watch = watch{cancel: cancel, person: person, snap: c.snap, caller: c.caller}
	r.calls[c] = struct{}{}
	r.perPerson[person]++
	return nil
}

// describe notes what the call turned out to be, and catches a change that came just before it was registered.
func (g *Gateway) describe(c *call) {
	g.calls.mu.Lock()
	c.watch.tool, c.watch.listens = c.tool(), c.listens()
	if c.slug == allServers {
		c.watch.tool = "" // the request to the tool's server is watched under the tool's own name
	}
	if c.server != nil {
		c.watch.upstream = c.server.upstream
	}
	g.calls.mu.Unlock()
	if g.draining.Load() || c.snap != g.snapshot.Load() || len(g.switches.List()) > 0 && c.listens() || g.auth.Revoked.Changes(c.caller) {
		g.calls.wake()
	}
}

func (r *registry) remove(c *call) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.calls, c)
	if r.perPerson[c.watch.person]--; r.perPerson[c.watch.person] == 0 {
		delete(r.perPerson, c.watch.person)
	}
	if len(r.calls) == 0 && r.idle != nil {
		close(r.idle)
		r.idle = nil
	}
}

// endAll ends every call and gives the handlers a moment to say why.
func (r *registry) endAll(cause error) {
	r.mu.Lock()
	idle := make(chan struct{})
	if r.idle = idle; len(r.calls) == 0 {
		close(idle)
		r.idle = nil
	}
	for c := range r.calls {
		c.watch.cancel(cause)
	}
	r.mu.Unlock()
	select {
	case <-idle:
	case <-time.After(time.Second):
	}
}

// watchCalls ends the calls that may no longer go on. It runs after every change, and now and then in case one was missed.
func (g *Gateway) watchCalls(ctx context.Context) {
	var checks sync.WaitGroup
	var sweeping sync.Mutex
	defer checks.Wait()
	for {
		select {
		case <-ctx.Done():
			return
		case <-g.calls.changed:
		case <-time.After(store.Trust / 12):
		}
		g.calls.mu.Lock()
		calls := slices.Collect(maps.Keys(g.calls.calls))
		g.calls.mu.Unlock()
		snap, now := g.snapshot.Load(), time.Now()
		for _, c := range calls {
			g.calls.mu.Lock()
			w := c.watch
			due := !w.checking && (w.snap != snap || g.auth.Revoked.Stale(w.caller, now))
			c.watch.checking = w.checking || due
			g.calls.mu.Unlock()
			if err := g.interruption(c, &w, now); err != nil {
				w.cancel(err)
			} else if due {
				checks.Go(func() { g.recheck(ctx, c, &w, snap) })
			}
		}
		if sweeping.TryLock() {
			checks.Go(func() {
				defer sweeping.Unlock()
				g.sweepBridge(ctx, snap)
			})
		}
	}
}

// sweepBridge ends what the bridge keeps between requests for a caller who has been revoked or switched off.
func (g *Gateway) sweepBridge(ctx context.Context, snap *snapshot) {
	barred := func(who *caller.Caller, server string) bool {
		err := g.switches.Check(who, server, "")
		if err == nil && g.auth.Revoked.Changes(who) {
			_, err = snap.auth.Standing(ctx, who)
		}
		return err != nil && refusal.From(err).Reason.Kind().Status < http.StatusInternalServerError
	}
	g.front.Sweep(barred)
	for _, s := range snap.servers {
		s.pool.Sweep(barred)
	}
}

// interruption returns why a call must end, if that can be told from memory.
func (g *Gateway) interruption(c *call, w *watch, now time.Time) error {
	switch {
	case w.listens && g.draining.Load():
		return errStopping()
	case w.listens && !w.caller.Expires.IsZero() && now.After(w.caller.Expires.Add(store.Trust)):
		return refusal.Newf(refusal.Expired, "Token is expired")
	}
	return g.switches.Check(w.caller, c.slug, w.tool)
}

// recheck asks whether the caller would still be let in. If that cannot be found out, a call in flight goes on,
// and a listening stream ends, since its client loses nothing by opening it again.
func (g *Gateway) recheck(ctx context.Context, c *call, w *watch, snap *snapshot) {
	who, err := g.readmit(ctx, c, w, snap)
	if err != nil && (w.listens || refusal.From(err).Reason.Kind().Status != http.StatusServiceUnavailable) {
		w.cancel(err)
	}
	g.calls.mu.Lock()
	if c.watch.checking = false; err == nil {
		c.watch.caller, c.watch.snap = who, snap
	}
	g.calls.mu.Unlock()
	if err == nil && (snap != g.snapshot.Load() || g.auth.Revoked.Changes(who)) {
		g.calls.wake()
	}
}

func (g *Gateway) readmit(ctx context.Context, c *call, w *watch, snap *snapshot) (*caller.Caller, error) {
	s := snap.server(c.slug)
	if s == nil {
		return nil, unknownServer(c.slug)
	}
	who, err := snap.auth.Standing(ctx, w.caller)
	if err != nil {
		return nil, err
	}
	// A token that has expired cannot be authenticated again, and its expiry does not cut a call in flight.
	if who.Expires.IsZero() || time.Until(who.Expires) > time.Second {
		if who, err = snap.authenticate(ctx, c, ""); err != nil {
			return nil, err
		}
	}
	if snap.cfg.Workspaces[who.Workspace] == nil || snap.cfg.Organisations[who.Organisation] == nil {
		return nil, refusal.Newf(refusal.WrongWorkspace, "The workspace %q does not exist", who.Workspace)
	}
	if err := g.permit(c, s.Server, who, w.tool); err != nil {
		return nil, err
	}
	if w.listens && (s.upstream != w.upstream || c.policyFingerprint(snap, who) != c.policyFingerprint(w.snap, w.caller)) {
		return nil, refusal.Newf(refusal.Busy, "The settings of the server %q have changed; open the stream again", c.slug)
	}
	return who, nil
}

// policyFingerprint changes when the filter on a stream would have to.
func (c *call) policyFingerprint(snap *snapshot, who *caller.Caller) string {
	s := snap.server(c.slug).Server
	tools := toolPolicy(s, who, namedConfig(snap.cfg, who, c.request.Header))
	return s.PinTools + config.Fingerprint([]*config.ToolPolicy{tools.Server, tools.Key, tools.Config})
}
