package gateway

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/store"
)

// restored catches up with a store that a backup has replaced.
func (g *Gateway) restored(ctx context.Context) error {
	g.resettleNames()
	return errors.Join(g.switches.Restored(ctx), g.signer.Reload(ctx))
}

func (g *Gateway) rereadStore(ctx context.Context) error {
	return errors.Join(g.switches.Reload(ctx), g.signer.Reload(ctx))
}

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
		if wait = store.Trust / 4; g.rereadStore(ctx) != nil {
			wait = time.Second
		}
	}
}

// storeGuard sees to it that a shared store forgets nothing in silence.
type storeGuard struct {
	*Gateway
	doubts, gaps chan struct{}
	examined     time.Time
	unlearnt     bool // revocations may have been missed
	unmended     bool // a loss has yet to be written back
	outdated     bool
}

// guardStore makes the first round at once, so that a start says what is wrong with its Redis, and the rest in the background.
func (g *Gateway) guardStore(ctx context.Context) error {
	if err := g.db.Witness(ctx); err != nil {
		return err
	}
	s := &storeGuard{Gateway: g, doubts: make(chan struct{}, 1), gaps: make(chan struct{}, 1), unlearnt: true}
	for _, topic := range []store.Topic{store.Doubt, store.Revoked, store.SwitchChanged, store.Missed} {
		g.db.On(topic, func(string) { bridge.Offer(s.doubts, struct{}{}) })
	}
	g.db.On(store.Missed, func(string) { bridge.Offer(s.gaps, struct{}{}) })
	s.round(ctx)
	g.workers.Go(func() {
		for ctx := g.life; ctx.Err() == nil; bridge.Sleep(ctx, 250*time.Millisecond) {
			select {
			case <-ctx.Done():
				return
			case <-s.doubts:
			case <-time.After(store.Trust / 12):
			}
			s.round(ctx)
		}
	})
	return nil
}

// round leaves what fails to the next one. A store that is down shows in /ready and in refusals.
func (s *storeGuard) round(ctx context.Context) {
	if s.db.Ping(ctx) == nil {
		_ = s.db.Attest(ctx)
	}
	if s.db.Outdated() && !s.outdated {
		s.log.Error("the store is now sealed under another master secret, so this replica serves nothing; restart it with the new MCPGW_SECRET_KEY")
		s.calls.endAll(store.ErrOutdated())
	}
	if s.outdated = s.db.Outdated(); s.outdated {
		return
	}
	select {
	case <-s.gaps:
		s.unlearnt = true
	default:
	}
	s.unlearnt = s.unlearnt && s.auth.Revoked.Learn(ctx) != nil
	if !s.unmended {
		_ = s.auth.Revoked.Verify(ctx)
	}
	if s.db.TakeLoss() && !s.unmended {
		s.unmended = true
		s.log.Error("Redis has lost its data, or some of it. This replica writes back the kill switches and revocations that it knows. " +
			"Users who were disabled or removed may work again; restore a backup, and give Redis persistence and noeviction")
		s.audit.Record(audit.Event{Type: "store_emptied"})
		s.recorder.Metrics.StoreLost()
	}
	if s.unmended {
		s.mend(ctx)
	}
	if time.Since(s.examined) > 5*time.Minute {
		s.examine(ctx)
	}
}

func (s *storeGuard) mend(ctx context.Context) {
	revocations, err := s.auth.Revoked.WriteBack(ctx)
	if errors.Join(err, s.db.Mark(ctx), s.rereadStore(ctx), s.db.Publish(ctx, store.Missed, "")) != nil {
		return
	}
	s.db.TakeLoss() // what the switches have just found is the same loss
	s.unmended, s.examined = false, time.Time{}
	s.log.Warn("what this replica knew is in Redis again", "revocations", revocations, "kill_switches", len(s.switches.List()))
	s.resettleNames()
}

func (s *storeGuard) examine(ctx context.Context) {
	risks, err := s.db.Risks(ctx)
	if err != nil {
		return
	}
	for _, risk := range risks {
		if !slices.Contains(s.recorder.Metrics.Risks(), risk) {
			s.log.Warn("Redis is not set up to keep what the gateway writes: "+risk.Text, "risk", risk.Kind)
		}
	}
	s.recorder.Metrics.SetRisks(risks)
	s.examined = time.Now()
}
