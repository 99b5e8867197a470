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

const maxQuestions = 64

var (
	errWithdrawn = errors.New("the server has withdrawn its question")
	// errUnasked means that the request through which a question was to go ended first. Another may carry it.
	errUnasked = errors.New("the question has not reached a client")
)

// takeQuestion starts to answer a request of the server's, unless the server asks faster than anyone could answer.
func (s *session) takeQuestion(m *rpc.Message, origin *pendingCall) {
	s.mu.Lock()
	defer s.mu.Unlock()
	id := string(m.ID)
	if len(s.questions) >= maxQuestions || s.questions[id] != nil {
		return
	}
	ctx, cancel := context.WithCancelCause(s.ctx)
	s.questions[id] = cancel
	go func() {
		defer cancel(nil)
		reply := s.answer(ctx, m, origin)
		s.mu.Lock()
		delete(s.questions, id)
		s.mu.Unlock()
		if ctx.Err() == nil {
			s.tell(s.request(), reply)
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

// answer puts a server's question to a client, and returns the reply.
func (s *session) answer(ctx context.Context, m *rpc.Message, origin *pendingCall) *rpc.Message {
	if m.Method == "ping" {
		return &rpc.Message{ID: m.ID, Result: rpc.Object{}}
	}
	result, err := s.ask(ctx, m, origin)
	for tries := 0; errors.Is(err, errUnasked) && origin == nil && tries < maxQuestions; tries++ {
		result, err = s.ask(ctx, m, nil)
	}
	if clientErr, ok := errors.AsType[*rpc.Error](err); ok {
		return &rpc.Message{ID: m.ID, Error: clientErr}
	} else if err != nil {
		return &rpc.Message{ID: m.ID, Error: rpc.Errorf(rpc.CodeInternal, "The client did not answer")}
	}
	return &rpc.Message{ID: m.ID, Result: result}
}

// ask waits for the answer for as long as any request lasts that may have caused the question. On a single channel
// there is no telling which one did, so it need not be the one that carries the question.
func (s *session) ask(ctx context.Context, m *rpc.Message, origin *pendingCall) (rpc.Object, error) {
	var carrier *listener
	suspects := []*pendingCall{origin}
	if origin == nil {
		s.mu.Lock()
		suspects = slices.Collect(maps.Values(s.calls))
		s.mu.Unlock()
		origin, carrier = s.whomToAsk(ctx, m.Method)
	}
	if origin != nil {
		origin.asking.Add(1)
		defer origin.asking.Add(-1)
		carrier = &listener{ctx: origin.ctx, peer: origin.peer}
	} else if carrier == nil {
		return nil, cannotAsk(m.Method)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(carrier.ctx, func() {
		for _, p := range suspects {
			select {
			case <-p.ctx.Done():
			case <-ctx.Done():
			}
		}
		cancel()
	})()
	return carrier.peer.Ask(ctx, m.Method, m.Params)
}

// whomToAsk picks a client of the session's one person: that of the newest tool call, else a listener, else that of
// another request. It returns neither if there is none.
func (s *session) whomToAsk(ctx context.Context, method string) (*pendingCall, *listener) {
	if s.pool.Shared {
		return nil, nil
	}
	able := func(p *pendingCall) bool { return p.r.Method == rpc.ToolsCall && p.peer.CanAsk(method) }
	// Servers ask for roots right after the handshake, a moment before the client opens its stream.
	for range 30 {
		if call := cmp.Or(s.newestCall(func(p *pendingCall) bool { return able(p) && p.asking.Load() == 0 }), s.newestCall(able)); call != nil {
			return call, nil
		}
		if l := s.pool.listenerFor(s, method); l != nil {
			return nil, l
		}
		call := cmp.Or(
			s.newestCall(func(p *pendingCall) bool { return p.r.Method != rpc.ToolsList && p.peer.CanAsk(method) }),
			s.newestCall(func(p *pendingCall) bool { return p.r.Method == rpc.ToolsCall }), // its client learns what it lacks
		)
		if call != nil || !sleep(ctx, 100*time.Millisecond) {
			return call, nil
		}
	}
	return nil, nil
}
