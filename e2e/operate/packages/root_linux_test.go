package packages

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

// rootAccount is the first of the ids that stand for a throwaway root's accounts if the tests run as root.
// Nothing on the machine belongs to them, so nothing in there can change it.
const rootAccount = 1<<30 + 1<<16

// root is a throwaway system with its own files, accounts, processes and network. testdata/root.sh makes it.
type root struct {
	t   *testing.T
	pid int // of unshare, which is in its namespaces
}

// newRoot returns a root in which no systemd runs, as when an image is built.
func newRoot(t *testing.T) *root {
	t.Helper()
	return startRoot(t, &syscall.SysProcAttr{}, "/usr/bin/sleep", "infinity")
}

// bootRoot returns a root whose first process is systemd.
func bootRoot(t *testing.T) *root {
	t.Helper()
	gwtest.Tool(t, "systemctl")
	attributes := &syscall.SysProcAttr{UseCgroupFD: true, CgroupFD: int(newCgroup(t).Fd())}
	r := startRoot(t, attributes, "/usr/lib/systemd/systemd", "--unit=multi-user.target", "--log-target=kmsg")
	t.Cleanup(func() {
		if t.Failed() {
			logs, _ := r.command("tail -n 40 /var/log/mcpgw").CombinedOutput()
			t.Logf("%s", logs)
		}
	})
	r.await("systemctl is-active multi-user.target")
	return r
}

func startRoot(t *testing.T, attributes *syscall.SysProcAttr, init ...string) *root {
	t.Helper()
	args := []string{"--mount", "--pid", "--net", "--ipc", "--uts", "--cgroup", "--fork", "--kill-child"}
	if os.Geteuid() == 0 {
		ids := []syscall.SysProcIDMap{{HostID: rootAccount, Size: 1 << 16}}
		attributes.Cloneflags, attributes.Credential = syscall.CLONE_NEWUSER, &syscall.Credential{}
		attributes.UidMappings, attributes.GidMappings, attributes.GidMappingsEnableSetgroups = ids, ids, true
	} else {
		args = append(args, "--map-root-user", "--map-auto")
		if out, err := gwtest.Command(t, "unshare", append(args, "true")...).CombinedOutput(); err != nil {
			t.Logf("%s", out)
			gwtest.Missing(t, "a user namespace, which takes newuidmap and this account's lines in /etc/subuid and /etc/subgid,")
		}
	}
	attributes.Pdeathsig = syscall.SIGKILL
	cmd := gwtest.Command(t, "unshare", slices.Concat(args, []string{"/bin/sh", "-c", read(t, "testdata/root.sh"), "root.sh"}, init)...)
	cmd.Dir, cmd.SysProcAttr = "/", attributes
	p := gwtest.Spawn(t, cmd)
	p.WaitFor(t, "The root is ready.")
	return &root{t, p.Process.Pid}
}

// newCgroup makes a control group below the test's own, which is all of that tree that systemd will see.
func newCgroup(t *testing.T) *os.File {
	t.Helper()
	mount := regexp.MustCompile(`(?m)^\S+ (\S+) cgroup2 `).FindStringSubmatch(read(t, "/proc/self/mounts"))
	own := regexp.MustCompile(`(?m)^0::(.*)$`).FindStringSubmatch(read(t, "/proc/self/cgroup"))
	if mount == nil || own == nil {
		gwtest.Missing(t, "cgroup v2")
	}
	dir, err := os.MkdirTemp(filepath.Join(mount[1], own[1]), "mcpgw-test")
	if err != nil && os.Geteuid() != 0 {
		t.Skipf("systemd needs a control group, which systemd-run --user --scope -p Delegate=yes gives to a command: %v", err)
	}
	gwtest.Must(t, err)
	t.Cleanup(func() {
		gwtest.Eventually(t, "the control group to be empty", func() bool { return removeCgroup(dir) == nil })
	})
	gwtest.Must(t, os.Chmod(dir, 0o755))
	if os.Geteuid() == 0 {
		for _, name := range []string{".", "cgroup.procs", "cgroup.subtree_control", "cgroup.threads"} {
			gwtest.Must(t, os.Chown(filepath.Join(dir, name), rootAccount, rootAccount))
		}
	}
	group, err := os.Open(dir)
	gwtest.Must(t, err)
	t.Cleanup(func() { group.Close() })
	return group
}

func removeCgroup(dir string) error {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if entry.Type() == fs.ModeDir {
			_ = removeCgroup(filepath.Join(dir, entry.Name())) // a child that stays keeps its parent too
		}
	}
	return os.Remove(dir)
}

func (r *root) command(script string) *exec.Cmd {
	cmd := gwtest.Command(r.t, "nsenter", "--target", strconv.Itoa(r.pid), "--user", "--mount", "--net", "--ipc", "--uts",
		fmt.Sprintf("--pid=/proc/%d/ns/pid_for_children", r.pid), "/bin/sh", "-ec", "umask 022\n"+script)
	cmd.Env = []string{"PATH=/usr/sbin:/usr/bin", "HOME=/root"}
	return cmd
}

// sh runs a script as the root's administrator, and returns what it printed. It must succeed.
func (r *root) sh(script string) string {
	r.t.Helper()
	return strings.TrimSpace(output(r.t, r.command(script)))
}

// want ends the test unless a script prints exactly this.
func (r *root) want(script, text string) {
	r.t.Helper()
	if got := r.sh(script); got != text {
		r.t.Fatalf("%s printed %q, and not %q", script, got, text)
	}
}

// await runs a script until it succeeds.
func (r *root) await(script string) {
	r.t.Helper()
	gwtest.Eventually(r.t, script, func() bool { return r.command(script+" || { sleep 0.1; false; }").Run() == nil })
}

// put copies a file of the machine into the root.
func (r *root) put(from, to string) {
	r.t.Helper()
	file, err := os.Open(from)
	gwtest.Must(r.t, err)
	defer file.Close()
	cmd := r.command("cat > " + to)
	cmd.Stdin = file
	output(r.t, cmd)
}

// putTree copies files and folders below a folder of the machine into one of the root's.
func (r *root) putTree(from string, names []string, to string) {
	r.t.Helper()
	pack := gwtest.Command(r.t, "tar", append([]string{"-C", from, "--mode=a+rX", "-c"}, names...)...)
	archive, err := pack.StdoutPipe()
	gwtest.Must(r.t, err)
	gwtest.Must(r.t, pack.Start())
	unpack := r.command("mkdir -p " + to + "; tar -x --no-same-owner -C " + to)
	unpack.Stdin = archive
	output(r.t, unpack)
	gwtest.Must(r.t, pack.Wait())
}
