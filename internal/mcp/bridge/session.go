package bridge

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

const (
	handshakeTimeout = time.Minute // npx may have to download the server first
	// queueLength is how far a client may fall behind a shared channel before its notifications are dropped.
	queueLength = 256
)

// session is the gateway as the one client of an upstream session or process. It gives each request an id and a progress
// token of its own, so that requests from any number of clients cannot be confused.
type session struct {
	pool     *Pool
	key      string
	declared rpc.Object // the client capabilities that the server was told of
	started  time.Time
	ctx      context.Context
	end      context.CancelCauseFunc
	ready    chan struct{} // closed after the handshake, which sets the next three fields or ends the session
	link     link
	modern   bool
	about    *Description

	listenOnce sync.Once
	listening  chan struct{}
	levelOnce  sync.Once

	mu         sync.Mutex
	latest     *Request
	lastID     int
	calls      map[string]*pendingCall
	subscribed map[string]int
	questions  map[string]context.CancelCauseFunc // the server's open ones, by id

	// Guarded by the pool's lock.
	users    int
	lastUsed time.Time
	idle     *time.Timer
}

type pendingCall struct {
	number int
	ctx    context.Context
	r      *Request
	peer   Peer
	token  jsontext.Value // the client's own progress token
	queue  chan *rpc.Message
	answer chan *rpc.Message
	asking atomic.Int32 // how many questions its client has open
}

func (s *session) request() *Request {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.latest
}

// isLegacy reports whether the handshake is over, and was initialize.
func (s *session) isLegacy() bool {
	select {
	case <-s.ready:
		return s.about != nil && !s.modern
	default:
		return false
	}
}

// handshake tries initialize first, because some legacy servers exit at any other first message.
func (s *session) handshake(r *Request) error {
	ctx, cancel := context.WithTimeoutCause(s.ctx, handshakeTimeout, s.pool.tooSlow())
	defer cancel()
	if s.pool.duplex {
		s.listen(ctx)
	}
	info := r.Client.Info
	if info.String("name") == "" || s.pool.Shared {
		info = GatewayInfo()
	}
	result, err := s.call(ctx, r.For(rpc.Initialize, rpc.Object{
		"protocolVersion": rpc.Raw(rpc.LegacyVersion), "capabilities": rpc.Raw(s.declared), "clientInfo": rpc.Raw(info),
	}), Deaf{})
	if _, refused := errors.AsType[*rpc.Error](err); refused && s.pool.duplex {
		s.modern = true
		if result, discoverErr := s.call(ctx, r.For(rpc.Discover, nil), Deaf{}); discoverErr == nil {
			s.about, err = describeModern(result)
		}
		if err == nil {
			s.subscribeModern(s.ctx, r, Filter{Tools: true, Prompts: true, Resources: true})
		}
		return err
	} else if err != nil {
		return err
	}
	s.about = &Description{result.Object("serverInfo"), result.Object("capabilities"), result.String("instructions")}
	if s.pool.Shared {
		s.about.Capabilities = s.about.Capabilities.With("tasks", nil).With("logging", nil)
	}
	if err := s.link.send(ctx, r, &rpc.Message{Method: "notifications/initialized"}, nil); err != nil {
		return err
	}
	if len(askable(s.declared)) > 0 { // some servers put their questions on the GET stream
		s.listen(ctx)
	}
	return nil
}

// listen opens the channel for messages that belong to no request, and waits briefly for it.
func (s *session) listen(ctx context.Context) {
	s.listenOnce.Do(func() {
		s.pool.workers.Go(func() {
			s.end(s.link.listen(s.ctx, s.request, sync.OnceFunc(func() { close(s.listening) }), func(m *rpc.Message) { s.dispatch(m, nil) }))
		})
	})
	select {
	case <-s.listening:
	case <-ctx.Done():
	case <-time.After(time.Second): // a proxy may hold the headers back
	}
}

func (s *session) call(ctx context.Context, r *Request, peer Peer) (rpc.Object, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	p := &pendingCall{ctx: ctx, r: r, peer: peer, token: r.Params.Object("_meta")["progressToken"], answer: make(chan *rpc.Message, 1)}
	p.queue = make(chan *rpc.Message, queueLength)
	s.mu.Lock()
	s.lastID++
	p.number, s.latest = s.lastID, r.For("", nil)
	id := strconv.Itoa(p.number)
	s.calls[id] = p
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.calls, id)
	}()

	m := &rpc.Message{ID: jsontext.Value(id), Method: r.Method, Params: r.Params}
	if s.modern {
		m.Params = modernParams(r)
	}
	if p.token != nil {
		m.Params = m.Params.WithMeta("progressToken", m.ID)
	}
	sent := make(chan error, 1)
	go func() {
		sent <- s.link.send(ctx, r, m, func(in *rpc.Message) bool {
			s.dispatch(in, p)
			return in.Method != "" || string(in.ID) != id
		})
	}()
	return s.await(p, m.ID, sent)
}

