package sandbox

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

// open has no sandbox. It shows that what the others are refused could otherwise be done.
const open = "open: {PROBE}"

func TestSandboxOpensItsPathsAndNothingOfTheGateway(t *testing.T) {
	asEachAccount(t, func(t *testing.T, h *host) {
		h.write("single", "one file")
		gwtest.Must(t, os.Symlink(h.path("token"), h.path("work/shortcut")))
		h.serve(open, `box: {PROBE, env: {TOKEN: "${file:token}"}, sandbox: {read: [docs, single], write: [work]}}`, "bare: {PROBE, sandbox: {}}")
		box := h.probe("box", ana)
		box.want("read", "docs/note", "a note")
		box.want("read", "single", "one file")
		box.want("write", "work/new", "ok")
		box.want("move", "work/draft", "ok")
		box.want("shell", "cat docs/note 2>/dev/null", "a note")
		for _, path := range []string{".", "servers.yaml", "token", "data", "data/secret.key", "data/homes", "other/file", "work/shortcut", "work/../token"} {
			h.probe("open", ana).want("open", path, "ok")
			box.want("open", path, denied)
		}
		for _, path := range []string{"docs/note", "single", "servers.yaml", "data/secret.key"} {
			box.want("write", path, denied)
			box.want("truncate", path, denied)
			box.want("move", path, denied)
			box.want("link", path, "EXDEV")
		}
		box.want("shell", "cat token || echo refused", "refused")
		box.want("capabilities", "", "0")
		h.probe("bare", ana).want("open", "docs/note", denied)
	})
}

func TestEachPersonHasALastingHomeAtEachServer(t *testing.T) {
	asEachAccount(t, func(t *testing.T, h *host) {
		h.serve("box: {PROBE, sandbox: true}", "second: {PROBE, sandbox: true}")
		var files []string
		for _, name := range []string{"HOME", "TMPDIR"} {
			file := h.probe("box", ana).try("env", name) + "/file"
			h.probe("box", ana).want("write", file, "ok")
			h.probe("box", bo).want("read", file, denied)
			h.probe("second", ana).want("read", file, denied)
			files = append(files, file)
		}
		h.gateway.Kill()
		h.run(h.command("mcpgw", "serve"))
		for _, file := range files {
			h.probe("box", ana).want("read", file, "written")
		}
	})
}

func TestHomeGoesWithItsUserOrItsServer(t *testing.T) {
	asEachAccount(t, func(t *testing.T, h *host) {
		h.serve("box: {PROBE, sandbox: true}")
		cli := func(args ...string) []byte {
			output, err := h.command("mcpgw", args...).Output()
			if failed, ok := errors.AsType[*exec.ExitError](err); ok {
				t.Fatalf("%v: %s", args, failed.Stderr)
			}
			gwtest.Must(t, err)
			return output
		}
		cli("users", "create", "cy")
		cy := h.probe("box", gwtest.Field(cli("keys", "create", "cy", "--user", "cy", "--json"), "key"))
		home, kept := cy.try("env", "HOME"), h.probe("box", ana).try("env", "HOME")+"/file"
		cy.want("mkdir-read-only", home+"/cache", "ok")
		h.probe("box", ana).want("write", kept, "ok")
		cli("users", "remove", "cy")
		if _, err := os.Stat(home); !os.IsNotExist(err) {
			t.Errorf("the home of a removed user: %v", err)
		}
		h.probe("box", ana).want("read", kept, "written")

		for _, server := range []string{open, "box: {command: ./probe, args: [probe, another], sandbox: true}"} {
			h.gateway.Kill()
			h.serve(server)
		}
		h.probe("box", ana).want("read", kept, "ENOENT")
	})
}

