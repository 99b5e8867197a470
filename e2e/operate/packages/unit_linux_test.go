package packages

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/sandbox"
)

// call calls a tool through the service in the root, with the first admin key, and returns the answer.
func (r *root) call(server, tool string) string {
	r.t.Helper()
	gwtest.Tool(r.t, "curl")
	r.await("curl -sf http://127.0.0.1:8788/ready")
	return r.sh(fmt.Sprintf(`curl -s http://127.0.0.1:8788/%s/mcp -H "Authorization: Bearer $(cat /var/lib/mcpgw/admin.key)" `+
		`-H 'Content-Type: application/json' -d '%s'`, server, gwtest.CallBody(tool)))
}

func TestSystemdRunsTheServiceFromInstallToRemoval(t *testing.T) {
	t.Parallel()
	const state, process = "systemctl show --value -p ActiveState mcpgw", "systemctl show --value -p MainPID mcpgw"
	for _, m := range []manager{dpkg, rpm} {
		t.Run(m.format, func(t *testing.T) {
			t.Parallel()
			r := bootRoot(t)
			r.install(m, earlier)
			r.want(state, "inactive")
			r.sh("systemctl enable --now mcpgw")
			contains(t, r.call("demo", "whoami"), `"sub":"admin"`)
			first := r.sh(process)

			r.sh("test ! -e /bin/kill; systemctl reload mcpgw")
			r.await("grep 'the config was reloaded' /var/log/mcpgw")
			r.want(process, first)

			r.install(m, current)
			contains(t, r.call("demo", "whoami"), `"sub":"admin"`)
			if r.sh(process) == first {
				t.Error("the upgrade left the old process running")
			}
			r.want("systemctl is-enabled mcpgw", "enabled")
			r.sh("! grep 'of the earlier version' /etc/mcpgw/servers.yaml")
			r.wantPrivateFiles()
			contains(t, r.sh(asService+"mcpgw keys rotate admin"), "pk_")

			r.manage(m.remove)
			r.want(state, "inactive")
			r.want("systemctl show --value -p LoadState mcpgw", "not-found")
		})
	}
}

// putNode copies the tests' Node.js to /opt/node.
func (r *root) putNode() {
	r.t.Helper()
	node, err := filepath.EvalSymlinks(gwtest.Tool(r.t, "node"))
	gwtest.Must(r.t, err)
	prefix := filepath.Dir(filepath.Dir(node))
	if prefix == "/usr" {
		return // the root has that already
	}
	libraries, err := fs.Glob(os.DirFS(prefix), "lib/lib*.so*")
	gwtest.Must(r.t, err)
	r.putTree(prefix, append(libraries, "bin/node", "bin/npm", "bin/npx", "lib/node_modules/npm"), "/opt/node")
}

func TestUnitLetsNpxServersAndTheSandboxRun(t *testing.T) {
	t.Parallel()
	if err := (&sandbox.Policy{Home: sandbox.Home(t.TempDir())}).Try(); err != nil {
		gwtest.Missing(t, fmt.Sprintf("a kernel for sandboxes (%v)", err))
	}
	r := bootRoot(t)
	r.putNode()
	r.putTree("testdata", []string{"interfaces"}, "/srv")
	r.install(dpkg, firstRelease)
	r.sh(`tar -C /srv -czf /srv/interfaces.tgz interfaces
echo PATH=/opt/node/bin:/usr/bin >> /etc/mcpgw/env
cat > /etc/mcpgw/servers.yaml <<END
data_dir: /var/lib/mcpgw
servers:
  plain: {command: npx, args: [-y, --offline, "file:/srv/interfaces.tgz"]}
  confined: {command: npx, args: [-y, --offline, "file:/srv/interfaces.tgz"], sandbox: {read: [/srv]}}
END
systemctl enable --now mcpgw`)

	// The first release's unit stops both, which shows that systemd enforces a unit here.
	for _, server := range []string{"plain", "confined"} {
		if answer := r.call(server, "interfaces"); strings.Contains(answer, "interfaces: lo") {
			t.Errorf("%s ran under the first release's unit: %s", server, answer)
		}
	}
	r.await("grep uv_interface_addresses /var/log/mcpgw")

	r.install(dpkg, current)
	for _, server := range []string{"plain", "confined"} {
		contains(t, r.call(server, "interfaces"), "interfaces: lo")
	}
}
