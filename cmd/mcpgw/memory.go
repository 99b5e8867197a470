package main

import (
	"os"
	"runtime"
	"runtime/debug"

	"github.com/mcpgw/mcpgw/internal/memory"
)

// ballastBytes is never touched, so it takes address space and no memory.
const ballastBytes = 32 << 20

// tuneCollector has the runtime keep to two thirds of the memory limit, which leaves the rest to the heap's gaps, the store's
// file and local commands. It also lets a small heap grow by ballastBytes more between collections, since a gateway under
// load otherwise collects every few hundred requests. What the operator has tuned stays so. The caller defers the result.
func tuneCollector() (done func()) {
	limit := memory.Limit()
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(limit / 3 * 2)
	}
	if os.Getenv("GOGC")+os.Getenv("GOMEMLIMIT") != "" {
		return func() {}
	}
	ballast := make([]byte, min(ballastBytes, limit/32))
	return func() { runtime.KeepAlive(ballast) }
}
