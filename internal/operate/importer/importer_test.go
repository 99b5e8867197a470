package importer_test

import (
	"bytes"
	"maps"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"
	"golang.org/x/text/encoding/unicode"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/operate/importer"
	"github.com/mcpgw/mcpgw/internal/textfile"
)

func convert(t *testing.T, file string) *importer.Result {
	t.Helper()
	return convertAt(t, "/home/ana/file", file)
}

func convertAt(t *testing.T, path, file string) *importer.Result {
	t.Helper()
	result, err := importer.Convert(importer.Source{Data: textfile.Normalize([]byte(file)), Path: path, Home: "/home/ana"})
	if err != nil {
		t.Fatal(err)
	}
	return result
}

func oneServer(entry string) string { return `{"mcpServers": {"s": ` + entry + `}}` }

// canonical spells YAML in one way.
func canonical(t *testing.T, text string) string {
	t.Helper()
	var value any
	if err := yaml.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v in\n%s", err, text)
	}
	out, err := yaml.Marshal(value)
	if err != nil {
		t.Fatal(err)
	}
	return string(out)
}

func mustLoad(t *testing.T, text string) {
	t.Helper()
	_, err := config.Parse("servers.yaml", []byte(text), func(name string) (string, bool) {
		if !strings.Contains(text, "${"+name+"}") {
			return "", false
		}
		return "value", true
	})
	if err != nil {
		t.Errorf("%v in\n%s", err, text)
	}
}

