package packages

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

// shared holds what is built once for all tests.
var shared string

func TestMain(m *testing.M) {
	var err error
	if shared, err = os.MkdirTemp("", "mcpgw-packages"); err != nil {
		panic(err)
	}
	defer func() { _ = os.RemoveAll(shared) }()
	m.Run()
}

// build is a folder that the first test to need it fills.
type build struct {
	once sync.Once
	dir  string
}

func (b *build) make(t *testing.T, fill func(dir string)) string {
	t.Helper()
	b.once.Do(func() {
		dir, err := os.MkdirTemp(shared, "")
		gwtest.Must(t, err)
		fill(dir)
		b.dir = dir
	})
	if b.dir == "" {
		t.Fatal("the build failed in another test")
	}
	return b.dir
}

// output runs a command that must succeed, and returns all that it printed.
func output(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, out)
	}
	return string(out)
}

func run(t *testing.T, dir string, env []string, tool string, args ...string) string {
	t.Helper()
	cmd := gwtest.Command(t, tool, args...)
	cmd.Dir, cmd.Env = dir, append(cmd.Env, env...)
	return output(t, cmd)
}

// source returns the path of a file of the checkout.
func source(t *testing.T, path string) string { return filepath.Join(gwtest.Root(t), path) }

func read(t *testing.T, path ...string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(path...))
	gwtest.Must(t, err)
	return string(data)
}

func write(t *testing.T, path, text string, mode os.FileMode) {
	t.Helper()
	gwtest.Must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	gwtest.Must(t, os.WriteFile(path, []byte(text), mode))
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("%q is missing from:\n%s", part, text)
		}
	}
}
