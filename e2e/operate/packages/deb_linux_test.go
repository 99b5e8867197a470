package packages

import (
	"debug/elf"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func TestTutorialStartsFromTheDeb(t *testing.T) {
	t.Parallel()
	deb, tree := packageFile(t, current, "deb"), t.TempDir()
	contains(t, run(t, filepath.Dir(deb), nil, "sha256sum", "--check", "SHA256SUMS"), ".deb: OK", ".rpm: OK")
	run(t, "", nil, "dpkg-deb", "--extract", deb, tree)
	binary := filepath.Join(tree, "usr/bin/mcpgw")
	program, err := elf.Open(binary)
	gwtest.Must(t, err)
	defer func() { _ = program.Close() }()
	if libraries, _ := program.ImportedLibraries(); len(libraries) > 0 {
		t.Errorf("the binary needs %v", libraries)
	}
	contains(t, run(t, tree, nil, binary, "version"), current)
	gwtest.FirstSteps(t, binary)
}

func TestLintianFindsNoErrorButStaticLinking(t *testing.T) {
	t.Parallel()
	// The check of spelling in the binary is slow, and none of its findings is an error.
	report := run(t, "", nil, "lintian", "--no-cfg", "--allow-root", "--no-override", "--fail-on", "none",
		"--dont-check-part", "binaries/spelling", packageFile(t, current, "deb"))
	t.Log(report)
	var errors []string
	for _, line := range regexp.MustCompile(`(?m)^E: mcpgw: (\S+)`).FindAllStringSubmatch(report, -1) {
		errors = append(errors, line[1])
	}
	if strings.Join(errors, " ") != "statically-linked-binary" {
		t.Errorf("the errors are %q", errors)
	}
}
