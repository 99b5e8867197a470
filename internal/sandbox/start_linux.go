package sandbox

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strconv"

	"golang.org/x/sys/unix"
)

// Start starts cmd so that it cannot look into this process and, unless p is nil, under that policy.
func Start(cmd *exec.Cmd, p *Policy) error {
	// From here on, this process's memory, environment and descriptors are closed to other processes of its account.
	if err := unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0); err != nil {
		return fmt.Errorf("hiding the gateway's memory: %w", err)
	}
	restrict := dropPrying
	if p != nil {
		restrict = p.confine
		if err := withholdDescriptors(cmd); err != nil {
			return err
		}
		// Package os learns once for the whole program whether it has pidfds, which it must not do from inside a sandbox.
		if self, err := os.FindProcess(os.Getpid()); err == nil {
			_ = self.Release()
		}
	}
	return onSpareThread(func() error {
		if err := restrict(); err != nil {
			return err
		}
		return cmd.Start()
	})
}

// Try does all that Start does for the policy but start a process, and reports what fails.
func (p *Policy) Try() error { return onSpareThread(p.confine) }

// confine puts the calling thread, and whatever it starts, under the policy for good.
func (p *Policy) confine() error {
	if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
		return fmt.Errorf("%w: no_new_privs: %w", ErrUnsupported, err)
	}
	if err := p.enterLandlock(); err != nil {
		return err
	}
	if err := dropCapabilities(^uint64(0)); err != nil {
		return err
	}
	return filterCalls(p.Network)
}

// onSpareThread runs work on a thread that ends with it. Linux keeps restrictions for each thread, and a child inherits them,
// so no helper program is needed, and a program that embeds the gateway keeps its own rights.
func onSpareThread(work func() error) error {
	result := make(chan error, 1)
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() != unix.Getpid() {
			result <- work()
			return
		}
		// The main thread never ends, and stands for the whole process. While it is held here, another takes the work.
		defer runtime.UnlockOSThread()
		result <- onSpareThread(work)
	}()
	return <-result
}

// withholdDescriptors has the child close those that exec would leave open: what the gateway itself inherited, or what
// C code opened. Landlock has no say over a file that is open already.
func withholdDescriptors(cmd *exec.Cmd) error {
	entries, err := os.ReadDir("/proc/self/fd")
	if err != nil {
		return fmt.Errorf("%w: %w", ErrUnsupported, err)
	}
	last := 2
	for _, entry := range entries {
		if fd, _ := strconv.Atoi(entry.Name()); fd > last {
			if flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0); err == nil && flags&unix.FD_CLOEXEC == 0 {
				last = fd
			}
		}
	}
	cmd.ExtraFiles = make([]*os.File, last-2) // exec closes the descriptor of each nil
	return nil
}

// Foreign reports whether root is about to make homes in another account's data_dir, which that account then could not use.
func Foreign(dataDir string) bool {
	var info unix.Stat_t
	return os.Geteuid() == 0 && unix.Stat(dataDir, &info) == nil && info.Uid != 0
}