var entries = []struct{ name, entry, want, note string }{
	{"a program", `{"command": "npx", "args": ["-y", "files", "C:\\Users\\me", "", 8080, "$5"], "env": {"DEBUG": true, "EMPTY": "", "API_KEY": "hunter2"}}`,
		`{command: npx, args: [-y, files, 'C:\Users\me', "", "8080", $$5], env: {DEBUG: "true", EMPTY: "", API_KEY: "${S_API_KEY}"}}`, "needs S_API_KEY"},
	{"a command line", `{"command": "node \"my server.js\" --password hunter2"}`, `{command: node, args: [my server.js, --password, "${S_PASSWORD}"]}`, "needs S_PASSWORD"},
	{"a path with a space", `{"command": "C:\\Program Files\\srv.exe"}`, `{command: 'C:\Program Files\srv.exe'}`, "add roots: client"},
	{"a path with flags", `{"command": "/opt/my tools/srv --api-key hunter2"}`, `{command: /opt/my tools/srv, args: [--api-key, "${S_API_KEY}"]}`, ""},
	{"docker", `{"command": "docker", "args": ["run", "-e", "GH_TOKEN", "-e", "PASSWORD=hunter2", "image:1"]}`,
		`{command: docker, args: [run, -e, GH_TOKEN, -e, "PASSWORD=${S_PASSWORD}", "image:1"]}`, "passes on GH_TOKEN"},
	{"editor variables", `{"command": "srv", "args": ["${userHome}${/}x", "${env:LEVEL}", "${PORT:-80}"], "env": {"TOKEN": "${input:my-token}"}, "envFile": ".env"}`,
		`{command: srv, args: ["${HOME}/x", "${LEVEL}", "${PORT:-80}"], env: {TOKEN: "${MY_TOKEN}"}}`, `"envFile", which was not carried over`},
	{"headers", `{"type": "http", "url": "https://a.example:8443/mcp", "headers": {"Authorization": "Bearer hunter2", "Content-Type": "application/json", "X-Api-Version": "2"}}`,
		`{url: "https://a.example:8443/mcp", headers: {Authorization: "Bearer ${S_TOKEN}", X-Api-Version: "2"}}`, "the gateway sets it"},
	{"SSE", `{"url": "https://a.example/sse?key=hunter2&team=7", "disabledTools": ["pay$"]}`,
		`{url: "https://a.example/sse?key=${S_KEY}&team=7", transport: sse, tools: {deny: [pay$$]}}`, ""},
	{"a password in the URL", `{"url": "https://me:hunter2@a.example/mcp#hunter2"}`, `{url: "https://a.example/mcp"}`, "Authorization header"},
	{"an OAuth client", `{"url": "https://a.example/mcp", "auth": {"CLIENT_ID": "id", "CLIENT_SECRET": "hunter2", "scopes": ["a", "b"]}}`,
		`{url: "https://a.example/mcp", auth_type: oauth_auto, oauth_metadata: {client_id: id, client_secret: "${S_CLIENT_SECRET}", scope: a b}}`, "upstream-callback"},
	{"mcp-remote that signs in", `{"command": "npx", "args": ["-y", "mcp-remote", "https://a.example/mcp", "3334", "--resource", "https://a.example/", "--host", "h"]}`,
		`{url: "https://a.example/mcp", auth_type: oauth_auto, oauth_metadata: {resource: "https://a.example/"}}`, `passes "--host"`},
	{"a default with slashes", `{"url": "${BASE:-https://a.example/v1}/sse"}`, `{url: "${BASE:-https://a.example/v1}/sse", transport: sse}`, ""},
	{"a default in a default", `{"command": "srv", "args": ["${A:-${B}/x}"]}`, `{command: srv, args: ["${A}"]}`, "its default was not copied"},
	{"variables in a URL", `{"command": "pg", "args": ["postgres://${U}:${P}@${H:-db}/x"]}`, `{command: pg, args: ["postgres://${U}:${P}@${H:-db}/x"]}`, "needs P "},
	{"a bare variable", `{"url": "https://a.example", "headers": {"Authorization": "Bearer $TOKEN"}}`, `{url: "https://a.example", headers: {Authorization: "Bearer ${TOKEN}"}}`, "needs TOKEN"},
	{"tildes", `{"command": "~/bin/srv", "args": ["~", "--dir=~/x", "a~/b", "~ana"], "env": {"KEY_FILE": "~/k.pem"}}`,
		`{command: "${HOME}/bin/srv", args: ["${HOME}", "--dir=${HOME}/x", a~/b, ~ana], env: {KEY_FILE: "${HOME}/k.pem"}}`, ""},
	{"a star that is no pattern", `{"command": "srv", "includeTools": ["*"]}`, `{command: srv, tools: {allow: []}}`, "does not take for a pattern"},
	{"an allow list of the wrong type", `{"command": "srv", "includeTools": {"a": true}}`, `{command: srv, tools: {allow: []}}`, `"includeTools", which was not`},
	{"a timeout in an unknown unit", `{"command": "srv", "timeout": 60}`, `{command: srv}`, `"timeout", which was not`},
	{"a metadata URL that tells no issuer", `{"url": "https://a.example", "oauth": {"authServerMetadataUrl": "https://id.example/m.json"}}`,
		`{url: "https://a.example", auth_type: oauth_auto}`, `"oauth.authServerMetadataUrl", which was not`},
	{"OAuth that is off", `{"url": "https://a.example", "oauth": {"enabled": false, "clientId": "a"}}`, `{url: "https://a.example"}`, ""},
	{"mcp-remote on Windows", `{"command": "cmd", "args": ["/c", "npx", "mcp-remote@latest", "https://a.example/x", "--transport", "sse-only", "--header", "Authorization:${H}"], "env": {"H": "Bearer hunter2"}}`,
		`{url: "https://a.example/x", transport: sse, headers: {Authorization: "Bearer ${S_TOKEN}"}}`, ""},
	{"mcp-remote in one line", `{"command": "npx mcp-remote https://a.example/mcp --header \"X-Key: hunter2\""}`, `{url: "https://a.example/mcp", headers: {X-Key: "${S_X_KEY}"}}`, ""},
}

func TestEntriesCarryOver(t *testing.T) {
	for _, c := range entries {
		t.Run(c.name, func(t *testing.T) {
			result := convert(t, oneServer(c.entry))
			if got, want := canonical(t, result.YAML), canonical(t, "servers: {s: "+c.want+"}"); got != want {
				t.Errorf("got\n%swant\n%s", got, want)
			}
			if notes := strings.Join(result.Notes, "\n"); !strings.Contains(notes, c.note) || strings.Contains(notes, "hunter") {
				t.Errorf("got the notes %q, want one with %q", notes, c.note)
			}
			mustLoad(t, result.YAML)
		})
	}
}

