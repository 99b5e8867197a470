package config

import (
	"errors"
	"strings"
	"testing"
)

// wantProblems checks the whole report. Each want is a position, and a part of the message there. No message may quote "hush".
func wantProblems(t *testing.T, text string, wants ...string) {
	t.Helper()
	cfg, err := Parse("servers.yaml", []byte(text), environment())
	problems, _ := errors.AsType[Problems](err)
	if err == nil {
		problems = cfg.Warnings
	}
	matches := len(problems) == len(wants) && !strings.Contains(problems.Error(), "hush")
	for i := 0; matches && i < len(wants); i++ {
		position, part, _ := strings.Cut(wants[i], " ")
		got := problems[i].String()
		matches = strings.HasPrefix(got, "servers.yaml:"+position) && strings.Contains(got, part) && problems[i].Warning == strings.HasPrefix(part, "warning")
	}
	if !matches {
		t.Errorf("for\n%s\ngot\n%v\nwant\n%s", text, problems, strings.Join(wants, "\n"))
	}
}

func TestAllProblemsAreReportedAtOnceInOrder(t *testing.T) {
	wantProblems(t, `listen: nowhere
api_keys:
  - {name: ci, key: "${CI_KEY}", workspace: defaulty}
servers:
  Linear:
    url: ftp://example.com
    timeout: soon
    forward_headers: [x-fine, Cookie]
    jwt_validaton: {}
`,
		"1:1: listen must be a port, or a host and a port", "3:21: CI_KEY is not set", `3:34: did you mean "default"?`, `5:3: the server name "Linear"`,
		"6:5: url must be a URL", "7:14: timeout must be a duration", "8:31: warning: Cookie is protected", `9:5: did you mean "jwt_validation"?`)
}

const (
	none = "servers: {}\n"
	one  = "servers:\n  up:\n    url: https://up.example\n    " // what follows is at 4:5
)

