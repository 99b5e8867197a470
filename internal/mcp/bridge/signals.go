package bridge

import (
	"context"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

// A legacy client answers a question, cancels a call or changes its subscriptions in a POST of its own, which may reach any
// replica. These signals carry such a message to the request that waits for it.

const (
	questionPrefix = "mcpgw-"
	maxSentAnswer  = 4 << 20
)

var sentAnswers = store.Quota{What: "bytes of answers between replicas", Limit: 8 << 20, Window: 10 * time.Second}

type waiter struct{ handle func(payload string) }

// signalName always includes the person, so that nobody can signal another's request.
func signalName(in *Incoming, kind string, parts ...string) string {
	return secret.Hash(strings.Join(append([]string{in.Caller.PersonID, in.Server, kind}, parts...), "\x00"))[:32]
}

// await calls handle, which must not block, for each signal of a name until stop is called.
func (f *Front) await(name string, handle func(payload string)) (stop func()) {
	w := &waiter{handle}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.waiters[name] == nil {
		f.waiters[name] = map[*waiter]struct{}{}
	}
	f.waiters[name][w] = struct{}{}
	return func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		if delete(f.waiters[name], w); len(f.waiters[name]) == 0 {
			delete(f.waiters, name)
		}
	}
}

// signal tells the waiters on every replica.
func (f *Front) signal(ctx context.Context, name, payload string) error {
	return f.db.Publish(ctx, store.SessionMessage, name+" "+payload)
}

// signalOne is signal for a name that has one waiter. It skips the broadcast if that waiter is here.
func (f *Front) signalOne(ctx context.Context, name, payload string) error {
	if f.deliver(name, payload) {
		return nil
	}
	return f.signal(ctx, name, payload)
}

// passAnswer takes a client's answer to the call that asked. Redis drops subscribers that fall far behind, and with them
// everyone's broadcasts, so what one person can send between replicas is bounded.
func (f *Front) passAnswer(ctx context.Context, in *Incoming, m *rpc.Message) error {
	name, answer := signalName(in, "answer", string(m.ID)), string(in.Body)
	if f.deliver(name, answer) || !f.db.Shared() || !strings.HasPrefix(rpc.As[string](m.ID), questionPrefix) {
		return nil
	}
	if len(answer) > maxSentAnswer {
		return refusal.Newf(refusal.TooLarge, "An answer that goes to another replica can have %d MiB", maxSentAnswer>>20)
	}
	if err := sentAnswers.TakeMany(ctx, f.db, in.Caller.PersonID, len(answer)); err != nil {
		return err
	}
	return f.signal(ctx, name, answer)
}

func (f *Front) receive(message string) {
	name, payload, _ := strings.Cut(message, " ")
	f.deliver(name, payload)
}

func (f *Front) deliver(name, payload string) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	for w := range f.waiters[name] {
		w.handle(payload)
	}
	return len(f.waiters[name]) > 0
}
