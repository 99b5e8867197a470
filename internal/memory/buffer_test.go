package memory

import (
	"bytes"
	"io"
	"math/rand/v2"
	"runtime"
	"testing"
	"testing/iotest"
	"time"
)

// awaitUsed runs the collector until the budget holds so many bytes.
func awaitUsed(t testing.TB, b *Budget, want int64) {
	t.Helper()
	for deadline := time.Now().Add(10 * time.Second); b.Used() != want; runtime.GC() {
		if time.Now().After(deadline) {
			t.Fatalf("the budget holds %d bytes, want %d", b.Used(), want)
		}
	}
}

func FuzzBuffer(f *testing.F) {
	for _, size := range []uint32{0, 1, Small - 1, Small, Small + 1, 2 * Small, maxPiece, 3*maxPiece + 7} {
		f.Add(size, size/3, size)
		f.Add(size, size, size/2)
		f.Add(size, uint32(maxPiece), max(size, 1)-1)
	}
	source := make([]byte, 1<<20)
	_, _ = rand.NewChaCha8([32]byte{1}).Read(source)
	f.Fuzz(func(t *testing.T, size, step, limit uint32) {
		budget, message := NewBudget(64<<20), source[:size%(1<<20)]
		ctx := budget.For("ana").Attach(t.Context())
		b := NewBuffer(ctx, Reply)
		for rest := message; len(rest) > 0; rest = rest[min(len(rest), int(step)+1):] {
			if err := b.Add(rest[:min(len(rest), int(step)+1)]); err != nil {
				t.Fatal(err)
			}
		}
		length, whole, counted := b.Len(), b.Take(), int64(0)
		if len(message) > Small {
			counted = int64(len(message))
		}
		if budget.Used() != counted || length != int64(len(message)) || !bytes.Equal(whole, message) || b.Len() != 0 {
			t.Errorf("of %d bytes, %d came back and %d count", len(message), len(whole), budget.Used())
		}
		runtime.KeepAlive(whole)
		for _, claimed := range []int64{-1, int64(len(message))} {
			data, longer, err := ReadUpTo(ctx, Request, iotest.DataErrReader(bytes.NewReader(message)), claimed, int64(limit))
			if longer != nil {
				data, err = io.ReadAll(longer)
			}
			if err != nil || (longer != nil) != (len(message) > int(limit)) || !bytes.Equal(data, message) {
				t.Errorf("%d bytes under the limit %d: %d came back, %v", len(message), limit, len(data), err)
			}
		}
	})
}

func TestAMessageCountsForAsLongAsAnyPartOfItIsKept(t *testing.T) {
	budget := NewBudget(64 << 20)
	ctx := budget.For("ana").Attach(t.Context())
	for _, claimed := range []int64{-1, 1 << 20} {
		data, _, err := ReadUpTo(ctx, Request, bytes.NewReader(make([]byte, 1<<20)), claimed, 1<<20)
		if err != nil {
			t.Fatal(err)
		}
		part := data[500:501]
		runtime.GC()
		runtime.GC()
		awaitUsed(t, budget, 1<<20)
		runtime.KeepAlive(part)
		awaitUsed(t, budget, 0)
	}
}

func TestABodyThatBreaksOffLeavesNothingCounted(t *testing.T) {
	budget := NewBudget(64 << 20)
	ctx := budget.For("ana").Attach(t.Context())
	for _, claimed := range []int64{-1, 2 << 20} {
		broken := io.MultiReader(bytes.NewReader(make([]byte, 1<<20)), iotest.ErrReader(io.ErrUnexpectedEOF))
		if _, _, err := ReadUpTo(ctx, Request, broken, claimed, 4<<20); err == nil {
			t.Error("a part was taken for the whole")
		}
		awaitUsed(t, budget, 0)
	}
}
