package main

import (
	"os"
	"runtime"
)

// ballastBytes is never touched, so it takes address space and no memory.
const ballastBytes = 32 << 20

// relaxCollector lets a small heap grow by ballastBytes more between collections. A gateway under load otherwise collects
// every few hundred requests. It does nothing if the operator tunes the collector. The caller defers the result.
func relaxCollector() (done func()) {
	if os.Getenv("GOGC")+os.Getenv("GOMEMLIMIT") != "" {
		return func() {}
	}
	ballast := make([]byte, ballastBytes)
	return func() { runtime.KeepAlive(ballast) }
}
