// Package handover passes a request to the one replica that can serve it, and streams the reply back. The replicas need
// no route to each other: everything travels sealed through the store, on a channel for each replica.
//
//	hello ─> <─ welcome,  chunk… end ─>,  <─ chunk… end
//
// Each side acknowledges chunks as it reads them, says that it is alive, and may hang up.
package handover

import (
	"context"
	"errors"
	"io"
	"math"
	"strings"
	"sync"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/mcpgw/mcpgw/internal/memory"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

const helloTimeout = 2 * time.Second

// ErrNoAnswer means that the replica is gone or is stopping. It was sent nothing but a greeting.
var ErrNoAnswer = errors.New("the replica does not answer")

// Serve answers another replica's request. Writes to w may come from several goroutines.
type Serve func(ctx context.Context, request []byte, w io.Writer) error

// Link is one replica's end of all handovers.
type Link struct {
	db      *store.DB
	budget  *memory.Budget
	serve   Serve
	willing func() bool
	life    context.Context
	stop    context.CancelFunc

	mu        sync.Mutex
	exchanges map[string]*exchange
	lanes     map[string]*lane // by replica
	workers   sync.WaitGroup
}

// New returns a link that answers other replicas' requests with serve, for as long as willing says so.
func New(db *store.DB, budget *memory.Budget, willing func() bool, serve Serve) *Link {
	l := &Link{db: db, budget: budget, serve: serve, willing: willing, exchanges: map[string]*exchange{}, lanes: map[string]*lane{}}
	l.life, l.stop = context.WithCancel(context.Background())
	db.On(store.Handover, l.receive)
	return l
}

// Close ends the exchanges that this replica serves.
func (l *Link) Close() {
	l.mu.Lock()
	l.stop()
	l.mu.Unlock()
	l.workers.Wait()
}

// Send has another replica serve a request, which is given in parts. It is sent only after that replica has answered a
// greeting, so that ErrNoAnswer means that it has not run.
func (l *Link) Send(ctx context.Context, replica string, request [][]byte) (reply io.ReadCloser, err error) {
	l.mu.Lock()
	x := l.open(ctx, secret.Random()[:22], replica)
	l.mu.Unlock()
	unanswered := time.AfterFunc(helloTimeout, func() { x.cancel(ErrNoAnswer) })
	if err = x.send(&frame{Kind: hello}); err == nil {
		_, err = x.next()
	}
	if !unanswered.Stop() && err == nil {
		err = ErrNoAnswer
	}
	for _, part := range request {
		if err == nil {
			_, err = x.Write(part)
		}
	}
	if err == nil {
		err = x.finish(nil)
	}
	if err != nil {
		_ = x.Close()
		return nil, err
	}
	return x, nil
}

// answer serves one request of another replica's.
func (l *Link) answer(x *exchange) {
	defer x.cancel(nil)
	var request []byte
	err := x.send(&frame{Kind: welcome})
	if err == nil {
		// Its caller is not known yet, and has paid for it at the other replica.
		request, _, err = memory.ReadUpTo(l.budget.For("replica/"+x.peer).Attach(x.ctx), memory.Request, x, -1, math.MaxInt64)
		if refusal.Is(err, refusal.Busy) { // the other side hears nothing until it has sent all
			_, _ = io.Copy(io.Discard, x)
		}
	}
	if err == nil {
		err = l.serve(x.ctx, request, x)
	}
	if err != nil && l.life.Err() != nil {
		err = lost()
	}
	_ = x.finish(err) // without it, the other side gives up by itself
}

// receive runs on the store's listener, and so never waits.
func (l *Link) receive(payload string) {
	head, data, _ := strings.Cut(payload, "\n")
	f := &frame{Data: data}
	if json.Unmarshal([]byte(head), f) != nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if x := l.exchanges[f.Exchange]; x != nil {
		x.receive(f)
	} else if f.Kind == hello && l.life.Err() == nil && l.willing() {
		x = l.open(l.life, f.Exchange, f.From)
		x.serving = true
		l.workers.Go(func() { l.answer(x) })
	}
}
