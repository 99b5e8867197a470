package upstream

import (
	"slices"
	"strings"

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

// sent remembers the secrets that one server has been given.
type sent struct {
	fixed    []string // in the settings
	bearer   bool     // the caller's own token is passed on
	everyone *redact.History
	people   *lru.Cache[string, *redact.History] // in place of everyone, if callers are sent with different credentials
}

func newSent(s *config.Server) *sent {
	t := &sent{fixed: redact.Of(s), bearer: s.Identity != nil && s.Identity.Method == config.IdentityBearer}
	if t.bearer || s.NeedsPerson() || s.AuthType == config.AuthTokenExchange {
		t.people, _ = lru.New[string, *redact.History](maxPeople) // fails only for a size below 1
	} else {
		t.everyone = redact.NewHistory(t.fixed, maxEarlier)
	}
	return t
}

// note records the secrets of a request that is about to be sent. An identity JWT is not one: it tells callers only who they
// are, and is no credential at the gateway.
func (t *sent) note(who *caller.Caller, credential *authtype.Credential, identity string) redact.Watch {
	own := credential.Secrets()
	if t.bearer && identity != "" {
		own = append(slices.Clip(own), strings.TrimPrefix(identity, "Bearer "))
	}
	return t.historyOf(who).Note(own...)
}

func (t *sent) historyOf(who *caller.Caller) *redact.History {
	if t.people == nil {
		return t.everyone
	} else if h, found := t.people.Get(who.PersonID); found {
		return h
	}
	h := redact.NewHistory(t.fixed, maxEarlier)
	if other, raced, _ := t.people.PeekOrAdd(who.PersonID, h); raced {
		return other
	}
	return h
}