func TestSecretsInOddPlacesAreNotCopied(t *testing.T) {
	for _, entry := range []string{
		`{"command": "bash", "args": ["-c", "export API_KEY=hunter2 && node server.js"]}`,
		`{"command": "bash", "args": ["-c", "srv https://a.example --token hunter2"]}`,
		`{"command": "API_KEY=hunter2 node server.js"}`,
		`{"command": "srv", "args": ["${A:-https://me:hunter2@a.example}", "${B:-https://a.example?sig=hunter2}", "--password", "${C:-hunter2}"]}`,
		`{"command": "srv", "args": ["${BASE:-https://a.example}/hunter2hunter2hunter2", "jdbc:pg://me:hunter2@db/x", "hunter2hunter2hunter2=="]}`,
		`{"command": "srv", "env": {"PASSWORD": "a${hunter2 b}"}}`,
		`{"url": "https://a.example", "headers": {"Authorization: Bearer hunter2": "", "X-Version": "ghp_hunter2"}}`,
		`{"command": "npx", "args": ["mcp-remote", "https://a.example", "--header", "Bearer hunter2"]}`,
		`{"command": "pg", "args": ["postgres://me:hunter2@db/x", "postgres://me:x/hunter2@db/x", "postgres://me:x?hunter2@db/x", "--url=redis://:hunter2@db"]}`,
		`{"command": "srv", "env": {"CONN": "Server=db;Password=hunter2", "OPTS": "{\"apiKey\": \"hunter2\"}", "DB": "me:hunter2@tcp(db)/x", "MORE": {"token": "hunter2"}}}`,
		`{"command": "srv", "args": ["ghp_hunter2", "hunter2hunter2hunter2hunter2"], "env": {"A": "${TOKEN:-hunter2}"}}`,
		`{"url": "https://a.example/s/hunter2hunter2hunter2/mcp", "headers": {"X-Anything": "${FOO:-hunter2}"}}`,
		`{"command": "npx", "args": ["mcp-remote", "https://a.example", "--static-oauth-client-info", "{\"client_id\":\"a\",\"client_secret\":\"hunter2\"}", "--x=hunter2"]}`,
	} {
		result := convert(t, oneServer(entry))
		if all := result.YAML + strings.Join(result.Notes, "\n"); strings.Contains(all, "hunter") {
			t.Errorf("%s gives\n%s", entry, all)
		}
		mustLoad(t, result.YAML)
	}
}

func TestNamesBecomeDistinctSlugs(t *testing.T) {
	var members []string
	for _, name := range []string{"My Café", "my-cafe", "admin", "a__b", "天气", "\\u001b[2J", strings.Repeat("x", 99)} {
		members = append(members, `"`+name+`": {"command": "srv"}`)
	}
	result := convert(t, `{"servers": {`+strings.Join(members, ",")+`, "off": {"command": "srv", "disabled": true}, "socket": {"url": "wss://a.example"}}}`)
	for _, slug := range []string{"my-cafe", "my-cafe-2", "admin-server", "a-b", "server", "2j"} {
		if !strings.Contains(result.YAML, "\n  "+slug+":\n") {
			t.Errorf("there is no %s in\n%s", slug, result.YAML)
		}
	}
	if notes := strings.Join(result.Notes, "\n"); strings.Count(notes, "left out") != 2 || strings.Contains(notes, "\x1b") {
		t.Errorf("got the notes\n%s", notes)
	}
	mustLoad(t, result.YAML)
}

