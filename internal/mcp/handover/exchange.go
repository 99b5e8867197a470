package handover

import (
	"context"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/store"
)

const (
	// Redis drops every subscriber whose buffer a broadcast overfills, so only window chunks may be on their way.
	chunkBytes = 64 << 10
	window     = 8
	// Each side of an open exchange is heard from this often, and is given up after three times as long.
	heartbeat = 3 * time.Second
)

// The kinds of frame.
const (
	hello   = "hello"
	welcome = "welcome"
	chunk   = "chunk"
	taken   = "taken" // half a window has been read
	alive   = "alive"
	end     = "end"
	hangUp  = "hang up"
)

type frame struct {
	Kind     string `json:"kind"`
	From     string `json:"from"`
	Exchange string `json:"exchange"`
	// Number counts chunks, because a broadcast can be lost. In end, it is that of the last one.
	Number int    `json:"number,omitzero"`
	Data   []byte `json:"data,omitempty"`

	// In end, why the exchange failed.
	Reason      refusal.Reason  `json:"reason,omitempty"`
	Description string          `json:"description,omitempty"`
	RetryAfter  config.Duration `json:"retry_after,omitzero"`
}

// exchange is one request, on either side. It reads what the other side writes.
type exchange struct {
	link     *Link
	id, peer string
	serving  bool
	ctx      context.Context
	cancel   context.CancelCauseFunc
	inbox    chan *frame
	unread   chan struct{} // has an entry for each chunk that is on its way
	silence  *time.Timer
	complete atomic.Bool // the reply has arrived whole

	writing sync.Mutex
	sent    int

	rest []byte
	read int
}

func lost() error {
	return refusal.Newf(refusal.UpstreamProtocol, "The replica that held this request has stopped answering, and the call may have run")
}

// open must be called with the lock held. The exchange ends with ctx, or when the other side falls silent.
func (l *Link) open(ctx context.Context, id, peer string) *exchange {
	x := &exchange{link: l, id: id, peer: peer, inbox: make(chan *frame, window+2), unread: make(chan struct{}, window)}
	x.ctx, x.cancel = context.WithCancelCause(ctx)
	x.silence = time.AfterFunc(3*heartbeat, func() { x.cancel(lost()) })
	l.exchanges[id] = x
	go func() {
		for x.ctx.Err() == nil {
			select {
			case <-x.ctx.Done():
			case <-time.After(heartbeat):
				_ = x.send(&frame{Kind: alive}) // the other side notices if these stop
			}
		}
		x.silence.Stop()
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.exchanges, id)
	}()
	return x
}

func (x *exchange) send(f *frame) error {
	f.From, f.Exchange = x.link.db.Replica(), x.id
	payload, err := json.Marshal(f, jsontext.AllowInvalidUTF8(true))
	if err != nil {
		return err
	}
	return x.link.db.Publish(context.WithoutCancel(x.ctx), store.Handover, x.peer+" "+string(payload))
}

func (x *exchange) receive(f *frame) {
	if x.complete.Load() {
		return
	}
	switch x.silence.Reset(3 * heartbeat); {
	case f.Kind == alive:
	case f.Kind == hangUp:
		x.cancel(context.Canceled)
	case f.Kind == taken:
		for range min(window/2, len(x.unread)) {
			<-x.unread
		}
	case len(x.inbox) == cap(x.inbox):
		x.cancel(lost())
	default:
		if f.Kind == end && !x.serving { // a slow client may take its time over the rest
			x.complete.Store(true)
			x.silence.Stop()
		}
		x.inbox <- f
	}
}

func (x *exchange) next() (*frame, error) {
	select {
	case f := <-x.inbox:
		return f, nil
	case <-x.ctx.Done():
		return nil, context.Cause(x.ctx)
	}
}

func (x *exchange) Write(p []byte) (int, error) {
	x.writing.Lock()
	defer x.writing.Unlock()
	for data := range slices.Chunk(p, chunkBytes) {
		select {
		case x.unread <- struct{}{}:
		case <-x.ctx.Done():
			return 0, context.Cause(x.ctx)
		}
		x.sent++
		if err := x.send(&frame{Kind: chunk, Number: x.sent, Data: data}); err != nil {
			return 0, err
		}
	}
	return len(p), nil
}

// finish says that all has been written, or why not.
func (x *exchange) finish(err error) error {
	x.writing.Lock()
	defer x.writing.Unlock()
	last := &frame{Kind: end, Number: x.sent}
	if err != nil {
		r := refusal.From(err)
		last.Reason, last.Description, last.RetryAfter = r.Reason, r.Description, config.Duration(r.RetryAfter)
	}
	return x.send(last)
}

func (x *exchange) Read(p []byte) (n int, err error) {
	if len(x.rest) == 0 {
		f, err := x.next()
		switch {
		case err != nil:
			return 0, err
		case f.Reason != "":
			return 0, refusal.New(f.Reason, f.Description, nil).After(f.RetryAfter.Std())
		case f.Kind == end && f.Number == x.read:
			return 0, io.EOF
		case f.Kind != chunk || f.Number != x.read+1:
			return 0, lost()
		}
		x.rest, x.read = f.Data, f.Number
		if x.read%(window/2) == 0 {
			_ = x.send(&frame{Kind: taken}) // if the store fails, the exchange falls silent
		}
	}
	n = copy(p, x.rest)
	x.rest = x.rest[n:]
	return n, nil
}

// Close tells the serving side to stop, unless it has finished.
func (x *exchange) Close() error {
	if x.cancel(nil); x.complete.Swap(true) {
		return nil
	}
	return x.send(&frame{Kind: hangUp})
}
