//go:build linux

package faults

import (
	"crypto/rand"
	"crypto/rsa"
	"flag"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/jose"
)

const (
	api      = "/admin/v1"
	rootKey  = "pk_root-0123456789abcdef"
	anaKey   = "pk_ana-0123456789abcdef"
	accounts = `
api_keys:
  - {name: root, key: ` + rootKey + `, role: ADMIN}
  - {name: ana, key: ` + anaKey + `}
`
)

// TestMain fails the run if any test leaves a goroutine, a socket or a store's file behind.
func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "6") // most of these tests wait for a timeout
	before, code := descriptors(), m.Run()
	if err := settled(before); code == 0 && err != nil {
		fmt.Println(err)
		code = 1
	}
	os.Exit(code)
}

func descriptors() (n int) {
	paths, _ := filepath.Glob("/proc/self/fd/*")
	for _, path := range paths {
		if target, _ := os.Readlink(path); strings.HasPrefix(target, "socket:") || strings.Contains(target, "mcpgw.db") {
			n++
		}
	}
	return n
}

// settled waits until no goroutine but the ignored ones is left, and at most so many descriptors.
func settled(most int, ignored ...goleak.Option) (err error) {
	for deadline := time.Now().Add(20 * time.Second); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		if err = goleak.Find(ignored...); err != nil {
			continue
		}
		n := descriptors()
		if n <= most {
			return nil
		}
		err = fmt.Errorf("%d descriptors are open, and %d were before", n, most)
	}
	return err
}

// signingKey saves each gateway the making of its own.
var signingKey = sync.OnceValue(func() string {
	key, _ := rsa.GenerateKey(rand.Reader, 2048) // fails only for a size that is too small
	pem, _ := jose.EncodePrivateKey(key)
	return pem
})

func start(t *testing.T, yaml string, env ...gwtest.Env) *gwtest.Gateway {
	t.Helper()
	return gwtest.Start(t, yaml, append(env, gwtest.Env{"JWT_PRIVATE_KEY": signingKey()})...)
}

func configFor(up *gwtest.Upstream) string {
	return accounts + fmt.Sprintf("servers:\n  up: {url: %q}\n", up.URL)
}

// process is the real command.
type process struct {
	*gwtest.Process
	*gwtest.Client
}

// spawn serves a config. wrapper is a command, with its arguments, that runs the gateway.
func spawn(t *testing.T, yaml string, env gwtest.Env, wrapper ...string) process {
	t.Helper()
	file := filepath.Join(t.TempDir(), "servers.yaml")
	gwtest.Must(t, os.WriteFile(file, []byte("listen: 127.0.0.1:"+gwtest.LastingPort(t)+"\n"+yaml), 0o600))
	args := append(append([]string{}, wrapper...), gwtest.Binary(t), "serve", "--config", file)
	cmd := gwtest.Command(t, args[0], args[1:]...)
	cmd.Env = []string{"JWT_PRIVATE_KEY=" + signingKey(), "GOMAXPROCS=4"}
	for name, value := range env {
		cmd.Env = append(cmd.Env, name+"="+value)
	}
	p := gwtest.Spawn(t, cmd)
	p.WaitFor(t, "/up/mcp")
	c := &gwtest.Client{T: t, URL: "http://" + regexp.MustCompile(`listening on (\S+)`).FindStringSubmatch(p.Output.String())[1]}
	t.Cleanup(c.HTTP().CloseIdleConnections)
	return process{p, c}
}

// peak returns the most memory that the process has had resident, in KiB, or 0 once it has ended.
func (p process) peak() (kib int64) {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Cmd.Process.Pid))
	_, after, _ := strings.Cut(string(text), "VmHWM:")
	_, _ = fmt.Sscan(after, &kib)
	return kib
}

// unrecorded serves until the test ends, and keeps nothing of its requests. It returns its URL.
func unrecorded(t *testing.T, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	return server.URL
}

func newKey(c *gwtest.Client, name, settings string) *gwtest.Reply {
	return c.Post(api+"/keys", rootKey, fmt.Sprintf(`{"name":%q%s}`, name, settings))
}

func awaitStatus(t *testing.T, status int, call func() *gwtest.Reply) {
	t.Helper()
	gwtest.Eventually(t, fmt.Sprint("the status ", status), func() bool {
		if call().Status == status {
			return true
		}
		time.Sleep(20 * time.Millisecond)
		return false
	})
}

// wantNoRepeats returns the bodies that the upstream saw, which must all differ.
func wantNoRepeats(t *testing.T, up *gwtest.Upstream) map[string]bool {
	t.Helper()
	bodies := map[string]bool{}
	for _, seen := range up.Seen() {
		if bodies[seen.Body] {
			t.Errorf("a call ran twice: %s", seen.Body)
		}
		bodies[seen.Body] = true
	}
	return bodies
}
