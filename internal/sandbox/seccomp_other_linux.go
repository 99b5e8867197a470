//go:build !amd64 && !arm64

package sandbox

import (
	"fmt"
	"runtime"
)

func filterCalls(bool) error {
	return fmt.Errorf("%w: that takes amd64 or arm64, and this is %s", ErrUnsupported, runtime.GOARCH)
}
