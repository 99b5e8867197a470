package bridge

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
)

const (
	maxSessionsPerPerson = 16
	// A process that lives this long has started well, and its next crash is forgiven.
	settled    = 10 * time.Second
	maxBackoff = 30 * time.Second
)

var (
	errIdle   = errors.New("it was idle")
	errClosed = errors.New("its settings changed, or the gateway is stopping")
)

// PoolOptions describe the sessions of one server.
type PoolOptions struct {
	Name        string
	IdleTimeout time.Duration
	Max         int
	// Process makes each session a process: one to a person, started only for a request, and restarted with back-off.
	Process bool
	// Shared gives all callers one session. The server then gets no client capabilities, and its log goes to nobody.
	Shared bool
}

// Pool is the Backend for a server that needs a session. It keeps one for each person, opened when it is first needed.
type Pool struct {
	PoolOptions
	open    func(ctx context.Context, r *Request) (link, error)
	duplex  bool
	workers sync.WaitGroup
	life    context.Context // of every session
	kill    context.CancelCauseFunc

	mu        sync.Mutex
	closed    bool
	sessions  map[string]*session
	listeners map[string]map[*listener]struct{} // by owner
	backoffs  map[string]backoff
	exits     map[string]chan struct{} // by key; closed when the newest process is gone
}

type backoff struct {
	failures int
	until    time.Time
	cause    error
}

func newPool(options PoolOptions) *Pool {
	p := &Pool{PoolOptions: options, sessions: map[string]*session{}, listeners: map[string]map[*listener]struct{}{}, backoffs: map[string]backoff{}}
	p.exits = map[string]chan struct{}{}
	p.life, p.kill = context.WithCancelCause(context.Background())
	return p
}

// NewPool returns a pool of connections. The context that dial gets lasts as long as the connection.
func NewPool(options PoolOptions, dial func(ctx context.Context, r *Request) (Conn, error)) *Pool {
	p := newPool(options)
	p.duplex, p.open = true, func(ctx context.Context, r *Request) (link, error) {
		conn, err := dial(ctx, r)
		return connLink{conn}, err
	}
	return p
}

func newHTTPPool(options PoolOptions, wire *Wire) *Pool {
	p := newPool(options)
	p.open = func(context.Context, *Request) (link, error) { return &httpLink{wire: wire}, nil }
	return p
}

func (p *Pool) owner(r *Request) string {
	if p.Shared {
		return ""
	}
	return r.Caller.PersonID
}

func (s *session) owner() string {
	owner, _, _ := strings.Cut(s.key, "/")
	return owner
}

func (p *Pool) tooSlow() error {
	return refusal.Newf(refusal.UpstreamTimeout, "The server %q did not finish starting within %s", p.Name, handshakeTimeout)
}

// ended words the end of a session for the calls that were in it.
func (p *Pool) ended(cause error) error {
	_, worded := errors.AsType[*refusal.Refusal](cause)
	if _, answered := errors.AsType[*rpc.Error](cause); worded || answered {
		return cause
	}
	what := "The session with the server %q has ended"
	if p.Process {
		what = "The process of the server %q has ended; the gateway's log has what it wrote to stderr"
	}
	// The cause is not wrapped, since a call in a lost session may have run, and must not look like one that is safe to repeat.
	return refusal.New(refusal.UpstreamProtocol, fmt.Sprintf(what, p.Name), errors.New(cause.Error()))
}

