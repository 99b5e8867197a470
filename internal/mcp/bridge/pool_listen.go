package bridge

import (
	"context"
	"slices"
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// listener is a client's stream for what belongs to no request.
type listener struct {
	r      *Request
	filter Filter
	queue  *queue
	out    Sink
}

// listen serves a stream. One that a desktop client leaves open all day neither starts a process nor keeps one running,
// unless it has subscribed to something.
func (p *pool) listen(ctx context.Context, r *Request, out Sink) error {
	l, key := &listener{r, FilterOf(r), &queue{messages: make(chan *rpc.Message, 32)}, out}, p.keyOf(r)
	p.mu.Lock()
	p.listeners[key] = append(p.listeners[key], l)
	p.mu.Unlock()
	defer func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		if p.listeners[key] = slices.DeleteFunc(p.listeners[key], func(other *listener) bool { return other == l }); len(p.listeners[key]) == 0 {
			delete(p.listeners, key)
		}
	}()
	held := context.Background()
	if !p.process || len(l.filter.URIs)+len(l.filter.Tasks) > 0 {
		s, err := p.acquire(ctx, r)
		if err != nil {
			return err
		}
		defer p.release(s)
		s.speakFor(r)
		defer s.hold(ctx)()
		s.setLevel(ctx, r)
		defer s.subscribe(ctx, r, l.filter)()
		held = s.ctx
	}
	for out(&rpc.Message{Method: Listening}); ; {
		select {
		case m := <-l.queue.messages:
			out(l.queue.taken(m))
		case <-held.Done():
			return p.ended(context.Cause(held))
		case <-ctx.Done():
			l.queue.flush(out) // the client's stream may be going on
			return context.Cause(ctx)
		}
	}
}

// broadcast reports whether the session has a listener on this replica.
func (p *pool) broadcast(s *session, m *rpc.Message) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	for i, l := range p.listeners[s.key] {
		switch updated := m.Method == ResourceUpdated; {
		case l.r.Session != "" && slices.ContainsFunc(p.listeners[s.key][i+1:], func(newer *listener) bool { return newer.r.Session == l.r.Session }):
			// A session hears each message once.
		case updated && s.owner == "" && !slices.Contains(l.filter.URIs, m.Params.String("uri")):
			// A prefix would show one person which resources the others watch.
		case !isChange(m) || l.filter.Wants(m) || updated && s.client != "":
			l.queue.offer(m)
		}
	}
	return len(p.listeners[s.key]) > 0
}

// listenerFor returns the newest stream that can carry a question, or nil.
func (p *pool) listenerFor(s *session, method string) *listener {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, l := range slices.Backward(p.listeners[s.key]) {
		if !l.r.Client.Modern && l.r.Client.answers(method) {
			return l
		}
	}
	return nil
}

func (s *session) subscribeModern(ctx context.Context, r *Request, filter Filter) {
	if filter = filter.Within(s.about.Object("capabilities")); !filter.Empty() {
		go func() { _, _ = s.call(ctx, r.Inquire(rpc.Listen, rpc.Object{"notifications": rpc.Raw(filter)}), Deaf) }()
	}
}

// subscribe has the server report on the filter's resources and tasks until ctx ends and unsubscribe is called.
// In a client's own session, that is up to the client, and this only restores what a new session lacks.
func (s *session) subscribe(ctx context.Context, r *Request, filter Filter) (unsubscribe func()) {
	if s.modern {
		s.subscribeModern(ctx, r, Filter{URIs: filter.URIs, Tasks: filter.Tasks})
		return func() {}
	}
	uris := filter.Within(s.about.Object("capabilities")).URIs
	change := func(ctx context.Context, method string, by int) {
		for _, uri := range uris {
			s.mu.Lock()
			s.subscribed[uri] += by
			left := s.subscribed[uri]
			if left == 0 {
				delete(s.subscribed, uri)
			}
			s.mu.Unlock()
			if by > 0 && (left == 1 || s.owner == "") || left == 0 && s.client == "" {
				_, _ = s.call(ctx, r.Inquire(method, rpc.Object{"uri": rpc.Raw(uri)}), Deaf) // a resource that cannot be watched stays silent
			}
		}
	}
	change(ctx, rpc.Subscribe, 1)
	return func() {
		ctx, cancel := context.WithTimeout(s.ctx, 2*time.Second)
		defer cancel()
		change(ctx, rpc.Unsubscribe, -1)
	}
}
