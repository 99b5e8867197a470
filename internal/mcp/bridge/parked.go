package bridge

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
)

const (
	// statePrefix starts a requestState that names a parked call. A mark of the fleet and the server, the replica
	// that holds the call, and a random id follow. Any other state is an upstream's, even if that is another gateway.
	statePrefix        = "mcpgw~"
	maxParkedPerPerson = 100
	// gathering is how long a question waits for others, so that those which a server asks together take one round.
	gathering = 50 * time.Millisecond
)

// parkedCall is a modern client's call to a server that may ask questions the legacy way. At a question the client gets
// input_required, and the call stays on this replica until the client comes back with the answer.
type parkedCall struct {
	owner  string // who may resume it, and with which request
	caller *caller.Caller
	server string
	cancel context.CancelFunc
	expiry *time.Timer // guarded by the bridge's lock

	asked  chan struct{}
	done   chan struct{} // closed when result and err are set
	result rpc.Object
	err    error

	mu       sync.Mutex
	follower *Request // nil while the call is parked
	out      Sink
	open     map[string]*rpc.Message // questions, by their key
	count    int
	over     bool // no client will follow it again
}

func mayNeedInput(method string) bool {
	return method == rpc.ToolsCall || method == rpc.PromptsGet || method == rpc.ResourcesRead
}

func ownerOf(r *Request) string {
	return signalName(r.Caller.PersonID, r.Method, r.Params.String("name"), r.Params.String("uri"))
}

func errStaleState() error {
	return rpc.Errorf(rpc.CodeInvalidParams, "The requestState is not valid, or has expired; make the request again without it")
}

// take is the call's Sink. It keeps questions for the next input_required, and drops notifications while nobody follows.
func (c *parkedCall) take(m *rpc.Message) bool {
	c.mu.Lock()
	r, out, over := c.follower, c.out, c.over
	if m.ID != nil && !over {
		c.count++
		c.open[fmt.Sprintf("%s-%d", capabilityFor(m.Method), c.count)] = m
		Offer(c.asked, struct{}{})
	} else if m.Method == cancelled {
		maps.DeleteFunc(c.open, func(_ string, q *rpc.Message) bool { return bytes.Equal(q.ID, m.Params["requestId"]) })
	}
	c.mu.Unlock()
	switch {
	case m.ID != nil || m.Method == cancelled || r == nil:
		return !over
	case m.Method == progress: // each round has its own token
		token := r.Params.Object("_meta")["progressToken"]
		return token != nil && out(&rpc.Message{Method: progress, Params: m.Params.With("progressToken", token)})
	}
	return out(m)
}

func (c *parkedCall) heard() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.follower != nil {
		c.follower.heard()
	}
}

// callParkable starts a call that outlives its request if it gets parked.
func (s *Server) callParkable(ctx context.Context, r *Request, out Sink) (rpc.Object, error) {
	c := &parkedCall{
		owner: ownerOf(r), caller: r.Caller, server: s.name, follower: r, out: out,
		asked: make(chan struct{}, 1), done: make(chan struct{}), open: map[string]*rpc.Message{},
	}
	detached, cancel := context.WithCancel(context.WithoutCancel(ctx))
	inner := r.For(r.Method, r.Params)
	c.cancel, inner.Heard = cancel, c.heard
	go func() {
		defer close(c.done)
		defer Contain(&c.err)
		c.result, c.err = s.pool.call(detached, inner, c.take)
	}()
	return s.follow(ctx, r, c)
}

// resume gives a parked call the answers that r brings, and follows it on.
func (s *Server) resume(ctx context.Context, r *Request, out Sink) (rpc.Object, error) {
	c := s.bridge.unpark(r.Params.String("requestState"), ownerOf(r))
	if c == nil {
		return nil, errStaleState()
	}
	answers := r.Params.Object("inputResponses")
	c.mu.Lock()
	c.follower, c.out = r, out
	for key, q := range c.open {
		if answer := answers.Object(key); answer != nil {
			s.bridge.Signals.Raise(signalName(r.Caller.PersonID, "answer", string(q.ID)), string((&rpc.Message{Result: answer}).Bytes()))
			delete(c.open, key)
		} else {
			Offer(c.asked, struct{}{})
		}
	}
	c.mu.Unlock()
	return s.follow(ctx, r, c)
}

// follow waits until the call ends or has questions. It asks those even if it has ended, since they may be another call's.
func (s *Server) follow(ctx context.Context, r *Request, c *parkedCall) (rpc.Object, error) {
	for {
		done := false
		select {
		case <-c.asked:
			Sleep(ctx, gathering)
		case <-c.done:
			done = true
		case <-ctx.Done():
		}
		questions := map[string]map[string]jsontext.Value{}
		c.mu.Lock()
		for key, q := range c.open {
			questions[key] = rpc.Object{"method": rpc.Raw(q.Method), "params": q.Params.With("elicitationId", nil).Raw()}
		}
		over := ctx.Err() != nil || done && (len(questions) == 0 || c.err != nil)
		if c.over = over; over || len(questions) > 0 {
			c.follower, c.out = nil, nil
		}
		c.mu.Unlock()
		if over {
			if c.cancel(); done {
				return c.result, c.err
			}
			return nil, context.Cause(ctx)
		} else if len(questions) > 0 {
			state, err := s.park(c, r.Timeout)
			return rpc.Object{"resultType": rpc.Raw(inputRequired), "inputRequests": rpc.Raw(questions), "requestState": rpc.Raw(state)}, err
		}
	}
}

func (s *Server) park(c *parkedCall, patience time.Duration) (state string, err error) {
	b := s.bridge
	state = s.stateMark + b.db.Replica() + "~" + secret.Random()
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.counts[c.caller.PersonID] >= maxParkedPerPerson {
		c.cancel()
		return "", refusal.Newf(refusal.TooManyStreams, "The caller has %d requests that wait for its input", maxParkedPerPerson)
	}
	b.parked[state] = c
	b.counts[c.caller.PersonID]++
	c.expiry = time.AfterFunc(patience, func() {
		if b.unpark(state, c.owner) != nil {
			c.cancel()
		}
	})
	return state, nil
}

// unpark returns a parked call to its owner, once.
func (b *Bridge) unpark(state, owner string) *parkedCall {
	b.mu.Lock()
	defer b.mu.Unlock()
	c := b.parked[state]
	if c == nil || c.owner != owner {
		return nil
	}
	c.expiry.Stop()
	delete(b.parked, state)
	if b.counts[c.caller.PersonID]--; b.counts[c.caller.PersonID] == 0 {
		delete(b.counts, c.caller.PersonID)
	}
	return c
}

// Sweep cancels the parked calls whose caller may no longer use the server.
func (b *Bridge) Sweep(barred func(who *caller.Caller, server string) bool) {
	b.mu.Lock()
	parked := maps.Clone(b.parked)
	b.mu.Unlock()
	for state, c := range parked {
		if barred(c.caller, c.server) && b.unpark(state, c.owner) != nil {
			c.cancel()
		}
	}
}
