package bridge

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"math"
	"time"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/mcp/handover"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/store"
)

const ownershipLifetime = 7 * 24 * time.Hour

var newOwners = store.Quota{What: "new connections to servers", Limit: 2000, Window: time.Minute}

// ownership says which replica holds a process or an HTTP+SSE connection. It outlasts that, so that a client's stream
// stays at the right replica.
type ownership struct {
	Replica string    `json:"replica"`
	Until   time.Time `json:"until"`
}

func (o *ownership) Expiry() time.Time { return o.Until }

// handed is a request on its way to another replica, which checks its caller again. It travels as a line of JSON,
// which its params follow.
type handed struct {
	Server  string
	Request *Request
	Timeout config.Duration
}

// callOwner makes the call at the replica that owns its connection. If there is none, or it is gone, this one becomes the owner.
func (s *Server) callOwner(ctx context.Context, r *Request, out Sink) (rpc.Object, error) {
	db, id := s.bridge.db, s.name+"/"+s.pool.keyOf(r)
	for gone, attempt := "", 0; attempt < 3; attempt++ {
		owner, err := store.NewTable[ownership](db, store.Owners).Update(ctx, id, func(o *ownership) (*ownership, error) {
			if o != nil && o.Replica != gone && (o.Replica != db.Replica() || time.Until(o.Until) > ownershipLifetime/2) {
				return nil, store.ErrUnchanged
			}
			return &ownership{db.Replica(), time.Now().Add(ownershipLifetime)}, newOwners.Take(ctx, db, r.Caller.PersonID)
		})
		if err != nil {
			return nil, err
		} else if owner.Replica == db.Replica() {
			return s.CallHere(ctx, r, out)
		}
		if result, err := s.handOver(ctx, owner.Replica, r, out); !errors.Is(err, handover.ErrNoAnswer) {
			return result, err
		}
		gone = owner.Replica
	}
	return nil, refusal.Newf(refusal.Busy, "No replica answers for the connection to the server %q", s.name).After(time.Second)
}

// handOver has another replica make the call. Questions come back like notifications, and their answers find that replica by signal.
func (s *Server) handOver(ctx context.Context, replica string, r *Request, out Sink) (rpc.Object, error) {
	parts := [][]byte{append(rpc.Raw(handed{s.name, r, config.Duration(r.Timeout)}), '\n')}
	if r.Params != nil {
		parts = append(parts, r.Params.Parts()...)
	}
	reply, err := s.bridge.link.Send(ctx, replica, parts)
	if err != nil {
		return nil, err
	}
	defer reply.Close()
	var answer *rpc.Message
	_, err = rpc.ReadMessages(ctx, "text/event-stream", reply, -1, math.MaxInt64, func(m *rpc.Message) bool {
		if m.Method == "" {
			answer = m
		} else {
			out(m)
		}
		return true
	})
	if answer == nil {
		return nil, cmp.Or(err, errNoAnswer)
	}
	return answer.Answer()
}

func (b *Bridge) serveHanded(ctx context.Context, admit Admit, request []byte, w io.Writer) (err error) {
	defer Contain(&err)
	head, params, _ := bytes.Cut(request, []byte("\n"))
	h := rpc.As[handed](head)
	h.Request.Timeout, h.Request.Params = h.Timeout.Std(), rpc.ParseObject(params)
	server, err := admit(ctx, h.Server, h.Request)
	if err != nil {
		return err
	}
	out := func(m *rpc.Message) bool {
		_, err := w.Write(rpc.MessageEvent(m.Bytes()))
		return err == nil
	}
	result, err := server.CallHere(b.budget.For(h.Request.Caller.Payer()).Attach(ctx), h.Request, out)
	if answer, answered := errors.AsType[*rpc.Error](err); answered {
		out(&rpc.Message{Error: answer})
	} else if err != nil {
		return err
	} else {
		out(&rpc.Message{Result: result})
	}
	return nil
}
