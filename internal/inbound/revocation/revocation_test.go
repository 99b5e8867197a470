package revocation

import (
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

func TestLostBroadcastDelaysARevocationByAtMostTrust(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		backend, err := store.OpenBolt(t.TempDir(), slog.New(slog.DiscardHandler))
		if err != nil {
			t.Fatal(err)
		}
		defer func() { _ = backend.Close() }()
		// The embedded store does not broadcast, so neither of these hears the other.
		replica := func() *List {
			db, err := store.Open(t.Context(), backend, secret.NewKeyring("a master secret", ""))
			if err != nil {
				t.Fatal(err)
			}
			return NewList(db, func() {})
		}
		here, deaf := replica(), replica()
		revoked, other := &caller.Caller{Tags: []string{Key("a")}, Checked: time.Now()}, &caller.Caller{Tags: []string{Key("b")}, Checked: time.Now()}
		if err := here.Revoke(t.Context(), Key("a"), time.Time{}); err != nil {
			t.Fatal(err)
		}
		if now := time.Now(); !here.Stale(revoked, now) || here.Stale(other, now) || deaf.Stale(revoked, now) {
			t.Error("only the revoked caller should be stale, and only where it was revoked")
		}
		time.Sleep(time.Minute)
		if !deaf.Stale(revoked, time.Now()) || !refusal.Is(deaf.Check(t.Context(), revoked.Tags...), refusal.Revoked) {
			t.Error("the caller is still trusted after a minute")
		}
	})
}
