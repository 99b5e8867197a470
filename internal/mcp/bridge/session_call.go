package bridge

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

const (
	// queueLength is how far a client may fall behind a connection before its notifications are dropped.
	queueLength = 256
	// pingTimeout is how long a connection may stay silent after a call was given up, before it counts as hung.
	pingTimeout = 30 * time.Second
	// levelTimeout is how long calls wait for a server to take a log level.
	levelTimeout = 5 * time.Second
)

// pendingCall is a request that waits for its answer. It has an id of the session's own, so that the requests of any number
// of clients cannot be confused.
type pendingCall struct {
	id      int
	ctx     context.Context // for a client's request, it ends soon after the call
	r       *Request
	out     Sink
	token   jsontext.Value // the client's progress token
	queue   queue
	answer  chan *rpc.Message      // nil, as is the queue's channel, if the call has a stream of its own
	asking  atomic.Int32           // how many questions its client has open
	lacking atomic.Pointer[string] // a capability that the server wanted, and the client has not declared
}

// serve makes a request in a session that is ready.
func (s *session) serve(ctx context.Context, r *Request, out Sink) (rpc.Object, error) {
	switch {
	case r.Method == rpc.Discover:
		return s.about.With("", nil), nil
	case r.Method == rpc.Subscribe && s.modern, r.Method == rpc.Unsubscribe && (s.modern || s.client == ""):
		return rpc.Object{}, nil // the client's stream sees to it, a moment later and only while it is open
	}
	first := !s.called.Load() && rpc.ListField(r.Method) == "" && !r.Inquiry
	if err := s.keep(ctx, first); err != nil && (first || errors.Is(err, errSessionLost)) {
		return nil, err
	}
	if first && !s.called.Swap(true) && len(askable(s.declared)) > 0 && !s.pool.bridge.db.Shared() {
		defer s.hold(ctx)() // for the server's questions, until the client's stream takes over, which in a fleet may be elsewhere
	}
	if r.Client.LogLevel != "" && !s.modern {
		s.setLevel(ctx, r)
	}
	result, err := s.call(ctx, r, out)
	if err == nil && r.Inquiry && s.isPrivate(ctx, r) {
		result[Private] = rpc.Raw(true)
	}
	return result, err
}

// isPrivate reports whether the server might have answered otherwise in a new session of the same client.
func (s *session) isPrivate(ctx context.Context, r *Request) bool {
	return s.called.Load() || s.rooted.Load() || !bytes.Equal(s.declared.Raw(), s.pool.declares(r).Raw()) || s.stored != nil && s.stored.calledAnywhere(ctx)
}

// setLevel passes a client's log level on. A session of several clients gets the lowest, and each filters by its own.
func (s *session) setLevel(ctx context.Context, r *Request) {
	level := r.Client.LogLevel
	if s.client == "" {
		level = "debug"
	}
	select { // a call that overtook the level would lose its first messages
	case s.leveling <- struct{}{}:
		defer func() { <-s.leveling }()
	case <-ctx.Done():
		return
	}
	if old := s.level.Load(); (old == nil || *old != level) && s.about.Object("capabilities").Has("logging") {
		briefly, cancel := context.WithTimeout(ctx, levelTimeout)
		defer cancel()
		_, _ = s.call(briefly, r.Inquire(rpc.SetLevel, rpc.Object{"level": rpc.Raw(level)}), Deaf) // without it, the server chooses
	}
	if ctx.Err() == nil {
		s.level.Store(&level)
	}
}

func (s *session) call(ctx context.Context, r *Request, out Sink) (rpc.Object, error) {
	p := &pendingCall{ctx: ctx, r: r, out: out, token: r.Params.Object("_meta")["progressToken"]}
	if s.pool.dial != nil {
		p.queue.messages, p.answer = make(chan *rpc.Message, queueLength), make(chan *rpc.Message, 1)
	}
	s.speakFor(r)
	s.mu.Lock()
	s.lastID++
	p.id, s.calls[s.lastID] = s.lastID, p
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.calls, p.id)
	}()

	m := &rpc.Message{ID: strconv.AppendInt(nil, int64(p.id), 10), Method: r.Method, Params: r.Params}
	if s.modern {
		m.Params = modernParams(r)
	}
	if p.token != nil && s.client == "" {
		m.Params = m.Params.WithMeta("progressToken", m.ID)
	}
	answer, err := s.link.send(ctx, r, m, func(in *rpc.Message) bool { return s.dispatch(in, p) })
	if errors.Is(err, errSessionLost) {
		s.end(err)
	}
	if answer != nil {
		return p.outcome(answer)
	}
	for err == nil {
		select {
		case answer := <-p.answer:
			return p.outcome(answer)
		case m := <-p.queue.messages:
			out(p.queue.taken(m))
		case <-s.ctx.Done():
			if len(p.answer) == 0 { // a process may answer and exit at once
				err = s.pool.ended(context.Cause(s.ctx))
			}
		case <-ctx.Done():
			err = context.Cause(ctx)
		}
	}
	// In the legacy era, a connection that drops cancels nothing. Only a process must hear of it, in case it hangs.
	dropped := s.pool.dial == nil && !r.Client.Modern && errors.Is(context.Cause(ctx), context.Canceled)
	// A log level that is no longer waited for still stands, and the call that follows it finds out whether the server hangs.
	if ctx.Err() != nil && !dropped && r.Method != rpc.Initialize && r.Method != rpc.Ping && r.Method != rpc.SetLevel {
		go s.abandon(p.id, r.Inquire(rpc.Ping, nil))
	}
	return nil, err
}