func TestSandboxReachesNoUnixSocket(t *testing.T) {
	asEachAccount(t, func(t *testing.T, h *host) {
		sockets := []string{h.path("work/socket"), "@" + h.dir}
		for _, address := range sockets {
			ln, err := net.Listen("unix", address)
			gwtest.Must(t, err)
			defer ln.Close()
		}
		h.serve(open, "box: {PROBE, sandbox: {write: [work]}}")
		box := h.probe("box", ana)
		for _, address := range append(sockets, "data/control/socket") {
			h.probe("open", ana).want("unix", address, "ok")
			box.want("unix", address, denied)
		}
		box.want("pair", fmt.Sprint(unix.SOCK_STREAM), "ok")
		box.want("pair", fmt.Sprint(unix.SOCK_DGRAM), denied)
		box.want("pair", fmt.Sprint(unix.SOCK_RAW), denied)
		box.want("ring", "", "ENOSYS")
	})
}

func TestSandboxWithoutNetworkHasNoSockets(t *testing.T) {
	asEachAccount(t, func(_ *testing.T, h *host) {
		h.serve("online: {PROBE, sandbox: {}}", "offline: {PROBE, sandbox: {network: false}}")
		for _, what := range []string{"tcp", "udp", "listen"} {
			h.probe("online", ana).want(what, h.address(), "ok")
			h.probe("offline", ana).want(what, h.address(), denied)
		}
	})
}

func TestSandboxReachesNoOtherProcess(t *testing.T) {
	asEachAccount(t, func(t *testing.T, h *host) {
		h.configure(open, "box: {PROBE, sandbox: {}}", "proc: {PROBE, sandbox: {read: [/proc]}}")
		inherited, err := os.Open(h.path("token"))
		gwtest.Must(t, err)
		defer inherited.Close()
		cmd := h.command("mcpgw", "serve")
		cmd.ExtraFiles = append(make([]*os.File, 37), inherited)
		h.run(cmd)
		box, proc, free := h.probe("box", ana), h.probe("proc", ana), h.probe("open", ana)
		free.want("descriptor", "40", "a token")
		box.want("descriptor", "40", "EBADF")
		for _, pid := range []string{h.pid(), h.watchdog(), h.probe("box", bo).try("pid", ""), free.try("pid", "")} {
			free.want("signal", pid, "ok")
			box.want("signal", pid, "EPERM")
			box.want("memory", pid, "EPERM")
			box.want("limits", pid, denied)
			box.want("open", "/proc/"+pid+"/cmdline", denied)
			for _, file := range []string{"environ", "mem", "fd/0", "cwd/token"} {
				proc.want("open", "/proc/"+pid+"/"+file, denied)
			}
		}
		proc.want("open", "/proc/self/environ", "ok")
		box.want("shell", "sleep 100 & kill $! && echo ended", "ended")
		box.want("keys", "", denied)
		box.want("shared-memory", "", denied)
	})
}

func (h *host) watchdog() string {
	lists, _ := filepath.Glob("/proc/[0-9]*/stat")
	for _, list := range lists {
		stat, _ := os.ReadFile(list)
		if fields := strings.Fields(string(stat)); len(fields) > 3 && fields[1] == "(sh)" && fields[3] == h.pid() {
			return fields[0]
		}
	}
	h.T.Fatal("the gateway has no watchdog")
	return ""
}

