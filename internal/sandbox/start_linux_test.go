package sandbox

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// The thread that starts a process is in its sandbox. Here it stays for as long as the process runs.
func TestProcessCannotSignalTheThreadThatStartedIt(t *testing.T) {
	p := &Policy{Home: Home(t.TempDir())}
	var output []byte
	err := onSpareThread(func() (err error) {
		if err = p.confine(); err != nil {
			return err
		}
		pid, thread := unix.Getpid(), unix.Gettid()
		if err := unix.Tgkill(pid, thread, 0); !errors.Is(err, unix.EACCES) {
			t.Errorf("tgkill gave %v", err)
		}
		if _, err := unix.FcntlInt(0, unix.F_SETOWN, thread); !errors.Is(err, unix.EACCES) {
			t.Errorf("F_SETOWN gave %v", err)
		}
		output, err = exec.Command("/bin/sh", "-c", fmt.Sprintf("for id in $$ %d %d; do kill -0 $id && echo sent || echo refused; done", pid, thread)).Output()
		return err
	})
	if errors.Is(err, ErrUnsupported) {
		t.Skip(err)
	}
	if got := strings.Join(strings.Fields(string(output)), " "); err != nil || got != "sent refused refused" {
		t.Errorf("signals to itself, the starter's process and the starter: %q, %v", got, err)
	}
}

func TestStartingLeavesNoThreadOfTheProgramRestricted(t *testing.T) {
	p, outside := &Policy{Home: Home(t.TempDir())}, t.TempDir()
	for range 50 {
		cmd := exec.Command("/bin/sh", "-c", "ls "+outside)
		if err := Start(cmd, p); errors.Is(err, ErrUnsupported) {
			t.Skip(err)
		} else if err != nil {
			t.Fatal(err)
		}
		if cmd.Wait() == nil {
			t.Fatal("the process listed a folder outside its sandbox")
		}
		if _, err := os.ReadDir(outside); err != nil {
			t.Fatal(err)
		}
	}
	// The main thread's credentials are those by which other processes are let in.
	if status, err := os.ReadFile("/proc/self/status"); err != nil || !strings.Contains(string(status), fmt.Sprintf("NoNewPrivs:\t%d", noNewPrivs)) {
		t.Errorf("the main thread has changed (%v):\n%s", err, status)
	}
}

var noNewPrivs, _ = unix.PrctlRetInt(unix.PR_GET_NO_NEW_PRIVS, 0, 0, 0, 0)
