//go:build amd64 || arm64

package socket

import (
	"runtime"
	"sync/atomic"
	"time"
)

// crowded is how closely two writes of the process follow each other when it is busy.
const crowded = 100 * time.Microsecond

var (
	started   = time.Now()
	lastWrite atomic.Int64 // since started
)

// gather lets the other requests that are ready reach their own writes first, if the process is busy. A write runs through
// so much of the kernel that it empties the processor's caches, so writes cost less in a row, and so does the work between.
func gather() {
	if now := int64(time.Since(started)); now-lastWrite.Swap(now) < int64(crowded) {
		runtime.Gosched()
	}
}
