package bridge

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/memory"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
)

const (
	// A person has this many sessions at one server: for their clients' sessions, and of any other kind.
	maxClientSessions = 1000
	maxOtherSessions  = 16
	// sampled is how many idle sessions of a remote server are looked at to choose one to end.
	sampled = 64
	// sessionCost is about what a session takes beyond what either side has said.
	sessionCost = 12 << 10
	// A process that lives this long has started well, and its next crash is forgiven.
	settled    = 10 * time.Second
	maxBackoff = 30 * time.Second
)

// The reasons for which a session ends without a fault.
var (
	errIdle   = errors.New("it was idle")
	errEnded  = errors.New("its client or its account is gone")
	errClosed = errors.New("its settings or its caller's rights changed, or the gateway is stopping")
)

// pool holds the sessions at one server, each opened when it is first needed. keyOf says who shares one.
type pool struct {
	Options
	bridge  *Bridge
	process bool
	// Exactly one of these is set: for streamable HTTP, or for a connection. The context of dial lasts as long as that.
	wire *wire
	dial func(ctx context.Context, r *Request) (link, error)

	workers sync.WaitGroup
	life    context.Context // of every session
	kill    context.CancelCauseFunc

	mu     sync.Mutex
	closed bool
	// These are by key.
	sessions  map[string]*session
	listeners map[string][]*listener
	backoffs  map[string]backoff
	exits     map[string]chan struct{} // closed when the newest session has let go of everything

	owned map[allowance][]*session // the same sessions as above
}

// allowance is whose sessions count together, and of which kind.
type allowance struct {
	owner     string
	ofClients bool
}

func (s *session) allowance() allowance { return allowance{s.owner, s.client != ""} }

type backoff struct {
	failures int
	until    time.Time
	cause    error
}

func newPool(b *Bridge, o Options) *pool {
	p := &pool{
		Options: o, bridge: b, process: o.Settings.Transport == config.TransportStdio,
		sessions: map[string]*session{}, listeners: map[string][]*listener{}, backoffs: map[string]backoff{}, exits: map[string]chan struct{}{},
		owned: map[allowance][]*session{},
	}
	p.life, p.kill = context.WithCancelCause(context.Background())
	return p
}

// keyOf names the session for a request. Every key but that of a shared process starts with the person.
func (p *pool) keyOf(r *Request) string {
	who := r.Caller
	switch {
	case p.Settings.Shared:
		return ""
	case p.Settings.ProcessPer == config.PerPerson:
		return who.PersonID
	case r.Session != "":
		return who.PersonID + "/" + r.Session
	case p.process:
		credential := cmp.Or(who.GrantID, who.Token, cmp.Or(who.Key, &config.APIKey{}).KeySHA256)
		return who.PersonID + "/c" + secret.Hash(credential)[:32]
	}
	return who.PersonID + "/" + p.Audience(who, r.Header) + "/" + r.Client.Profile
}

// declares returns the capabilities that the server is told of, if r starts the session.
func (p *pool) declares(r *Request) rpc.Object {
	capabilities := r.Client.Capabilities
	if p.Settings.Shared {
		return rpc.Object{}
	} else if p.Settings.Roots == config.RootsNone {
		capabilities = capabilities.Without("roots")
	}
	if r.Client.Modern {
		return bounded(capabilities.With("tasks", nil))
	}
	return capabilities
}

// call is the Backend of a server that needs a session.
func (p *pool) call(ctx context.Context, r *Request, out Sink) (rpc.Object, error) {
	switch {
	case r.Method == rpc.Listen:
		return nil, p.listen(ctx, r, out)
	case p.Settings.Shared && strings.HasPrefix(r.Method, "tasks/"), strings.HasPrefix(r.Method, "notifications/"):
		return nil, NoMethod() // one caller could read another's tasks, or cancel their call by a notification that has an id
	}
	for again := false; ; again = true {
		s, err := p.acquire(ctx, r)
		if err != nil {
			return nil, err
		}
		var result rpc.Object
		if again { // a server that refuses ping in a new session too had forgotten nothing, and may have run the call
			_, err = s.call(ctx, r.Inquire(rpc.Ping, nil), Deaf)
		}
		if !errors.Is(err, errSessionLost) {
			result, err = s.serve(ctx, r, out)
		}
		if p.release(s); !errors.Is(err, errSessionLost) {
			return result, err
		} else if again {
			return nil, p.ended(err)
		}
	}
}

