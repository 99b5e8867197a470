package packages

import (
	"debug/elf"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/mark3labs/mcp-go/client"
	"github.com/mark3labs/mcp-go/client/transport"
	"github.com/mark3labs/mcp-go/mcp"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/config"
)

func run(t *testing.T, dir string, env []string, tool string, args ...string) string {
	t.Helper()
	cmd := gwtest.Command(t, tool, args...)
	cmd.Dir, cmd.Env = dir, append(cmd.Env, env...)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", tool, args, err, out)
	}
	return string(out)
}

func read(t *testing.T, path ...string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(path...))
	gwtest.Must(t, err)
	return string(data)
}

// callWhoami serves a config in dir, on a free port, and calls the demo with an MCP client and the first admin key.
func callWhoami(t *testing.T, binary, dir, yaml string) {
	t.Helper()
	yaml = "listen: 127.0.0.1:0\n" + regexp.MustCompile(`(?m)^listen:.*$`).ReplaceAllString(yaml, "")
	gwtest.Must(t, os.WriteFile(filepath.Join(dir, "servers.yaml"), []byte(yaml), 0o600))
	cmd := gwtest.Command(t, binary)
	cmd.Dir, cmd.Env = dir, []string{}
	p := gwtest.Spawn(t, cmd)
	p.WaitFor(t, "Or try it now")
	url, key := regexp.MustCompile(`http://\S+/demo/mcp`).FindString(p.Output.String()), regexp.MustCompile(`pk_[\w-]+`).FindString(p.Output.String())
	c, err := client.NewStreamableHttpClient(url, transport.WithHTTPHeaders(map[string]string{"Authorization": "Bearer " + key}))
	gwtest.Must(t, err)
	defer func() { _ = c.Close() }()
	gwtest.Must(t, c.Start(t.Context()))
	_, err = c.Initialize(t.Context(), mcp.InitializeRequest{})
	gwtest.Must(t, err)
	result, err := c.CallTool(t.Context(), mcp.CallToolRequest{Params: mcp.CallToolParams{Name: "whoami"}})
	if gwtest.Must(t, err); result.IsError || !strings.Contains(mcp.GetTextFromContent(result.Content[0]), "admin") {
		t.Errorf("whoami answered %+v", result)
	}
}

func TestInstalledFromAClone(t *testing.T) {
	if _, err := os.Stat(filepath.Join(gwtest.Root(t), ".git")); err != nil {
		t.Skip("this copy of the source is not a git repository")
	}
	clone, bin, elsewhere := t.TempDir(), t.TempDir(), t.TempDir()
	run(t, "", nil, "git", "clone", "--quiet", "--depth", "1", "file://"+gwtest.Root(t), clone)
	// These are the settings of deploy/dist, so that the two builds share the build cache.
	run(t, clone, []string{"GOBIN=" + bin, "CGO_ENABLED=0"}, "go", "install", "-trimpath", "./cmd/mcpgw")
	gwtest.Must(t, os.RemoveAll(clone))
	binary := filepath.Join(bin, "mcpgw")
	run(t, elsewhere, nil, binary, "init")
	callWhoami(t, binary, elsewhere, read(t, elsewhere, "servers.yaml"))
}

func TestInstalledFromTheDeb(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("the package runs on Linux alone")
	}
	gwtest.Tool(t, "dpkg-deb")
	out, root := t.TempDir(), t.TempDir()
	run(t, "", []string{"PLATFORMS=linux/" + runtime.GOARCH, "VERSION=v1.2.3"}, filepath.Join(gwtest.Root(t), "deploy", "dist"), out)
	run(t, out, nil, "sha256sum", "--check", "SHA256SUMS")
	deb := filepath.Join(out, "mcpgw_1.2.3_"+runtime.GOARCH+".deb")
	run(t, "", nil, "dpkg-deb", "-x", deb, root)
	run(t, "", nil, "dpkg-deb", "-e", deb, filepath.Join(root, "DEBIAN"))
	for _, script := range []string{"postinst", "prerm"} {
		run(t, root, nil, "sh", "-n", "DEBIAN/"+script)
	}
	if listing := run(t, "", nil, "dpkg-deb", "-c", deb); !regexp.MustCompile(`-rw-r----- root/root .* ./etc/mcpgw/env\n`).MatchString(listing) {
		t.Errorf("the file for secrets is not private:\n%s", listing)
	}

	// The unit's own command line names the binary and the config.
	start := regexp.MustCompile(`(?m)^ExecStart=(\S+) serve --config (\S+)$`).FindStringSubmatch(read(t, root, "lib/systemd/system/mcpgw.service"))
	binary, configFile := filepath.Join(root, start[1]), filepath.Join(root, start[2])
	program, err := elf.Open(binary)
	gwtest.Must(t, err)
	defer func() { _ = program.Close() }()
	if libraries, _ := program.ImportedLibraries(); len(libraries) > 0 {
		t.Errorf("the binary needs %v", libraries)
	}
	if version := run(t, root, nil, binary, "version"); !strings.Contains(version, "1.2.3") {
		t.Errorf("the version is %s", version)
	}
	const stateDir = "/var/lib/mcpgw"
	if dir := config.DataDirOf(configFile, gwtest.Env{}.Lookup); dir != stateDir {
		t.Fatalf("data_dir is %s, where the unit cannot write", dir)
	}
	callWhoami(t, binary, t.TempDir(), strings.ReplaceAll(read(t, configFile), stateDir, filepath.Join(root, stateDir)))
}
