package bridge

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/mcp/handover"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/mcp/stdio"
	"github.com/mcpgw/mcpgw/internal/memory"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/store"
)

// firstByte is how long a call may take before its reply becomes a stream, whose keep-alives hold off a balancer's timeout.
const firstByte = 15 * time.Second

// Bridge is what all servers and clients share on one replica.
type Bridge struct {
	Signals *Signals

	db        *store.DB
	fleet     string // the same on every replica
	binder    *relay.Binder
	budget    *memory.Budget
	clients   *clientSessions
	mirrors   *memory.Cache[mirrorKey, []mirror]
	link      *handover.Link
	processes stdio.Keeper
	// sessionBytes is about what the sessions at all servers take.
	sessionBytes atomic.Int64

	mu     sync.Mutex
	parked map[string]*parkedCall // by requestState
	counts map[string]int         // of parked calls, by person
}

// Admit checks a request that another replica has handed over. It sets the request's caller, and returns the server.
type Admit func(ctx context.Context, server string, r *Request) (*Server, error)

// New returns a bridge. It takes other replicas' requests for as long as willing says so.
func New(db *store.DB, dataDir string, binder *relay.Binder, budget *memory.Budget, willing func() bool, admit Admit) *Bridge {
	b := &Bridge{
		db: db, fleet: string(db.Keyring.Keys("fleet mark")[0]), binder: binder, budget: budget,
		parked: map[string]*parkedCall{}, counts: map[string]int{}, processes: stdio.Keeper{DataDir: dataDir},
		mirrors: memory.NewCache[mirrorKey, []mirror](memory.Slots()),
	}
	b.clients = newClientSessions(db) // first, so that it has forgotten a session when the waiters hear of its change
	b.Signals = newSignals(db)
	b.link = handover.New(db, budget, willing, func(ctx context.Context, request []byte, w io.Writer) error {
		return b.serveHanded(ctx, admit, request, w)
	})
	return b
}

// Close ends the parked calls, those of other replicas, and the watchdog of processes. The servers are closed first.
func (b *Bridge) Close() {
	b.Sweep(func(*caller.Caller, string) bool { return true })
	b.link.Close()
	b.processes.Close()
}

// Incoming is an HTTP request of a known caller.
type Incoming struct {
	Method   string
	Header   http.Header
	Body     []byte
	Envelope *rpc.Envelope
	Modern   bool
	Caller   *caller.Caller
	Route    string
	Binding  string // of session ids at the route
	Session  relay.Session
	Timeout  time.Duration
	// Cancel ends the context in which the request is served.
	Cancel context.CancelCauseFunc
}

// Turn is one HTTP request that the bridge answers.
type Turn struct {
	// Request has a Method only if the message expects an answer.
	Request

	bridge *Bridge
	in     Incoming
	params rpc.Object // as they came
}

// Open reads a request, and what its session says of the client. An *rpc.Error is for a modern client, with status 400.
func (b *Bridge) Open(ctx context.Context, in Incoming) (*Turn, error) {
	t := &Turn{bridge: b, in: in, Request: Request{Caller: in.Caller, Header: in.Header, Route: in.Route, Timeout: in.Timeout}}
	if t.params = rpc.ParseObject(in.Envelope.Params); t.params == nil && in.Envelope.Params != nil && in.Envelope.Params.Kind() != 'n' {
		return nil, refusal.Newf(refusal.BadEnvelope, "Invalid request: params must be an object")
	}
	if in.Envelope.IsRequest() && in.Envelope.ID.Kind() != 'n' {
		t.Method, t.Params = in.Envelope.Method, withoutClientMeta(t.params)
	}
	if in.Modern {
		return t, t.openModern()
	}
	return t, t.openLegacy(ctx)
}

// Serve answers the request from a backend.
func (t *Turn) Serve(ctx context.Context, w *relay.Writer, backend Backend) error {
	defer w.Finish()
	if t.Heard = w.Heard; t.in.Modern {
		return t.serveModern(ctx, w, backend)
	}
	return t.serveLegacy(ctx, w, backend)
}

// answer runs work and sends its outcome: as one JSON message, unless work sends something first, or takes long.
func (t *Turn) answer(w *relay.Writer, work func(Sink) (rpc.Object, error)) error {
	slow := time.AfterFunc(firstByte, func() { w.Event(nil) })
	defer slow.Stop()
	result, err := work(func(m *rpc.Message) bool {
		t.heard()
		return !t.Client.hears(m) || w.Event(m)
	})
	return t.reply(w, result, err)
}

func (t *Turn) reply(w *relay.Writer, result rpc.Object, err error) error {
	if err == nil {
		return w.Answer(http.StatusOK, &rpc.Message{ID: t.in.Envelope.ID, Result: result})
	}
	answer, answered := errors.AsType[*rpc.Error](err)
	if !answered {
		return err
	}
	status := http.StatusOK
	if t.in.Modern {
		status = modernStatus(answer)
	}
	return w.Answer(status, &rpc.Message{ID: t.in.Envelope.ID, Error: answer})
}

// Contain, deferred, turns a panic into the failure of one request, as net/http does on a handler's own goroutine.
func Contain(err *error) {
	if cause := recover(); cause != nil {
		*err = fmt.Errorf("panic: %v\n%s", cause, debug.Stack())
	}
}
