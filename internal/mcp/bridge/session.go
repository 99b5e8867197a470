package bridge

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

const (
	handshakeTimeout = time.Minute // npx may have to download the server first
	// linger keeps a server's GET stream open for a moment after its last use, in case another follows.
	linger = time.Second
	// maxAbout is how much a session keeps whole of what its server says of itself.
	maxAbout = 128 << 10
)

// link carries the messages of one session.
type link interface {
	// send delivers a message. If the transport ties messages to the request that caused them, it passes those to related,
	// and returns the answer.
	send(ctx context.Context, r *Request, m *rpc.Message, related Sink) (*rpc.Message, error)
	// listen passes every other message to receive, until ctx ends or the link is lost. It calls ready when it has begun.
	listen(ctx context.Context, latest func() *Request, ready func(), receive Sink) error
	// close ends the session at the server.
	close(r *Request)
}

// session is the gateway as the one client of an upstream session or process.
type session struct {
	pool     *pool
	key      string
	owner    string     // the person; empty for a shared process
	client   string     // the client's session, if this one serves no other
	declared rpc.Object // the client capabilities that the server was told of
	started  time.Time
	ctx      context.Context
	end      context.CancelCauseFunc

	ready  chan struct{} // closed after the handshake, which sets the next four fields or ends the session
	link   link
	modern bool
	about  rpc.Object
	stored *storedSession // nil unless other replicas can use the session

	latest   atomic.Pointer[Request] // in whose name the session speaks between requests
	called   atomic.Bool             // a client has done more than list, which may have changed what the server shows
	rooted   atomic.Bool             // an HTTP server has asked for the client's roots, which may have too
	level    atomic.Pointer[string]  // the log level that the server was told
	leveling chan struct{}           // full while it is being told
	heard    atomic.Uint64           // counts the server's messages
	checking atomic.Bool
	weight   atomic.Int64 // its part of the bridge's sessionBytes

	mu         sync.Mutex
	lastID     int
	calls      map[int]*pendingCall
	subscribed map[string]int
	questions  map[string]context.CancelCauseFunc // the server's open ones, by id
	holders    int                                // of the channel for messages that belong to no request
	listening  chan struct{}
	hangUp     context.CancelFunc

	// Guarded by the pool's lock.
	users    int
	lastUsed time.Time
	doomed   error
}

func newSession(p *pool, key string, declared rpc.Object, r *Request) *session {
	s := &session{
		pool: p, key: key, declared: declared, started: time.Now(), lastUsed: time.Now(), ready: make(chan struct{}), leveling: make(chan struct{}, 1),
		questions: map[string]context.CancelCauseFunc{}, calls: map[int]*pendingCall{}, subscribed: map[string]int{},
	}
	if s.owner, _, _ = strings.Cut(key, "/"); key == s.owner+"/"+r.Session {
		s.client = r.Session
	}
	if s.client != "" && p.wire != nil && p.bridge.db.Shared() {
		s.lastID = rand.IntN(1 << 30) // other replicas number their requests in the same session
	}
	s.latest.Store(r.Inquire("", nil))
	payer := r.Caller.Payer()
	if s.owner == "" {
		payer = "server/" + p.Settings.Slug
	}
	s.ctx, s.end = context.WithCancelCause(p.bridge.budget.For(payer).Attach(p.life))
	return s
}

// speakFor makes r the latest request, if it brings another credential.
func (s *session) speakFor(r *Request) {
	if s.latest.Load().Caller != r.Caller {
		s.latest.Store(r.Inquire("", nil))
	}
}

// weigh brings the session's part of the bridge's count up to date: with the request that it keeps, or with nil when it has ended.
func (s *session) weigh(r *Request) {
	weight := 0
	if r != nil {
		weight = sessionCost + s.about.Size() + r.Client.Info.Size() + r.Client.Capabilities.Size()
		for name, values := range r.Header {
			weight += 64*len(values) + len(name) + len(strings.Join(values, ""))
		}
	}
	s.pool.bridge.sessionBytes.Add(int64(weight) - s.weight.Swap(int64(weight)))
}

func (s *session) isReady() bool {
	select {
	case <-s.ready:
		return s.about != nil
	default:
		return false
	}
}

// isLegacy reports whether the handshake is over, and was initialize.
func (s *session) isLegacy() bool { return s.isReady() && !s.modern }

// live opens the session, and returns when it has ended.
func (s *session) live() {
	if s.client != "" {
		defer s.pool.bridge.Signals.Await(s.client, s.signalled)()
	}
	slow := time.AfterFunc(handshakeTimeout, func() {
		s.end(refusal.Newf(refusal.UpstreamTimeout, "The server %q did not finish starting within %s", s.pool.Settings.Slug, handshakeTimeout))
	})
	err := s.open(s.latest.Load())
	if slow.Stop(); err != nil {
		s.about = nil
		s.end(err)
	}
	s.weigh(s.latest.Load())
	close(s.ready)
	for idle := s.pool.Settings.IdleTimeout.Std(); Sleep(s.ctx, s.pool.Settings.IdleTimeout.Std()/8); {
		if s.stored != nil && s.called.Load() && !s.pool.Settings.IdleByChoice {
			idle = sessionLifetime // its client counts on what the server remembers, and would not be told of the loss
		}
		if s.weigh(s.latest.Load()); s.pool.endIfIdle(s, idle) {
			_ = s.keep(s.ctx, false) // the next call reports a store that fails
		}
	}
}

