package sandbox

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
)

// installation lays out a Node.js with these files too, and gives each the same text.
func installation(t *testing.T, text string, files ...string) string {
	prefix := filepath.Join(t.TempDir(), "node [22]")
	for _, name := range append(files, "bin/node", "lib/node_modules/npm") {
		path := filepath.Join(prefix, name)
		if os.MkdirAll(filepath.Dir(path), 0o700) != nil || os.WriteFile(path, []byte(text), 0o600) != nil {
			t.Fatal("cannot write", path)
		}
	}
	return prefix
}

func TestTheLibrariesOfNodeAreOpenAndNothingBesideThem(t *testing.T) {
	open := []string{"lib/libnode.so.127", "lib/libuv.so", "ssl/openssl.cnf", "ssl/cert.pem"}
	closed := []string{"lib/notes.txt", "lib/libkeys.source", "lib/libx.so.d/key", "ssl/private/key.pem"}
	prefix := installation(t, "", slices.Concat(open, closed)...)
	paths := Programs(filepath.Join(prefix, "bin", "node"))
	for _, name := range slices.Concat(open, closed) {
		reached := slices.ContainsFunc(paths, func(path string) bool { return locate(path).holds(locate(filepath.Join(prefix, name)).real) })
		if reached != slices.Contains(open, name) {
			t.Errorf("%s: open is %v, by %v", name, reached, paths)
		}
	}
}

func TestNpmSettingsAreOpenUnlessTheyHoldACredential(t *testing.T) {
	for text, open := range map[string]bool{
		"@corp:registry=https://npm.example.com/@corp\ncafile=/etc/ssl/cert.pem": true,

		"//npm.example.com/:_authToken=secret":        false,
		"//npm.example.com/:_password=secret":         false,
		"proxy=http://ana:secret@proxy.example.com":   false,
		"fund=false\nkey=-----BEGIN PRIVATE KEY-----": false,
	} {
		prefix := installation(t, text, "etc/npmrc")
		if paths := Programs(filepath.Join(prefix, "bin", "npx")); slices.Contains(paths, filepath.Join(prefix, "etc", "npmrc")) != open {
			t.Errorf("with %q, a sandbox reads %v", text, paths)
		}
	}
}
