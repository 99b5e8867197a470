package bridge

import (
	"context"
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

type listener struct {
	ctx    context.Context
	filter Filter
	peer   Peer
	held   *session // nil if it hears whichever process runs
	queue  chan *rpc.Message
}

// Listen implements Backend. A stream that a desktop client leaves open all day neither starts a process nor keeps one
// running, unless it has subscribed to resources.
func (p *Pool) Listen(ctx context.Context, r *Request, filter Filter, ready func(), peer Peer) error {
	l := &listener{ctx: ctx, filter: filter, peer: peer, queue: make(chan *rpc.Message, 32)}
	var ended <-chan struct{}
	if !p.Process || len(filter.URIs) > 0 {
		s, err := p.acquire(ctx, r)
		if err != nil {
			return err
		}
		defer p.release(s)
		l.held, ended = s, s.ctx.Done()
	}
	owner := p.owner(r)
	p.mu.Lock()
	if p.listeners[owner] == nil {
		p.listeners[owner] = map[*listener]struct{}{}
	}
	p.listeners[owner][l] = struct{}{}
	p.mu.Unlock()
	defer func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		if delete(p.listeners[owner], l); len(p.listeners[owner]) == 0 {
			delete(p.listeners, owner)
		}
	}()
	if l.held != nil {
		l.held.listen(ctx)
		defer l.held.subscribe(ctx, r, filter.URIs)()
	}
	for ready(); ; {
		select {
		case m := <-l.queue:
			peer.Notify(m)
		case <-ended:
			return p.ended(context.Cause(l.held.ctx))
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

func (l *listener) hears(s *session) bool { return l.held == nil || l.held == s }

func (p *Pool) broadcast(s *session, m *rpc.Message) {
	isChange := strings.HasSuffix(m.Method, "/list_changed") || m.Method == ResourceUpdated
	p.mu.Lock()
	defer p.mu.Unlock()
	for l := range p.listeners[s.owner()] {
		// A prefix would show one person which resources the others watch.
		if p.Shared && m.Method == ResourceUpdated && !slices.Contains(l.filter.URIs, m.Params.String("uri")) {
			continue
		}
		if l.hears(s) && (!isChange || l.filter.Wants(m)) {
			offer(l.queue, m)
		}
	}
}

func (p *Pool) listenerFor(s *session, method string) *listener {
	p.mu.Lock()
	defer p.mu.Unlock()
	for l := range p.listeners[s.owner()] {
		if l.hears(s) && l.peer.CanAsk(method) {
			return l
		}
	}
	return nil
}
