//go:build unix

package stdio

import (
	"fmt"
	"io"
	"os/exec"
	"sync"
	"syscall"

	"github.com/mcpgw/mcpgw/internal/sandbox"
)

func inherited() []string { return []string{"PATH", "HOME"} }

// watchdog remembers the process groups that it is told of, and kills those that are left when its input ends.
// Its input ends when the gateway does, however that happens.
const watchdog = `groups=
while read -r change id; do
	if [ "$change" = + ]; then groups="$groups $id"; continue; fi
	left=
	for group in $groups; do [ "$group" = "$id" ] || left="$left $group"; done
	groups=$left
done
for group in $groups; do kill -s KILL -- "-$group"; done`

// Keeper starts processes, and sees to it that none outlives the gateway, even if that is killed.
type Keeper struct {
	DataDir string // holds the homes of sandboxed processes

	mu    sync.Mutex
	shell *exec.Cmd
	input io.WriteCloser
}

// tell starts the watchdog with the first process. Where there is no shell, processes have only the end of their input to go by.
func (k *Keeper) tell(change string, id int) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.shell == nil && change == "+" {
		shell := &exec.Cmd{Path: "/bin/sh", Args: []string{"mcpgw-watchdog", "-c", watchdog}, Env: []string{}, Dir: "/"}
		shell.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // so that Ctrl-C does not reach it
		if input, err := shell.StdinPipe(); err == nil && shell.Start() == nil {
			k.shell, k.input = shell, input
		}
	}
	if k.shell != nil {
		fmt.Fprintln(k.input, change, id)
	}
}

// Close ends the watchdog, and with it any process that is left.
func (k *Keeper) Close() {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.shell != nil {
		_ = k.input.Close()
		_ = k.shell.Wait()
		k.shell = nil
	}
}

// group is a process with everything that it starts, as npx starts node.
type group struct {
	keeper *Keeper
	mu     sync.Mutex
	id     int // 0 once it has been killed, since the id may then be given out again
}

func (k *Keeper) start(cmd *exec.Cmd, policy *sandbox.Policy) (*group, error) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if err := sandbox.Start(cmd, policy); err != nil {
		return nil, err
	}
	k.tell("+", cmd.Process.Pid)
	return &group{keeper: k, id: cmd.Process.Pid}, nil
}

func (g *group) terminate() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.id != 0 {
		_ = syscall.Kill(-g.id, syscall.SIGTERM) // it may be gone already
	}
}

func (g *group) end() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.id != 0 {
		_ = syscall.Kill(-g.id, syscall.SIGKILL)
		g.keeper.tell("-", g.id)
		g.id = 0
	}
}
