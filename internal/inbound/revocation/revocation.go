// Package revocation records what has been revoked, and tells every replica at once.
//
// Anything revocable has a tag, and a caller carries the tags of everything that it depends on. The store has the
// truth. Each replica also remembers which tags changed lately, so that a cached caller is checked without the store.
package revocation

import (
	"context"
	"maps"
	"strconv"
	"sync"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

// OwnIssuer is the issuer under which the jtis of the gateway's own tokens are revoked.
const OwnIssuer = "mcpgw:"

// AnyProvider is the issuer under which a jti is revoked at every identity provider, for a token that may have no iss.
const AnyProvider = OwnIssuer + "any"

// Key is the tag of the API key with this hash.
func Key(hash string) string { return "key:" + hash }

// User is the tag of a local user.
func User(name string) string { return "user:" + name }

// Grant is the tag of a sign-in.
func Grant(id string) string { return "grant:" + id }

// Token is the tag of an opaque token, or of a JWT's signed part.
func Token(text string) string { return "token:" + secret.Hash(text) }

// JTI is the tag of a token id, which is unique only for its issuer.
func JTI(issuer, jti string) string { return "jti:" + secret.Hash(secret.Hash(issuer)+jti) }

type tombstone struct {
	At    time.Time `json:"at"`
	Until time.Time `json:"until,omitzero"`
}

func (t *tombstone) Expiry() time.Time { return t.Until }

// List is the revocation list.
type List struct {
	db       *store.DB
	table    store.Table[tombstone]
	onChange func()
	memory   *memory

	mu      sync.RWMutex
	changed map[string]time.Time
	missed  time.Time // what was checked before this must be checked again
	pruned  time.Time
}

// NewList returns the list. It calls onChange after each change, here or on another replica.
func NewList(db *store.DB, onChange func()) *List {
	l := &List{db: db, table: store.NewTable[tombstone](db, store.Revocations), onChange: onChange, memory: newMemory(db), changed: map[string]time.Time{}}
	db.On(store.Revoked, l.note)
	db.On(store.Missed, l.note)
	return l
}

func (l *List) note(tag string) {
	now := time.Now()
	l.mu.Lock()
	if now.Sub(l.pruned) > store.Trust {
		maps.DeleteFunc(l.changed, func(_ string, at time.Time) bool { return now.Sub(at) > store.Trust })
		l.pruned = now
	}
	if tag == "" {
		l.missed = now
	} else {
		l.changed[tag] = now
	}
	l.mu.Unlock()
	l.onChange()
}

// Revoke refuses the tag from now on. expires is when the thing would have stopped working anyway, or zero for never.
func (l *List) Revoke(ctx context.Context, tag string, expires time.Time) error {
	t := &tombstone{At: time.Now()}
	if !expires.IsZero() {
		// A call may outlive its token, and a validator may tolerate clocks that differ.
		t.Until = expires.Add(24 * time.Hour)
		if floor := t.At.Add(time.Hour); t.Until.Before(floor) {
			t.Until = floor
		}
	}
	if err := l.table.Put(ctx, tag, t); err != nil {
		return err
	}
	return l.announce(ctx, strconv.FormatInt(t.Until.Unix(), 10), tag)
}

// Changed makes every replica look again at the callers that have the tag.
func (l *List) Changed(ctx context.Context, tag string) error {
	return l.db.Publish(context.WithoutCancel(ctx), store.Revoked, tag)
}

// Check asks the store, and refuses if any of the tags is revoked.
func (l *List) Check(ctx context.Context, tags ...string) error {
	for _, tag := range tags {
		if t, err := l.table.Get(ctx, tag); err != nil {
			return err
		} else if t != nil || l.memory.has(tag) {
			return refusal.Newf(refusal.Revoked, "Token is not active")
		}
	}
	return nil
}

// Stale reports whether the caller must be checked against the store again.
func (l *List) Stale(c *caller.Caller, now time.Time) bool {
	return now.Sub(c.Checked) >= store.Trust || l.Changes(c)
}

// Changes reports whether something that the caller depends on may have changed since it was checked.
func (l *List) Changes(c *caller.Caller) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	for _, tag := range c.Tags {
		if at, ok := l.changed[tag]; ok && !c.Checked.After(at) {
			return true
		}
	}
	return !c.Checked.After(l.missed)
}
