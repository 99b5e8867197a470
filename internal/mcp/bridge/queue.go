package bridge

import (
	"sync/atomic"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/memory"
)

// queue holds the notifications that a client has fallen behind with, so that it does not hold up a connection.
// It drops those past a count, or past memory.Backlog bytes of the small ones, which nothing else counts.
type queue struct {
	messages chan *rpc.Message
	bytes    atomic.Int64
}

func cost(m *rpc.Message) int64 {
	return int64(min(m.Length, memory.Small) + len(m.Params)*rpc.MemberBytes/2)
}

func (q *queue) offer(m *rpc.Message) {
	if q.bytes.Add(cost(m)) <= memory.Backlog {
		select {
		case q.messages <- m:
			return
		default:
		}
	}
	q.bytes.Add(-cost(m))
}

// taken returns a message that has come out of the channel.
func (q *queue) taken(m *rpc.Message) *rpc.Message {
	q.bytes.Add(-cost(m))
	return m
}

// flush passes on what is left.
func (q *queue) flush(out Sink) {
	for len(q.messages) > 0 {
		out(q.taken(<-q.messages))
	}
}
