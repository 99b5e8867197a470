package packages

import (
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

const (
	// earlier is a prerelease of current, so an upgrade from it also shows that the versions are in order.
	earlier, current = "1.2.3-rc1", "1.2.3"
	firstRelease     = "0.1.0"
)

var packages build

// packageFile returns the path of a package. The first call builds them all.
func packageFile(t *testing.T, version, format string) string {
	t.Helper()
	gwtest.Tool(t, "nfpm")
	gwtest.Tool(t, "dpkg-deb")
	dir := packages.make(t, func(dir string) {
		run(t, "", []string{"PLATFORMS=linux/" + runtime.GOARCH, "VERSION=v" + current}, source(t, "deploy/dist"), dir)
		binary := filepath.Join(dir, "mcpgw_"+current+"_linux_"+runtime.GOARCH)
		packEarlier(t, binary)
		packFirstRelease(t, binary)
	})
	return filepath.Join(dir, packageName(version, format))
}

func packageName(version, format string) string {
	return "mcpgw_" + version + "_" + runtime.GOARCH + "." + format
}

// packEarlier gives the packages another config, since only a config that both sides have changed puts an edit at risk.
func packEarlier(t *testing.T, binary string) {
	tree := t.TempDir()
	gwtest.Must(t, os.CopyFS(filepath.Join(tree, "deploy/linux"), os.DirFS(source(t, "deploy/linux"))))
	quick := strings.NewReplacer("compression: gzip", "compression: none", "compression: zstd", "compression: zstd:1")
	write(t, filepath.Join(tree, "deploy/linux/nfpm.yaml"), quick.Replace(read(t, tree, "deploy/linux/nfpm.yaml")), 0o644)
	for _, name := range []string{"deploy/monitoring", "docs", "LICENSE"} {
		gwtest.Must(t, os.Symlink(source(t, name), filepath.Join(tree, name)))
	}
	gwtest.Must(t, os.MkdirAll(filepath.Join(tree, "internal/config"), 0o755))
	write(t, filepath.Join(tree, "internal/config/starter.yaml"), read(t, source(t, "servers.yaml"))+"# of the earlier version\n", 0o644)
	run(t, tree, []string{"SOURCE_DATE_EPOCH=1700000000"}, source(t, "deploy/linux/package"), binary, runtime.GOARCH, earlier, binary)
}

// packFirstRelease makes a .deb with the layout, the unit and the scripts of the first release, and today's binary.
func packFirstRelease(t *testing.T, binary string) {
	tree := t.TempDir()
	control := []string{
		"Package: mcpgw", "Version: " + firstRelease, "Architecture: " + runtime.GOARCH, "Maintainer: The mcpgw maintainers",
		"Depends: passwd, ca-certificates", "Description: MCP gateway", "",
	}
	for path, file := range map[string]struct {
		text string
		mode os.FileMode
	}{
		"usr/bin/mcpgw":                    {read(t, binary), 0o755},
		"lib/systemd/system/mcpgw.service": {read(t, "testdata/first-release/mcpgw.service"), 0o644},
		"etc/mcpgw/servers.yaml":           {"data_dir: /var/lib/mcpgw\n\n" + read(t, source(t, "servers.yaml")), 0o640},
		"etc/mcpgw/env":                    {"# Variables for servers.yaml, one NAME=value on each line.\n", 0o640},
		"DEBIAN/postinst":                  {read(t, "testdata/first-release/postinst"), 0o755},
		"DEBIAN/prerm":                     {read(t, "testdata/first-release/prerm"), 0o755},
		"DEBIAN/conffiles":                 {"/etc/mcpgw/servers.yaml\n/etc/mcpgw/env\n", 0o644},
		"DEBIAN/control":                   {strings.Join(control, "\n"), 0o644},
	} {
		write(t, filepath.Join(tree, path), file.text, file.mode)
	}
	run(t, tree, nil, "chmod", "-R", "a+rX", "usr", "lib", "DEBIAN") // whatever the umask is
	run(t, tree, nil, "chmod", "a+rx", ".", "etc", "etc/mcpgw")
	run(t, "", nil, "dpkg-deb", "--root-owner-group", "-Znone", "--build", tree, filepath.Join(filepath.Dir(binary), packageName(firstRelease, "deb")))
}