func TestNoCommandReadsTheGatewaysEnvironmentOrMemory(t *testing.T) {
	const prying = 1<<unix.CAP_SYS_PTRACE | 1<<unix.CAP_PERFMON | 1<<unix.CAP_SYS_ADMIN | 1<<unix.CAP_SYS_RAWIO
	for _, how := range []string{"served", "embedded", "with special capabilities"} {
		t.Run(how, func(t *testing.T) {
			asEachAccount(t, func(t *testing.T, h *host) {
				h.configure(open, "proc: {PROBE, sandbox: {read: [/proc]}}")
				cmd := h.command("mcpgw", "serve")
				switch {
				case how == "served":
				case how == "embedded":
					cmd = h.command("probe", "embed", "servers.yaml", h.address())
				case h.root:
					cmd = h.command("probe", "without", "setpcap", "./mcpgw", "serve")
				case h.account != nil:
					cmd.SysProcAttr.AmbientCaps = []uintptr{unix.CAP_SYS_PTRACE, unix.CAP_PERFMON, unix.CAP_DAC_READ_SEARCH}
				default:
					t.Skip("only root can give capabilities")
				}
				h.run(cmd)
				for _, p := range []process{h.probe("open", ana), h.probe("proc", ana)} {
					p.want("memory", h.pid(), "EPERM")
					tasks, _ := filepath.Glob("/proc/" + h.pid() + "/task/*")
					if len(tasks) < 2 {
						t.Fatalf("the gateway has the threads %v", tasks)
					}
					for _, dir := range append(tasks, "/proc/"+h.pid()) {
						for _, file := range []string{"environ", "mem"} {
							if got := p.try("open", dir+"/"+file); got != denied && got != "ENOENT" && got != "ESRCH" { // a thread may have ended
								t.Errorf("%s: %s/%s gave %s", p.server, dir, file, got)
							}
						}
					}
					if got := p.try("read", "/proc/"+h.watchdog()+"/environ"); got != "" && got != denied {
						t.Errorf("%s: the watchdog's environment is %q", p.server, got)
					}
					if held, err := strconv.ParseUint(p.try("capabilities", ""), 10, 64); err != nil || held&prying != 0 {
						t.Errorf("%s has the capabilities %x (%v)", p.server, held, err)
					}
				}
				free := h.probe("open", bo) // it starts after a sandboxed one, and inherits nothing of that
				free.want("read", "other/file", "private")
				free.want("env", "HOME", h.dir)
				if how == "served" {
					free.want("shell", "grep NoNewPrivs /proc/self/status", ownStatus(t, "NoNewPrivs"))
				}
				if h.root {
					gwtest.Must(t, os.Chown(h.path("other/file"), nobody, nobody))
					free.want("read", "other/file", "private")
				}
			})
		})
	}
}

func ownStatus(t *testing.T, key string) string {
	status, err := os.ReadFile("/proc/self/status")
	gwtest.Must(t, err)
	_, rest, _ := strings.Cut(string(status), key)
	value, _, _ := strings.Cut(rest, "\n")
	return key + value
}

func (h *host) wantDoctorToFail(server string, texts ...string) {
	h.T.Helper()
	output, err := h.command("mcpgw", "doctor", server).CombinedOutput()
	for _, text := range texts {
		if err == nil || !strings.Contains(string(output), text) {
			h.T.Errorf("doctor ended with %v, and does not say %q:\n%s", err, text, output)
		}
	}
}

func TestWithoutLandlockASandboxedServerDoesNotStart(t *testing.T) {
	asEachAccount(t, func(t *testing.T, h *host) {
		h.configure(open, "box: {command: /bin/sh, args: [-c, echo > work/ran], sandbox: {write: [work]}}")
		h.run(h.command("probe", "without", "landlock", "./mcpgw", "serve"))
		h.Call("box", ana, "pid").Want(502, "could not be started")
		h.wantDoctorToFail("box", "Landlock is missing", "Linux 6.12")
		if _, err := os.Stat(h.path("work/ran")); err == nil {
			t.Error("the command ran")
		}
		h.probe("open", ana).want("read", "docs/note", "a note")
	})
}

func TestPathThatChangesAfterTheCheckOpensNothing(t *testing.T) {
	asEachAccount(t, func(t *testing.T, h *host) {
		h.serve("box: {PROBE, sandbox: {read: [later]}}", "nested: {PROBE, sandbox: {read: [work/inner], write: [work]}}")
		h.wantDoctorToFail("box", "later: no such file", "Create the path")
		gwtest.Must(t, os.Symlink("data", h.path("later")))
		h.Call("box", ana, "pid").Want(502, "could not be started")
		h.wantDoctorToFail("box", "would open the gateway's own")
		gwtest.Must(t, os.Symlink("../other", h.path("work/inner")))
		h.Call("nested", ana, "pid").Want(502, "could not be started")
		h.wantDoctorToFail("nested", "leads through a link")
	})
}
