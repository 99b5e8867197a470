package calls

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/operate/calllog"
	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
	"github.com/mcpgw/mcpgw/internal/store"
)

// unsure is a store whose writes can be made to report failure after they have taken effect.
type unsure struct {
	store.Backend
	failing atomic.Bool
}

func (u *unsure) Put(ctx context.Context, table store.Name, rows ...store.Row) error {
	if err := u.Backend.Put(ctx, table, rows...); err != nil || !u.failing.Load() {
		return err
	}
	return errors.New("the answer was lost")
}

// rig is a log without a gateway, for more calls than a test could make over HTTP.
type rig struct {
	*calllog.Log
	t       testing.TB
	cfg     *config.Config
	backend *unsure
}

func newRig(t testing.TB, env gwtest.Env, callLog string) *rig {
	cfg, err := config.Parse(filepath.Join(t.TempDir(), "servers.yaml"), []byte("servers: {demo: {url: 'builtin:demo'}}\ncall_log: "+callLog), env.Lookup)
	gwtest.Must(t, err)
	db, err := store.OpenConfigured(t.Context(), cfg, slog.New(slog.DiscardHandler))
	gwtest.Must(t, err)
	backend := &unsure{Backend: db.Backend}
	t.Cleanup(func() { _ = backend.Close() })
	db.Backend = backend
	return &rig{calllog.New(db, cfg.CallLog, telemetry.NewMetrics()), t, cfg, backend}
}

func (r *rig) record(user, tool string, at time.Time, p *telemetry.Payload) {
	from := &httpapi.Visit{Caller: &caller.Caller{Person: caller.Person{Issuer: caller.LocalUsers, Subject: user}, PersonID: user}}
	r.Record(&telemetry.Call{
		Time: at, Server: "server-" + tool[len(tool)-1:], Method: "tools/call", Tool: tool, User: user, Workspace: "default", Outcome: telemetry.OK,
		Status: 200, DurationMS: 500 * rand.Float64(), RequestID: fmt.Sprintf("%016x", rand.Uint64()),
	}, from, p)
}

func (r *rig) count(f calllog.Filter) (calls, payloads int) {
	gwtest.Must(r.t, r.Each(r.t.Context(), f, "", func(c telemetry.Call) bool {
		if calls++; c.HasPayload {
			payloads++
		}
		return true
	}))
	return calls, payloads
}

func (r *rig) records(table store.Name) int {
	n, err := r.backend.Count(r.t.Context(), table)
	gwtest.Must(r.t, err)
	return n
}

func TestQueueIsBoundedAndFairWhileTheStoreFails(t *testing.T) {
	onBothStores(t, func(t *testing.T, env gwtest.Env) {
		r := newRig(t, env, "{}")
		r.backend.failing.Store(true)
		for i := range 100_000 {
			if r.record("bo", "flood", time.Now(), nil); i%1000 == 0 {
				if r.record("ana", "echo", time.Now(), &telemetry.Payload{Arguments: "{}"}); r.Flush(t.Context()) == nil {
					t.Fatal("the failure was not reported")
				}
			}
		}
		r.backend.failing.Store(false)
		flood, _ := r.count(calllog.Filter{User: "bo"})
		if calls, payloads := r.count(calllog.Filter{User: "ana"}); calls != 100 || payloads != 100 || flood < 30_000 || flood > 45_000 {
			t.Errorf("ana has %d calls and %d payloads, and bo %d calls", calls, payloads, flood)
		}
	})
}

func TestWhatAFloodLeavesIsJoined(t *testing.T) {
	onBothStores(t, func(t *testing.T, env gwtest.Env) {
		r := newRig(t, env, "{max_calls: 10000}")
		for i := range 100_000 {
			if r.record("bo", "flood", time.Now(), nil); i%200 == 0 {
				r.record("ana", "echo", time.Now(), nil)
			}
			if (i+1)%10_000 == 0 {
				gwtest.Must(t, errors.Join(r.Flush(t.Context()), r.Trim(t.Context())))
			}
		}
		all, _ := r.count(calllog.Filter{})
		if calls, _ := r.count(calllog.Filter{User: "ana"}); calls != 500 || all != 9000 || r.records(store.Calls) > 50 {
			t.Errorf("ana has %d of %d calls, in %d records", calls, all, r.records(store.Calls))
		}
	})
}

