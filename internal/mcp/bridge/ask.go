package bridge

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/memory"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

const (
	questionPrefix = "mcpgw-"
	maxSentAnswer  = 4 << 20
)

var (
	sentAnswers = store.Quota{What: "bytes of answers between replicas", Limit: 8 << 20, Window: 10 * time.Second}
	// Two windows of it fit the 32 MiB that Redis keeps for a subscriber.
	largeAnswers = store.Quota{What: "bytes of everyone's large answers between replicas", Limit: 12 << 20, Window: 10 * time.Second}

	errWithdrawn = errors.New("the server has withdrawn its question")
	// errUnasked means that the request through which a question was to go has ended. Another may carry it.
	errUnasked = errors.New("the question has not reached a client")
)

func cannotAsk(method string) error {
	return rpc.Errorf(rpc.CodeMethodNotFound, "The client cannot answer %.60s now", method)
}

// ask puts a question to the client of r, under an id of the gateway's own, and waits for the answer from any replica.
func (b *Bridge) ask(ctx context.Context, r *Request, question *rpc.Message, out Sink) (rpc.Object, error) {
	if !r.Client.answers(question.Method) {
		return nil, cannotAsk(question.Method)
	}
	id, params, answered := rpc.Raw(questionPrefix+secret.Random()[:22]), question.Params, make(chan string, 1)
	if question.Method == elicit && params.String("mode") == "url" && params["elicitationId"] == nil {
		params = params.With("elicitationId", id)
	}
	defer b.Signals.Await(signalName(r.Caller.PersonID, "answer", string(id)), func(answer string) { Offer(answered, answer) })()
	if !out(&rpc.Message{ID: id, Method: question.Method, Params: params}) {
		return nil, errUnasked
	}
	select {
	case <-ctx.Done():
		if errors.Is(context.Cause(ctx), errWithdrawn) {
			out(&rpc.Message{Method: cancelled, Params: rpc.Object{"requestId": id}})
		}
		return nil, context.Cause(ctx)
	case answer := <-answered:
		m, err := rpc.Parse([]byte(answer))
		if err != nil {
			return nil, err
		}
		if task := params.Object("_meta")[rpc.MetaTask]; task != nil && m.Result.Object("_meta").Has(rpc.MetaTask) {
			m.Result = m.Result.WithMeta(rpc.MetaTask, task) // the client may know the task by another name
		}
		return m.Answer()
	}
}

// passAnswer takes a client's answer to the ask that waits for it. Redis drops subscribers that fall far behind, and with
// them everyone's broadcasts, so what one person, and everyone, can send between replicas is bounded.
func (b *Bridge) passAnswer(ctx context.Context, person string, id jsontext.Value, answer []byte) error {
	name := signalName(person, "answer", string(id))
	if b.Signals.Raise(name, string(answer)) || !b.db.Shared() || !strings.HasPrefix(rpc.As[string](id), questionPrefix) {
		return nil
	}
	if len(answer) > maxSentAnswer {
		return refusal.Newf(refusal.TooLarge, "An answer that goes to another replica can have %d MiB", maxSentAnswer>>20)
	}
	if err := sentAnswers.TakeMany(ctx, b.db, person, len(answer)); err != nil {
		return err
	}
	if len(answer) > memory.Small {
		if err := largeAnswers.TakeMany(ctx, b.db, "all", len(answer)); err != nil {
			return err
		}
	}
	return b.Signals.send(ctx, name, string(answer))
}
