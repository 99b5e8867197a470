package bridge

import (
	"cmp"
	"context"
	"encoding/base64"
	"slices"
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

const (
	maxClientBytes   = 1024
	maxSubscriptions = 200
	maxStates        = 100_000
	maxOwnStates     = 256
	stateLifetime    = 7 * 24 * time.Hour
)

var stateWrites = store.Quota{What: "changes to sessions", Limit: 600, Window: time.Minute}

// sessionID is what the id of one of the gateway's own sessions holds, so that starting one stores nothing.
// The binder's MAC keeps the client from changing it.
type sessionID struct {
	Nonce string `json:"n"`
	Client
}

func newSessionID(c Client) string {
	c.Info = rpc.Object{"name": rpc.Raw(clip(c.Info.String("name"))), "version": rpc.Raw(clip(c.Info.String("version")))}
	if len(rpc.Raw(c.Capabilities)) > maxClientBytes {
		c.Capabilities = askable(c.Capabilities)
	}
	return base64.RawURLEncoding.EncodeToString(rpc.Raw(sessionID{secret.Random()[:22], c}))
}

func clip(s string) string { return s[:min(len(s), 64)] }

// askable returns the capabilities that say which questions a client answers, with their flags and nothing else.
func askable(capabilities rpc.Object) rpc.Object {
	kept := rpc.Object{}
	for _, name := range []string{"elicitation", "sampling", "roots"} {
		if capabilities[name] == nil {
			continue
		}
		flags, declared := rpc.Object{}, capabilities.Object(name)
		for _, flag := range []string{"form", "url", "tools", "context"} {
			if declared[flag] != nil {
				flags[flag] = []byte("{}")
			}
		}
		if rpc.As[bool](declared["listChanged"]) {
			flags["listChanged"] = rpc.Raw(true)
		}
		kept[name] = rpc.Raw(flags)
	}
	return kept
}

// sessionState is stored only for a session that has set a log level, subscribed, or ended.
type sessionState struct {
	LogLevel string    `json:"log_level,omitempty"`
	URIs     []string  `json:"uris,omitempty"`
	Ended    bool      `json:"ended,omitzero"`
	Until    time.Time `json:"until"`
}

func (s *sessionState) Expiry() time.Time { return s.Until }

func sessionName(in *Incoming) string { return signalName(in, "session", in.Session.ID) }

func statesOf(in *Incoming) string { return "s/" + in.Caller.PersonID + "/" }

// makeRoomForState drops the state that would expire first, if the person is at the cap, so that nobody fills the table alone.
func (f *Front) makeRoomForState(ctx context.Context, in *Incoming) error {
	own, err := f.states.List(ctx, store.Query{Prefix: statesOf(in), Limit: maxOwnStates})
	if err != nil {
		return err
	}
	if len(own) >= maxOwnStates {
		return f.states.Delete(ctx, slices.MinFunc(own, func(a, b store.Item[sessionState]) int { return a.Value.Until.Compare(b.Value.Until) }).ID)
	}
	if n, err := f.states.Count(ctx); err != nil || n < maxStates {
		return err
	}
	return refusal.Newf(refusal.Busy, "The gateway holds state for %d sessions already", maxStates)
}

// legacyRequest reads the client and its state from the session. A request outside the gateway's own sessions has neither.
func (f *Front) legacyRequest(ctx context.Context, in *Incoming) (*Request, *sessionState, error) {
	r := &Request{Caller: in.Caller, Header: in.Header, Borrowed: in.Session.ID != "" && !in.Session.Own}
	var state *sessionState
	if in.Session.Own {
		decoded, _ := base64.RawURLEncoding.DecodeString(in.Session.ID) // the gateway wrote it
		r.Client = rpc.As[sessionID](decoded).Client
		var err error
		if state, err = f.states.Get(ctx, statesOf(in)+sessionName(in)); err != nil {
			return nil, nil, err
		}
	}
	if state = cmp.Or(state, &sessionState{}); state.Ended {
		return nil, nil, relay.UnknownSession()
	}
	r.Client.LogLevel = cmp.Or(state.LogLevel, "info")
	return r, state, nil
}

// changeState updates the session, and tells its open streams.
func (f *Front) changeState(ctx context.Context, in *Incoming, change func(*sessionState) error) error {
	if !in.Session.Own {
		return nil
	}
	if err := stateWrites.Take(ctx, f.db, in.Caller.PersonID); err != nil {
		return err
	}
	state, err := f.states.Update(ctx, statesOf(in)+sessionName(in), func(state *sessionState) (*sessionState, error) {
		if state == nil {
			if err := f.makeRoomForState(ctx, in); err != nil {
				return nil, err
			}
			state = &sessionState{}
		}
		if state.Until = time.Now().Add(stateLifetime); state.Ended {
			return nil, relay.UnknownSession()
		}
		return state, change(state)
	})
	if err != nil {
		return err
	}
	if state.Ended {
		return f.signal(ctx, sessionName(in), "ended")
	}
	return f.signal(ctx, sessionName(in), "changed")
}

// stateChange returns the change that a method makes to a session, or nil if it is not such a method.
func stateChange(m *rpc.Message) func(*sessionState) error {
	uri, level := m.Params.String("uri"), m.Params.String("level")
	switch m.Method {
	case "logging/setLevel":
		return func(s *sessionState) error {
			if s.LogLevel = level; !slices.Contains(logLevels(), level) {
				return rpc.Errorf(rpc.CodeInvalidParams, "Unknown log level")
			}
			return nil
		}
	case "resources/subscribe", "resources/unsubscribe":
		return func(s *sessionState) error {
			s.URIs = slices.DeleteFunc(s.URIs, func(known string) bool { return known == uri })
			if m.Method == "resources/subscribe" {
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
