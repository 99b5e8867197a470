package gateway

import (
	"context"
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/store"
)

// settleNames brings the store in step with the names in a config. The caller holds g.reloading.
func (g *Gateway) settleNames(snap *snapshot, serving bool) error {
	ctx, cancel := context.WithTimeout(g.life, 10*time.Second)
	defer cancel()
	gone, err := snap.admin.SettleNames(ctx, serving)
	if len(gone) > 0 {
		g.workers.Go(func() { // it waits for upstreams to revoke their tokens
			if err := snap.admin.Clear(g.life, gone...); err != nil && g.life.Err() == nil {
				g.log.Warn("the keys and connections of a removed user open nothing, but could not all be deleted", "error", err)
			}
		})
	}
	return err
}

// serveNames is settleNames for a config that must go into force even while the store is down, since it may withdraw a key.
func (g *Gateway) serveNames(snap *snapshot) {
	err := g.settleNames(snap, true)
	if err == nil || g.unsettled.Swap(true) {
		return
	}
	g.log.Warn("the names in the config could not be recorded in the store; this is tried again", "error", err)
	g.workers.Go(func() {
		for g.unsettled.Load() && g.life.Err() == nil {
			if bridge.Sleep(g.life, time.Second); !g.reloading.TryLock() { // Close holds it while it waits for this
				continue
			}
			if g.settleNames(g.snapshot.Load(), true) == nil && g.db.Publish(g.life, store.Missed, "") == nil {
				g.unsettled.Store(false)
			}
			g.reloading.Unlock()
		}
	})
}