func TestPayloadsAreBoundedAtTheCostOfWhoeverHasMost(t *testing.T) {
	onBothStores(t, func(t *testing.T, env gwtest.Env) {
		r := newRig(t, env, "{payload_bytes: 1MiB}")
		r.record("ana", "echo", time.Now(), &telemetry.Payload{Arguments: "{}"})
		for range 100 {
			r.record("bo", "flood", time.Now(), &telemetry.Payload{Result: strings.Repeat("x", 63<<10)})
		}
		gwtest.Must(t, errors.Join(r.Flush(t.Context()), r.Trim(t.Context())))
		_, anas := r.count(calllog.Filter{User: "ana"})
		if calls, payloads := r.count(calllog.Filter{}); calls != 101 || payloads != 15 || anas != 1 || r.records(store.Payloads) != 15 {
			t.Errorf("%d calls have %d payloads, %d of them ana's, in %d records", calls, payloads, anas, r.records(store.Payloads))
		}
	})
}

func TestShorterRetentionDeletesWhatIsPastIt(t *testing.T) {
	onBothStores(t, func(t *testing.T, env gwtest.Env) {
		r := newRig(t, env, "{}")
		for _, age := range []time.Duration{48 * time.Hour, 0} {
			r.record("ana", "echo", time.Now().Add(-age), &telemetry.Payload{Arguments: "{}"})
		}
		gwtest.Must(t, r.Flush(t.Context()))
		r.cfg.CallLog.Retention = config.Duration(24 * time.Hour)
		r.Configure(r.cfg.CallLog)
		if gwtest.Must(t, r.Trim(t.Context())); r.records(store.Calls) != 1 || r.records(store.Payloads) != 1 {
			t.Errorf("%d records and %d payloads are left", r.records(store.Calls), r.records(store.Payloads))
		}
	})
}

func TestALowerLimitAppliesWithoutAnotherCall(t *testing.T) {
	onBothStores(t, func(t *testing.T, env gwtest.Env) {
		r, now := newRig(t, env, "{}"), time.Now()
		for range 400 {
			r.record("ana", "echo", now, nil)
		}
		gwtest.Must(t, r.Flush(t.Context()))
		r.cfg.CallLog.MaxCalls = 50
		r.Configure(r.cfg.CallLog)
		gwtest.Must(t, r.Trim(t.Context()))
		if calls, _ := r.count(calllog.Filter{}); calls != 45 {
			t.Errorf("%d calls are left", calls)
		}
	})
}

// BenchmarkMillionCalls has 200 people call 100 tools at 10 servers, at random over six days.
func BenchmarkMillionCalls(b *testing.B) {
	const calls, period = 1_000_000, 6 * 24 * time.Hour
	for _, name := range []string{"embedded", "redis"} {
		b.Run(name, func(b *testing.B) {
			var r *rig
			size := func() float64 {
				info, err := os.Stat(filepath.Join(r.cfg.DataDir, config.StoreFile))
				gwtest.Must(b, err)
				return float64(info.Size())
			}
			var env gwtest.Env
			if name == "redis" {
				redis := gwtest.NewRedis(b)
				env, size = gwtest.RedisEnv(redis.URL), func() float64 {
					used, err := strconv.ParseFloat(regexp.MustCompile(`used_memory:(\d+)`).FindStringSubmatch(redis.Do("INFO", "memory"))[1], 64)
					gwtest.Must(b, err)
					return used
				}
			}
			r = newRig(b, env, "{}")
			empty, start := size(), time.Now().Add(-period)
			for i := range calls {
				r.record(fmt.Sprint("person-", rand.IntN(200), "@example.com"), fmt.Sprint("search_tool_", rand.IntN(100)), start.Add(period/calls*time.Duration(i)), nil)
				if (i+1)%10_000 == 0 {
					gwtest.Must(b, r.Flush(b.Context()))
				}
			}
			each := (size() - empty) / calls
			b.Run("read all for one person and tool", func(b *testing.B) {
				for b.Loop() {
					if n, _ := r.count(calllog.Filter{User: "person-7@example.com", Tool: "search_tool_7"}); n == 0 {
						b.Fatal("no call was found")
					}
				}
				b.ReportMetric(each, "stored-B/call")
			})
			b.Run("add up by person, server and tool", func(b *testing.B) {
				for b.Loop() {
					summary, err := r.Summarize(b.Context(), calllog.Question{
						Filter: calllog.Filter{Since: start.Add(-time.Second), Until: time.Now()}, Step: 3 * time.Hour, Top: 15,
						By: []calllog.Grouping{calllog.ByUser, calllog.ByServer, calllog.ByTool},
					})
					if gwtest.Must(b, err); summary.Calls < calls*8/10 {
						b.Fatalf("%d calls were counted", summary.Calls)
					}
				}
			})
			b.Run("first page", func(b *testing.B) {
				for b.Loop() {
					n := 0
					gwtest.Must(b, r.Each(b.Context(), calllog.Filter{}, "", func(telemetry.Call) bool { n++; return n <= 100 }))
				}
			})
			b.Run("count for a trim", func(b *testing.B) {
				for b.Loop() {
					gwtest.Must(b, r.Trim(b.Context()))
				}
			})
		})
	}
}
