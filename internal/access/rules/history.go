package rules

import (
	"context"
	"time"

	"github.com/mcpgw/mcpgw/internal/access/policy"
	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/condition"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

// History knows when each person last called the tools that a config's rules ask about. It has one row for each person and pattern.
type History struct {
	Config *config.Config
	DB     *store.DB
}

type lastCall struct {
	At    time.Time `json:"at"`
	Until time.Time `json:"until"`
}

func (c *lastCall) Expiry() time.Time { return c.Until }

func (h History) table() store.Table[lastCall] { return store.NewTable[lastCall](h.DB, store.Called) }

func rowID(who *caller.Caller, w config.Watch) string {
	return who.PersonID + "/" + secret.Hash(w.Server + " " + w.Tools)[:16]
}

// Note records a call before it is sent, so that no replica can miss one whose result is known.
func (h History) Note(ctx context.Context, who *caller.Caller, server, tool string) error {
	var rows []store.Item[lastCall]
	for w, keep := range h.Config.Watched {
		if policy.Match(w.Server, server) && policy.MatchAnyCase(w.Tools, tool) {
			now := time.Now()
			rows = append(rows, store.Item[lastCall]{ID: rowID(who, w), Value: &lastCall{now, now.Add(keep)}})
		}
	}
	if rows == nil {
		return nil
	}
	return h.table().PutAll(ctx, rows...)
}

// answer leaves out a question about calls that are not remembered, which makes the condition fail.
func (h History) answer(ctx context.Context, who *caller.Caller, questions []condition.Earlier) (answers map[string]bool, err error) {
	if len(questions) > 0 {
		answers = map[string]bool{}
	}
	for _, q := range questions {
		last, err := h.table().Get(ctx, rowID(who, config.Watch{Server: q.Server, Tools: q.Tools}))
		if err != nil {
			return nil, err
		} else if h.Config.Remembers(q) {
			answers[q.Key()] = last != nil && time.Since(last.At) < q.Within
		}
	}
	return answers, nil
}
