package bridge

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"strings"
	"sync"
	"sync/atomic"
	"time"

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

// flight is a modern client's call to a server that may ask questions the legacy way. At a question the client gets
// input_required, and the call stays parked on this replica until the client comes back with the answer.
type flight struct {
	client  Client
	mayWait bool   // the method allows input_required
	owner   string // who may resume it, and with which request
	caller  *caller.Caller
	server  string
	cancel  context.CancelFunc
	over    <-chan struct{} // closed by cancel, once no client will follow it again

	notices   chan *rpc.Message
	questions chan *question
	done      chan struct{} // closed when result and err are set
	result    rpc.Object
	err       error
	lacking   atomic.Pointer[string] // a capability that the server wanted, and the client has not declared

	mu      sync.Mutex
	watched bool // a request is following it
	open    map[string]*question
	asked   int
	expiry  *time.Timer
}

func mayNeedInput(method string) bool {
	return method == rpc.ToolsCall || method == rpc.PromptsGet || method == rpc.ResourcesRead
}

type question struct {
	method string
	params rpc.Object
	answer chan rpc.Object
}

// Notify drops a notification only if nobody is there to read it.
func (fl *flight) Notify(m *rpc.Message) {
	for fl.client.hears(m) {
		select {
		case fl.notices <- m:
			return
		case <-time.After(10 * time.Millisecond):
		}
		fl.mu.Lock()
		watched := fl.watched
		fl.mu.Unlock()
		if !watched {
			return
		}
	}
}

func (fl *flight) CanAsk(method string) bool { return fl.mayWait && fl.client.answers(method) }