// ended words the end of a session for the calls that were in it.
func (p *pool) ended(cause error) error {
	_, worded := errors.AsType[*refusal.Refusal](cause)
	if _, answered := errors.AsType[*rpc.Error](cause); worded || answered {
		return cause
	}
	what := "The session with the server %q has ended"
	if p.process {
		what = "The process of the server %q has ended; the gateway's log has what it wrote to stderr"
	}
	// The cause is not wrapped, since a call in a lost session may have run, and must not look like one that is safe to repeat.
	return refusal.New(refusal.UpstreamProtocol, fmt.Sprintf(what, p.Settings.Slug), errors.New(cause.Error()))
}

// acquire returns the request's session, ready for use. The caller releases it.
func (p *pool) acquire(ctx context.Context, r *Request) (*session, error) {
	key := p.keyOf(r)
	s, wait, err := p.find(key, r)
	if wait > 0 && Sleep(ctx, wait) {
		s, _, err = p.find(key, r)
	}
	if err != nil {
		return nil, err
	}
	select {
	case <-s.ready:
		if s.about != nil && s.ctx.Err() == nil {
			return s, nil
		}
		err = p.ended(context.Cause(s.ctx))
	case <-ctx.Done():
		err = context.Cause(ctx)
	}
	p.release(s)
	return nil, err
}

// find returns an error, and a time to wait, if a short back-off is still running.
func (p *pool) find(key string, r *Request) (s *session, wait time.Duration, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	var declared rpc.Object
	// A process learns of capabilities only as it starts. Until it has had a call, it has nothing to lose by starting again.
	if s = p.sessions[key]; s != nil && p.process && s.users == 0 && !s.called.Load() && s.isLegacy() {
		if both := union(s.declared, p.declares(r)); len(both.Raw()) <= 2*maxCapabilities && !bytes.Equal(both.Raw(), union(s.declared, s.declared).Raw()) {
			declared = both
			s.end(errIdle)
		}
	}
	if s == nil || s.ctx.Err() != nil {
		if s != nil {
			p.drop(s)
		}
		if b := p.backoffs[key]; time.Now().Before(b.until) {
			if time.Until(b.until) <= time.Second {
				wait = time.Until(b.until)
			}
			text := fmt.Sprintf("The server %q keeps failing, and is started again shortly", p.Settings.Slug)
			return nil, wait, refusal.New(refusal.UpstreamUnreachable, text, b.cause).After(time.Until(b.until))
		}
		if declared == nil {
			declared = p.declares(r)
		}
		s = newSession(p, key, declared, r)
		if err := p.makeRoom(s); err != nil {
			s.end(err)
			return nil, 0, err
		}
		p.start(s)
	}
	s.users++
	return s, 0, nil
}

// union joins two sets of capabilities.
func union(a, b rpc.Object) rpc.Object {
	joined := a.With("", nil)
	for name := range b {
		flags := rpc.Object{}
		for _, side := range []rpc.Object{a, b} {
			maps.Copy(flags, side.Object(name))
		}
		if name == "elicitation" && len(flags) > 0 && (string(a[name]) == "{}" || string(b[name]) == "{}") {
			flags["form"] = []byte("{}") // which is what no flags stand for
		}
		joined[name] = flags.Raw()
	}
	return joined
}

// makeRoom ends the session that has been idle longest, if the pool or the owner of a new one is at the cap.
func (p *pool) makeRoom(next *session) error {
	if p.closed {
		return refusal.Newf(refusal.Busy, "The settings of the server %q have just changed; try again", p.Settings.Slug).After(time.Second)
	}
	most, mostOwn := memory.Slots(), maxOtherSessions
	if p.process {
		most = p.Settings.MaxProcesses
	} else if next.client != "" {
		mostOwn = maxClientSessions
	}
	// Past a quarter of the memory, a server's idle sessions make room for its new ones, which can be so much larger.
	for range maxAbout / sessionCost * 2 {
		if p.process || p.bridge.sessionBytes.Load() < memory.Limit()/4 || !p.endIdlest(p.someIdle()) {
			break
		}
	}
	var full bool
	if own := p.owned[next.allowance()]; len(own) >= mostOwn {
		full = !p.endIdlest(slices.Clone(own))
	} else if len(p.sessions) >= most {
		full = !p.endIdlest(p.someIdle())
	}
	if full {
		return refusal.Newf(refusal.Busy, "The server %q is at its cap of sessions or processes, and all are in use", p.Settings.Slug).After(time.Second)
	}
	return nil
}

