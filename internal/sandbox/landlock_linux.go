package sandbox

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"

	"github.com/landlock-lsm/go-landlock/landlock"
	ll "github.com/landlock-lsm/go-landlock/landlock/syscall"
	"golang.org/x/sys/unix"
)

// minABI is the first that keeps signals inside a sandbox.
const minABI = 6

// enterLandlock leaves the calling thread only the policy's files, and only the processes that it starts itself.
func (p *Policy) enterLandlock() error {
	if abi, err := ll.LandlockGetABIVersion(); err != nil {
		return fmt.Errorf("%w: Landlock is missing from the kernel, switched off or filtered out (%w)", ErrUnsupported, err)
	} else if abi < minABI {
		return fmt.Errorf("%w: the kernel has Landlock ABI %d, and it takes %d (Linux 6.12)", ErrUnsupported, abi, minABI)
	}
	grants, err := p.grants()
	if err != nil {
		return err
	}
	for _, folder := range p.Home.folders() {
		if err := os.MkdirAll(folder, 0o700); err != nil {
			return err
		}
		grants = append(grants, grant{path: locate(folder).real, write: true})
	}
	rules := []landlock.Rule{landlock.RWFiles(os.DevNull)}
	for _, g := range grants {
		// The rule is made from a descriptor, so that a link which appears after the check is not followed.
		fd, err := unix.Openat2(unix.AT_FDCWD, g.path, &unix.OpenHow{Flags: unix.O_PATH | unix.O_CLOEXEC, Resolve: unix.RESOLVE_NO_SYMLINKS})
		if g.system && (errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission)) {
			continue
		} else if err != nil {
			return fmt.Errorf("the sandbox's path %s: %w", g.path, err)
		}
		defer func() { _ = unix.Close(fd) }()
		rules = append(rules, g.rule("/proc/self/fd/"+strconv.Itoa(fd)))
	}
	// The network is left to filterCalls, since Landlock's rules for TCP miss Multipath TCP and Fast Open.
	ruleset, flags, err := landlock.Config{HandledAccessFS: landlock.V6.HandledAccessFS, Scoped: landlock.V6.Scoped}.NewRulesetFD(rules...)
	if err == nil {
		defer func() { _ = unix.Close(ruleset) }()
		err = ll.LandlockRestrictSelf(ruleset, flags)
	}
	if err != nil {
		return fmt.Errorf("%w: %w", ErrUnsupported, err)
	}
	return nil
}

func (g grant) rule(opened string) landlock.Rule {
	info, err := os.Stat(opened)
	switch folder := err == nil && info.IsDir(); {
	case folder && g.write:
		return landlock.RWDirs(opened).WithRefer()
	case folder:
		return landlock.RODirs(opened)
	case g.write:
		return landlock.RWFiles(opened)
	}
	return landlock.ROFiles(opened)
}
