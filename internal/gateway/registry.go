package gateway

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/mcpgw/mcpgw/internal/access/policy"
	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/lobby"
	"github.com/mcpgw/mcpgw/internal/inbound/precheck"
	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/store"
)

// registry holds the requests in flight, so that they can be ended when their right to go on does.
type registry struct {
	changed chan struct{}

	mu        sync.Mutex
	calls     map[*watch]struct{}
	perPerson map[string]int
	perPayer  map[string]int // the weights of the requests, of which open is the sum
	open      int
	idle      chan struct{} // closed when the last request leaves, if someone waits for that
}

// watch is one request in flight. It is guarded by the registry's lock.
type watch struct {
	*admission // as it was last checked
	cancel     context.CancelCauseFunc
	person     string
	payer      string
	weight     int
	tool       string
	listens    bool
	checking   bool
}

func newRegistry() *registry {
	return &registry{changed: make(chan struct{}, 1), calls: map[*watch]struct{}{}, perPerson: map[string]int{}, perPayer: map[string]int{}}
}

// wake asks for every request to be looked at again.
func (r *registry) wake() { bridge.Offer(r.changed, struct{}{}) }

// restartTime is how long clients are asked to leave a stream closed at a shutdown. One that finds no gateway when it
// refreshes its token, as Gemini CLI does on opening the stream, throws its tokens away.
const restartTime = 10 * time.Second

var errShutdown = errors.New("a shutdown has begun")

func errStopping() error {
	return refusal.New(refusal.Busy, "The gateway is shutting down", errShutdown).After(time.Second)
}

// weight is how many requests one counts as: one more for each 64 KiB of its headers and of its body, as far as that can
// arrive before there is room for it in the budget.
func weight(r *http.Request) int {
	_, size := precheck.HeaderSize(r)
	return 1 + (size+int(min(uint64(r.ContentLength), lobby.StreamWindow)))/(64<<10)
}

func (r *registry) add(a *admission, cancel context.CancelCauseFunc, weight int) (*watch, error) {
	w, limits := &watch{admission: a, cancel: cancel, person: a.caller.PersonID, payer: a.caller.Payer(), weight: weight}, &a.snap.cfg.Limits
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.perPerson[w.person] >= limits.StreamsPerCaller {
		return nil, refusal.Newf(refusal.TooManyStreams, "The caller has %d requests open, which is limits.streams_per_caller", limits.StreamsPerCaller).After(time.Second)
	}
	if r.perPayer[w.payer] >= limits.OpenRequests-r.open { // it has half of what the others leave
		return nil, refusal.Newf(refusal.Busy, "The caller has used its share of limits.open_requests (%d)", limits.OpenRequests).After(time.Second)
	}
	r.calls[w] = struct{}{}
	r.count(w, 1)
	return w, nil
}

func (r *registry) count(w *watch, sign int) {
	r.open += sign * w.weight
	if r.perPerson[w.person] += sign; r.perPerson[w.person] == 0 {
		delete(r.perPerson, w.person)
	}
	if r.perPayer[w.payer] += sign * w.weight; r.perPayer[w.payer] == 0 {
		delete(r.perPayer, w.payer)
	}
}

func (r *registry) openNow() float64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return float64(r.open)
}

// describe notes what the request turned out to be, and catches a change that came just before that.
// It refuses a stream that only listens the last eighth of limits.open_requests, which such streams would never give back.
func (g *Gateway) describe(w *watch, a *admission, tool string, listens bool) error {
	g.calls.mu.Lock()
	w.admission, w.tool, w.listens = a, tool, listens
	open, limit := g.calls.open, a.snap.cfg.Limits.OpenRequests
	g.calls.mu.Unlock()
	if listens && open > limit-limit/8 {
		return refusal.Newf(refusal.Busy, "What is left of limits.open_requests (%d) is kept for calls", limit).After(10 * time.Second)
	}
	switchedOff := tool == "" && g.switches.Check(a.caller, a.slug, "") != nil // a call to a tool meets the switches again anyway
	if g.draining.Load() || a.snap != g.snapshot.Load() || switchedOff || g.auth.Revoked.Changes(a.caller) {
		g.calls.wake()
	}
	return nil
}

func (r *registry) remove(w *watch) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.calls, w)
	r.count(w, -1)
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
		c.cancel(cause)
	}
	r.mu.Unlock()
	select {
	case <-idle:
	case <-time.After(time.Second):
	}
}