// someIdle returns every idle process, or a sample of the idle sessions, so that a new one costs no more in a large pool.
func (p *pool) someIdle() (idle []*session) {
	for _, s := range p.sessions {
		if s.users > 0 {
			continue
		}
		if idle = append(idle, s); len(idle) == sampled && !p.process {
			break
		}
	}
	return idle
}

// forget takes a session out of the pool, and reports whether it was there. The lock must be held.
func (p *pool) forget(s *session) bool {
	if p.sessions[s.key] != s {
		return false
	}
	delete(p.sessions, s.key)
	a := s.allowance()
	if p.owned[a] = slices.DeleteFunc(p.owned[a], func(other *session) bool { return other == s }); len(p.owned[a]) == 0 {
		delete(p.owned, a)
	}
	return true
}

// endIdlest reports false if all are in use. Those that have only listed go first, since they have nothing to lose.
func (p *pool) endIdlest(all []*session) bool {
	if all = slices.DeleteFunc(all, func(s *session) bool { return s.users > 0 }); len(all) == 0 {
		return false
	}
	if fresh := slices.DeleteFunc(slices.Clone(all), func(s *session) bool { return s.called.Load() }); len(fresh) > 0 {
		all = fresh
	}
	oldest := slices.MinFunc(all, func(a, b *session) int { return a.lastUsed.Compare(b.lastUsed) })
	oldest.end(errIdle)
	oldest.weigh(nil)
	p.drop(oldest)
	return true
}

func (p *pool) start(s *session) {
	previous, exit := p.exits[s.key], make(chan struct{})
	p.sessions[s.key], p.exits[s.key] = s, exit
	p.owned[s.allowance()] = append(p.owned[s.allowance()], s)
	p.workers.Go(func() {
		if previous != nil && (p.process || s.client != "") { // it may still hold a lock, a port or the stored session
			<-previous
		}
		s.live()
		s.weigh(nil)
		p.mu.Lock()
		p.drop(s)
		p.mu.Unlock()
		s.close()
		p.mu.Lock()
		defer p.mu.Unlock()
		if close(exit); p.exits[s.key] == exit {
			delete(p.exits, s.key)
		}
	})
}

// drop forgets a session that has ended, and notes a process that failed young: the pause before its next start doubles
// from 250 ms to maxBackoff. The lock must be held.
func (p *pool) drop(s *session) {
	if !p.forget(s) {
		return
	}
	maps.DeleteFunc(p.backoffs, func(_ string, b backoff) bool { return time.Since(b.until) > 2*maxBackoff })
	cause := context.Cause(s.ctx)
	blameless := errors.Is(cause, errIdle) || errors.Is(cause, errEnded) || errors.Is(cause, errClosed) || refusal.Is(cause, refusal.NoUserToken) ||
		refusal.Is(cause, refusal.NotConnected) || errors.Is(cause, errSessionLost)
	if !p.process || blameless || time.Since(s.started) > settled && s.isReady() {
		delete(p.backoffs, s.key)
		return
	}
	failures := p.backoffs[s.key].failures
	p.backoffs[s.key] = backoff{failures + 1, time.Now().Add(min(250*time.Millisecond<<min(failures, 10), maxBackoff)), cause}
}

func (p *pool) release(s *session) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if s.users, s.lastUsed = s.users-1, time.Now(); s.users == 0 && s.doomed != nil {
		s.end(s.doomed)
	}
}

// each calls do for every session, without the lock.
func (p *pool) each(do func(*session)) {
	p.mu.Lock()
	sessions := slices.Collect(maps.Values(p.sessions))
	p.mu.Unlock()
	for _, s := range sessions {
		do(s)
	}
}

// endIfIdle ends a session that has not been used for a time, and reports whether it is in use now.
func (p *pool) endIfIdle(s *session, idle time.Duration) (busy bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if s.users == 0 && time.Since(s.lastUsed) >= idle {
		s.end(errIdle)
	}
	return s.users > 0
}

// doom ends a session once its calls are done. Later calls get another, unless it is their client's own.
func (p *pool) doom(s *session, cause error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if s.doomed = cause; s.users == 0 {
		s.end(cause)
	} else if s.client == "" {
		p.forget(s)
	}
}
