package store_test

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

var must = gwtest.Must

func openBolt(t *testing.T, dir string) store.Backend {
	t.Helper()
	b, err := store.OpenBolt(dir, slog.New(slog.DiscardHandler))
	must(t, err)
	t.Cleanup(func() { _ = b.Close() })
	return b
}

func openRedis(t *testing.T, url, yaml string) store.Backend {
	t.Helper()
	r, err := store.OpenRedis(t.Context(), gwtest.RedisTarget(t, url, yaml))
	must(t, err)
	t.Cleanup(func() { _ = r.Close() })
	return r
}

func open(t *testing.T, b store.Backend) *store.DB {
	t.Helper()
	db, err := store.Open(t.Context(), b, secret.NewKeyring(gwtest.MasterSecret, ""))
	must(t, err)
	return db
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %.500s, want %.500s", what, fmt.Sprint(got), fmt.Sprint(want))
	}
}

func row(id, value string) store.Row { return store.Row{ID: id, Value: []byte(value)} }

func get(t *testing.T, b store.Backend, table store.Name, id string) string {
	t.Helper()
	value, err := b.Get(t.Context(), table, id)
	must(t, err)
	return string(value)
}

func ids(t *testing.T, b store.Backend, q store.Query) string {
	t.Helper()
	rows, err := b.List(t.Context(), store.Keys, q)
	must(t, err)
	var found []string
	for _, r := range rows {
		found = append(found, r.ID)
	}
	return strings.Join(found, " ")
}

// spend returns the index of the charge that did not fit, or -1.
func spend(t *testing.T, b store.Backend, charges ...store.Charge) int {
	t.Helper()
	exceeded, err := b.Spend(t.Context(), charges)
	if err != nil {
		t.Error(err)
	}
	if exceeded == nil {
		return -1
	}
	return exceeded.Index
}

func counters(t *testing.T, b store.Backend, prefix string) string {
	t.Helper()
	found, err := b.Counters(t.Context(), prefix)
	must(t, err)
	var text []string
	for _, c := range found {
		text = append(text, fmt.Sprintf("%s=%g/%g", c.ID, c.Used, c.Limit))
	}
	return strings.Join(text, " ")
}

func together(n int, do func()) {
	var all sync.WaitGroup
	for range n {
		all.Go(do)
	}
	all.Wait()
}

func TestEveryBackendBehavesAlike(t *testing.T) {
	t.Parallel()
	for kind, start := range map[string]func(*testing.T) (url string){
		"embedded": func(*testing.T) string { return "" },
		"redis":    func(t *testing.T) string { return gwtest.NewRedis(t).URL },
		"sentinel": func(t *testing.T) string { return gwtest.RedisOptions{}.Sentinel(t).URL },
		"cluster":  func(t *testing.T) string { return gwtest.RedisOptions{}.Cluster(t).URL },
	} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			url := start(t)
			for name, test := range map[string]func(*testing.T, store.Backend){
				"rows": testRows, "expiry": testExpiry, "swap": testSwap, "list": testList, "long-list": testLongList,
				"spend": testSpend, "spend together": testSpendTogether, "window": testWindow, "races": testRaces, "locks": testLocks, "sealing": testSealing, "secrets": testSecrets,
			} {
				t.Run(name, func(t *testing.T) {
					if url == "" {
						test(t, openBolt(t, t.TempDir()))
					} else {
						test(t, openRedis(t, url+"?prefix="+name, ""))
					}
				})
			}
		})
	}
}

func testRows(t *testing.T, b store.Backend) {
	for _, id := range []string{"a", "ids", "{users}", "with space\x00and nul", "ñ🌱", strings.Repeat("long", 500)} {
		equal(t, "before it is written", get(t, b, store.Keys, id), "")
		must(t, b.Put(t.Context(), store.Keys, row(id, "first"), row(id, "\x00\xff\r\n")))
		equal(t, "the later value", get(t, b, store.Keys, id), "\x00\xff\r\n")
		equal(t, "in another table", get(t, b, store.Users, id), "")
		equal(t, "the list", ids(t, b, store.Query{Limit: 9}), id)
		must(t, b.Put(t.Context(), store.Keys, store.Row{ID: id}, store.Row{ID: "never written"}))
		equal(t, "after deletion", get(t, b, store.Keys, id), "")
	}
	must(t, b.Put(t.Context(), store.Keys))
	must(t, b.Put(t.Context(), store.Keys, row("x", "1"), row("y", "2")))
	n, err := b.Count(t.Context(), store.Keys)
	must(t, err)
	equal(t, "the count", n, 2)
}

