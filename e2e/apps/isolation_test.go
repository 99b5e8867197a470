package apps

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net"
	"os"
	"os/exec"
	"testing"
)

var mcpgw = flag.String("mcpgw", "", "run the real clients against the mcpgw at this absolute path")

// outerNetwork is set for the isolated run, and names the network namespace that it has left.
const outerNetwork = "MCPGW_OUTER_NETWORK"

// TestMain runs the tests again in isolation if they are to start clients. It lets the binary be a stdio server too.
func TestMain(m *testing.M) {
	if len(os.Args) == 2 && os.Args[1] == stdioArgument {
		serveStdio()
		return
	}
	if flag.Parse(); *mcpgw == "" || os.Getenv(outerNetwork) != "" {
		os.Exit(m.Run())
	}
	if err := runIsolated(); err != nil {
		fmt.Fprintln(os.Stderr, "The isolated run failed. If no test ran, check for Linux, unshare, ip, and root or user namespaces:", err)
		os.Exit(1)
	}
}

// runIsolated also gives the run its own process ids, so that whatever a client leaves behind ends with it.
func runIsolated() error {
	network, err := os.Readlink("/proc/self/ns/net")
	if err != nil {
		return err
	}
	args := []string{"--net", "--pid", "--kill-child", "--mount-proc"}
	if os.Geteuid() != 0 {
		args = append(args, "--map-root-user")
	}
	args = append(append(args, "sh", "-c", `ip link set lo up && "$@"; exit $?`, "sh"), os.Args...)
	cmd := exec.CommandContext(context.Background(), "unshare", args...)
	cmd.Env = []string{outerNetwork + "=" + network, "PATH=/usr/sbin:/usr/bin:/sbin:/bin"}
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	return cmd.Run()
}

// checkIsolation says why no client may run in this process.
func checkIsolation() error {
	network, err := os.Readlink("/proc/self/ns/net")
	if err != nil {
		return err
	}
	interfaces, err := net.Interfaces()
	if err != nil {
		return err
	}
	return checkNetwork(os.Getenv(outerNetwork), network, interfaces)
}

func checkNetwork(outer, own string, interfaces []net.Interface) error {
	if outer == "" || outer == own {
		return errors.New("this process has no network namespace of its own")
	}
	for _, i := range interfaces {
		// Some kernels put tunnel devices, which are down, into each new namespace.
		if i.Flags&net.FlagLoopback == 0 && i.Flags&net.FlagUp != 0 {
			return fmt.Errorf("the network has the interface %s beside loopback", i.Name)
		}
	}
	return nil
}

func TestOnlyANewNetworkWithLoopbackAloneCountsAsIsolated(t *testing.T) {
	loopback := []net.Interface{{Name: "lo", Flags: net.FlagLoopback | net.FlagUp}}
	if err := checkNetwork("net:[1]", "net:[2]", loopback); err != nil {
		t.Error(err)
	}
	for name, err := range map[string]error{
		"no new namespace":   checkNetwork("", "net:[1]", loopback),
		"the same namespace": checkNetwork("net:[1]", "net:[1]", loopback),
		"another interface":  checkNetwork("net:[1]", "net:[2]", append(loopback, net.Interface{Name: "eth0", Flags: net.FlagUp})),
	} {
		if err == nil {
			t.Errorf("%s passes for isolation", name)
		}
	}
}
