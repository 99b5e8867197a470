// Package memory keeps the gateway within the memory that it was given. It finds out how much that is, shares a budget for
// large messages between callers, and gathers such messages against the budget.
package memory

import (
	"runtime/debug"
	"sync"

	"github.com/KimMachineGun/automemlimit/memlimit"
)

// assumed is the limit on a system that does not tell its memory.
const assumed = 4 << 30

// Limit returns the least of the container's limit, the process's data limit, the machine's memory and GOMEMLIMIT.
// It is read once, and so does not follow what the process tells the runtime later.
var Limit = sync.OnceValue(func() int64 {
	limit := uint64(assumed)
	if machine, err := memlimit.FromSystem(); err == nil {
		limit = machine
	}
	if container, err := memlimit.FromCgroup(); err == nil {
		limit = min(limit, container)
	}
	return int64(min(limit, dataLimit(), uint64(debug.SetMemoryLimit(-1))))
})
