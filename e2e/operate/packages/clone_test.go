package packages

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func TestTutorialStartsFromGoInstallInAClone(t *testing.T) {
	t.Parallel()
	if _, err := os.Stat(source(t, ".git")); err != nil {
		t.Skip("this copy of the source is not a git repository")
	}
	clone, bin := t.TempDir(), t.TempDir()
	run(t, "", nil, "git", "clone", "--quiet", "--depth", "1", "file://"+gwtest.Root(t), clone)
	contains(t, read(t, clone, "docs/tutorial.md"), "`go install ./cmd/mcpgw`")
	// These are the settings of deploy/dist, so that the two builds share the build cache.
	run(t, clone, []string{"GOBIN=" + bin, "CGO_ENABLED=0", "GOFLAGS=-trimpath"}, "go", "install", "./cmd/mcpgw")
	gwtest.Must(t, os.RemoveAll(clone))
	gwtest.FirstSteps(t, filepath.Join(bin, "mcpgw"))
}