var problemCases = map[string]string{
	"":                             "1:1: the file is empty",
	"# a comment":                  "1:1: the file is empty",
	"[]":                           "1:1: the file must be a block",
	"listen: localhost:1":          `1:1: needs a "servers" block`,
	none + "---\na: b":             "2:1: a second YAML document",
	none + "mcpServers: {}":        "2:1: mcpgw import",
	none + "servers: {}":           "2:1: already set on line 1",
	none + "[a]: b":                "2:1: must be plain text",
	none + "a/b: c":                `2:1: unknown key "a/b" in the file`,
	"servers:\n\tup: {}":           "2:1: indent with spaces",
	"servers: {up: {url: ${URL}}}": "1:21: put quotes around",
	none + "users: {caf\xe9: {}}":  "2:9: not valid UTF-8",
	none + "data_dir: caf\xe9":     "2:11: not valid UTF-8",
	"```yaml\n" + none + "```":     "1:1: Markdown block",
	one + "timeout:\u00a01s\n    accept: [jwt]": "4:13: no-break space",
	"listen:\u00a0a\n" + none:                   "1:8: no-break space",
	"{\n  // mine\n  \"servers\": {}\n}":        `2:3: a comment starts with "#"`,
	"// mine\n{\n  \"servers\": {}\n}":          `1:1: a comment starts with "#"`,
	none + "data_dir: é\x01":                    "2:12: control characters",

	none + "users:\n  ana:\n    password: *hush":      "4:15: put quotes around",
	none + "users:\n  ana:\n    password: !hush":      "4:15: put quotes around",
	none + "users:\n  ana:\n    password: !hush word": "4:15: put quotes around",

	none + "public_url: https://a.example/mcp":  "2:1: with no path",
	none + "public_url: http://a.example":       "2:1: warning: public_url is not https",
	none + "listen: 0.0.0.0:8788":               "2:1: warning: public_url is not set",
	none + "tls: {cert_file: a}":                "2:1: needs both",
	none + "trusted_proxies: [10.0.0.0/33]":     "2:19: an entry of trusted_proxies must be an address",
	none + "allowed_origins: [a.example]":       "2:19: a scheme and a host",
	none + "allowed_hosts: [https://a.example]": "2:17: without a scheme",
	none + "replay_protection: maybe":           "2:20: true or false",
	none + "limits: {json_depth: 0}":            "2:22: above 0",
	none + "limits: {request_bytes: 16M}":       "2:25: must be a size",
	none + "limits: {body_timeout: 0}":          "2:10: longer than 0",
	none + "users: {ana: {role: admn}}":         `2:15: did you mean "ADMIN"?`,
	none + "users: {a: {password_hash: hush}}":  "2:13: argon2id",

	none + "api_keys: [{name: a}]":                                                             "2:12: either key or key_sha256",
	none + "api_keys: [{name: a, key: hush hush}]":                                             "2:22: without spaces",
	none + "api_keys: [{name: a, key: hush}]":                                                  "2:22: warning: the key \"a\" is shorter",
	none + "api_keys: [{name: a, key_sha256: hush}]":                                           "2:22: 64 hexadecimal",
	none + "api_keys:\n- {name: a, key: hush456789abcdef}\n- {name: b, key: hush456789abcdef}": "4:3: same secret",
	none + "api_keys:\n- {name: a, key: hush456789abcdef}\n- {name: a, key: hush456789abcdeg}": "4:4: another key is named",
	none + "api_keys:\n- {servers: [up], name: a, key: hush456789abcdef}":                      `3:14: no server named "up"`,
	none + "api_keys:\n- {expires_at: 1/2/2027, name: a, key: hush456789abcdef}":               "3:16: must be a date",

	"servers: {up: {command: a, roots: all}}":                         "1:28: must be one of none, client",
	"servers: {up: {command: a, shared: true, roots: client}}":        "1:28: one shared process serves everyone",
	"servers: {up: {command: a, process_per: person, roots: client}}": "1:28: needs a process for each client",

	"servers: {up: }":                                  "1:11: needs url or command",
	"servers: {up: https://up.example}":                "1:15: must be a block",
	"servers: {admin: {url: 'builtin:demo'}}":          "1:11: taken by one of the gateway's own routes",
	"servers: {a__b: {url: 'builtin:demo'}}":           `1:11: single "_"`,
	"servers: {up: {url: 'builtin:dmeo'}}":             `1:16: did you mean "builtin:demo"?`,
	"servers: {up: {url: 'https://a:hush@a.example'}}": "1:16: user name or password",

	one + "roots: client":                                     "4:5: works only with command",
	one + "timeout: [1s]":                                     "4:14: a single value",
	one + "accept: [apikeys]":                                 `4:14: did you mean "api_key"?`,
	one + "accept: []":                                        "2:3: must not be empty",
	one + "workspaces: [eng]":                                 `4:18: no workspace named "eng"`,
	one + "auth_type: headers":                                "2:3: needs a headers block",
	one + "headers: {a: b}\n    auth_type: none":              "4:5: is not used when auth_type is none",
	one + "headers: {Host: hush}":                             "4:15: set by the gateway",
	one + "headers: {a: hush, A: hush}":                       "4:5: set twice",
	one + `headers: {a: "hush\r\nb: c"}`:                      "4:15: line break",
	one + "headers: {a: hush}\n    accept: [anonymous]":       "5:5: warning: anyone who can reach",
	one + "client_credentials: {client_id: a}":                "4:5: needs client_secret",
	one + "forward_headers: ['a b']":                          "4:23: not a valid header name",
	one + "forward_headers: [{from: a, to: X_User_JWT}]":      "4:23: warning: X_User_JWT is protected",
	one + "forward_headers: {mode: all_excepts}":              `4:23: did you mean "all-except"?`,
	one + "user_identity_forwarding: {method: jwt}":           "4:32: must be one of claims_header, bearer, jwt_header",
	one + "tls: {ca_file: absent.pem}":                        "4:11: absent.pem",
	one + "passthrough_headers: {a: '${file:absent-secret}'}": "4:30: absent-secret",
}

func TestEachProblemHasItsPositionAndCause(t *testing.T) {
	for text, want := range problemCases {
		wantProblems(t, text, want)
	}
}

func TestBadEnvironmentIsNamedAndNotQuoted(t *testing.T) {
	for _, name := range []string{"MCP_GATEWAY_BASE_URL", "MCPGW_SECRET_KEY", "MCPGW_SECRET_KEY_PREVIOUS", "JWT_SECRET_KEY", "JWT_PRIVATE_KEY", "JWT_EXPIRY_MINUTES"} {
		if _, err := Parse("servers.yaml", []byte(none), environment(name, "hush")); err == nil || !strings.HasPrefix(err.Error(), name+" ") || strings.Contains(err.Error(), "hush") {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
