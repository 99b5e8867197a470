package bridge

import (
	"cmp"
	"context"
	"encoding/base64"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/memory"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

const (
	maxSubscriptions = 200
	maxStates        = 100_000
	maxOwnStates     = 256
	stateLifetime    = 7 * 24 * time.Hour
)

// The signals under a session's name. rootsChanged is one too.
const (
	sessionChanged = "changed"
	sessionEnded   = "ended"
	cancelPrefix   = "cancel "
)

var stateWrites = store.Quota{What: "changes to sessions", Limit: 600, Window: time.Minute}

// sessionID is what the id of one of the gateway's own sessions holds, so that starting one stores nothing.
// The binder's MAC keeps the client from changing it.
type sessionID struct {
	Nonce string `json:"n"`
	Client
}

func newSessionID(c Client) string {
	c.Info, c.Capabilities = brief(c.Info), bounded(c.Capabilities)
	return base64.RawURLEncoding.EncodeToString(rpc.Raw(sessionID{secret.Random()[:22], c}))
}

func clientOf(id string) Client {
	decoded, _ := base64.RawURLEncoding.DecodeString(id) // the gateway wrote it
	return rpc.As[sessionID](decoded).profiled()
}

func clip(s string) string { return s[:min(len(s), 64)] }

// sessionState is stored only for a session that has set a log level, subscribed, or ended.
type sessionState struct {
	LogLevel string    `json:"log_level,omitempty"`
	URIs     []string  `json:"uris,omitempty"`
	Ended    bool      `json:"ended,omitzero"`
	Until    time.Time `json:"until"`
}

func (s *sessionState) Expiry() time.Time { return s.Until }

type clientSession struct {
	client Client
	sessionState
	read time.Time
}

// clientSessions keeps the state of the gateway's own sessions in the store, and the latest of them in memory.
type clientSessions struct {
	db      *store.DB
	states  store.Table[sessionState]
	cached  *memory.Cache[string, *clientSession] // by name
	changes atomic.Uint64
}

func newClientSessions(db *store.DB) *clientSessions {
	c := &clientSessions{db: db, states: store.NewTable[sessionState](db, store.Sessions)}
	c.cached = memory.NewCache[string, *clientSession](memory.Slots())
	db.On(store.Missed, func(string) { c.cached.Clear() })
	db.On(store.SessionMessage, func(message string) {
		if name, what, _ := strings.Cut(message, " "); what == sessionChanged || what == sessionEnded {
			c.changes.Add(1)
			c.cached.Remove(name)
		}
	})
	return c
}

func statesOf(r *Request) string { return "s/" + r.Caller.PersonID + "/" }

// get returns the session that r names, and that has this id.
func (c *clientSessions) get(ctx context.Context, r *Request, id string) (*clientSession, error) {
	s, ok := c.cached.Get(r.Session)
	if !ok || time.Since(s.read) > store.Trust {
		changes := c.changes.Load()
		state, err := c.states.Get(ctx, statesOf(r)+r.Session)
		if err != nil {
			return nil, err
		}
		s = &clientSession{clientOf(id), *cmp.Or(state, &sessionState{}), time.Now()}
		s.client.LogLevel = s.LogLevel
		if c.cached.Add(r.Session, s, 512+len(id)+len(strings.Join(s.URIs, "")), s.read.Add(store.Trust)); c.changes.Load() != changes { // what was read may be out of date already
			c.cached.Remove(r.Session)
		}
	}
	if s.Ended {
		return nil, relay.UnknownSession()
	}
	return s, nil
}

// change updates the session that r names, and returns the signal that says so.
func (c *clientSessions) change(ctx context.Context, r *Request, change func(*sessionState) error) (signal string, err error) {
	if err := stateWrites.Take(ctx, c.db, r.Caller.PersonID); err != nil {
		return "", err
	}
	state, err := c.states.Update(ctx, statesOf(r)+r.Session, func(state *sessionState) (*sessionState, error) {
		if state == nil {
			if err := c.makeRoom(ctx, r); err != nil {
				return nil, err
			}
			state = &sessionState{}
		}
		if state.Until = time.Now().Add(stateLifetime); state.Ended {
			return nil, relay.UnknownSession()
		}
		return state, change(state)
	})
	if err == nil && state.Ended {
		return sessionEnded, nil
	}
	return sessionChanged, err
}

// makeRoom drops the state that would expire first, if the person is at the cap, so that nobody fills the table alone.
func (c *clientSessions) makeRoom(ctx context.Context, r *Request) error {
	own, err := c.states.List(ctx, store.Query{Prefix: statesOf(r), Limit: maxOwnStates})
	if err != nil {
		return err
	}
	if len(own) >= maxOwnStates {
		oldest := slices.MinFunc(own, func(a, b store.Item[sessionState]) int { return a.Value.Until.Compare(b.Value.Until) }).ID
		c.cached.Remove(strings.TrimPrefix(oldest, statesOf(r)))
		return c.states.Delete(ctx, oldest)
	}
	if n, err := c.states.Count(ctx); err != nil || n < maxStates {
		return err
	}
	return refusal.Newf(refusal.Busy, "The gateway holds state for %d sessions already", maxStates)
}

// stateChange returns the change that a method makes to a session, or nil if it is not such a method.
func stateChange(m *Request) func(*sessionState) error {
	uri, level := m.Params.String("uri"), m.Params.String("level")
	switch m.Method {
	case rpc.SetLevel:
		return func(s *sessionState) error {
			if s.LogLevel = level; !slices.Contains(logLevels(), level) {
				return rpc.Errorf(rpc.CodeInvalidParams, "Unknown log level")
			}
			return nil
		}
	case rpc.Subscribe, rpc.Unsubscribe:
		return func(s *sessionState) error {
			s.URIs = slices.DeleteFunc(s.URIs, func(known string) bool { return known == uri })
			if m.Method == rpc.Subscribe {
				s.URIs = append(s.URIs, uri)
			}
			if uri == "" || len(s.URIs) > maxSubscriptions || len(rpc.Raw(s.URIs)) > 32<<10 {
				return rpc.Errorf(rpc.CodeInvalidParams, "A session subscribes to at most %d resources, by uri, in at most 32 KiB", maxSubscriptions)
			}
			return nil
		}
	}
	return nil
}
