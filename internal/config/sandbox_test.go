package config

import (
	"encoding/pem"
	"fmt"
	"net/http/httptest"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
)

func TestAnEmptySandboxIsASandbox(t *testing.T) {
	for _, value := range []string{"{}", "", "null", "true", "{read: []}", "*nothing"} {
		cfg := parse(t, "servers:\n  s:\n    command: x\n    args: &nothing\n    sandbox: "+value)
		if box := cfg.Servers["s"].Sandbox; box == nil || !box.Network || len(box.Read)+len(box.Write) > 0 {
			t.Errorf("sandbox: %s gave %+v", value, box)
		}
	}
	if box := parse(t, "servers: {s: {command: x, sandbox: false}}").Servers["s"].Sandbox; box != nil {
		t.Errorf("sandbox: false gave %+v", box)
	}
	for _, value := range []string{`""`, `"${UNSET:-}"`, "strict", "[/srv]", `{read: [""]}`, "{reads: [/srv]}"} {
		if _, err := Parse("servers.yaml", []byte("servers: {s: {command: x, sandbox: "+value+"}}"), environment()); err == nil {
			t.Errorf("sandbox: %s is accepted", value)
		}
	}
}

func TestASandboxThatWouldHoldASecretIsRefused(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("the paths are those of Linux")
	}
	dir := t.TempDir()
	server := httptest.NewTLSServer(nil)
	server.Close()
	certificate := string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}))
	for name, text := range map[string]string{"conf/servers.yaml": "", "keys/token": "secret", "certs/ca.pem": certificate, "state/data/secret.key": "", "work/file": ""} {
		path := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil || os.WriteFile(path, []byte(text), 0o600) != nil {
			t.Fatal("cannot write", path)
		}
	}
	for link, target := range map[string]string{"to-state": "state", "work/to-keys": "../keys", "work/to-certs": "../certs", "loop": "loop"} {
		if err := os.Symlink(target, filepath.Join(dir, link)); err != nil {
			t.Fatal(err)
		}
	}
	if err := os.Link(filepath.Join(dir, "keys/token"), filepath.Join(dir, "twin")); err != nil {
		t.Fatal(err)
	}
	const opens, data, token = "would open the gateway's own", "../state/data", "../keys/token"
	for _, c := range []struct{ dataDir, file, sandbox, want string }{
		{data, token, "{write: [../work], read: [../missing, ../state/database, ../loop]}", ""},
		{data, "../certs/ca.pem", "{read: [../certs]}", ""},
		{data, "../work/to-keys/token", "{read: [../work]}", ""},
		{data, token, "{read: [.]}", opens},
		{data, token, "{read: [/]}", opens},
		{data, token, "{read: [servers.yaml]}", opens},
		{data, token, "{read: [../keys]}", opens},
		{data, token, "{read: [../twin]}", opens},
		{data, token, "{write: [../state]}", opens},
		{data, token, "{read: [../to-state]}", opens},
		{"../to-state/unmade/data", token, "{read: [../state]}", opens},
		{data, "../work/to-keys/token", "{write: [../work]}", opens},
		{data, token, "{read: [../state/data/homes]}", "is inside the gateway's own"},
		{data, token, "{read: [../work/to-keys], write: [../work]}", ""}, // a process may have made the link, so only its server fails
		{data, token, "{read: [/proc/self]}", "list /proc"},
		{"/usr/share/mcpgw", token, "{}", "move that out of the system's folders"},
		{"/usr/local/var/mcpgw", token, "{}", ""},
		{"/etc/mcpgw/data", token, "{}", ""},
	} {
		text := fmt.Sprintf(`{data_dir: %s, servers: {s: {command: x, sandbox: %s}, other: {command: x, env: {A: "${file:%s}"}}}}`, c.dataDir, c.sandbox, c.file)
		_, err := Parse(filepath.Join(dir, "conf/servers.yaml"), []byte(text), environment())
		if (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s\ngave %v, want %q", text, err, c.want)
		}
	}
}

func TestACommandWithoutASandboxIsWarnedOfIfSeveralPeopleAreServed(t *testing.T) {
	const one, two = "{name: a, key: pk_a-0123456789abcdef", "{name: b, key: pk_b-0123456789abcdef"
	const validation = "jwt_validation: {issuer: 'https://idp.example', claimValues: {aud: {values: [gw]}}}"
	for _, c := range []struct {
		top, server string
		warned      bool
	}{
		{"", "", false},
		{"api_keys: [" + one + ", user: ana}, " + two + ", user: ana}]", "", false},
		{"api_keys: [" + one + ", user: ana}, " + two + ", user: bo}]", "", true},
		{"api_keys: [" + one + ", user: ana}, " + two + "}]", "", true},
		{"users: {ana: {}, bo: {}}", "sandbox: {}", false},
		{"external_auth_config: {issuer: 'https://idp.example', client_id: gw}", "", true},
		{"organisations: {default: {" + validation + "}}", "", true},
		{"", validation, true},
		{"", "accept: [anonymous]", true},
	} {
		warnings := parse(t, c.top+"\nservers: {s: {command: x, "+c.server+"}}").Warnings
		if strings.Contains(fmt.Sprint(warnings), "has no sandbox") != c.warned {
			t.Errorf("%q with %q has the warnings %v", c.top, c.server, warnings)
		}
	}
}

func TestASandboxChangesWithWhatOthersMayWrite(t *testing.T) {
	const first = "servers: {s: {command: x, sandbox: {read: [/srv/a/b]}}"
	before, after := parse(t, first+"}"), parse(t, first+", other: {command: x, sandbox: {write: [/srv/a]}}}")
	if Fingerprint(before.Servers["s"].Sandbox) == Fingerprint(after.Servers["s"].Sandbox) {
		t.Error("a reload would keep the server with its old list")
	}
}
