package gateway

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mcpgw/mcpgw/internal/access/pins"
	"github.com/mcpgw/mcpgw/internal/access/switches"
	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/authn"
	"github.com/mcpgw/mcpgw/internal/inbound/revocation"
	"github.com/mcpgw/mcpgw/internal/mcp/aggregate"
	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/handover"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/stdio"
	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
	"github.com/mcpgw/mcpgw/internal/store"
	"github.com/mcpgw/mcpgw/serverauth"
)

// Gateway serves one config at a time. Its fields outlive a reload; what a config compiles to is in the snapshot.
type Gateway struct {
	log       *slog.Logger
	db        *store.DB
	auth      authn.Shared
	signer    *serverauth.Signer
	switches  *switches.Board
	audit     *audit.Trail
	sessions  *relay.Binder
	calls     *registry
	front     *bridge.Front
	metrics   *telemetry.Metrics
	unrouted  *telemetry.Server // counts what belongs to no server
	tracer    *telemetry.Tracer // nil unless traces are on
	pins      *pins.Book
	processes stdio.Keeper
	link      *handover.Link
	all       *upstream // of /mcp, which outlives every reload
	resources *aggregate.Memory
	changes   changes
	watcher   *serverauth.Watcher

	snapshot  atomic.Pointer[snapshot]
	reloading sync.Mutex
	serving   atomic.Bool
	draining  atomic.Bool
	reread    chan struct{} // asks for the switches and signing keys to be read again

	life    context.Context // ends when the gateway closes
	stop    context.CancelFunc
	workers sync.WaitGroup
	closing sync.Once
}

// New opens the store and compiles the config. log may be nil.
func New(ctx context.Context, cfg *config.Config, log *slog.Logger) (*Gateway, error) {
	g := &Gateway{log: cmp.Or(log, slog.Default()), calls: newRegistry(), reread: make(chan struct{}, 1)}
	var err error
	if g.db, err = OpenStore(ctx, cfg, g.log); err != nil {
		return nil, err
	}
	if err := g.assemble(ctx, cfg); err != nil {
		return nil, errors.Join(err, g.db.Backend.Close())
	}
	ctx, g.stop = context.WithCancel(context.WithoutCancel(ctx))
	g.life = ctx
	g.workers.Go(func() { g.watchCalls(ctx) })
	g.workers.Go(func() { g.followStore(ctx) })
	g.workers.Go(func() { g.writeAudit(ctx) })
	return g, nil
}

func (g *Gateway) assemble(ctx context.Context, cfg *config.Config) (err error) {
	for _, topic := range []store.Topic{store.SwitchChanged, store.SigningKeyChanged, store.Missed} {
		g.db.On(topic, func(string) { signal(g.reread) })
	}
	if g.signer, err = serverauth.NewSigner(ctx, g.db, cfg.Env.IdentityKey); err != nil {
		return err
	}
	if g.switches, err = switches.NewBoard(ctx, g.db, g.rulesChanged); err != nil {
		return err
	}
	g.audit, g.sessions = audit.NewTrail(g.db, cfg.Audit), relay.NewBinder(g.db.Keyring)
	g.auth = authn.Shared{
		DB: g.db, Revoked: revocation.NewList(g.db, g.calls.wake), Throttle: authn.NewThrottle(g.db),
		Stats: &authn.CacheStats{}, IsIdentityJWT: g.signer.Signed,
	}
	g.front, g.watcher = bridge.NewFront(g.db), serverauth.NewWatcher(g.db, g.connectionChanged)
	if g.tracer, err = telemetry.NewTracer(ctx, g.log); err != nil {
		return err
	}
	g.metrics = telemetry.NewMetrics()
	g.unrouted = g.metrics.Server("")
	g.metrics.Cache("credentials", &g.auth.Stats.Hits, &g.auth.Stats.Misses)
	g.metrics.Cache("identity_jwts", &g.signer.Hits, &g.signer.Misses)
	g.pins, g.resources = pins.NewBook(g.db, g.audit), aggregate.NewMemory()
	g.all = &upstream{name: allServers, binding: allServers, counters: g.metrics.Server(allServers)}
	g.db.On(store.PinsChanged, func(string) { g.changes.announce("") })
	g.link = handover.New(g.db, func() bool { return g.snapshot.Load() != nil && !g.draining.Load() },
		func(ctx context.Context, r *handover.Request) (*http.Response, error) { return g.subcall(ctx, r, true) })
	first, err := g.compile(cfg, nil)
	g.snapshot.Store(first)
	return err
}

// rulesChanged has every call in flight looked at again, and tells the clients of /mcp that their lists may differ.
func (g *Gateway) rulesChanged() {
	g.calls.wake()
	g.changes.announce("")
}

// signal wakes the goroutine that receives from c, which has room for one.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Config returns the config in force.
func (g *Gateway) Config() *config.Config { return g.snapshot.Load().cfg }

// Switches returns the kill switches.
func (g *Gateway) Switches() *switches.Board { return g.switches }

// Audit returns the audit trail.
func (g *Gateway) Audit() *audit.Trail { return g.audit }

// followStore keeps what is held in memory in step with other replicas. It also polls, in case a broadcast is lost.
func (g *Gateway) followStore(ctx context.Context) {
	if !g.db.Shared() {
		return
	}
	for wait := store.Trust / 4; ; {
		select {
		case <-ctx.Done():
			return
		case <-g.reread:
		case <-time.After(wait):
		}
		wait = store.Trust / 4
		lost, err := g.db.Emptied(ctx)
		if lost {
			g.log.Error("Redis has lost its data, and with it every stored key, sign-in, revocation and kill switch; restore a backup, and give Redis persistence")
			g.audit.Record(audit.Event{Type: "store_emptied"})
		}
		if errors.Join(err, g.switches.Reload(ctx), g.signer.Reload(ctx)) != nil {
			wait = time.Second
		}
	}
}

func (g *Gateway) writeAudit(ctx context.Context) {
	flush, trim := time.NewTicker(time.Second), time.NewTicker(10*time.Second)
	defer flush.Stop()
	defer trim.Stop()
	for failing := false; ; {
		select {
		case <-ctx.Done():
			return
		case <-trim.C:
			_ = g.audit.Trim(ctx) // the next flush reports a store that is failing
		case <-flush.C:
			err := g.audit.Flush(ctx)
			if err != nil && !failing {
				g.log.Error("audit events cannot be written, and wait in memory", "error", err)
			}
			failing = err != nil
		}
	}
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
		g.front.Close()
		g.link.Close()
		g.stop()
		g.reloading.Lock()
		defer g.reloading.Unlock()
		g.retire(g.snapshot.Load(), nil)
		g.workers.Wait()
		g.processes.Close()
		ctx, cancel := context.WithTimeout(context.Background(), 15*time.Second)
		defer cancel()
		if g.tracer != nil {
			if err := g.tracer.Close(ctx); err != nil {
				g.log.Warn("the last traces could not be sent", "error", err)
			}
		}
		err = errors.Join(g.audit.Flush(ctx), g.db.Close(ctx))
	})
	return err
}
