package sandbox

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
)

// systemPatterns is what every sandbox may read. It names the parts of /etc and /usr one by one, because configs and keys
// are kept there too, and no folder of a process in /proc, because those show the arguments of other commands.
var systemPatterns = []string{
	"/bin", "/sbin", "/lib", "/lib32", "/lib64", "/nix/store",
	"/usr/bin", "/usr/sbin", "/usr/lib", "/usr/lib32", "/usr/lib64", "/usr/libexec", "/usr/share", "/usr/include",
	"/usr/local/bin", "/usr/local/sbin", "/usr/local/lib", "/usr/local/lib64", "/usr/local/libexec", "/usr/local/share", "/usr/local/include",
	"/etc/ld.so.cache", "/etc/ld-musl-*.path", "/etc/python3*", "/etc/java*", "/etc/fonts", "/etc/gitconfig",
	"/etc/passwd", "/etc/group", "/etc/localtime", "/etc/timezone", "/etc/os-release", "/etc/mime.types", "/etc/locale.alias",

	"/etc/resolv.conf", "/run/systemd/resolve", "/etc/hosts", "/etc/host.conf", "/etc/nsswitch.conf", "/etc/gai.conf", "/etc/services", "/etc/protocols",

	"/etc/ssl/certs", "/etc/ssl/cert.pem", "/etc/ssl/ca-bundle.pem", "/etc/ssl/openssl.cnf", "/etc/ca-certificates", "/var/lib/ca-certificates",
	"/etc/pki/tls/certs", "/etc/pki/tls/openssl.cnf", "/etc/pki/ca-trust", "/etc/crypto-policies",

	"/dev/zero", "/dev/random", "/dev/urandom",
	"/proc/cpuinfo", "/proc/meminfo", "/proc/stat", "/proc/loadavg", "/proc/uptime", "/proc/version", "/proc/filesystems",
	"/sys/devices/system/cpu", "/sys/kernel/mm/transparent_hugepage",
}

func systemPaths() (paths []string) {
	for _, pattern := range systemPatterns {
		found, _ := filepath.Glob(pattern) // the patterns are well formed
		paths = append(paths, found...)
	}
	return paths
}

// Programs returns what it takes to run these programs: their own files and, for one that belongs to an installation of
// Node.js such as nvm or conda makes, that installation's node and its libraries, npm's settings and the global packages,
// of which npx is one.
func Programs(programs ...string) (paths []string) {
	for _, program := range programs {
		paths = append(paths, program)
		for _, file := range []string{program, locate(program).real} {
			prefix := filepath.Dir(filepath.Dir(file))
			node, packages := filepath.Join(prefix, "bin", "node"), filepath.Join(prefix, "lib", "node_modules")
			if exists(node) && exists(packages) {
				paths = slices.Concat(paths, []string{node, packages}, libraries(prefix), npmSettings(filepath.Join(prefix, "etc", "npmrc")))
			}
		}
	}
	return append(paths, npmSettings("/etc/npmrc")...)
}

// libraries returns an installation's shared libraries, and what its own OpenSSL reads as it starts. They are single
// files, because an installation may share its folders with anything, as one in ~/.local does.
func libraries(prefix string) (paths []string) {
	tree := os.DirFS(prefix)
	for _, pattern := range []string{"lib/lib*.so", "lib/lib*.so.*", "ssl/openssl.cnf", "ssl/cert.pem"} {
		found, _ := fs.Glob(tree, pattern) // the patterns are well formed
		for _, name := range found {
			if info, err := fs.Stat(tree, name); err == nil && info.Mode().IsRegular() {
				paths = append(paths, filepath.Join(prefix, name))
			}
		}
	}
	return paths
}

var npmCredential = regexp.MustCompile(`(?im)_auth|_password|^\s*key\s*=|://[^/\s]*@`)

// npmSettings returns the file, which may name a company's mirror or authority, unless it is missing or has a credential.
func npmSettings(file string) []string {
	if text, err := os.ReadFile(file); err != nil || npmCredential.Match(text) {
		return nil
	}
	return []string{file}
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}
