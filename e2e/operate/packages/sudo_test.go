package packages

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func TestMakeTestSaysWhatItWillInstallBeforeSudo(t *testing.T) {
	t.Parallel()
	// This PATH is that of an ordinary account on a bare machine. Its sudo runs nothing, and its refusal to install ends make.
	bin := t.TempDir()
	for _, name := range []string{"bash", "dirname"} {
		gwtest.Must(t, os.Symlink(gwtest.Tool(t, name), filepath.Join(bin, name)))
	}
	write(t, filepath.Join(bin, "id"), "#!/bin/sh\necho 1000\n", 0o755)
	write(t, filepath.Join(bin, "apt-get"), "#!/bin/sh\nexit 1\n", 0o755)
	write(t, filepath.Join(bin, "sudo"), "#!/bin/sh\necho \"SUDO $*\" >&2\n[ \"$3\" = update ]\n", 0o755)
	cmd := gwtest.Command(t, "make", "test", "BIN="+t.TempDir())
	cmd.Dir, cmd.Env = gwtest.Root(t), []string{"PATH=" + bin}
	out, _ := cmd.CombinedOutput()

	before, after, _ := strings.Cut(string(out), "SUDO")
	install := regexp.MustCompile(`SUDO .* install .*--no-install-recommends (.*redis-server.*)`).FindStringSubmatch(after)
	if install == nil {
		t.Fatalf("sudo was not asked to install redis-server:\n%s", out)
	}
	contains(t, before, "sudo will now run", "apt-get install --no-install-recommends "+install[1]+"\n")
	for name := range strings.FieldsSeq(install[1]) {
		if !regexp.MustCompile(`(?m)^  ` + name + ` +\w+ \w+`).MatchString(before) {
			t.Errorf("no reason for %s comes before sudo:\n%s", name, before)
		}
	}
}