// acquire returns the caller's session, ready for use. The caller releases it.
func (p *Pool) acquire(ctx context.Context, r *Request) (*session, error) {
	s, wait, err := p.find(r)
	if wait > 0 && sleep(ctx, wait) {
		s, _, err = p.find(r)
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
func (p *Pool) find(r *Request) (s *session, wait time.Duration, err error) {
	key, declared := p.owner(r), askable(r.Client.Capabilities)
	switch {
	case p.Shared:
		declared = rpc.Object{}
	case !p.Process:
		declared = r.Client.Capabilities.With("tasks", nil)
		key += "/" + secret.Hash(string(rpc.Raw(declared)))
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if s = p.sessions[key]; s != nil && s.ctx.Err() == nil && p.Process && s.users == 0 && s.isLegacy() {
		// A process learns of capabilities only as it starts, so a more capable client of the same person restarts it.
		if declared = union(s.declared, declared); !bytes.Equal(rpc.Raw(declared), rpc.Raw(s.declared)) {
			s.end(errIdle)
		}
	}
	if s == nil || s.ctx.Err() != nil {
		if s != nil {
			p.dropLocked(s)
		}
		if b := p.backoffs[key]; time.Now().Before(b.until) {
			if time.Until(b.until) <= time.Second {
				wait = time.Until(b.until)
			}
			return nil, wait, refusal.New(refusal.UpstreamUnreachable, fmt.Sprintf("The server %q keeps failing, and is started again shortly", p.Name), b.cause).After(time.Until(b.until))
		}
		if err := p.makeRoom(p.owner(r)); err != nil {
			return nil, 0, err
		}
		s = p.start(key, declared, r)
	}
	s.users++
	return s, 0, nil
}

// union joins two results of askable.
func union(a, b rpc.Object) rpc.Object {
	joined := maps.Clone(a)
	for name := range b {
		flags := rpc.Object{}
		for _, side := range []rpc.Object{a, b} {
			maps.Copy(flags, side.Object(name))
		}
		if name == "elicitation" && len(flags) > 0 && (string(a[name]) == "{}" || string(b[name]) == "{}") {
			flags["form"] = []byte("{}") // which is what no flags stand for
		}
		joined[name] = rpc.Raw(flags)
	}
	return joined
}

// makeRoom ends the session that has been idle longest, if the pool or the owner is at the cap.
func (p *Pool) makeRoom(owner string) error {
	if p.closed {
		return refusal.Newf(refusal.Busy, "The settings of the server %q have just changed; try again", p.Name).After(time.Second)
	}
	var oldest, oldestOwn *session
	own := 0
	for _, s := range p.sessions {
		if s.users == 0 && (oldest == nil || s.lastUsed.Before(oldest.lastUsed)) {
			oldest = s
		}
		if s.owner() == owner {
			if own++; s.users == 0 && (oldestOwn == nil || s.lastUsed.Before(oldestOwn.lastUsed)) {
				oldestOwn = s
			}
		}
	}
	if own >= maxSessionsPerPerson {
		oldest = oldestOwn
	} else if len(p.sessions) < p.Max {
		return nil
	}
	if oldest == nil {
		return refusal.Newf(refusal.Busy, "The server %q is at its cap of sessions or processes, and all are in use", p.Name).After(time.Second)
	}
	oldest.end(errIdle)
	p.dropLocked(oldest)
	return nil
}

func (p *Pool) start(key string, declared rpc.Object, r *Request) *session {
	s := &session{
		pool: p, key: key, declared: declared, ready: make(chan struct{}), listening: make(chan struct{}), latest: r.For("", nil),
		questions: map[string]context.CancelCauseFunc{}, calls: map[string]*pendingCall{}, subscribed: map[string]int{}, started: time.Now(),
	}
	s.ctx, s.end = context.WithCancelCause(p.life)
	p.sessions[key] = s
	first := s.latest
	previous, exit := p.exits[key], make(chan struct{})
	p.exits[key] = exit
	p.workers.Go(func() {
		defer p.noteExit(key, exit)
		if previous != nil && p.Process { // it may still hold a lock or a port
			<-previous
		}
		slow := time.AfterFunc(handshakeTimeout, func() { s.end(p.tooSlow()) })
		link, err := p.open(s.ctx, first)
		if err == nil {
			defer func() { link.close(s.request()) }()
			s.link = link
			err = s.handshake(first)
		}
		if slow.Stop(); err != nil {
			s.end(err)
		}
		close(s.ready)
		<-s.ctx.Done()
		p.mu.Lock()
		defer p.mu.Unlock()
		p.dropLocked(s)
	})
	return s
}

func (p *Pool) noteExit(key string, exit chan struct{}) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if close(exit); p.exits[key] == exit {
		delete(p.exits, key)
	}
}

// dropLocked forgets a session that has ended, and notes a process that failed young.
func (p *Pool) dropLocked(s *session) {
	if p.sessions[s.key] != s {
		return
	}
	delete(p.sessions, s.key)
	if s.idle != nil {
		s.idle.Stop()
	}
	maps.DeleteFunc(p.backoffs, func(_ string, b backoff) bool { return time.Since(b.until) > 2*maxBackoff })
	cause := context.Cause(s.ctx)
	blameless := errors.Is(cause, errIdle) || errors.Is(cause, errClosed) || refusal.From(cause).Reason.Kind().Status == http.StatusForbidden
	if !p.Process || blameless || time.Since(s.started) > settled && !refusal.Is(cause, refusal.UpstreamTimeout) {
		delete(p.backoffs, s.key)
		return
	}
	failures := p.backoffs[s.key].failures
	p.backoffs[s.key] = backoff{failures + 1, time.Now().Add(min(250*time.Millisecond<<min(failures, 10), maxBackoff)), cause}
}

func (p *Pool) release(s *session) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if s.users, s.lastUsed = s.users-1, time.Now(); s.users > 0 || s.ctx.Err() != nil {
		return
	}
	if p.closed || p.sessions[s.key] != s {
		s.end(errClosed)
		return
	}
	if s.idle != nil {
		s.idle.Stop()
	}
	s.idle = time.AfterFunc(p.IdleTimeout, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		if s.users == 0 && time.Since(s.lastUsed) >= p.IdleTimeout {
			s.end(errIdle)
		}
	})
}

