package memory

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/internal/refusal"
)

const mib = 1 << 20

// fill makes messages of a size for as long as that takes no waiting, and returns their bytes.
func fill(t *testing.T, b *Budget, owner string, kind Kind, size int64) (held int64) {
	ctx, cancel := context.WithCancel(t.Context())
	for cancel(); ; held += size {
		h, err := take(b.For(owner).Attach(ctx), kind, size, false)
		if err != nil {
			return held
		}
		h.settle(size)
	}
}

func TestEachOwnerGetsHalfOfWhatTheOthersLeaveAndOneMessage(t *testing.T) {
	b := NewBudget(192 * mib)
	for i, want := range []int64{65, 32, 16, 8, 4, 2, 1} {
		if got := fill(t, b, fmt.Sprint(i), Reply, mib); got != want*mib {
			t.Errorf("owner %d holds %d MiB, want %d", i, got/mib, want)
		}
	}
}

func TestRequestsLeaveRoomForTheirRepliesAndForModestCallers(t *testing.T) {
	b, requests := NewBudget(192*mib), int64(0)
	for i := range 9 {
		requests += fill(t, b, fmt.Sprint(i), Request, 16*mib)
	}
	if replies, modest := fill(t, b, "0", Reply, 16*mib), fill(t, b, "bo", Request, 64<<10); requests != 96*mib || replies != 80*mib || modest != 512<<10 {
		t.Errorf("requests got %d MiB, replies %d MiB, and a modest caller %d KiB", requests/mib, replies/mib, modest>>10)
	}
}

func TestAMessageLargerThanTheBudgetPassesAlone(t *testing.T) {
	b := NewBudget(mib)
	if first, second := fill(t, b, "ana", Request, 16*mib), fill(t, b, "bo", Request, mib/8); first != 16*mib || second != 0 {
		t.Errorf("the owners hold %d and %d bytes", first, second)
	}
}

func TestAStalledMessageHoldsUpNoneThatFits(t *testing.T) {
	b := NewBudget(12 * mib)
	stalled := NewBuffer(b.For("ana").Attach(t.Context()), Reply)
	defer stalled.Drop()
	if err := stalled.Add(make([]byte, 5*mib)); err != nil || fill(t, b, "bo", Reply, 5*mib/2) == 0 {
		t.Errorf("past its share, it keeps out another owner's: %v", err)
	}
}

func TestAnOwnerWithManyBlockedWritesIsHurried(t *testing.T) {
	b, patient := NewBudget(8*Backlog), map[string]int{}
	for _, owner := range []string{"ana", "bo"} {
		for b.For(owner).BeginWrite() {
			patient[owner]++
		}
		b.For(owner).EndWrite()
	}
	if patient["ana"] != 4 || patient["bo"] != 2 {
		t.Errorf("so many writes may block: %v", patient)
	}
}

func TestARequestWaitsForRoomAndIsThenRefusedByName(t *testing.T) {
	t.Parallel()
	b := NewBudget(4 * mib)
	ctx := b.For("ana").Attach(t.Context())
	release, _ := Reserve(ctx, Request, mib)
	time.AfterFunc(50*time.Millisecond, release)
	if _, err := Reserve(ctx, Request, mib); err != nil {
		t.Fatal(err)
	}
	_, err := Reserve(ctx, Request, mib)
	if !refusal.Is(err, refusal.Busy) || !strings.Contains(err.Error(), "limits.in_flight_bytes") || refusal.From(err).RetryAfter == 0 {
		t.Errorf("got %v", err)
	}
	time.AfterFunc(50*time.Millisecond, func() { b.Resize(12 * mib) })
	if _, err := Reserve(ctx, Request, mib); err != nil {
		t.Errorf("after the budget has grown: %v", err)
	}
}

func TestGarbageIsCollectedForWhoeverWaits(t *testing.T) {
	b := NewBudget(2 * mib)
	for range 20 {
		if _, err := Make(b.For("ana").Attach(t.Context()), Request, mib); err != nil {
			t.Fatal(err)
		}
	}
}

func TestAnAbandonedBufferStopsCounting(t *testing.T) {
	b := NewBudget(mib)
	buffer := NewBuffer(b.For("ana").Attach(t.Context()), Reply)
	if err := buffer.Add(make([]byte, 4*mib)); err != nil || b.Used() < 3*mib {
		t.Fatalf("%d bytes count, %v", b.Used(), err)
	}
	awaitUsed(t, b, 0)
	if fill(t, b, "bo", Request, 4*mib) == 0 {
		t.Error("the right to overdraw went with it")
	}
}

// Together the messages need many times the budget, and most are half way when it runs out.
func TestGrowingMessagesAllFinishWithinTheBound(t *testing.T) {
	t.Parallel()
	const size, largest = 2 * mib, 3 * mib
	b, block := NewBudget(size), make([]byte, 64<<10)
	var all sync.WaitGroup
	for seed := range uint64(24) {
		all.Go(func() {
			random := rand.New(rand.NewPCG(seed, 1))
			ctx, cancel := context.WithCancel(b.For(fmt.Sprint(seed % 5)).Attach(t.Context()))
			defer cancel()
			if seed%4 == 0 {
				time.AfterFunc(time.Duration(random.IntN(20))*time.Millisecond, cancel)
			}
			buffer := NewBuffer(ctx, Reply)
			defer buffer.Drop()
			for length := random.Int64N(largest); buffer.Len() < length; time.Sleep(time.Microsecond) {
				if err := buffer.Add(block); errors.Is(err, context.Canceled) {
					return
				} else if used := b.Used(); err != nil || used > size+largest+2*maxPiece {
					t.Errorf("seed %d: %d bytes are held, %v", seed, used, err)
					return
				}
			}
			buffer.Take()
		})
	}
	all.Wait()
	awaitUsed(t, b, 0)
}