// outcome tells a modern client which capability was missing, if the call failed after it asked for one.
func (p *pendingCall) outcome(answer *rpc.Message) (rpc.Object, error) {
	p.queue.flush(p.out)
	capability := p.lacking.Load()
	if capability != nil && p.r.Client.Modern && (answer.Error != nil || rpc.As[bool](answer.Result["isError"])) {
		return nil, &rpc.Error{
			Code: rpc.CodeMissingCapability, Message: "The server needs the client capability " + *capability,
			Data: rpc.Raw(map[string]map[string]rpc.Object{"requiredCapabilities": {*capability: {}}}),
		}
	}
	return answer.Answer()
}

// abandon cancels a call that nobody waits for, and ends a connection that then says nothing, even to a ping.
// While an older call waits, a server with one thread may only be busy with that.
func (s *session) abandon(id int, ping *Request) {
	heard := s.heard.Load()
	s.tell(&rpc.Message{Method: cancelled, Params: rpc.Object{"requestId": rpc.Raw(id)}})
	older := func(p *pendingCall) bool { return p.id < id && p.r.Method != rpc.Listen && p.ctx.Err() == nil }
	if s.pool.dial == nil || s.newestCall(older) != nil || s.checking.Swap(true) {
		return
	}
	defer s.checking.Store(false)
	patience := min(cmp.Or(ping.Timeout, pingTimeout), pingTimeout)
	ctx, cancel := context.WithTimeout(s.ctx, patience)
	defer cancel()
	_, _ = s.call(ctx, ping, Deaf) // any answer will do
	if name := s.pool.Settings.Slug; ctx.Err() != nil && s.ctx.Err() == nil && s.heard.Load() == heard {
		s.pool.Log.Warn("a server has stopped answering, and is replaced", "server", name, "user", ping.Caller.Name)
		s.end(refusal.Newf(refusal.UpstreamTimeout, "The server %q did not answer a ping within %s, and is replaced", name, patience))
	}
}

// tell sends a notification or an answer, for which no caller waits.
func (s *session) tell(m *rpc.Message) {
	ctx, cancel := context.WithTimeout(s.ctx, 5*time.Second)
	defer cancel()
	_, _ = s.link.send(ctx, s.latest.Load(), m, Deaf) // if the link is broken, the next request finds out
}

// number reads an id or a token of the session's own, which some servers give back as a string or a float.
func number(id jsontext.Value) int {
	n, _ := strconv.ParseFloat(strings.Trim(string(id), `"`), 64)
	return int(n)
}

// dispatch routes a message from the server. origin is the call on whose stream it came, if the transport knows that.
func (s *session) dispatch(m *rpc.Message, origin *pendingCall) bool {
	s.heard.Add(1)
	byNumber := func(id jsontext.Value) *pendingCall {
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.calls[number(id)]
	}
	switch token := m.Params["progressToken"]; {
	case m.Method == "":
		if p := byNumber(m.ID); p != nil {
			Offer(p.answer, m)
		}
	case m.ID != nil:
		s.takeQuestion(m, origin)
	case m.Method == cancelled:
		s.withdrawQuestion(m.Params["requestId"])
	case m.Method == Listening:
	case m.Method == progress && s.client == "":
		// The token is the call's own here, so a task's progress is lost once the call that started it has returned.
		if p := byNumber(token); p != nil && p.token != nil {
			p.deliver(&rpc.Message{Method: progress, Params: m.Params.With("progressToken", p.token), Length: m.Length})
		}
	case origin != nil && origin.r.Client.hearsOnCall(m) && origin.out(m):
	case isChange(m):
		m = &rpc.Message{Method: m.Method, Params: m.Params.WithMeta(rpc.MetaSubscription, nil), Length: m.Length}
		if !s.pool.broadcast(s, m) && s.client != "" {
			s.newestCall(func(p *pendingCall) bool { return !p.r.Inquiry }).deliver(m)
		}
	case s.owner != "": // in a shared process there is no telling whose message it is
		p := s.newestCall(func(p *pendingCall) bool {
			return token == nil && p.r.Method == rpc.ToolsCall || token != nil && bytes.Equal(p.token, token)
		})
		if p.deliver(m); p == nil {
			s.pool.broadcast(s, m)
		}
	}
	return true
}

func isChange(m *rpc.Message) bool {
	return strings.HasSuffix(m.Method, "/list_changed") || m.Method == ResourceUpdated || m.Method == "notifications/tasks"
}

// hearsOnCall is false for the changes that a modern client hears only by listening.
func (c *Client) hearsOnCall(m *rpc.Message) bool { return !c.Modern || !isChange(m) }

// deliver passes on a notification, unless p is nil. A slow client does not hold up a connection.
func (p *pendingCall) deliver(m *rpc.Message) {
	if p != nil && p.queue.messages != nil {
		p.queue.offer(m)
	} else if p != nil {
		p.out(m)
	}
}

func (s *session) newestCall(fits func(*pendingCall) bool) (newest *pendingCall) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range s.calls {
		if fits(p) && (newest == nil || p.id > newest.id) {
			newest = p
		}
	}
	return newest
}
