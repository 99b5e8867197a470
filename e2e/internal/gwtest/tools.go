package gwtest

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// Root returns the directory of the checkout.
func Root(t testing.TB) string {
	dir, err := os.Getwd()
	Must(t, err)
	for dir != filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir
		}
		dir = filepath.Dir(dir)
	}
	t.Fatal("the test does not run inside the checkout")
	return ""
}

// Missing skips a test for lack of a tool, or fails it under make test and in CI, which install every tool.
func Missing(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("MCPGW_REQUIRE_TOOLS") != "" {
		t.Fatalf("%s is missing; make tools installs it", what)
	}
	t.Skipf("%s is missing; make test installs it", what)
}

// Tool returns the path of a program that make tools installs, or calls Missing.
func Tool(t testing.TB, name string) string {
	t.Helper()
	candidates := []string{filepath.Join(toolDir(t), name), filepath.Join(NodeDir(t), "node_modules", ".bin", name)}
	if name != "node" { // the system's may be too old
		candidates = append(candidates, name, filepath.Join("/usr/sbin", name))
	}
	for _, candidate := range candidates {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	Missing(t, name)
	return ""
}

func toolDir(t testing.TB) string { return filepath.Join(Root(t), ".tools", "bin") }

// NodeDir returns the directory of the test scripts and their npm packages.
func NodeDir(t testing.TB) string { return filepath.Join(Root(t), "e2e", "node") }

// Command returns a command for a Tool, which ends with the test. Its PATH starts with the Node.js that make tools chose.
func Command(t testing.TB, tool string, args ...string) *exec.Cmd {
	t.Helper()
	if !filepath.IsAbs(tool) {
		tool = Tool(t, tool)
	}
	life := 5 * time.Minute // so that one which hangs fails its own test, and not the run
	if flag.Lookup("test.timeout").Value.String() == "0s" {
		life = math.MaxInt64
	}
	ctx, cancel := context.WithTimeout(context.Background(), life)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, tool, args...)
	cmd.Env = append(os.Environ(), "PATH="+toolDir(t)+string(os.PathListSeparator)+os.Getenv("PATH"))
	cmd.WaitDelay = 5 * time.Second
	return cmd
}

// Process is a program that runs beside a test.
type Process struct {
	*exec.Cmd
	Output *Buffer // standard output and standard error

	done chan struct{}
}

// Spawn starts cmd, and kills it when the test ends.
func Spawn(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{Cmd: cmd, Output: &Buffer{}, done: make(chan struct{})}
	cmd.Stdout, cmd.Stderr = p.Output, p.Output
	Must(t, cmd.Start())
	go func() {
		_ = cmd.Wait()
		close(p.done)
	}()
	t.Cleanup(func() {
		if p.Kill(); t.Failed() {
			output := p.Output.String()
			t.Logf("end of the output of %s:\n%s", filepath.Base(cmd.Path), output[max(0, len(output)-4000):])
		}
	})
	return p
}

// Kill ends the process as kill -9 does, and waits for it.
func (p *Process) Kill() {
	_ = p.Process.Kill()
	<-p.done
}

// Done is closed when the process has ended.
func (p *Process) Done() <-chan struct{} { return p.done }

// WaitFor ends the test unless the process prints text.
func (p *Process) WaitFor(t testing.TB, text string) {
	t.Helper()
	ended := false
	Eventually(t, filepath.Base(p.Path)+" to print "+text, func() bool {
		select {
		case <-p.done:
			ended = true
		default:
		}
		return ended || strings.Contains(p.Output.String(), text)
	})
	if !strings.Contains(p.Output.String(), text) {
		t.Fatalf("%s ended without printing %s", p.Path, text)
	}
}

// FreeAddress returns a loopback address at which nothing listens.
func FreeAddress(t testing.TB) string {
	ln, err := (&net.ListenConfig{}).Listen(t.Context(), "tcp", "127.0.0.1:0")
	Must(t, err)
	defer ln.Close()
	return ln.Addr().String()
}

// WaitForPort ends the test unless something comes to listen at a loopback address.
func WaitForPort(t testing.TB, address string) {
	t.Helper()
	Eventually(t, "a listener at "+address, func() bool {
		conn, err := (&net.Dialer{}).DialContext(t.Context(), "tcp", address)
		return err == nil && conn.Close() == nil
	})
}

var built struct {
	once sync.Once
	err  error
}

// Binary builds the mcpgw command, once for all the tests of a package, and returns its path.
func Binary(t testing.TB) string {
	t.Helper()
	root := Root(t)
	wd, err := os.Getwd()
	Must(t, err)
	// Each package has its own copy, since packages are tested at the same time.
	path := filepath.Join(root, ".tools", "test", filepath.Base(wd), "mcpgw")
	built.once.Do(func() {
		cmd := exec.CommandContext(context.Background(), "go", "build", "-o", path, "./cmd/mcpgw")
		cmd.Dir = root
		if output, err := cmd.CombinedOutput(); err != nil {
			built.err = errors.Join(err, errors.New(string(output)))
		}
	})
	Must(t, built.err)
	return path
}

// GoEverything starts the official Go SDK's test server for the clients of one revision, and returns its address.
func GoEverything(t testing.TB, revision string) string {
	t.Helper()
	address := FreeAddress(t)
	Spawn(t, Command(t, "everything-server", "-http", address, fmt.Sprintf("-stateless=%v", revision == rpc.ModernVersion)))
	WaitForPort(t, address)
	return address
}
