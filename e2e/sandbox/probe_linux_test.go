package sandbox

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/mcpgw"
)

// TestMain lets the test binary stand in for the other programs that the tests need.
func TestMain(m *testing.M) {
	roles := map[string]func([]string) error{"probe": serveProbe, "embed": embed, "without": without}
	if len(os.Args) < 2 || roles[os.Args[1]] == nil {
		os.Exit(m.Run())
	}
	if err := roles[os.Args[1]](os.Args[2:]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// embed is a program with a gateway in it.
func embed(args []string) error {
	g, err := mcpgw.Open(context.Background(), args[0], mcpgw.Options{})
	if err != nil {
		return err
	}
	return http.ListenAndServe(args[1], g)
}

// without runs a program on a host that seems to lack Landlock, or without the right to change its bounding set.
func without(args []string) error {
	runtime.LockOSThread()
	err := unix.Prctl(unix.PR_CAPBSET_DROP, unix.CAP_SETPCAP, 0, 0, 0)
	if args[0] == "landlock" {
		filter := []unix.SockFilter{
			{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS},
			{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: unix.SYS_LANDLOCK_CREATE_RULESET, Jf: 1},
			{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ERRNO | uint32(unix.ENOSYS)},
			{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW},
		}
		program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
		if err = unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err == nil {
			err = failure(unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, 0, uintptr(unsafe.Pointer(&program))))
		}
	}
	if err != nil {
		return err
	}
	return unix.Exec(args[1], args[1:], os.Environ())
}

func failure(_, _ uintptr, errno unix.Errno) error {
	if errno != 0 {
		return errno
	}
	return nil
}

// serveProbe is an MCP server whose tools each try one thing, and answer with a value, "ok" or the name of the error.
func serveProbe([]string) error {
	lines := bufio.NewScanner(os.Stdin)
	for lines.Scan() {
		line := lines.Bytes()
		result := `{"tools":[]}`
		switch gwtest.Field(line, "method") {
		case rpc.Initialize:
			result = `{"protocolVersion":"2025-11-25","capabilities":{"tools":{}},"serverInfo":{"name":"probe","version":"1"}}`
		case rpc.ToolsCall:
			text, err := try(gwtest.Field(line, "params", "name"), gwtest.Field(line, "params", "arguments", "on"))
			if errno, ok := errors.AsType[unix.Errno](err); ok {
				text = unix.ErrnoName(errno)
			} else if err != nil {
				text = err.Error()
			}
			result = fmt.Sprintf(`{"content":[{"type":"text","text":%s}]}`, rpc.Raw(text))
		}
		if id := rpc.As[rpc.Object](line)["id"]; id != nil {
			fmt.Printf(`{"jsonrpc":"2.0","id":%s,"result":%s}`+"\n", id, result)
		}
	}
	return lines.Err()
}

func try(what, on string) (string, error) {
	number, _ := strconv.Atoi(on)
	var err error
	switch what {
	case "env":
		return os.Getenv(on), nil
	case "pid":
		return strconv.Itoa(os.Getpid()), nil
	case "capabilities":
		var sets [2]unix.CapUserData
		err = unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
		return fmt.Sprint(uint64(sets[1].Permitted)<<32 | uint64(sets[0].Permitted)), err
	case "read":
		data, err := os.ReadFile(on)
		return string(data), err
	case "descriptor":
		data := make([]byte, 100)
		n, err := unix.Pread(number, data, 0)
		return string(data[:max(n, 0)]), err
	case "open":
		_, err = unix.Open(on, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	case "write":
		err = os.WriteFile(on, []byte("written"), 0o600)
	case "truncate":
		err = os.Truncate(on, 0)
	case "link":
		err = os.Link(on, os.Getenv("HOME")+"/link")
	case "move":
		err = os.Rename(on, os.Getenv("HOME")+"/moved")
	case "mkdir-read-only":
		err = errors.Join(os.MkdirAll(on+"/inner", 0o700), os.Chmod(on, 0o500))
	case "shell":
		output, err := exec.Command("/bin/sh", "-c", on).Output()
		return strings.TrimSpace(string(output)), err
	case "signal":
		err = unix.Kill(number, 0)
	case "limits":
		err = unix.Prlimit(number, unix.RLIMIT_NOFILE, nil, &unix.Rlimit{})
	case "memory": // EFAULT means that the kernel looked, and nothing is at the address
		_, err = unix.ProcessVMReadv(number, []unix.Iovec{{Base: new(byte), Len: 1}}, []unix.RemoteIovec{{Base: 1, Len: 1}}, 0)
	case "tcp", "udp", "unix":
		_, err = net.Dial(what, on)
	case "listen":
		_, err = net.Listen("tcp", "127.0.0.1:0")
	case "pair":
		_, err = unix.Socketpair(unix.AF_UNIX, number|unix.SOCK_CLOEXEC, 0)
	case "ring":
		err = failure(unix.Syscall(unix.SYS_IO_URING_SETUP, 0, 0, 0))
	case "keys":
		_, err = unix.KeyctlGetKeyringID(unix.KEY_SPEC_PROCESS_KEYRING, false)
	case "shared-memory":
		_, err = unix.SysvShmGet(unix.IPC_PRIVATE, 0, 0)
	default:
		err = errors.New("no such tool")
	}
	return "ok", err
}