func (fl *flight) Ask(ctx context.Context, method string, params rpc.Object) (rpc.Object, error) {
	if !fl.CanAsk(method) {
		if capability := capabilityFor(method); capability != "" && !fl.client.answers(method) {
			fl.lacking.Store(&capability)
		}
		return nil, cannotAsk(method)
	}
	q := &question{method, params.With("elicitationId", nil), make(chan rpc.Object, 1)}
	select {
	case fl.questions <- q:
	case <-fl.over:
		return nil, errUnasked
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	select {
	case answer := <-q.answer:
		return answer, nil
	case <-fl.over:
		if len(q.answer) > 0 {
			return <-q.answer, nil
		}
		return nil, errUnasked
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// Resumes returns the replica that holds the parked call with which a request goes on, or "" if it is no such request.
// Such a request starts nothing new upstream, provided that it is given to the front.
func (f *Front) Resumes(server string, body []byte) (replica string) {
	if !bytes.Contains(body, []byte(`"`+statePrefix)) {
		return ""
	}
	m, err := rpc.Parse(body)
	if err != nil {
		return ""
	}
	if rest, ok := strings.CutPrefix(m.Params.String("requestState"), f.stateMark(server)); ok {
		if replica, _, _ = strings.Cut(rest, "~"); len(replica) == len(f.db.Replica()) {
			return replica
		}
	}
	return ""
}

func (f *Front) stateMark(server string) string {
	return statePrefix + secret.Hash(f.fleet + server)[:12] + "~"
}

func (f *Front) callModern(ctx context.Context, in *Incoming, r *Request, backend Backend, out *reply) (rpc.Object, error) {
	owner := signalName(in, "flight", r.Method, r.Params.String("name"), r.Params.String("uri"))
	if state := r.Params.String("requestState"); strings.HasPrefix(state, f.stateMark(in.Server)) {
		fl := f.unpark(state, owner)
		if fl == nil {
			return nil, rpc.Errorf(rpc.CodeInvalidParams, "The requestState is not valid, or has expired; make the request again without it")
		}
		answers := r.Params.Object("inputResponses")
		for key, q := range fl.open {
			if answer := answers.Object(key); answer != nil {
				q.answer <- answer
				delete(fl.open, key)
			}
		}
		return f.follow(ctx, in, r, fl, out)
	}
	// The call outlives this request if it gets parked, so follow passes a cancellation on.
	detached, cancel := context.WithCancel(context.WithoutCancel(ctx))
	fl := &flight{
		client: r.Client, mayWait: mayNeedInput(r.Method),
		owner: owner, caller: in.Caller, server: in.Server, cancel: cancel, over: detached.Done(), watched: true, open: map[string]*question{},
		notices: make(chan *rpc.Message, 16), questions: make(chan *question, 16), done: make(chan struct{}),
	}
	go func() {
		defer close(fl.done)
		defer contain(func(err error) { fl.err = err })
		fl.result, fl.err = backend.Call(detached, r, fl)
	}()
	return f.follow(ctx, in, r, fl, out)
}

func (fl *flight) setWatched(watched bool) {
	fl.mu.Lock()
	defer fl.mu.Unlock()
	fl.watched = watched
}

// follow passes on what the call produces until it ends or has a question.
func (f *Front) follow(ctx context.Context, in *Incoming, r *Request, fl *flight, out *reply) (rpc.Object, error) {
	fl.setWatched(true)
	token := r.Params.Object("_meta")["progressToken"]
	forward := func(m *rpc.Message) {
		if m.Method != progress {
			out.send(m)
		} else if token != nil { // each round has its own token
			out.send(&rpc.Message{Method: progress, Params: m.Params.With("progressToken", token)})
		}
	}
	var gathered <-chan time.Time
	for len(fl.open) == 0 || gathered != nil || len(fl.questions) > 0 || len(fl.notices) > 0 {
		select {
		case <-gathered:
			gathered = nil
		case <-ctx.Done():
			fl.setWatched(false)
			fl.cancel()
			return nil, context.Cause(ctx)
		case m := <-fl.notices:
			forward(m)
		case q := <-fl.questions:
			if fl.asked++; len(fl.open) == 0 {
				gathered = time.After(gathering)
			}
			fl.open[fmt.Sprintf("%s-%d", capabilityFor(q.method), fl.asked)] = q
		case <-fl.done:
			for len(fl.notices) > 0 {
				forward(<-fl.notices)
			}
			fl.setWatched(false)
			fl.cancel()
			return fl.outcome()
		}
	}
	fl.setWatched(false)
	return f.park(fl, in)
}

// outcome says which capability was missing, if the call failed after it asked for one.
func (fl *flight) outcome() (rpc.Object, error) {
	if capability := fl.lacking.Load(); capability != nil && (fl.err != nil || rpc.As[bool](fl.result["isError"])) {
		return nil, &rpc.Error{
			Code: rpc.CodeMissingCapability, Message: "The server needs the client capability " + *capability,
			Data: rpc.Raw(map[string]map[string]rpc.Object{"requiredCapabilities": {*capability: {}}}),
		}
	}
	return fl.result, fl.err
}

func (f *Front) park(fl *flight, in *Incoming) (rpc.Object, error) {
	questions := rpc.Object{}
	for key, q := range fl.open {
		questions[key] = rpc.Raw(rpc.Object{"method": rpc.Raw(q.method), "params": rpc.Raw(q.params)})
	}
	state := f.stateMark(in.Server) + f.db.Replica() + "~" + secret.Random()
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.flights[fl.caller.PersonID] >= maxParkedPerPerson {
		fl.cancel()
		return nil, refusal.Newf(refusal.TooManyStreams, "The caller has %d requests that wait for its input", maxParkedPerPerson)
	}
	f.parked[state] = fl
	f.flights[fl.caller.PersonID]++
	fl.expiry = time.AfterFunc(in.Patience, func() {
		if f.unpark(state, fl.owner) != nil {
			fl.cancel()
		}
	})
	return rpc.Object{"resultType": rpc.Raw(inputRequired), "inputRequests": rpc.Raw(questions), "requestState": rpc.Raw(state)}, nil
}

// unpark returns a parked call to its owner, once.
func (f *Front) unpark(state, owner string) *flight {
	f.mu.Lock()
	defer f.mu.Unlock()
	fl := f.parked[state]
	if fl == nil || fl.owner != owner {
		return nil
	}
	fl.expiry.Stop()
	delete(f.parked, state)
	if f.flights[fl.caller.PersonID]--; f.flights[fl.caller.PersonID] == 0 {
		delete(f.flights, fl.caller.PersonID)
	}
	return fl
}

// Sweep cancels the parked calls whose caller may no longer use the server.
func (f *Front) Sweep(barred func(who *caller.Caller, server string) bool) {
	f.mu.Lock()
	parked := maps.Clone(f.parked)
	f.mu.Unlock()
	for state, fl := range parked {
		if barred(fl.caller, fl.server) && f.unpark(state, fl.owner) != nil {
			fl.cancel()
		}
	}
}

// Close cancels the parked calls.
func (f *Front) Close() {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, fl := range f.parked {
		fl.expiry.Stop()
		fl.cancel()
	}
}
