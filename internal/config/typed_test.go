package config

import (
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"
)

// Each word between « and » is a keyword.
const withKeywords = `
tenant_binding: «required»
users: {ana: {role: «ADMIN»}}
api_keys: [{name: k, key: 0123456789abcdef, role: «agent», rate_limits: [{type: «tokens», unit: «tpd», value: 1}]}]
workspaces:
  default:
    policies: [{target: «mcp_tools», credit_limit: 1, periodic_reset: «weekly», conditions: [{key: «mcp_tool», value: a}], group_by: [{key: «api_key»}]}]
oauth: {clients: [{client_id: c, client_secret: s, grant_types: [«client_credentials»]}]}
servers:
  a: {url: "https://a.example", transport: «sse», auth_type: «oauth_auto», pin_tools: «block», accept: [«api_key», «oauth»]}
  b: {command: b, transport: «stdio», roots: «client», process_per: «client»}
  c:
    url: https://c.example
    forward_headers: {mode: «all-except»}
    user_identity_forwarding: {method: «jwt_header»}
    token_exchange: {mode: «id_jag», client_id: c, client_secret: s, token_endpoint_auth_method: «client_secret_post», idp: {issuer: "https://i.example"}}
    jwt_validation: {issuer: "https://i.example", algorithms: [«ES256», «EdDSA»], claimValues: {aud: {values: a, matchType: «containsAll»}}}
`

func TestKeywordsMeanTheSameInAnySpelling(t *testing.T) {
	keyword, random := regexp.MustCompile(`«(.*?)»`), rand.New(rand.NewPCG(1, 4))
	want := Fingerprint(parse(t, keyword.ReplaceAllString(withKeywords, "$1")))
	for range 50 {
		text := keyword.ReplaceAllStringFunc(withKeywords, func(word string) string {
			return strings.Map(func(r rune) rune {
				if r == '_' || r == '-' {
					return rune("_-"[random.IntN(2)])
				}
				return rune([]string{strings.ToLower(string(r)), strings.ToUpper(string(r))}[random.IntN(2)][0])
			}, strings.Trim(word, "«»"))
		})
		if Fingerprint(parse(t, text)) != want {
			t.Fatalf("this reads differently:\n%s", text)
		}
	}
}

func TestWhatClientsFilesAndShellsTaughtPeopleWorks(t *testing.T) {
	home := t.TempDir()
	if err := os.WriteFile(filepath.Join(home, "token"), []byte("from-file"), 0o600); err != nil {
		t.Fatal(err)
	}
	cfg := parse(t, `
listen: 8788
metrics_listen: "9090"
data_dir: ~/state
servers:
  a: {url: "https://a.example", transport: streamable-http, headers: {X-Key: "${file:~/token}"}}
  b: {url: "https://a.example", type: streamableHttp}
  c: {url: "https://a.example", type: sse}
  d: {type: stdio, command: ~/bin/d, args: [~/notes, "~", ~ana, a~/b], env: {DIR: ~/x}, cwd: ~/work}`, "HOME", home)
	s := cfg.Servers
	got := []string{cfg.Listen, cfg.MetricsListen, cfg.DataDir, s["a"].Transport, s["a"].Headers["X-Key"], s["b"].Transport, s["c"].Transport,
		s["d"].Command, strings.Join(s["d"].Args, " "), s["d"].Env["DIR"], s["d"].Dir}
	want := strings.Split(strings.ReplaceAll("127.0.0.1:8788|127.0.0.1:9090|H/state|http|from-file|http|sse|H/bin/d|H/notes H ~ana a~/b|H/x|H/work", "H", home), "|")
	if !reflect.DeepEqual(got, want) || len(cfg.Warnings) > 0 {
		t.Errorf("got %q with %v\nwant %q", got, cfg.Warnings, want)
	}
}

