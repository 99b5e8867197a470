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
	alone     = runtime.GOMAXPROCS(0) == 1
	started   = time.Now()
	lastWrite atomic.Int64 // since started
)

// gather lets the other requests that are ready reach their own writes first, if the process is busy. A third of a write to a
// peer on the same machine goes into waking that peer, which writes in a row do only once. On two processors it gains nothing.
func gather() {
	if !alone {
		return
	}
	if now := int64(time.Since(started)); now-lastWrite.Swap(now) < int64(crowded) {
		runtime.Gosched()
	}
}
