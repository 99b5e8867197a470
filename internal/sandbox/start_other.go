//go:build !linux

package sandbox

import (
	"fmt"
	"os/exec"
	"runtime"
)

// Start starts cmd, unless it has a policy, which only Linux can enforce.
func Start(cmd *exec.Cmd, p *Policy) error {
	if p != nil {
		return p.Try()
	}
	return cmd.Start()
}

// Try reports why no process can be started under the policy.
func (*Policy) Try() error {
	return fmt.Errorf("%w: that takes Linux, and this is %s", ErrUnsupported, runtime.GOOS)
}

// Foreign is false where there is no sandbox.
func Foreign(string) bool { return false }