// Retire takes no new sessions, ends each once its calls are done, and waits until all are gone.
func (p *Pool) Retire() {
	p.mu.Lock()
	p.closed = true
	for _, s := range p.sessions {
		if s.users == 0 {
			s.end(errClosed)
		}
	}
	p.mu.Unlock()
	p.workers.Wait()
}

// Close is Retire without the wait for calls.
func (p *Pool) Close() {
	p.kill(errClosed)
	p.Retire()
}

// Evict ends the sessions of a person, whose account at the server has changed.
func (p *Pool) Evict(person string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, s := range p.sessions {
		// A call in flight may finish in its session, and the next one gets another.
		if s.owner() == person {
			if delete(p.sessions, s.key); s.users == 0 {
				s.end(errIdle)
			}
		}
	}
}

// Sweep ends the idle sessions whose latest caller may no longer use the server, since they go on in that caller's name.
func (p *Pool) Sweep(barred func(who *caller.Caller, server string) bool) {
	p.mu.Lock()
	sessions := slices.Collect(maps.Values(p.sessions))
	p.mu.Unlock()
	for _, s := range sessions {
		if !p.Shared && barred(s.request().Caller, p.Name) {
			p.mu.Lock()
			if s.users == 0 {
				s.end(errIdle)
			}
			p.mu.Unlock()
		}
	}
}

// Describe implements Backend.
func (p *Pool) Describe(ctx context.Context, r *Request) (*Description, error) {
	s, err := p.acquire(ctx, r)
	if err != nil {
		return nil, err
	}
	defer p.release(s)
	return s.about, nil
}

// Call implements Backend.
func (p *Pool) Call(ctx context.Context, r *Request, peer Peer) (result rpc.Object, err error) {
	// One caller could read another's tasks, or cancel their call by a notification that has an id.
	if p.Shared && strings.HasPrefix(r.Method, "tasks/") || strings.HasPrefix(r.Method, "notifications/") {
		return nil, rpc.Errorf(rpc.CodeMethodNotFound, "Method not found")
	}
	for range 2 {
		var s *session
		if s, err = p.acquire(ctx, r); err != nil {
			return nil, err
		}
		s.wantLogs(ctx, r)
		result, err = s.call(ctx, r, peer)
		if p.release(s); !errors.Is(err, errSessionLost) {
			return result, err
		}
	}
	return nil, p.ended(err)
}

// Notify passes a client's notification to its session, if there is one.
func (p *Pool) Notify(_ context.Context, r *Request) {
	p.mu.Lock()
	var targets []*session
	for _, s := range p.sessions {
		if s.owner() == r.Caller.PersonID {
			targets = append(targets, s)
		}
	}
	p.mu.Unlock()
	for _, s := range targets {
		if s.isLegacy() {
			s.tell(r, &rpc.Message{Method: r.Method, Params: r.Params})
		}
	}
}