func TestEveryWayOfSavingGivesTheSameResult(t *testing.T) {
	const block = `{"café": {"command": "srv", "args": ["é // not a comment"]}}`
	plain := "{\n\"mcpServers\": " + block + "\n}"
	utf16 := func(order unicode.Endianness, mark unicode.BOMPolicy) string {
		text, _ := unicode.UTF16(order, mark).NewEncoder().String(plain)
		return text
	}
	want := convert(t, plain).YAML
	for name, file := range map[string]string{
		"a byte-order mark": "\ufeff" + plain, "CRLF": strings.ReplaceAll(plain, "\n", "\r\n"),
		"UTF-16LE": utf16(unicode.LittleEndian, unicode.UseBOM), "UTF-16BE": utf16(unicode.BigEndian, unicode.UseBOM), "bare UTF-16": utf16(unicode.LittleEndian, unicode.IgnoreBOM),
		"comments and commas":    "// caf\xe9\n{/* x */ \"mcpServers\": " + block + ",} // end",
		"VS Code":                `{"inputs": [], "servers": ` + block + `}`,
		"VS Code's settings":     `{"editor.tabSize": 2, "mcp": {"servers": ` + block + `}}`,
		"Claude Code's projects": `{"mcpServers": ` + block + `, "projects": {"/b": {"mcpServers": ` + block + `}}}`,
		"a flat file":            block,
	} {
		if got := convert(t, file).YAML; got != want {
			t.Errorf("%s: got\n%swant\n%s", name, got, want)
		}
	}
}

func TestUnreadableFilesSayWhy(t *testing.T) {
	for file, want := range map[string]string{
		" \n":                                 "empty",
		"[mcp_servers.a]\nurl = hunter2\n":    "line 2",
		"[mcp_servers.a]\n[mcp_servers.a]\n":  "TOML",
		"model = 'a'":                         "no MCP servers",
		"mcp_servers.a.timeout = inf":         "not finite",
		"mcp_servers.a.command = '\xe9'":      "UTF-8",
		"a = " + strings.Repeat("[", 199_000): "TOML",
		"[]":                                  "no MCP servers",
		"{\n\"a\": hunter2}":                  "line 2",
		oneServer("{\"command\": \"\xe9\"}"):  "UTF-8",
		oneServer(`{"disabled": true}`):       "none of its servers",
		strings.Repeat("[", 900_000):          "deeply nested",
		strings.Repeat("[", 199_000):          "not JSON",
	} {
		if _, err := importer.Convert(importer.Source{Data: []byte(file)}); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%.40q: got %v, want an error with %q", file, err, want)
		}
	}
}

// FuzzConvert checks that no input makes the importer panic, print a terminal escape, or write a reference to a file
// that is not opencode's own.
func FuzzConvert(f *testing.F) {
	for _, c := range entries {
		f.Add([]byte(oneServer(c.entry)))
	}
	f.Add([]byte(oneServer(`{"command": "srv", "args": ["${file:x}", "$${file:x}", "${A:-${file:x}}"]}`)))
	f.Add([]byte(oneServer(`{"command": "mcp-remote", "args": ["https://a", "--static-oauth-client-info", "{\"client_id\":\"\\u0024{file:x}\"}"]}`)))
	for name := range samples {
		f.Add([]byte(sample(f, name)))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		result, err := importer.Convert(importer.Source{Data: textfile.Normalize(data), Path: "/p/.mcp.json"})
		if err != nil {
			return
		}
		var file struct {
			Servers map[string]struct {
				URL, Command string
				Args         []string
				Env, Headers map[string]string
				OAuth        map[string]string `yaml:"oauth_metadata"`
			}
		}
		if err := yaml.Unmarshal([]byte(result.YAML), &file); err != nil || strings.Contains(result.YAML, "\x1b") {
			t.Fatalf("%v in %q", err, result.YAML)
		}
		opencode := bytes.Contains(data, []byte(`"local"`)) || bytes.Contains(data, []byte(`"remote"`))
		for _, s := range file.Servers {
			values := append([]string{s.URL, s.Command}, s.Args...)
			for _, more := range []map[string]string{s.Env, s.Headers, s.OAuth} {
				values = slices.AppendSeq(values, maps.Values(more))
			}
			for _, value := range values {
				if !opencode && strings.Contains(strings.ReplaceAll(value, "$$", ""), "${file:") {
					t.Fatalf("%q would read a file", value)
				}
			}
		}
	})
}
