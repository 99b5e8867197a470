package bridge

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// maxQuestions are open at once in a session. There is room for one of each parked call, and for those of calls under way.
const maxQuestions = 2 * maxParkedPerPerson

// takeQuestion starts to answer a request of the server's. One too many is refused before the server's next message is read,
// since its call would wait for ever if it were dropped.
func (s *session) takeQuestion(m *rpc.Message, origin *pendingCall) {
	id := string(m.ID)
	s.mu.Lock()
	if s.questions[id] != nil {
		s.mu.Unlock()
		return
	}
	if len(s.questions) >= maxQuestions {
		s.mu.Unlock()
		s.tell(&rpc.Message{ID: m.ID, Error: rpc.Errorf(rpc.CodeInternal, "The session has %d questions that wait for an answer", maxQuestions)})
		return
	}
	defer s.mu.Unlock()
	if m.Method == listRoots && !s.pool.process {
		s.rooted.Store(true)
	}
	ctx, cancel := context.WithCancelCause(s.ctx)
	s.questions[id] = cancel
	go func() {
		defer cancel(nil)
		reply := &rpc.Message{ID: m.ID}
		result, err := s.answer(ctx, m, origin)
		if reply.Error, _ = errors.AsType[*rpc.Error](err); err == nil {
			reply.Result = result
		} else if reply.Error == nil {
			reply.Error = rpc.Errorf(rpc.CodeInternal, "The client did not answer")
		}
		s.mu.Lock()
		delete(s.questions, id)
		s.mu.Unlock()
		if ctx.Err() == nil {
			s.tell(reply)
		}
	}()
}

func (s *session) withdrawQuestion(id jsontext.Value) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if cancel := s.questions[string(id)]; cancel != nil {
		cancel(errWithdrawn)
	}
}

// answer finds a client for a server's question. A server asks for roots right after the handshake, before its client has
// a stream open, so a question waits for a client: briefly if a request may be waiting for it in turn, else for a minute.
func (s *session) answer(ctx context.Context, m *rpc.Message, origin *pendingCall) (rpc.Object, error) {
	switch {
	case m.Method == rpc.Ping:
		return rpc.Object{}, nil
	case origin != nil && !origin.r.Inquiry:
		return s.askThrough(ctx, origin, m, []*pendingCall{origin})
	case s.owner == "" || capabilityFor(m.Method) == "":
		return nil, cannotAsk(m.Method)
	}
	for began := time.Now(); ; {
		result, err := s.askAnyone(ctx, m)
		waited := time.Since(began)
		if !errors.Is(err, errUnasked) {
			return result, err
		}
		pending := s.newestCall(func(p *pendingCall) bool { return p.r.Method != rpc.Listen })
		if waited > time.Minute || waited > 3*time.Second && pending != nil || !Sleep(ctx, 50*time.Millisecond) {
			return nil, cannotAsk(m.Method)
		}
	}
}

func (p *pendingCall) canAsk(method string) bool {
	return !p.r.Inquiry && p.r.Client.answers(method) && (!p.r.Client.Modern || mayNeedInput(p.r.Method))
}

// askAnyone picks a client of the session's one person: that of the newest tool call, else a listener, else that of
// another request. On a single channel there is no telling which call has caused the question.
func (s *session) askAnyone(ctx context.Context, m *rpc.Message) (rpc.Object, error) {
	s.mu.Lock()
	suspects := slices.DeleteFunc(slices.Collect(maps.Values(s.calls)), func(p *pendingCall) bool { return p.r.Inquiry })
	s.mu.Unlock()
	able := func(p *pendingCall) bool { return p.r.Method == rpc.ToolsCall && p.canAsk(m.Method) }
	call := cmp.Or(s.newestCall(func(p *pendingCall) bool { return able(p) && p.asking.Load() == 0 }), s.newestCall(able))
	if l := s.pool.listenerFor(s, m.Method); call == nil && l != nil {
		ctx, cancel := context.WithTimeout(ctx, l.r.Timeout)
		defer cancel()
		return s.pool.bridge.ask(ctx, l.r, m, l.out)
	}
	call = cmp.Or(call,
		s.newestCall(func(p *pendingCall) bool { return p.canAsk(m.Method) }),
		s.newestCall(func(p *pendingCall) bool { return p.r.Method == rpc.ToolsCall }), // its client learns what it lacks
	)
	if call == nil {
		return nil, errUnasked
	}
	if m.Method == listRoots { // these are for the session, which outlasts every call
		suspects = append(suspects, &pendingCall{ctx: s.ctx})
	}
	return s.askThrough(ctx, call, m, append(suspects, call))
}

// askThrough asks on a call's stream, and waits for as long as any of the calls lasts that may have caused the question.
func (s *session) askThrough(ctx context.Context, p *pendingCall, m *rpc.Message, suspects []*pendingCall) (rpc.Object, error) {
	if capability := capabilityFor(m.Method); !p.canAsk(m.Method) {
		if capability != "" && !p.r.Client.answers(m.Method) {
			p.lacking.Store(&capability)
		}
		return nil, cannotAsk(m.Method)
	}
	p.asking.Add(1)
	defer p.asking.Add(-1)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		for _, suspect := range suspects {
			select {
			case <-suspect.ctx.Done():
			case <-ctx.Done():
			}
		}
		cancel()
	}()
	return s.pool.bridge.ask(ctx, p.r, m, p.out)
}
