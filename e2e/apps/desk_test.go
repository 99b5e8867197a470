package apps

import (
	"bytes"
	"io"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

const key = "pk_ana_0123456789abcdef0123456789abcdef"

// desk is one user's machine: an empty home, a project, a browser and a model. Every program is started through it.
type desk struct {
	t             *testing.T
	home, project string
	env           []string
	model         *gwtest.Upstream
}

func newDesk(t *testing.T) *desk {
	if *mcpgw == "" {
		t.Skip("make clients runs the real clients")
	}
	// The name of t.TempDir is long and random enough for import to take it for a secret.
	root, err := os.MkdirTemp("", "desk-")
	gwtest.Must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(root) })
	d := &desk{t: t, home: filepath.Join(root, "home"), project: filepath.Join(root, "project"), model: gwtest.NewUpstream(t, model)}
	bin := filepath.Join(root, "bin")
	for _, dir := range []string{d.home, d.project, bin} {
		gwtest.Must(t, os.Mkdir(dir, 0o700))
	}
	browser := filepath.Join(bin, "xdg-open")
	gwtest.Must(t, os.WriteFile(browser, []byte("#!/bin/sh\nprintf '%s\\n' \"$1\" >>\"$HOME/opened\"\n"), 0o700))
	gwtest.Must(t, os.Symlink(gwtest.Tool(t, "node"), filepath.Join(bin, "node")))
	d.env = []string{"HOME=" + d.home, "TMPDIR=" + root, "PATH=" + bin + ":/usr/bin:/bin", "BROWSER=" + browser, "DISPLAY=none", "TERM=xterm"}
	installScripts.Do(func() {
		for _, script := range []string{"@anthropic-ai/claude-code/install.cjs", "opencode-ai/postinstall.mjs"} {
			d.run(gwtest.Tool(t, "node"), filepath.Join(d.modules(), script))
		}
	})
	return d
}

// installScripts put the binaries for this platform in place. One of them starts its client, so they run in isolation too.
var installScripts sync.Once

func (d *desk) modules() string {
	return filepath.Join(gwtest.Root(d.t), "e2e", "apps", "node", "node_modules")
}

// installed returns the full path of a program that make clients has installed.
func (d *desk) installed(name string) string {
	path := filepath.Join(d.modules(), ".bin", name)
	if _, err := os.Stat(path); err != nil {
		d.t.Fatalf("%s is missing; make clients installs it", name)
	}
	return path
}

func (d *desk) command(path string, args ...string) *exec.Cmd {
	d.t.Helper()
	if err := checkIsolation(); err != nil {
		d.t.Fatalf("no client may run here: %v", err)
	}
	if !filepath.IsAbs(path) {
		d.t.Fatalf("%s is not a full path", path)
	}
	cmd := gwtest.Command(d.t, path, args...)
	cmd.Env, cmd.Dir = d.env, d.project
	return cmd
}

// run returns the standard output of a program, which must succeed.
func (d *desk) run(path string, args ...string) string {
	d.t.Helper()
	var stderr bytes.Buffer
	cmd := d.command(path, args...)
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	if err != nil {
		d.t.Fatalf("%s %q: %v\n%s\n%s", filepath.Base(path), args, err, stdout, &stderr)
	}
	return string(stdout)
}

func (d *desk) spawn(path string, args ...string) *gwtest.Process {
	return gwtest.Spawn(d.t, d.command(path, args...))
}

// terminal starts a program in a terminal, and returns it with its keyboard.
func (d *desk) terminal(path string, args ...string) (*gwtest.Process, io.Writer) {
	line := "stty cols 200 rows 50; exec '" + strings.Join(append([]string{path}, args...), "' '") + "'"
	cmd := d.command("/usr/bin/script", "--quiet", "--return", "--flush", "--command", line, os.DevNull)
	keyboard, err := cmd.StdinPipe()
	gwtest.Must(d.t, err)
	return gwtest.Spawn(d.t, cmd), keyboard
}

// write adds text to a file in the home directory.
func (d *desk) write(name, text string) {
	path := filepath.Join(d.home, name)
	gwtest.Must(d.t, os.MkdirAll(filepath.Dir(path), 0o700))
	before, _ := os.ReadFile(path) // it need not exist
	gwtest.Must(d.t, os.WriteFile(path, append(before, text...), 0o600))
}

// merge adds the members of a JSON object to those of a file in the home directory.
func (d *desk) merge(name, object string) {
	path := filepath.Join(d.home, name)
	before, err := os.ReadFile(path)
	gwtest.Must(d.t, err)
	members := rpc.As[rpc.Object](before)
	maps.Copy(members, rpc.As[rpc.Object]([]byte(object)))
	gwtest.Must(d.t, os.WriteFile(path, members.Raw(), 0o600))
}

// waitFor is gwtest.Eventually with more patience, which a large client needs on a busy machine.
func (d *desk) waitFor(what string, done func() bool) {
	d.t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			d.t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func (d *desk) waitForText(p *gwtest.Process, text string) {
	d.t.Helper()
	d.waitFor("the client to show "+text, func() bool { return strings.Contains(p.Output.String(), text) })
}

// approve waits for the client to open the browser, signs in, and follows the redirect back to the client.
func (d *desk) approve() {
	d.t.Helper()
	var opened []byte
	d.waitFor("the client to open the browser", func() bool {
		opened, _ = os.ReadFile(filepath.Join(d.home, "opened"))
		return bytes.HasSuffix(opened, []byte("\n"))
	})
	gwtest.NewBrowser(d.t).Open(strings.Fields(string(opened))[0]).Approve("", key).Shows(http.StatusOK)
}

// succeeds waits for a program to end well, and returns what it printed.
func (d *desk) succeeds(p *gwtest.Process) string {
	d.t.Helper()
	if <-p.Done(); !p.ProcessState.Success() {
		d.t.Fatalf("the client ended with %v", p.ProcessState)
	}
	return p.Output.String()
}

// serve checks and serves a config that has these servers, and returns the gateway and the config's path.
func (d *desk) serve(servers string, env ...string) (*gwtest.Client, string) {
	address := gwtest.FreeAddress(d.t)
	path := filepath.Join(d.t.TempDir(), "servers.yaml")
	head := "listen: " + address + "\nusers: {ana: {}}\napi_keys: [{name: ana, user: ana, key: " + key + "}]\n"
	gwtest.Must(d.t, os.WriteFile(path, []byte(head+servers), 0o600))
	operator := &desk{t: d.t, project: filepath.Dir(path), env: append(env, "HOME="+d.home)}
	operator.run(*mcpgw, "check", "--config", path)
	operator.spawn(*mcpgw, "serve", "--config", path)
	gwtest.WaitForPort(d.t, address)
	return &gwtest.Client{T: d.t, URL: "http://" + address}, path
}
