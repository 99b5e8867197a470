package gateway

import (
	"context"
	"fmt"
	"os"

	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/config"
)

// Reload puts a new config in force. Servers whose settings are the same keep their streams, tokens and processes.
// Settings that take a restart keep their old values, with a warning.
func (g *Gateway) Reload(cfg *config.Config) error {
	g.reloading.Lock()
	defer g.reloading.Unlock()
	if g.draining.Load() {
		return errStopping()
	}
	old := g.snapshot.Load()
	cfg, kept := cfg.Succeeding(old.cfg)
	for _, key := range kept {
		g.log.Warn("this setting changes only at a restart", "key", key)
	}
	next, err := g.compile(cfg, old)
	if err != nil {
		return err
	}
	g.settleNames(next)
	g.snapshot.Store(next)
	g.audit.Configure(cfg.Audit)
	g.webhooks.Configure(cfg.Webhooks)
	g.callLog.Configure(cfg.CallLog)
	g.budget.Resize(int64(cfg.Limits.InFlightBytes))
	g.rulesChanged()
	g.retire(old, next)
	g.audit.Record(audit.Event{Type: "config_reloaded", Detail: fmt.Sprintf("%d servers, %d keys", len(cfg.Servers), len(cfg.APIKeys))})
	return nil
}

// retire releases what old does not share with next, once the calls that use it are done.
func (g *Gateway) retire(old, next *snapshot) {
	old.closeClients()
	for _, u := range old.upstreamsNotIn(next) {
		g.workers.Go(func() {
			u.bridged.Retire(g.life)
			u.client.Close()
		})
	}
}

// CountReload tells the metrics and the console how a reload went.
func (g *Gateway) CountReload(err error) { g.recorder.Metrics.Reloaded(err) }

// Watch reloads whenever one of the config's files changes, and whenever now delivers, until ctx ends.
func (g *Gateway) Watch(ctx context.Context, load func() (*config.Config, error), now <-chan os.Signal) {
	(&config.Watcher{Load: load, Apply: g.Reload, Count: g.CountReload, Log: g.log}).Watch(ctx, g.Config(), now)
}
