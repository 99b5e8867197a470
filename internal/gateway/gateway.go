package gateway

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mcpgw/mcpgw/internal/access/pins"
	"github.com/mcpgw/mcpgw/internal/access/switches"
	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/accounts"
	"github.com/mcpgw/mcpgw/internal/inbound/authn"
	"github.com/mcpgw/mcpgw/internal/inbound/lobby"
	"github.com/mcpgw/mcpgw/internal/inbound/revocation"
	"github.com/mcpgw/mcpgw/internal/mcp/aggregate"
	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/catalog"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/memory"
	"github.com/mcpgw/mcpgw/internal/operate/calllog"
	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
	"github.com/mcpgw/mcpgw/internal/store"
	"github.com/mcpgw/mcpgw/internal/webhook"
	"github.com/mcpgw/mcpgw/serverauth"
)

// Gateway serves one config at a time. Its fields outlive a reload; what a config compiles to is in the snapshot.
type Gateway struct {
	log      *slog.Logger
	db       *store.DB
	auth     authn.Shared
	signer   *serverauth.Signer
	tokens   *serverauth.Tokens
	switches *switches.Board
	audit    *audit.Trail
	webhooks *webhook.Sender
	callLog  *calllog.Log
	sessions *relay.Binder
	calls    *registry
	budget   *memory.Budget
	lobby    *lobby.Lobby
	bridge   *bridge.Bridge
	catalog  *catalog.Catalog
	links    *aggregate.Links
	recorder telemetry.Recorder
	pins     *pins.Book
	all      *upstream // of /mcp, which outlives every reload
	watcher  *serverauth.Watcher
	trials   chan struct{}

	snapshot  atomic.Pointer[snapshot]
	reloading sync.Mutex
	serving   atomic.Bool
	draining  atomic.Bool
	unsettled []*snapshot                        // whose names have yet to be recorded; guarded by reloading
	settled   atomic.Pointer[accounts.Directory] // nil in a gateway that a command has opened
	reread    chan struct{}                      // asks for the switches and signing keys to be read again

	life    context.Context // ends when the gateway closes
	stop    context.CancelFunc
	workers sync.WaitGroup
	closing sync.Once
}

// New opens the store and compiles the config. log may be nil.
func New(ctx context.Context, cfg *config.Config, log *slog.Logger) (*Gateway, error) {
	g := &Gateway{log: cmp.Or(log, slog.Default()), calls: newRegistry(), reread: make(chan struct{}, 1), trials: make(chan struct{}, maxTrials)}
	var err error
	if g.db, err = store.OpenConfigured(ctx, cfg, g.log); err != nil {
		return nil, err
	}
	if err := g.assemble(ctx, cfg); err != nil {
		return nil, errors.Join(err, g.db.Backend.Close())
	}
	g.startWebhooks(cfg)
	ctx, g.stop = context.WithCancel(context.WithoutCancel(ctx))
	g.life = ctx
	g.workers.Go(func() { g.followNames(ctx) })
	g.workers.Go(func() { g.watchCalls(ctx) })
	g.workers.Go(func() { g.followStore(ctx) })
	g.workers.Go(func() { g.audit.Run(ctx, g.log) })
	g.workers.Go(func() { g.callLog.Run(ctx, g.log) })
	return g, nil
}

