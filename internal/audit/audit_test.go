package audit

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

// faulty is a backend whose writes fail after calling during, if that is set.
type faulty struct {
	store.Backend
	during func()
}

func (f *faulty) Put(ctx context.Context, table store.Name, rows ...store.Row) error {
	if f.during != nil {
		f.during()
		return errors.New("the disk is full")
	}
	return f.Backend.Put(ctx, table, rows...)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newTrail(t *testing.T, maxEvents int) (*Trail, *faulty) {
	bolt, err := store.OpenBolt(t.TempDir(), slog.New(slog.DiscardHandler))
	must(t, err)
	t.Cleanup(func() { must(t, bolt.Close()) })
	backend := &faulty{Backend: bolt}
	db, err := store.Open(t.Context(), backend, secret.NewKeyring(secret.Random(), ""))
	must(t, err)
	return NewTrail(db, config.Audit{Retention: config.Duration(time.Minute), MaxEvents: maxEvents}), backend
}

func list(t *testing.T, trail *Trail, kind string) []Event {
	events, err := trail.List(t.Context(), "", 1000, func(e *Event) bool { return e.Type == kind })
	must(t, err)
	return events
}

func TestAFloodOfRefusalsIsCappedAndPushesNothingElseOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		trail, _ := newTrail(t, 50)
		trail.Record(Event{Type: TokenRevoked})
		trail.Record(Event{Type: CredentialRefused, Target: "before", Source: Strangers + "a/"})
		for i := range 1000 {
			trail.Record(Event{Type: CredentialRefused, Target: fmt.Sprint(i), Source: Strangers + "b/"})
		}
		trail.Record(Event{Type: CredentialRefused, Target: "during", Source: Strangers + "c/"})
		must(t, errors.Join(trail.Flush(t.Context()), trail.Trim(t.Context())))
		refused, dropped := list(t, trail, CredentialRefused), list(t, trail, Dropped)
		if len(refused) != 47 || refused[0].Target != "during" || refused[1].Target != "199" || refused[46].Target != "before" || len(list(t, trail, TokenRevoked)) != 1 {
			t.Errorf("the trail has lost the revocation, or has the refusals %v", refused)
		}
		if len(dropped) != 1 || dropped[0].Detail != "800 events came too fast to be recorded" {
			t.Errorf("the dropped events are noted as %v", dropped)
		}
		time.Sleep(time.Minute)
		if left := list(t, trail, TokenRevoked); len(left) != 0 {
			t.Errorf("%v outlives the retention", left)
		}
	})
}

func TestABoundedNumberOfEventsWaitForAFailingStore(t *testing.T) {
	trail, backend := newTrail(t, 50)
	trail.Record(Event{Type: "first"})
	backend.during = func() {
		for i := range maxPending {
			trail.Record(Event{Type: TokenRevoked, Source: fmt.Sprint("people/", i, "/")})
		}
	}
	if err := trail.Flush(t.Context()); err == nil || len(trail.pending[0]) != maxPending {
		t.Fatalf("got %v, with %d events waiting", err, len(trail.pending[0]))
	}
	backend.during = nil
	if len(list(t, trail, "first")) != 1 {
		t.Error("the event that waited longest is lost")
	}
}

func TestOneCallerDoesNotFillTheQueueOfAFailingStore(t *testing.T) {
	trail, _ := newTrail(t, 50)
	for i := range 2 * maxPending {
		trail.Record(Event{Type: TokenRevoked, Source: fmt.Sprint("keys/hr/", i)})
	}
	trail.Record(Event{Type: "late", Source: "keys/root/root"})
	if len(list(t, trail, "late")) != 1 {
		t.Error("the flood has crowded out another's event")
	}
}

func TestStrangersTogetherDoNotCrowdOutAKnownCallersRefusal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		trail, _ := newTrail(t, 50)
		for i := range maxPending {
			trail.Record(Event{Type: SignInFailed, Source: fmt.Sprint(Strangers, i, "/")})
		}
		trail.Record(Event{Type: CredentialRefused, Source: "keys/ci/ci"})
		if len(trail.pending[1]) != 2001 || len(list(t, trail, CredentialRefused)) != 1 {
			t.Errorf("%d refusals were queued", len(trail.pending[1]))
		}
	})
}

func TestTrimmingTakesTheOldestOfThoseWhoRecordedMost(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 300 {
		var entries []entry
		for i := range random.IntN(400) {
			skewed := func() string { return fmt.Sprint(min(random.IntN(5), random.IntN(5))) }
			entries = append(entries, entry{fmt.Sprintf("%04d", i), "people/" + skewed() + "/" + skewed() + "/type"})
		}
		keep := 25 + random.IntN(200)
		dropped := surplus(entries, keep)
		kept, lost, spared := map[string]int{}, map[string]bool{}, map[string]bool{}
		for _, e := range entries {
			if !slices.Contains(dropped, e.id) {
				kept[e.path[:8]], spared[e.path] = kept[e.path[:8]]+1, true
			} else if lost[e.path[:8]] = true; spared[e.path] {
				t.Fatalf("%v is dropped, and an older event of its source is kept", e)
			}
		}
		if len(entries)-len(dropped) != min(keep, len(entries)) {
			t.Fatalf("of %d events, %d are dropped to keep %d", len(entries), len(dropped), keep)
		}
		for loser := range lost {
			if most := slices.Max(slices.Collect(maps.Values(kept))); kept[loser] < most-1 {
				t.Fatalf("%s lost events and keeps %d, while another keeps %d", loser, kept[loser], most)
			}
		}
	}
}
