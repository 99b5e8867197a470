package sandbox

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/sandbox"
)

const (
	ana, bo = "pk_ana-0123456789abcdef", "pk_bo-0123456789abcdef"
	nobody  = 65534
	denied  = "EACCES"
)

// host is a folder with a gateway's files, and the account that runs it.
type host struct {
	gwtest.Client
	dir     string
	root    bool
	account *syscall.Credential // nil for the test's own
	gateway *gwtest.Process
}

// asEachAccount runs a test as the test's own account and, if that is root, as an ordinary one too.
func asEachAccount(t *testing.T, test func(*testing.T, *host)) {
	t.Parallel()
	t.Run("own account", func(t *testing.T) { test(t, newHost(t, nil)) })
	if os.Getuid() == 0 {
		t.Run("ordinary account", func(t *testing.T) { test(t, newHost(t, &syscall.Credential{Uid: nobody, Gid: nobody})) })
	}
}

func newHost(t *testing.T, account *syscall.Credential) *host {
	if err := (&sandbox.Policy{Home: sandbox.Home(t.TempDir())}).Try(); err != nil {
		gwtest.Missing(t, fmt.Sprintf("a kernel for sandboxes (%v)", err))
	}
	dir, err := os.MkdirTemp("", "sandbox") // no other account can enter the test's own, and a socket's path must be short
	gwtest.Must(t, err)
	t.Cleanup(func() { gwtest.Must(t, os.RemoveAll(dir)) })
	h := &host{Client: gwtest.Client{T: t}, dir: dir, root: account == nil && os.Getuid() == 0, account: account}
	self, err := os.Executable()
	gwtest.Must(t, err)
	h.copy(self, "probe")
	h.copy(gwtest.Binary(t), "mcpgw")
	for name, text := range map[string]string{"token": "a token", "docs/note": "a note", "work/draft": "a draft", "other/file": "private"} {
		h.write(name, text)
	}
	return h
}

func (h *host) path(name string) string { return filepath.Join(h.dir, name) }

func (h *host) copy(from, name string) {
	gwtest.Must(h.T, os.MkdirAll(filepath.Dir(h.path(name)), 0o700))
	gwtest.Must(h.T, exec.Command("cp", "-RH", from, h.path(name)).Run())
}

func (h *host) write(name, text string) {
	gwtest.Must(h.T, os.MkdirAll(filepath.Dir(h.path(name)), 0o700))
	gwtest.Must(h.T, os.WriteFile(h.path(name), []byte(text), 0o600))
}

// configure writes a config with these servers, in which PROBE stands for the probe's command.
// It gives every file to the gateway's account, so that only the sandbox stands in a command's way.
func (h *host) configure(servers ...string) {
	if h.URL == "" {
		h.URL = "http://" + gwtest.FreeAddress(h.T)
	}
	h.write("servers.yaml", fmt.Sprintf("listen: %s\ndata_dir: data\napi_keys: [{name: ana, key: %s, user: ana}, {name: bo, key: %s, user: bo}]\nservers:\n  %s\n",
		h.address(), ana, bo, strings.ReplaceAll(strings.Join(servers, "\n  "), "PROBE", "command: ./probe, args: [probe]")))
	if h.account != nil {
		gwtest.Must(h.T, filepath.WalkDir(h.dir, func(path string, _ fs.DirEntry, _ error) error { return os.Lchown(path, nobody, nobody) }))
	}
}

func (h *host) address() string { return strings.TrimPrefix(h.URL, "http://") }

func (h *host) command(program string, args ...string) *exec.Cmd {
	cmd := gwtest.Command(h.T, h.path(program), args...)
	cmd.Dir, cmd.Env = h.dir, []string{"PATH=/usr/bin:/bin", "HOME=" + h.dir, "GATEWAY_SECRET=kept"}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: h.account}
	return cmd
}

func (h *host) run(cmd *exec.Cmd) {
	h.gateway = gwtest.Spawn(h.T, cmd)
	gwtest.Eventually(h.T, "the gateway to serve", func() bool { return h.Get("/ready", "").Status == 200 })
}

func (h *host) serve(servers ...string) {
	h.configure(servers...)
	h.run(h.command("mcpgw", "serve"))
}

func (h *host) pid() string { return fmt.Sprint(h.gateway.Process.Pid) }

// process is one person's probe at one server.
type process struct {
	*host
	server, key string
}

func (h *host) probe(server, key string) process { return process{h, server, key} }

func (p process) try(what, on string) string {
	p.T.Helper()
	body := fmt.Sprintf(`{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":%q,"arguments":{"on":%s}}}`, what, rpc.Raw(on))
	return p.Post("/"+p.server+"/mcp", p.key, body).Want(200, "content").Field("result", "content", "0", "text")
}

func (p process) want(what, on, want string) {
	p.T.Helper()
	if got := p.try(what, on); got != want {
		p.T.Errorf("%s: %s %s gave %.200q, want %q", p.server, what, on, got, want)
	}
}