func (g *Gateway) assemble(ctx context.Context, cfg *config.Config) (err error) {
	g.audit, g.sessions = audit.NewTrail(g.db, cfg.Audit), relay.NewBinder(g.db.Keyring)
	g.budget, g.tokens = memory.NewBudget(int64(cfg.Limits.InFlightBytes)), serverauth.NewTokens(cfg.Limits.CachedCallers)
	g.lobby = lobby.New(func() int64 { return int64(g.Config().Limits.UnauthenticatedBytes) }, g.log)
	g.bridge = bridge.New(g.db, cfg.DataDir, g.sessions, g.budget, func() bool { return g.snapshot.Load() != nil && !g.draining.Load() && !g.db.Outdated() }, g.admitHanded)
	g.catalog, g.links = catalog.New(g.db, g.bridge.Signals, g.log), aggregate.NewLinks()
	if g.signer, err = serverauth.NewSigner(ctx, g.db, cfg.Env.IdentityKey); err != nil {
		return err
	}
	if g.switches, err = switches.NewBoard(ctx, g.db, g.rulesChanged); err != nil {
		return err
	}
	for _, topic := range []store.Topic{store.SwitchChanged, store.SigningKeyChanged, store.Missed} {
		g.db.On(topic, func(string) { bridge.Offer(g.reread, struct{}{}) })
	}
	bridge.Offer(g.reread, struct{}{}) // for what has changed since they were read
	g.auth = authn.Shared{
		DB: g.db, Revoked: revocation.NewList(g.db, g.calls.wake), Throttle: authn.NewThrottle(g.db),
		Stats: &authn.CacheStats{}, IsIdentityJWT: g.signer.Signed,
	}
	g.recorder = telemetry.Recorder{Log: g.log, Metrics: telemetry.NewMetrics()}
	if g.recorder.Tracer, err = telemetry.NewTracer(ctx, g.log); err != nil {
		return err
	}
	g.callLog = calllog.New(g.db, cfg.CallLog, g.recorder.Metrics)
	g.recorder.Metrics.Server("") // so that its series start at zero
	g.recorder.Metrics.Cache("credentials", &g.auth.Stats.Hits, &g.auth.Stats.Misses)
	g.recorder.Metrics.Cache("identity_jwts", &g.signer.Hits, &g.signer.Misses)
	g.recorder.Metrics.Memory(g.budget, g.calls.openNow, &g.lobby.Dropped)
	g.recorder.Metrics.ByServer("mcpgw_shared_connection_up", "1 while a server's shared account is connected, and 0 if it has lapsed or never was.", g.sharedConnections)
	g.pins, g.watcher = pins.NewBook(g.db, g.audit), serverauth.NewWatcher(g.db, g.connectionChanged)
	g.all = &upstream{binding: config.AllServers, counters: g.recorder.Metrics.Server(config.AllServers)}
	g.db.On(store.PinsChanged, func(server string) { g.catalog.Changed(server, "") })
	first, err := g.compile(cfg, nil)
	g.snapshot.Store(first)
	return err
}

// rulesChanged has every call in flight looked at again, and tells the clients of /mcp that their lists may differ.
func (g *Gateway) rulesChanged() {
	g.calls.wake()
	g.catalog.Changed("", "")
}

// Config returns the config in force.
func (g *Gateway) Config() *config.Config { return g.snapshot.Load().cfg }

// Switches returns the kill switches.
func (g *Gateway) Switches() *switches.Board { return g.switches }

// Audit returns the audit trail.
func (g *Gateway) Audit() *audit.Trail { return g.audit }

// FirstStart readies the store for a gateway that is about to serve, as opposed to one that a command opens. It makes the
// admin key, and returns it, if no gateway has served from this store and the file declares no keys.
func (g *Gateway) FirstStart(ctx context.Context) (key string, err error) {
	g.reloading.Lock()
	defer g.reloading.Unlock()
	if g.db.Shared() {
		if err := g.guardStore(ctx); err != nil {
			return "", err
		}
	}
	g.settleNames(g.snapshot.Load())
	return g.snapshot.Load().admin.FirstStart(ctx, g.log)
}

// HasAdminKeyFile reports whether data_dir holds a key that works.
func (g *Gateway) HasAdminKeyFile(ctx context.Context) bool {
	return g.snapshot.Load().admin.HasAdminKeyFile(ctx)
}

// Drain begins a shutdown: /ready fails, and the streams that only listen end. Calls in flight go on.
func (g *Gateway) Drain() {
	g.draining.Store(true)
	g.calls.wake()
}

// Close ends whatever is still in flight, and writes and closes the store.
func (g *Gateway) Close() (err error) {
	g.closing.Do(func() {
		g.Drain()
		g.calls.endAll(errStopping())
		g.catalog.Close()
		g.stop()
		g.reloading.Lock()
		defer g.reloading.Unlock()
		g.retire(g.snapshot.Load(), nil)
		g.workers.Wait()
		g.bridge.Close()
		ctx, cancel := context.WithTimeout(context.Background(), 15*time.Second)
		defer cancel()
		if g.recorder.Tracer != nil {
			if err := g.recorder.Tracer.Close(ctx); err != nil {
				g.log.Warn("the last traces could not be sent", "error", err)
			}
		}
		err = errors.Join(g.audit.Flush(ctx), g.callLog.Flush(ctx), g.db.Close(ctx))
		g.webhooks.Close()
	})
	return err
}
