package stdio

import (
	"errors"
	"os/exec"
	"sync"
	"unsafe"

	"golang.org/x/sys/windows"

	"github.com/mcpgw/mcpgw/internal/sandbox"
)

// inherited adds what Windows programs cannot start without, and its counterparts of HOME.
func inherited() []string {
	return []string{"PATH", "HOME", "PATHEXT", "SYSTEMROOT", "COMSPEC", "USERPROFILE", "APPDATA", "LOCALAPPDATA", "TEMP"}
}

// Keeper starts processes in job objects, which Windows ends when the gateway does.
type Keeper struct {
	DataDir string // holds the homes of sandboxed processes
}

// Close has nothing to do.
func (*Keeper) Close() {}

// group is a process with everything that it starts.
type group struct{ end func() }

func (g *group) terminate() { g.end() }

func (*Keeper) start(cmd *exec.Cmd, policy *sandbox.Policy) (*group, error) {
	job, err := windows.CreateJobObject(nil, nil)
	if err != nil {
		return nil, err
	}
	g := &group{sync.OnceFunc(func() { _ = windows.CloseHandle(job) })}
	var limits windows.JOBOBJECT_EXTENDED_LIMIT_INFORMATION
	limits.BasicLimitInformation.LimitFlags = windows.JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE
	_, err = windows.SetInformationJobObject(job, windows.JobObjectExtendedLimitInformation, uintptr(unsafe.Pointer(&limits)), uint32(unsafe.Sizeof(limits)))
	if err == nil {
		err = sandbox.Start(cmd, policy)
	}
	if err != nil {
		g.end()
		return nil, err
	}
	var assignErr error
	err = cmd.Process.WithHandle(func(process uintptr) { assignErr = windows.AssignProcessToJobObject(job, windows.Handle(process)) })
	if err = errors.Join(err, assignErr); err != nil {
		g.end()
		return nil, errors.Join(err, cmd.Process.Kill(), cmd.Wait())
	}
	return g, nil
}
