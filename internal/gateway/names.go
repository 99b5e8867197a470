package gateway

import (
	"context"
	"time"

	"github.com/mcpgw/mcpgw/internal/inbound/accounts"
	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/store"
)

// maxUnsettled bounds the configs that are kept for a store which is down.
const maxUnsettled = 16

// settleNames brings the store in step with the names in a config. The config goes into force even while the store is down,
// since it may withdraw a key, and then waits its turn. The caller holds g.reloading.
func (g *Gateway) settleNames(snap *snapshot) {
	if len(g.unsettled) == maxUnsettled {
		g.unsettled = g.unsettled[:maxUnsettled-1]
	}
	g.unsettled = append(g.unsettled, snap)
	if err := g.catchUpOnNames(); err != nil {
		g.log.Warn("the names in the config could not be recorded in the store; this is tried again", "error", err)
	}
}

func (g *Gateway) catchUpOnNames() error {
	ctx, cancel := context.WithTimeout(g.life, 10*time.Second)
	defer cancel()
	for ; len(g.unsettled) > 0; g.unsettled = g.unsettled[1:] {
		snap := g.unsettled[0]
		gone, err := snap.admin.SettleNames(ctx, accounts.Settling{Previous: g.settled.Load()})
		if len(gone) > 0 {
			g.workers.Go(func() { // it waits for upstreams to revoke their tokens
				if err := snap.admin.Clear(g.life, gone...); err != nil && g.life.Err() == nil {
					g.log.Warn("the keys and connections of a removed user open nothing, but could not all be deleted", "error", err)
				}
			})
		}
		if err != nil {
			return err
		}
		g.settled.Store(snap.auth.Accounts)
	}
	g.unsettled = nil
	return nil
}

// followNames tries again what the store has refused, and now and then settles what only time changes.
func (g *Gateway) followNames(ctx context.Context) {
	for due := time.Now().Add(time.Hour); ctx.Err() == nil; {
		if bridge.Sleep(ctx, time.Second); !g.reloading.TryLock() { // Close holds it while it waits for this
			continue
		}
		if len(g.unsettled) > 0 && g.catchUpOnNames() == nil {
			_ = g.db.Publish(ctx, store.Missed, "") // at worst, callers are cached for a minute more
		} else if time.Now().After(due) && g.settled.Load() != nil {
			due = time.Now().Add(time.Hour)
			g.settleNames(g.snapshot.Load())
		}
		g.reloading.Unlock()
	}
}

// resettleNames is for a store whose contents have been replaced.
func (g *Gateway) resettleNames() {
	if g.reloading.TryLock() { // a reload that is under way does the same
		defer g.reloading.Unlock()
		if g.settled.Load() != nil {
			g.settleNames(g.snapshot.Load())
		}
	}
}