func TestLikelyMistakesAreNamedWithTheirRemedy(t *testing.T) {
	const command, rule = "servers:\n  up:\n    command: ", one + "tools: {rules: [{tools: a, claimValues: {e: {matchType: regex, values: "
	for text, want := range map[string]string{
		command + "npx -y thing":                              "3:5: warning: command is not split at spaces, so this names no program; write command: npx,",
		command + "/usr/bin/env --key=hush":                   "3:5: warning: command is not split",
		command + "KEY=hush thing":                            "3:5: warning: command is not split",
		one + "headers: {A: Bearer $TOKEN}":                   "4:15: warning: $TOKEN is not expanded, and is used as those very letters; write ${TOKEN}",
		one + "headers: {A: $HUSH}":                           "4:15: warning: $NAME is not expanded",
		one + "user_identity_forwarding:":                     "4:5: warning: user_identity_forwarding is empty, so the server is not told who is calling; give it a method",
		one + "user_identity_forwarding: {}":                  "4:5: warning: user_identity_forwarding is empty",
		one + "type: sse\n    transport: http":                "5:5: give only one of them",
		one + "type: ftp":                                     `4:5: is "ftp", but must be one of http, sse`,
		rule + "'^.*@corp'}}}]}":                              "4:46: warning: this regex lets any text follow",
		rule + "'corp$'}}}]}":                                 "4:46: warning: this regex lets any text come before",
		rule + "'@corp'}}}]}":                                 "4:46: warning: a regex with no anchor",
		none + "workspaces: {w: {policies: [{target: llm}]}}": "2:30: warning: this limit is for language models",
		none + "workspaces: {w: {policies: [{unit: tpd, value: 1, type: requests}]}}": "2:29: the unit tpd counts tokens",
		rule + "'^a|^b.*'}}}]}":              "4:46: warning: this regex lets any text follow",
		rule + "'@a$|b$'}}}]}":               "4:46: warning: this regex lets any text come before",
		one + "headers: {A: $HUSH_SECRET_2}": "4:15: warning: $NAME is not expanded",
		one + "jwt_validation: {issuer: 'https://i/v2.0', claimValues: {aud: {}}}\n    external_auth_config: {issuer: 'https://i/v2.0', claimValues: {a: {values: b}}}": "4:62: values must list",
	} {
		wantProblems(t, text, want)
	}
	for _, fine := range []string{
		command + "/opt/My Tools/thing", command + "sh\n    args: [-c, echo $HOME]", one + "headers: {A: $$TOKEN, B: pa$SWORD, C: $argon2id$v=19$AB$CD}", rule + `'@corp\.example$'}}}]}`,
	} {
		wantProblems(t, fine)
	}
}

func TestAPolicyOfPortkeysCanBePasted(t *testing.T) {
	cfg := parse(t, none+`workspaces: {w: {policies: [
  {"name": "daily", "description": "why", "target": "mcp_tools", "unit": "tpd", "value": 9, "status": "active"},
  {"type": "usage_limits", "policy": {"credit_limit": 5, "alert_threshold": 4, "periodic_reset_days": 10}}]}}`)
	first, second := cfg.Workspaces["w"].Policies[0], cfg.Workspaces["w"].Policies[1]
	if first.Type != LimitTokens || first.Window() != 24*time.Hour || !first.Active() || *second.CreditLimit != 5 || second.ResetDays != 10 || len(cfg.Warnings) != 1 {
		t.Errorf("got %+v and %+v, with %v", first, second, cfg.Warnings)
	}
}

func TestPortkeysWrappersAroundAServerCanBePasted(t *testing.T) {
	cfg := parse(t, one+`mcp_integration_details: {"transport": "http", "auth_type": "custom", "configurations": {"headers": {"A": "b"}}}`)
	if s := cfg.Servers["up"]; s.AuthType != AuthHeaders || s.Headers["A"] != "b" {
		t.Errorf("got %+v", s)
	}
}

func TestAStoreInAFolderNamedTildeKeepsOpening(t *testing.T) {
	dir := t.TempDir()
	old, file := filepath.Join(dir, "~", "state"), filepath.Join(dir, "servers.yaml")
	if err := errors.Join(os.MkdirAll(old, 0o700), os.WriteFile(filepath.Join(old, "mcpgw.db"), nil, 0o600), os.WriteFile(file, []byte(none+"data_dir: ~/state"), 0o600)); err != nil {
		t.Fatal(err)
	}
	cfg, err := Load(file, environment("HOME", "/home/ana"))
	if err != nil || cfg.DataDir != old || len(cfg.Warnings) != 1 || DataDirOf(file, environment("HOME", "/home/ana")) != old {
		t.Errorf("got %+v, %v", cfg, err)
	}
}

func TestWhatCommandsReadOfAConfigAgreesWithTheLoader(t *testing.T) {
	dir := t.TempDir()
	for name, text := range map[string]string{"dir.txt": "state\n", "url.txt": "https://gw.example.com\n", "servers.yaml": `
data_dir: ${file:dir.txt}
public_url: ${file:url.txt}
servers: {s: {url: "https://example.com/mcp", accept: api_key, headers: {x-key: "${UNSET}"}}}`} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	file := filepath.Join(dir, "servers.yaml")
	if got := DataDirOf(file, environment()); got != filepath.Join(dir, "state") {
		t.Errorf("data_dir is %q", got)
	}
	if cfg := Outline(file, environment()); cfg == nil || cfg.PublicURL != "https://gw.example.com" || !cfg.Servers["s"].Accepts(AcceptAPIKey) || cfg.Servers["s"].Accepts(AcceptOAuth) {
		t.Errorf("the outline is %+v", cfg)
	}
}