func testExpiry(t *testing.T, b store.Backend) {
	in := func(id string, life time.Duration) store.Row {
		return store.Row{ID: id, Value: []byte("v"), Expires: time.Now().Add(life)}
	}
	century := in("century", 100*365*24*time.Hour)
	must(t, b.Put(t.Context(), store.Keys, row("past", "v"), in("past", -time.Hour), in("kept", 50*time.Millisecond), row("kept", "v"),
		in("soon", 50*time.Millisecond), century))
	gwtest.Eventually(t, "the row to expire", func() bool { return get(t, b, store.Keys, "soon") == "" })
	equal(t, "what is left", ids(t, b, store.Query{Limit: 9}), "century kept")
	rows, err := b.List(t.Context(), store.Keys, store.Query{Limit: 2})
	must(t, err)
	equal(t, "the expiry comes back", rows[0].Expires.Sub(century.Expires).Abs() < time.Minute, true)
	equal(t, "a row for good has none", rows[1].Expires, time.Time{})
	swapped, err := b.Swap(t.Context(), store.Keys, nil, row("soon", "again"))
	must(t, err)
	equal(t, "an expired row counts as absent", swapped, true)
}

func testSwap(t *testing.T, b store.Backend) {
	orNil := func(s string) []byte { return append([]byte(nil), s...) }
	for _, step := range []struct {
		old, value string
		swapped    bool
		after      string
	}{
		{"x", "1", false, ""}, {"x", "", false, ""}, {"", "1", true, "1"}, {"", "2", false, "1"}, {"x", "2", false, "1"},
		{"1", "1", true, "1"}, {"", "1", false, "1"}, {"1", "2", true, "2"}, {"1", "", false, "2"}, {"2", "", true, ""}, {"2", "", false, ""},
	} {
		swapped, err := b.Swap(t.Context(), store.Keys, orNil(step.old), store.Row{ID: "id", Value: orNil(step.value)})
		must(t, err)
		equal(t, fmt.Sprint(step), swapped, step.swapped)
		equal(t, fmt.Sprint(step), get(t, b, store.Keys, "id"), step.after)
	}
}

func testList(t *testing.T, b store.Backend) {
	for _, id := range strings.Fields("b/2 a b/1 c b/🌱 b b0") {
		must(t, b.Put(t.Context(), store.Keys, row(id, "v")))
	}
	for q, want := range map[store.Query]string{
		{Limit: 9}:                                            "a b b/1 b/2 b/🌱 b0 c",
		{Limit: 0}:                                            "",
		{Limit: 2, Reverse: true}:                             "c b0",
		{Limit: 9, Prefix: "b/"}:                              "b/1 b/2 b/🌱",
		{Limit: 9, Prefix: "b/", Reverse: true}:               "b/🌱 b/2 b/1",
		{Limit: 2, After: "b"}:                                "b/1 b/2",
		{Limit: 9, Prefix: "b/", After: "a"}:                  "b/1 b/2 b/🌱",
		{Limit: 9, Prefix: "b/", After: "z"}:                  "",
		{Limit: 9, Prefix: "b/", After: "b/2", Reverse: true}: "b/1",
		{Limit: 9, Prefix: "b/", After: "a", Reverse: true}:   "",
		{Limit: 9, Prefix: "z", Reverse: true}:                "",
	} {
		equal(t, fmt.Sprintf("%+v", q), ids(t, b, q), want)
	}
}

func testLongList(t *testing.T, b store.Backend) {
	var rows []store.Row
	for i := range 2400 {
		if rows = append(rows, row(fmt.Sprintf("%04d", i), "v")); i < 1200 {
			rows[i].Expires = time.Now().Add(300 * time.Millisecond)
		}
	}
	must(t, b.Put(t.Context(), store.Keys, rows...))
	gwtest.Eventually(t, "the first row behind the expired ones", func() bool { return ids(t, b, store.Query{Limit: 1}) == "1200" })
	for _, reverse := range []bool{false, true} {
		equal(t, "rows listed", len(strings.Fields(ids(t, b, store.Query{Limit: 5000, Reverse: reverse}))), 1200)
	}
}

