package authn

import (
	"context"
	"net/http"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/store"
)

const (
	maxSlowed     = 10_000
	maxFailures   = 20
	failureWindow = 5 * time.Minute
	// slowdown is a fixed wait and not a queue, so that a flood cannot starve a valid caller behind the same address.
	slowdown = 200 * time.Millisecond
)

// Throttle counts failed credentials by client address.
type Throttle struct {
	db     *store.DB
	slowed *lru.Cache[string, time.Time] // until when
}

// NewThrottle returns a throttle whose counters are in db.
func NewThrottle(db *store.DB) *Throttle {
	slowed, _ := lru.New[string, time.Time](maxSlowed) // fails only for a size below 1
	return &Throttle{db, slowed}
}

// Failed counts err if it means a bad credential. It returns err or, past the limit, a refusal with status 429.
// A credential that is missing, has expired or only lacks a right is no guess, and is not counted.
func (t *Throttle) Failed(ctx context.Context, address string, err error) error {
	r := refusal.From(err)
	if address == "" || r.Reason.Kind().Status != http.StatusUnauthorized || r.Reason == refusal.MissingCredential || r.Reason == refusal.Expired {
		return err
	}
	source := httpapi.Source(address)
	until, _ := t.slowed.Get(source)
	if !time.Now().Before(until) {
		exceeded, _ := t.db.Backend.Spend(ctx, []store.Charge{{ID: "failures/" + source, Amount: 1, Limit: maxFailures, TTL: failureWindow, Volatile: true}})
		if exceeded == nil { // with the store down too, the credential is refused all the same
			return err
		}
		until = time.Now().Add(exceeded.Reset)
		t.slowed.Add(source, until)
	}
	return refusal.New(refusal.TooManyFailures, "Too many failed credentials from this address", err).After(time.Until(until))
}

// Slow waits a little if the address is past the limit.
func (t *Throttle) Slow(ctx context.Context, address string) {
	if until, _ := t.slowed.Peek(httpapi.Source(address)); time.Now().Before(until) {
		select {
		case <-ctx.Done():
		case <-time.After(slowdown):
		}
	}
}
