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
	chunkBytes = 64 << 10
	// window is how many chunks of one exchange may be unread.
	window = 8
	// Redis drops a subscriber whose buffer is overfilled, so of all exchanges together only this many large chunks may be on
	// their way to one replica. They count until they arrive, and so a client that reads slowly holds up no other.
	inTransit  = 16
	largeChunk = 1 << 10
	// Each side of an open exchange is heard from this often, and is given up after three times as long.
	heartbeat = 3 * time.Second
)

// The kinds of frame.
const (
	hello   = "hello"
	welcome = "welcome"
	chunk   = "chunk"
	taken   = "taken"   // half a window has been read
	arrived = "arrived" // so many large chunks have left Redis
	alive   = "alive"
	end     = "end"
	hangUp  = "hang up"
)

// frame travels as a line of JSON, which its data follows.
type frame struct {
	Kind     string `json:"kind"`
	From     string `json:"from"`
	Exchange string `json:"exchange"`
	// Number counts chunks, because a broadcast can be lost. In end, it is that of the last one.
	Number int    `json:"number,omitzero"`
	Data   string `json:"-"`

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
	lane     *lane
	sending  chan struct{} // has an entry for each place that it holds in the lane
	arrivals atomic.Int32  // of large chunks, that the other side has yet to be told of
	arrival  chan struct{}
	silence  *time.Timer
	complete atomic.Bool // the reply has arrived whole

	writing sync.Mutex
	sent    int

	rest string
	read int
}

// lane is the way to one other replica.
type lane struct {
	places chan struct{}
	users  int // guarded by the link's lock
}

func lost() error {
	return refusal.Newf(refusal.UpstreamProtocol, "The replica that held this request has stopped answering, and the call may have run")
}

// open must be called with the lock held. The exchange ends with ctx, or when the other side falls silent.
func (l *Link) open(ctx context.Context, id, peer string) *exchange {
	x := &exchange{link: l, id: id, peer: peer, inbox: make(chan *frame, window+2), unread: make(chan struct{}, window)}
	x.ctx, x.cancel = context.WithCancelCause(ctx)
	x.silence = time.AfterFunc(3*heartbeat, func() { x.cancel(lost()) })
	if l.lanes[peer] == nil {
		l.lanes[peer] = &lane{places: make(chan struct{}, inTransit)}
	}
	x.lane, x.sending, x.arrival = l.lanes[peer], make(chan struct{}, inTransit), make(chan struct{}, 1)
	x.lane.users++
	l.exchanges[id] = x
	go func() {
		for x.ctx.Err() == nil {
			select {
			case <-x.ctx.Done():
			case <-x.arrival:
				_ = x.send(&frame{Kind: arrived, Number: int(x.arrivals.Swap(0))})
			case <-time.After(heartbeat):
				_ = x.send(&frame{Kind: alive}) // the other side notices if these stop
			}
		}
		if n := x.arrivals.Swap(0); n > 0 {
			_ = x.send(&frame{Kind: arrived, Number: int(n)})
		}
		x.silence.Stop()
		x.writing.Lock()
		x.leaveLane(inTransit)
		x.writing.Unlock()
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.exchanges, id)
		if x.lane.users--; x.lane.users == 0 {
			delete(l.lanes, peer)
		}
	}()
	return x
}

// leaveLane gives up as many as n of the exchange's places.
func (x *exchange) leaveLane(n int) {
	for range n {
		select {
		case <-x.sending:
			<-x.lane.places
		default:
			return
		}
	}
}

// enter waits for a place in a queue. It takes none once the exchange has ended.
func (x *exchange) enter(queue chan struct{}) error {
	if x.ctx.Err() == nil {
		select {
		case queue <- struct{}{}:
			return nil
		case <-x.ctx.Done():
		}
	}
	return context.Cause(x.ctx)
}

func (x *exchange) send(f *frame) error {
	f.From, f.Exchange = x.link.db.Replica(), x.id
	payload, err := json.Marshal(f, jsontext.AllowInvalidUTF8(true))
	if err != nil {
		return err
	}
	return x.link.db.Send(context.WithoutCancel(x.ctx), x.peer, store.Handover, string(payload)+"\n"+f.Data)
}

func (x *exchange) receive(f *frame) {
	if x.complete.Load() {
		return
	}
	switch x.silence.Reset(3 * heartbeat); {
	case f.Kind == alive:
	case f.Kind == arrived:
		x.leaveLane(f.Number)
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
		if x.inbox <- f; len(f.Data) >= largeChunk {
			x.arrivals.Add(1)
			select {
			case x.arrival <- struct{}{}:
			default:
			}
		}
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
		if err := x.enter(x.unread); err != nil {
			return 0, err
		}
		if len(data) >= largeChunk {
			if err := x.enter(x.lane.places); err != nil {
				return 0, err
			}
			x.sending <- struct{}{}
		}
		x.sent++
		if err := x.send(&frame{Kind: chunk, Number: x.sent, Data: string(data)}); err != nil {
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
	err = x.send(last)
	// The exchange may end now, and its places must not be free before its chunks have left Redis.
	for wait := time.Millisecond; len(x.sending) > 0 && x.serving && x.ctx.Err() == nil && wait < time.Second; wait *= 2 {
		time.Sleep(wait)
	}
	return err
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