func testSpend(t *testing.T, b store.Backend) {
	wide, narrow := store.Charge{ID: "l/wide", Amount: 2, Limit: 100}, store.Charge{ID: "l/narrow", Amount: 1, Limit: 1}
	equal(t, "both fit", spend(t, b, wide, narrow), -1)
	equal(t, "the second does not", spend(t, b, wide, narrow), 1)
	equal(t, "too much at once", spend(t, b, store.Charge{ID: "l/new", Amount: 5, Limit: 4}), 0)
	narrow.Force = true
	equal(t, "by force", spend(t, b, narrow), -1)
	equal(t, "volatile", spend(t, b, store.Charge{ID: "l/volatile", Amount: 1, Limit: 1, TTL: time.Hour, Volatile: true}), -1)
	for _, want := range []int{-1, -1, -1, 0} {
		equal(t, "tenths", spend(t, b, store.Charge{ID: "tenths/", Amount: 0.1, Limit: 0.3}), want)
	}
	equal(t, "the counters", counters(t, b, "l/"), "l/narrow=2/1 l/wide=2/100")
	equal(t, "a large amount", spend(t, b, store.Charge{ID: "large/", Amount: 1e15, Limit: 1e18}), -1)
	equal(t, "the large counter", counters(t, b, "large/"), "large/=1e+15/1e+18")
}

func testWindow(t *testing.T, b store.Backend) {
	for _, ttl := range []time.Duration{0, time.Hour} {
		charge := store.Charge{ID: "w/" + ttl.String(), Amount: 1, Limit: 1, TTL: ttl}
		spend(t, b, charge)
		exceeded, err := b.Spend(t.Context(), []store.Charge{charge})
		must(t, err)
		equal(t, "the reset", exceeded.Reset.Round(10*time.Minute), ttl)
	}
	brief := store.Charge{ID: "w/brief", Amount: 1, Limit: 1, TTL: 50 * time.Millisecond}
	spend(t, b, brief)
	gwtest.Eventually(t, "the window to start again", func() bool { return spend(t, b, brief) == -1 })
}

// testSpendTogether has callers whose own limit is spent among others, all under one limit that they share.
func testSpendTogether(t *testing.T, b store.Backend) {
	var next atomic.Int32
	together(200, func() {
		own, want := store.Charge{ID: "own/rich", Amount: 2, Limit: 1000}, -1
		if next.Add(1)%20 == 0 {
			own, want = store.Charge{ID: "own/poor", Amount: 2, Limit: 1}, 1
		}
		equal(t, "the charge that did not fit", spend(t, b, store.Charge{ID: "shared/", Amount: 1, Limit: 191}, own), want)
	})
	equal(t, "the shared counter", counters(t, b, "shared/"), "shared/=190/191")
	equal(t, "the callers' counters", counters(t, b, "own/"), "own/rich=380/1000")
}

func testRaces(t *testing.T, b store.Backend) {
	table := store.NewTable[int](open(t, b), store.Codes)
	var spent, created, taken atomic.Int32
	together(20, func() {
		if spend(t, b, store.Charge{ID: "r/", Amount: 1, Limit: 7}) == -1 {
			spent.Add(1)
		}
		if made, _ := table.Create(t.Context(), "sum", new(0)); made {
			created.Add(1)
		}
		if _, err := table.Update(t.Context(), "sum", func(n *int) (*int, error) { return new(*n + 1), nil }); err != nil {
			t.Error(err)
		}
	})
	together(20, func() {
		if n, _ := table.Take(t.Context(), "sum"); n != nil {
			taken.Add(int32(*n))
		}
	})
	equal(t, "spent, created and taken", [3]int32{spent.Load(), created.Load(), taken.Load()}, [3]int32{7, 1, 20})
}

func testLocks(t *testing.T, b store.Backend) {
	db := open(t, b)
	unlock, err := db.Lock(t.Context(), "one")
	must(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if _, err := db.Lock(ctx, "one"); err == nil {
		t.Error("a lock was taken twice")
	}
	unlock()
	equal(t, "the row of a released lock", get(t, b, store.Locks, "one"), "")
	unlock, err = db.Lock(t.Context(), "one")
	must(t, err)
	unlock()
}
