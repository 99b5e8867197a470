package sandbox

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// prying are the capabilities that read another process's memory. CAP_PERFMON and CAP_SYS_ADMIN each open
// /proc/PID/environ, and CAP_SYS_RAWIO opens /proc/kcore.
const prying uint64 = 1<<unix.CAP_SYS_PTRACE | 1<<unix.CAP_PERFMON | 1<<unix.CAP_SYS_ADMIN | 1<<unix.CAP_SYS_RAWIO

// dropPrying keeps those capabilities from what the calling thread starts, and leaves it the rest.
// An ordinary account's command can still use sudo.
func dropPrying() error {
	if unix.Getuid() != 0 && unix.Geteuid() != 0 {
		return dropCapabilities(prying)
	}
	// At exec, root gets back whatever the bounding set has. Where that set cannot be changed, no_new_privs prevents it.
	for capability := range uintptr(64) {
		if prying&(1<<capability) == 0 {
			continue
		}
		if held, _ := unix.PrctlRetInt(unix.PR_CAPBSET_READ, capability, 0, 0, 0); held == 1 && unix.Prctl(unix.PR_CAPBSET_DROP, capability, 0, 0, 0) != nil {
			if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
				return fmt.Errorf("dropping capabilities: %w", err)
			}
		}
	}
	return dropCapabilities(prying)
}

// dropCapabilities takes those in mask from the calling thread. The kernel takes them from its ambient set too.
func dropCapabilities(mask uint64) error {
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var sets [2]unix.CapUserData
	err := unix.Capget(&header, &sets[0])
	before := sets
	for i := range sets {
		half := uint32(mask >> (32 * i))
		sets[i].Effective &^= half
		sets[i].Permitted &^= half
		sets[i].Inheritable &^= half
	}
	if err == nil && sets != before { // a service manager may forbid the call to an account that has no need of it
		err = unix.Capset(&header, &sets[0])
	}
	if err != nil {
		return fmt.Errorf("dropping capabilities: %w", err)
	}
	return nil
}