func (s *session) signalled(signal string) {
	switch {
	case signal == sessionEnded:
		s.end(errEnded)
	case signal == sessionChanged:
		s.level.Store(nil)
	case signal == rootsChanged && s.declared.Has("roots") && s.isLegacy():
		go s.tell(&rpc.Message{Method: rootsChanged})
	}
}

func (s *session) open(r *Request) (err error) {
	if s.pool.dial != nil {
		if s.link, err = s.pool.dial(s.ctx, r); err != nil {
			return err
		}
		s.hold(s.ctx)
		return s.handshake(r)
	}
	link := &httpLink{wire: s.pool.wire}
	if s.link = link; s.client != "" {
		return s.openStored(r, link)
	}
	if err = s.handshake(r); err == nil && len(askable(s.declared)) > 0 {
		s.hold(s.ctx) // some servers put their questions on the GET stream
	}
	return err
}

// handshake tries initialize first, because some legacy servers exit at any other first message.
func (s *session) handshake(r *Request) error {
	info := r.Client.Info
	if info.String("name") == "" || s.pool.Settings.Shared {
		info = GatewayInfo()
	}
	initialize := func(version string) (rpc.Object, error) {
		return s.call(s.ctx, r.For(rpc.Initialize, rpc.Object{
			"protocolVersion": rpc.Raw(version), "capabilities": s.declared.Raw(), "clientInfo": info.Raw(),
		}), Deaf)
	}
	versions := legacyVersions()
	if i := slices.Index(versions, r.Client.Version); i > 0 && s.client != "" {
		versions = slices.Concat(versions[i:], versions[:i])
	}
	about, err := initialize(versions[0])
	for _, version := range versions[1:] {
		if mayTake(err, version) {
			about, err = initialize(version)
		}
	}
	if _, refused := errors.AsType[*rpc.Error](err); refused && s.pool.dial != nil {
		s.modern = true
		if result, discoverErr := s.call(s.ctx, r.For(rpc.Discover, nil), Deaf); discoverErr == nil {
			about, err = describeModern(result)
		}
	}
	if err != nil {
		return err
	} else if len(about["capabilities"]) > maxAbout/4 {
		return refusal.Newf(refusal.UpstreamProtocol, "The capabilities of the server %q are larger than %d KiB", s.pool.Settings.Slug, maxAbout/4>>10)
	}
	if s.about = worthKeeping(about); s.pool.Settings.Shared {
		s.about["capabilities"] = s.about.Object("capabilities").With("tasks", nil).With("logging", nil).Raw()
	}
	if s.modern {
		s.subscribeModern(s.ctx, r, Filter{Tools: true, Prompts: true, Resources: true})
		return nil
	}
	_, err = s.link.send(s.ctx, r, &rpc.Message{Method: "notifications/initialized"}, Deaf)
	return err
}

// worthKeeping returns a copy of what a server says of itself, cut to what clients need if it is large.
func worthKeeping(about rpc.Object) rpc.Object {
	if about.Size() > maxAbout {
		instructions := about.String("instructions")
		about = rpc.Object{
			"protocolVersion": rpc.Raw(clip(about.String("protocolVersion"))), "capabilities": about["capabilities"],
			"serverInfo": brief(about.Object("serverInfo")).Raw(), "instructions": rpc.Quote(instructions[:min(len(instructions), maxAbout/2)]),
		}
	}
	return rpc.ParseObject(about.Raw())
}

// mayTake reports whether err refuses a revision, as a server should not, and leaves hope for this one.
func mayTake(err error, version string) bool {
	refused, ok := errors.AsType[*rpc.Error](err)
	if !ok {
		return false
	}
	if supported := rpc.Strings(rpc.ParseObject(refused.Data)["supported"], maxVersions); supported != nil {
		return slices.Contains(supported, version)
	}
	return refused.Code == rpc.CodeInvalidParams || strings.Contains(strings.ToLower(refused.Message), "version")
}

// hold keeps the channel for messages that belong to no request open until release is called, and waits briefly for it.
// A server gives a session only one, which in a fleet must be at the replica that has the client's stream.
func (s *session) hold(ctx context.Context) (release func()) {
	s.mu.Lock()
	if s.holders++; s.holders == 1 {
		held, hangUp := context.WithCancel(s.ctx)
		begun := make(chan struct{})
		s.listening, s.hangUp = begun, hangUp
		go func() {
			err := s.link.listen(held, s.latest.Load, sync.OnceFunc(func() { close(begun) }), func(m *rpc.Message) bool { return s.dispatch(m, nil) })
			if held.Err() == nil {
				s.end(err)
			}
		}()
	}
	listening := s.listening
	s.mu.Unlock()
	select {
	case <-listening:
	case <-ctx.Done():
	case <-time.After(time.Second): // a proxy may hold the headers back
	}
	return func() {
		time.AfterFunc(linger, func() {
			s.mu.Lock()
			defer s.mu.Unlock()
			if s.holders--; s.holders == 0 {
				s.hangUp()
			}
		})
	}
}

// close lets go of a session that has ended. One that other replicas can use is left open unless it is over for them too.
func (s *session) close() {
	over := s.stored == nil || s.stored.remove(context.Cause(s.ctx), s.called.Load() || s.pool.Settings.IdleByChoice)
	if s.link != nil && over && (s.pool.dial != nil || !errors.Is(context.Cause(s.ctx), errSessionLost)) {
		s.link.close(s.latest.Load())
	}
}
