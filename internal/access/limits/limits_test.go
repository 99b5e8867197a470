package limits

import (
	"log/slog"
	"math/rand/v2"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
	"github.com/mcpgw/mcpgw/internal/store"
)

// withBackend runs test in fake time, which starts at midnight UTC on Saturday, 1 January 2000.
func withBackend(t *testing.T, test func(t *testing.T, backend store.Backend)) {
	synctest.Test(t, func(t *testing.T) {
		backend, err := store.OpenBolt(t.TempDir(), slog.New(slog.DiscardHandler))
		if err != nil {
			t.Fatal(err)
		}
		defer func() { _ = backend.Close() }()
		test(t, backend)
	})
}

func newCall(policies ...config.Limit) *Call {
	return &Call{
		Caller: &caller.Caller{Person: caller.Person{Issuer: caller.LocalUsers, Subject: "ana"}, Name: "ana", TokenID: "jti",
			Key: &config.APIKey{Name: "k"}, Rights: rights.Rights{Workspace: "w", Account: rights.Account{AccountID: "key/k"}}},
		Workspace: &config.Workspace{Policies: policies}, Server: &config.Server{Slug: "s"}, Tool: "echo",
	}
}

func TestAWindowReopensWhenRetryAfterSays(t *testing.T) {
	withBackend(t, func(t *testing.T, backend store.Backend) {
		call := newCall(config.Limit{Type: config.LimitRequests, Unit: "rpm", Value: new(1.0)})
		for _, step := range [][2]time.Duration{{0, 0}, {20 * time.Second, 40 * time.Second}, {40 * time.Second, 0}, {0, time.Minute}} {
			time.Sleep(step[0])
			var wait time.Duration
			if err := Prepare(call).Pay(t.Context(), backend); err != nil {
				wait = refusal.From(err).RetryAfter
			}
			if wait != step[1] {
				t.Errorf("at %s the wait is %s, want %s", time.Now(), wait, step[1])
			}
		}
	})
}

func TestAReplayIsOneTokenTwiceInAMillisecond(t *testing.T) {
	withBackend(t, func(t *testing.T, backend store.Backend) {
		for _, step := range []struct {
			wait    time.Duration
			id      string
			refused bool
		}{{0, "a", false}, {0, "b", false}, {999 * time.Microsecond, "a", true}, {time.Microsecond, "a", false}} {
			time.Sleep(step.wait)
			call := newCall()
			call.Replay, call.Caller.TokenID = true, step.id
			if err := Prepare(call).Pay(t.Context(), backend); refusal.Is(err, refusal.Replay) != step.refused {
				t.Errorf("%+v gets %v", step, err)
			}
		}
	})
}

func TestABudgetResetsAtTheNextBoundaryInUTC(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for period, starts := range map[string]func(time.Time) bool{
		"daily":   func(time.Time) bool { return true },
		"weekly":  func(day time.Time) bool { return day.Weekday() == time.Monday },
		"monthly": func(day time.Time) bool { return day.Day() == 1 },
	} {
		for range 2000 {
			now := time.Unix(1800*random.Int64N(2_000_000), 0).In(time.FixedZone("", 3600*(random.IntN(25)-12)))
			want := now.UTC().Truncate(24 * time.Hour).Add(24 * time.Hour)
			for !starts(want) {
				want = want.Add(24 * time.Hour)
			}
			if got := now.Add(untilReset(&config.Limit{PeriodicReset: period}, now)); !got.Equal(want) {
				t.Fatalf("%s from %s resets at %s, want %s", period, now, got, want)
			}
		}
	}
}

func TestPayAndPreviewAgreeWithAModel(t *testing.T) {
	withBackend(t, func(t *testing.T, backend store.Backend) {
		call := newCall(
			config.Limit{Type: config.LimitCost, CreditLimit: new(150.0)},
			config.Limit{Type: config.LimitCost, CreditLimit: new(900.0)},
			config.Limit{Type: config.LimitRequests, Unit: "rpd", Value: new(20.0), GroupBy: []config.GroupKey{{Key: "metadata.team"}}},
			config.Limit{Type: config.LimitRequests, CreditLimit: new(9.0), Conditions: []config.Condition{{Key: "mcp_tool", Value: []string{"big"}}}},
		)
		call.Server.ToolCosts = map[string]float64{"big": 7, "small": 1, "free": 0}
		random, cost, counts := rand.New(rand.NewPCG(3, 4)), 0.0, map[string]int{}
		for i := range 400 {
			team := []string{"a", "ab", "b", "", "a;", "a/", "%61", "A"}[random.IntN(8)]
			call.Tool, call.Metadata = []string{"big", "small", "small", "free"}[random.IntN(4)], map[string]string{"team": team}
			fits := cost+call.Server.ToolCosts[call.Tool] <= 150 && counts[team] < 20 && (call.Tool != "big" || counts["big"] < 9)
			preview := Prepare(call).Preview(t.Context(), backend)
			if paid := Prepare(call).Pay(t.Context(), backend); (paid == nil) != fits || (preview == nil) != fits {
				t.Fatalf("call %d of %s by %q: Pay says %v, Preview %v, and the model %v", i, call.Tool, team, paid, preview, fits)
			}
			if fits {
				cost += call.Server.ToolCosts[call.Tool]
				counts[team]++
				counts[call.Tool]++
			}
		}
	})
}

func FuzzDifferentGroupsHaveDifferentCounters(f *testing.F) {
	f.Add("a;metadata.y=b", "c", "a", "b;metadata.y=c")
	f.Add("%2F", "", "/", "")
	f.Fuzz(func(t *testing.T, x1, y1, x2, y2 string) {
		counter := func(x, y string) string {
			call := newCall(config.Limit{CreditLimit: new(1.0), GroupBy: []config.GroupKey{{Key: "metadata.x"}, {Key: "metadata.y"}}})
			call.Metadata = map[string]string{"x": x, "y": y}
			return Prepare(call).charges[0].ID
		}
		if a, b := counter(x1, y1), counter(x2, y2); (a == b) != (x1 == x2 && y1 == y2) || len(a) > 300 {
			t.Errorf("the counters are %s and %s", a, b)
		}
	})
}

func TestAPreviewRoundsAsThePaymentDoes(t *testing.T) {
	withBackend(t, func(t *testing.T, backend store.Backend) {
		call := newCall(config.Limit{Type: config.LimitCost, CreditLimit: new(0.3)})
		call.Server.ToolCosts = map[string]float64{"*": 0.1}
		for n := range 4 {
			preview, paid := Prepare(call).Preview(t.Context(), backend), Prepare(call).Pay(t.Context(), backend)
			if (preview == nil) != (n < 3) || (paid == nil) != (n < 3) {
				t.Errorf("call %d: the preview gives %v, and the payment %v", n, preview, paid)
			}
		}
	})
}