// watchCalls ends the requests that may no longer go on. It runs after every change, and now and then in case one was missed.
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
		for _, live := range calls {
			g.calls.mu.Lock()
			w := *live
			due := !w.checking && (w.snap != snap || g.auth.Revoked.Stale(w.caller, now))
			live.checking = w.checking || due
			g.calls.mu.Unlock()
			if err := g.interruption(&w, now); err != nil {
				w.cancel(err)
			} else if due {
				checks.Go(func() { g.recheck(ctx, live, &w, snap) })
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

// sweepBridge ends what the bridge keeps between requests for a caller who has been revoked, switched off or taken out of access.
func (g *Gateway) sweepBridge(ctx context.Context, snap *snapshot) {
	barred := func(who *caller.Caller, server string) bool {
		err := g.switches.Check(who, server, "")
		if s := snap.servers[server]; err == nil && s != nil {
			_, err = who.Admission(s.Server)
		}
		if err == nil && g.auth.Revoked.Changes(who) {
			_, err = snap.auth.Standing(ctx, who)
		}
		return err != nil && refusal.From(err).Reason.Kind().Status < http.StatusInternalServerError
	}
	g.bridge.Sweep(barred)
	for _, s := range snap.servers {
		s.bridged.Sweep(barred)
	}
}

// interruption returns why a request must end, if that can be told from memory.
func (g *Gateway) interruption(w *watch, now time.Time) error {
	switch {
	case w.listens && g.draining.Load():
		return errStopping()
	case w.listens && !w.caller.Expires.IsZero() && now.After(w.caller.Expires.Add(store.Trust)):
		return refusal.Newf(refusal.Expired, "Token is expired")
	}
	return g.switches.Check(w.caller, w.slug, w.tool)
}

// recheck asks whether the caller of w, a copy of live, would still be let in. If that cannot be found out, a call in flight
// goes on, and a listening stream ends, since its client loses nothing by opening it again.
func (g *Gateway) recheck(ctx context.Context, live, w *watch, snap *snapshot) {
	a, err := g.readmit(ctx, w, snap)
	if err != nil && (w.listens || refusal.From(err).Reason.Kind().Status != http.StatusServiceUnavailable) {
		w.cancel(err)
	}
	g.calls.mu.Lock()
	routed := live.admission != w.admission
	if live.checking = false; err == nil && !routed {
		live.admission = a
	}
	g.calls.mu.Unlock()
	if routed || err == nil && (snap != g.snapshot.Load() || g.auth.Revoked.Changes(a.caller)) {
		g.calls.wake()
	}
}

func (g *Gateway) readmit(ctx context.Context, w *watch, snap *snapshot) (a *admission, err error) {
	if a = (&admission{target: w.target, snap: snap, server: snap.server(w.slug)}); a.server == nil {
		return nil, refusal.NoServer(w.slug)
	}
	if a.caller, err = snap.auth.Standing(ctx, w.caller); err != nil {
		return nil, err
	}
	// A token that has expired cannot be authenticated again, and its expiry does not cut a call in flight.
	if a.caller.Expires.IsZero() || time.Until(a.caller.Expires) > time.Second {
		if a.caller, err = snap.authenticate(ctx, a.target, ""); err != nil {
			return nil, err
		}
	}
	if snap.cfg.Workspaces[a.caller.Workspace] == nil || snap.cfg.Organisations[a.caller.Organisation] == nil {
		return nil, refusal.Newf(refusal.WrongWorkspace, "The workspace %q does not exist", a.caller.Workspace)
	}
	if err := g.permit(a.target, a.server.Server, a.caller, w.tool); err != nil {
		return nil, err
	}
	a.Settings, err = policy.SettingsFor(snap.cfg, a.server.Server, a.caller, a.request.Header)
	if w.listens && (a.server.upstream != w.server.upstream || a.filterFingerprint() != w.filterFingerprint()) {
		return nil, refusal.Newf(refusal.Busy, "The settings of the server %q have changed; open the stream again", w.slug)
	}
	return a, err
}

// filterFingerprint changes when the filter on a stream would have to. On /mcp, lists do not travel on streams.
func (a *admission) filterFingerprint() string {
	items := a.Items.Reach()
	if a.route == config.AllServers {
		return items
	}
	return items + a.server.PinTools + config.Fingerprint([]*config.ToolPolicy{a.Tools.Server, a.Tools.Key, a.Tools.Config})
}
