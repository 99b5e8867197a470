package store

import (
	"context"
	"time"

	"github.com/mcpgw/mcpgw/internal/refusal"
)

// Quota bounds how often something may happen that costs the gateway work or storage.
type Quota struct {
	What   string // in the plural, such as "registrations"
	Limit  float64
	Window time.Duration
}

// Charge returns the charge for doing it once more.
func (q Quota) Charge(who string) Charge {
	return Charge{ID: "quota/" + q.What + "/" + who, Amount: 1, Limit: q.Limit, TTL: q.Window, Volatile: true}
}

// Take counts one more for who, or refuses with status 429.
func (q Quota) Take(ctx context.Context, db *DB, who string) error {
	return q.TakeMany(ctx, db, who, 1)
}

// TakeMany is Take for n at once.
func (q Quota) TakeMany(ctx context.Context, db *DB, who string, n int) error {
	charge := q.Charge(who)
	charge.Amount = float64(n)
	exceeded, err := db.Backend.Spend(ctx, []Charge{charge})
	if err != nil {
		return refusal.Store(err)
	}
	if exceeded != nil {
		return refusal.Newf(refusal.RateLimit, "There have been too many %s; try again shortly", q.What).After(exceeded.Reset)
	}
	return nil
}
