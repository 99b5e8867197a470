package sandbox

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
)

func TestNpmSettingsAreOpenUnlessTheyHoldACredential(t *testing.T) {
	for text, open := range map[string]bool{
		"@corp:registry=https://npm.example.com/@corp\ncafile=/etc/ssl/cert.pem": true,

		"//npm.example.com/:_authToken=secret":        false,
		"//npm.example.com/:_password=secret":         false,
		"proxy=http://ana:secret@proxy.example.com":   false,
		"fund=false\nkey=-----BEGIN PRIVATE KEY-----": false,
	} {
		prefix := t.TempDir()
		for _, name := range []string{"bin/node", "lib/node_modules/npm", "etc/npmrc"} {
			path := filepath.Join(prefix, name)
			if os.MkdirAll(filepath.Dir(path), 0o700) != nil || os.WriteFile(path, []byte(text), 0o600) != nil {
				t.Fatal("cannot write", path)
			}
		}
		if paths := Programs(filepath.Join(prefix, "bin", "npx")); slices.Contains(paths, filepath.Join(prefix, "etc", "npmrc")) != open {
			t.Errorf("with %q, a sandbox reads %v", text, paths)
		}
	}
}
