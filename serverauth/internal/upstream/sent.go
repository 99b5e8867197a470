package upstream

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/redact"
	"github.com/mcpgw/mcpgw/serverauth/internal/authtype"
)

const (
	maxPeople = 10_000
	// maxEarlier is how many of a person's secrets are remembered beside those of their latest request.
	maxEarlier = 4
)

// sent remembers the secrets that one server has been given. It may quote a token after that was renewed, or on a stream that
// was opened before.
type sent struct {
	fixed    []string // in the settings
	bearer   bool     // the caller's own token is passed on
	everyone *history
	people   *lru.Cache[string, *history] // nil if all callers are sent with the same credential
}

type history struct {
	mu     sync.Mutex
	latest atomic.Pointer[known]
}

type known struct {
	values []string    // the newest first
	set    *redact.Set // of those and the fixed ones
}

func (k *known) has(values []string) bool {
	return !slices.ContainsFunc(values, func(v string) bool { return !slices.Contains(k.values, v) })
}

func newSent(s *config.Server) *sent {
	t := &sent{fixed: redact.Of(s), bearer: s.Identity != nil && s.Identity.Method == config.IdentityBearer, everyone: &history{}}
	t.everyone.latest.Store(&known{set: redact.New(t.fixed...)})
	if t.bearer || s.NeedsPerson() || s.AuthType == config.AuthTokenExchange {
		t.people, _ = lru.New[string, *history](maxPeople) // fails only for a size below 1
	}
	return t
}

// secretsOf returns the secrets of one request that are not in the settings. An identity JWT is not one: it tells the caller
// only who they are, and is no credential at the gateway.
func (t *sent) secretsOf(credential *authtype.Credential, identity string) []string {
	if t.bearer && identity != "" {
		return append(slices.Clip(credential.Secrets()), strings.TrimPrefix(identity, "Bearer "))
	}
	return credential.Secrets()
}

// note records secrets that are about to be sent, and returns what the reply is to be cleared of.
func (t *sent) note(who *caller.Caller, own []string) watch {
	h := t.everyone
	if t.people != nil {
		var found bool
		if h, found = t.people.Get(who.PersonID); !found {
			h = &history{}
			h.latest.Store(t.everyone.latest.Load())
			if other, raced, _ := t.people.PeekOrAdd(who.PersonID, h); raced {
				h = other
			}
		}
	}
	if !h.latest.Load().has(own) {
		h.mu.Lock()
		defer h.mu.Unlock()
		earlier := slices.DeleteFunc(slices.Clone(h.latest.Load().values), func(v string) bool { return slices.Contains(own, v) })
		values := slices.Concat(own, earlier[:min(len(earlier), maxEarlier)])
		h.latest.Store(&known{values, redact.New(slices.Concat(values, t.fixed)...)})
	}
	return watch{sent: t, history: h, own: own}
}

// watch follows the secrets for one reply.
type watch struct {
	sent    *sent
	history *history
	own     []string // of its request, which count however many have been sent since
	seen    *known
	set     *redact.Set
}

func (w *watch) secrets() *redact.Set {
	if latest := w.history.latest.Load(); latest != w.seen {
		if w.seen, w.set = latest, latest.set; !latest.has(w.own) {
			w.set = redact.New(w.values()...)
		}
	}
	return w.set
}

func (w *watch) values() []string {
	return slices.Concat(w.own, w.history.latest.Load().values, w.sent.fixed)
}
