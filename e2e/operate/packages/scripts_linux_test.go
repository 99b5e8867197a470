package packages

import (
	"regexp"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

// manager is how one format's packages are handled.
type manager struct {
	format, tool            string
	install, remove, verify string
	purge                   string // after remove
	keptConfig              string // where remove leaves an edited config
}

var (
	dpkg = manager{
		format: "deb", tool: "dpkg", install: "dpkg --force-confold --install", remove: "dpkg --remove mcpgw",
		verify: "dpkg --verify mcpgw", purge: "dpkg --purge mcpgw", keptConfig: "/etc/mcpgw/servers.yaml",
	}
	// The root has no other rpm to meet the dependencies, and rpm leaves purging to the administrator.
	rpm = manager{
		format: "rpm", tool: "rpm", install: "rpm --nodeps --upgrade", remove: "rpm --erase mcpgw",
		verify: "rpm --nodeps --verify mcpgw", purge: "rm -r /etc/mcpgw", keptConfig: "/etc/mcpgw/servers.yaml.rpmsave",
	}
)

// manage runs a package manager's command. rpm succeeds even if a script fails, so the output is checked too.
func (r *root) manage(command string) string {
	r.t.Helper()
	out := r.sh(command)
	if regexp.MustCompile(`(?i)fail|error|not found`).MatchString(out) {
		r.t.Fatalf("%s:\n%s", command, out)
	}
	return out
}

func (r *root) install(m manager, version string) string {
	r.t.Helper()
	gwtest.Tool(r.t, m.tool)
	file := "/tmp/mcpgw." + m.format
	r.put(packageFile(r.t, version, m.format), file)
	return r.manage(m.install + " " + file)
}

const (
	asService = "MCPGW_CONFIG=/etc/mcpgw/servers.yaml setpriv --reuid mcpgw --regid mcpgw --clear-groups "
	unitLink  = "/etc/systemd/system/multi-user.target.wants/mcpgw.service"
)

func (r *root) wantPrivateFiles() {
	r.t.Helper()
	r.want("stat -c '%a %U:%G' /etc/mcpgw/servers.yaml /etc/mcpgw/env /var/lib/mcpgw", "640 root:mcpgw\n640 root:mcpgw\n700 mcpgw:mcpgw")
}

func TestEditsAndTheMasterSecretOutlastEveryScript(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		manager
		from string
	}{{dpkg, earlier}, {dpkg, firstRelease}, {rpm, earlier}} {
		t.Run(c.format+" from "+c.from, func(t *testing.T) {
			t.Parallel()
			gwtest.Tool(t, "systemctl")
			r := newRoot(t)
			contains(t, r.install(c.manager, c.from), "systemctl enable --now mcpgw")
			r.wantPrivateFiles()
			r.want("getent passwd mcpgw | cut -d: -f6,7", "/var/lib/mcpgw:/usr/sbin/nologin")
			r.sh("test ! -L " + unitLink + "; systemctl enable mcpgw")
			r.sh(asService + "mcpgw keys create survivor")
			r.sh("echo '# an edit' >> /etc/mcpgw/servers.yaml; echo TOKEN=1 >> /etc/mcpgw/env")
			secret, config := r.sh("cat /var/lib/mcpgw/secret.key"), r.sh("cat /etc/mcpgw/servers.yaml")

			r.install(c.manager, current)
			r.wantPrivateFiles()
			r.want("cat /etc/mcpgw/servers.yaml", config)
			r.want("tail -n 1 /etc/mcpgw/env", "TOKEN=1")
			contains(t, r.sh("cat "+unitLink), "AF_NETLINK")
			r.want("systemd-analyze verify --man=no /usr/lib/systemd/system/mcpgw.service", "")

			said := r.manage(c.remove)
			r.sh("test ! -e /usr/bin/mcpgw; test ! -e /lib/systemd/system/mcpgw.service; test ! -L " + unitLink)
			r.want("cat "+c.keptConfig, config)
			contains(t, said+r.manage(c.purge), "/var/lib/mcpgw stays")
			r.sh("test ! -e /etc/mcpgw; test ! -e /usr/share/mcpgw; test ! -e /usr/share/doc/mcpgw")

			r.install(c.manager, current)
			r.wantPrivateFiles()
			r.want(c.verify, "")
			r.want("cat /var/lib/mcpgw/secret.key", secret)
			contains(t, r.sh(asService+"mcpgw keys list"), "survivor")
			r.sh(`test -s "$(sed -n 's/.*[$]schema=//p' /etc/mcpgw/servers.yaml)"; test -s /usr/share/man/man1/mcpgw-serve.1.gz`)
			contains(t, r.sh("cat /usr/share/bash-completion/completions/mcpgw /usr/share/zsh/*/_mcpgw /usr/share/fish/*/mcpgw.fish"),
				"bash completion", "#compdef mcpgw", "fish completion")
		})
	}
}
