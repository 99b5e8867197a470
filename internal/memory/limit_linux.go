package memory

import (
	"math"
	"syscall"
)

// dataLimit returns what ulimit -d allows, which on Linux covers the heap.
func dataLimit() uint64 {
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_DATA, &limit) != nil {
		return math.MaxUint64
	}
	return limit.Cur
}
