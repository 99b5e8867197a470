package rpc

import (
	"bytes"
	"io"
	"math/rand/v2"
	"testing"
)

func TestAMessageSurvivesBeingGatheredInPieces(t *testing.T) {
	random := rand.NewChaCha8([32]byte{1})
	for _, size := range []int{0, 1, pieceBytes - 1, pieceBytes, pieceBytes + 1, 3 * pieceBytes, 3*pieceBytes + 7} {
		message := make([]byte, size)
		_, _ = random.Read(message)
		var p Pieces
		for rest := message; len(rest) > 0; {
			n := min(len(rest), 1+rand.New(random).IntN(2*pieceBytes))
			p.Add(rest[:n])
			rest = rest[n:]
		}
		if p.Len() != int64(size) || !bytes.Equal(p.Take(), message) || p.Len() != 0 {
			t.Errorf("%d bytes that were added did not come back", size)
		}
		for _, limit := range []int{size, max(size-1, 0), size / 2} {
			data, longer, err := ReadUpTo(bytes.NewReader(message), -1, int64(limit))
			if longer != nil {
				data, err = io.ReadAll(longer)
			}
			if err != nil || (longer != nil) != (size > limit) || !bytes.Equal(data, message) {
				t.Errorf("%d bytes under the limit %d: %d came back, %v", size, limit, len(data), err)
			}
		}
	}
}
