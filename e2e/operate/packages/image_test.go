package packages

import (
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

var image build

// stages returns those of the Dockerfile, with each instruction on one line.
func stages(t *testing.T) []string {
	return strings.Split(strings.ReplaceAll(read(t, source(t, "Dockerfile")), "\\\n", ""), "\nFROM ")[1:]
}

// imageFiles runs the build stage's command, with no container engine, and returns the folder that stands for /out.
func imageFiles(t *testing.T) string {
	t.Helper()
	return image.make(t, func(dir string) {
		_, command, found := strings.Cut(stages(t)[0], "ARG VERSION\nRUN ")
		if !found {
			t.Fatal("the Dockerfile's first stage does not end with the build")
		}
		run(t, gwtest.Root(t), []string{"VERSION=1.2.3", "OUT=" + dir}, "sh", "-ec", strings.ReplaceAll(command, "/out/", `"$OUT"/`))
	})
}

func TestFilesOfTheImagesMakeAGateway(t *testing.T) {
	t.Parallel()
	all := stages(t)
	if len(all) != 3 || !regexp.MustCompile(`^node:\S+ AS node\n`).MatchString(all[1]) || !strings.HasPrefix(all[2], "scratch ") {
		t.Fatalf("the stages are not build, node and then the small default: %.30q", all)
	}
	for _, stage := range all[1:] {
		contains(t, stage, "/out/mcpgw /usr/bin/mcpgw\n", "/out/servers.yaml /etc/mcpgw/servers.yaml\n", "USER 65532:65532\n",
			"--chown=65532:65532 /out/data /data\n", "MCPGW_CONFIG=/etc/mcpgw/servers.yaml", `"/usr/bin/mcpgw"]`)
	}
	out := imageFiles(t)
	_, err := os.Stat(filepath.Join(out, "data"))
	gwtest.Must(t, err)
	config := read(t, out, "servers.yaml")
	contains(t, config, "listen: 0.0.0.0:8788\n", "data_dir: /data\n")

	address, data, file := "127.0.0.1:"+gwtest.LastingPort(t), t.TempDir(), filepath.Join(t.TempDir(), "servers.yaml")
	write(t, file, strings.NewReplacer("0.0.0.0:8788", address, " /data", " "+data).Replace(config), 0o600)
	cmd := gwtest.Command(t, filepath.Join(out, "mcpgw"))
	cmd.Dir, cmd.Env = "/", []string{"MCPGW_CONFIG=" + file}
	p := gwtest.Spawn(t, cmd)
	p.WaitFor(t, "Or try it now")
	contains(t, p.Output.String(), "mcpgw 1.2.3 ")
	client := &gwtest.Client{T: t, URL: "http://" + address}
	client.Call("demo", strings.TrimSpace(read(t, data, "admin.key")), "whoami").Want(http.StatusOK, `"sub":"admin"`)
}