func (s *session) await(p *pendingCall, id jsontext.Value, sent <-chan error) (rpc.Object, error) {
	var answer *rpc.Message
	var err error
	for answer == nil && err == nil {
		select {
		case m := <-p.queue:
			p.peer.Notify(m)
		case answer = <-p.answer:
		case err = <-sent:
			if errors.Is(err, errSessionLost) {
				s.end(err)
			}
		case <-s.ctx.Done():
			err = s.pool.ended(context.Cause(s.ctx))
		case <-p.ctx.Done():
			err = context.Cause(p.ctx)
		}
	}
	if answer == nil && len(p.answer) > 0 { // a process may answer and exit at once
		answer = <-p.answer
	}
	if answer == nil {
		if p.ctx.Err() != nil && p.r.Method != rpc.Initialize {
			s.tell(p.r, &rpc.Message{Method: cancelled, Params: rpc.Object{"requestId": id}})
		}
		return nil, err
	}
	for len(p.queue) > 0 {
		p.peer.Notify(<-p.queue)
	}
	return answerOf(answer)
}

// tell sends a notification or an answer, for which no caller waits.
func (s *session) tell(r *Request, m *rpc.Message) {
	ctx, cancel := context.WithTimeout(s.ctx, 5*time.Second)
	defer cancel()
	_ = s.link.send(ctx, r, m, nil) // if the link is broken, the next request finds out
}

// dispatch routes a message from the server. origin is the call on whose stream it came, if the transport knows that.
func (s *session) dispatch(m *rpc.Message, origin *pendingCall) {
	s.mu.Lock()
	byID, byToken := s.calls[string(m.ID)], s.calls[string(m.Params["progressToken"])]
	s.mu.Unlock()
	switch {
	case m.Method == "":
		if byID != nil {
			offer(byID.answer, m)
		}
	case m.ID != nil:
		s.takeQuestion(m, origin)
	case m.Method == progress:
		if byToken != nil && byToken.token != nil {
			byToken.deliver(&rpc.Message{Method: progress, Params: m.Params.With("progressToken", byToken.token)}, origin == byToken)
		}
	case m.Method == ToolsChanged || m.Method == PromptsChanged || m.Method == ResourcesChanged || m.Method == ResourceUpdated:
		s.pool.broadcast(s, &rpc.Message{Method: m.Method, Params: m.Params.WithMeta(rpc.MetaSubscription, nil)})
	case m.Method == cancelled:
		s.withdrawQuestion(m.Params["requestId"])
	case m.Method == acknowledged:
	case origin != nil:
		origin.deliver(m, true)
	case !s.pool.Shared: // in a shared process there is no telling whose message it is
		if p := s.newestCall(func(p *pendingCall) bool { return p.r.Method == rpc.ToolsCall }); p != nil {
			p.deliver(m, false)
		} else {
			s.pool.broadcast(s, m)
		}
	}
}

func offer(queue chan<- *rpc.Message, m *rpc.Message) {
	select {
	case queue <- m:
	default:
	}
}

// deliver waits for a slow client only if the message came on that client's own stream.
func (p *pendingCall) deliver(m *rpc.Message, wait bool) {
	if !wait {
		offer(p.queue, m)
		return
	}
	select {
	case p.queue <- m:
	case <-p.ctx.Done():
	}
}

func (s *session) newestCall(fits func(*pendingCall) bool) *pendingCall {
	s.mu.Lock()
	defer s.mu.Unlock()
	calls := slices.DeleteFunc(slices.Collect(maps.Values(s.calls)), func(p *pendingCall) bool { return !fits(p) })
	if len(calls) == 0 {
		return nil
	}
	return slices.MaxFunc(calls, func(a, b *pendingCall) int { return cmp.Compare(a.number, b.number) })
}

// wantLogs turns the server's log on for the whole session. Each client then filters by its own level.
func (s *session) wantLogs(ctx context.Context, r *Request) {
	if r.Client.LogLevel != "" && !s.modern && s.about.Capabilities["logging"] != nil {
		s.levelOnce.Do(func() {
			_, _ = s.call(ctx, r.For("logging/setLevel", rpc.Object{"level": rpc.Raw("debug")}), Deaf{}) // without it, the server chooses
		})
	}
}

func (s *session) subscribeModern(ctx context.Context, r *Request, filter Filter) {
	if filter = filter.Within(s.about.Capabilities); !filter.Empty() {
		s.pool.workers.Go(func() { _, _ = s.call(ctx, r.For(rpc.Listen, rpc.Object{"notifications": rpc.Raw(filter)}), Deaf{}) })
	}
}

// subscribe has the server report changes to the resources until ctx ends and the returned function is called.
func (s *session) subscribe(ctx context.Context, r *Request, uris []string) (unsubscribe func()) {
	if s.modern {
		s.subscribeModern(ctx, r, Filter{URIs: uris})
		return func() {}
	}
	uris = Filter{URIs: uris}.Within(s.about.Capabilities).URIs
	change := func(ctx context.Context, method string, by int) {
		for _, uri := range uris {
			s.mu.Lock()
			s.subscribed[uri] += by
			left := s.subscribed[uri]
			if left == 0 {
				delete(s.subscribed, uri)
			}
			s.mu.Unlock()
			if by > 0 || left == 0 {
				_, _ = s.call(ctx, r.For(method, rpc.Object{"uri": rpc.Raw(uri)}), Deaf{}) // a resource that cannot be watched stays silent
			}
		}
	}
	change(ctx, "resources/subscribe", 1)
	return func() {
		ctx, cancel := context.WithTimeout(s.ctx, 2*time.Second)
		defer cancel()
		change(ctx, "resources/unsubscribe", -1)
	}
}
