package grants

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/store"
)

// These bound the grants of one kind that come from one key, or from one person without a key. No other credential's count.
const (
	maxIdleGrants = 500    // whose access tokens have all expired
	maxGrants     = 20_000 // more than purchasesPerCaller allows within the default life of an access token
)

var prunings = store.Quota{What: "prunings", Limit: 1, Window: 10 * time.Second}

// put stores a new grant. Now and then it first ends the oldest of its holder's that are past the bounds.
func (i *Issuer) put(ctx context.Context, g *Grant) error {
	if !g.Kind.brief() { // those last minutes, and a fleet of workers may hold many
		err := prunings.Take(ctx, i.db, g.Person.ID()+g.KeyHash+string(g.Kind))
		if err == nil {
			err = i.prune(ctx, g)
		}
		if err != nil && !refusal.Is(err, refusal.RateLimit) {
			return err
		}
	}
	return i.grants.Put(ctx, g.ID, g)
}

func (i *Issuer) prune(ctx context.Context, g *Grant) error {
	others, err := i.List(ctx, g.Person.ID(), "", 0, func(o *Grant) bool { return o.Kind == g.Kind && o.KeyHash == g.KeyHash })
	used := func(o *Grant) time.Time { return cmp.Or(o.Refreshed, o.Created) }
	slices.SortFunc(others, func(a, b *Grant) int { return used(a).Compare(used(b)) })
	idle := 0
	for idle < len(others) && time.Since(used(others[idle])) > i.cfg.OAuth.AccessTokenTTL.Std()+time.Second {
		idle++
	}
	for n := 0; n < max(idle-maxIdleGrants, len(others)-maxGrants) && err == nil; n++ {
		err = i.Revoke(ctx, others[n].ID)
	}
	return err
}
