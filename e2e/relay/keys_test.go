package relay_test

import (
	"crypto/sha256"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/gateway"
)

func TestAPIKeysAreScoped(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, nil)
	g := startConfig(t, fmt.Sprintf(`
workspaces: {eng: {}, sales: {}}
api_keys:
  - {name: eng, key: pk_eng, workspace: eng}
  - {name: plain, key: no-prefix, workspace: eng}
  - {name: hashed, key_sha256: %X, workspace: eng}
  - {name: sales, key: pk_sales, workspace: sales}
  - {name: logs, key: pk_logs, workspace: eng, scopes: [logs.view]}
  - {name: viewer, key: pk_viewer, workspace: eng, role: VIEWER}
  - {name: narrow, key: pk_narrow, workspace: eng, servers: [all]}
  - {name: old, key: pk_old, workspace: eng, expires_at: 2020-01-01}
servers:
  up: {url: %[2]q, workspaces: [eng]}
  all: {url: %[2]q, workspaces: ["*"]}
  open: {url: %[2]q, workspaces: [eng], accept: [anonymous, api_key]}
  tokens: {url: %[2]q, workspaces: [eng], accept: [oauth]}
`, sha256.Sum256([]byte("pk_hashed")), up.URL))
	for _, tc := range []struct {
		name, route, key string
		status           int
		description      string
		headers          []string
	}{
		{"own workspace", path, "pk_eng", 200, "", nil},
		{"key without a prefix", path, "no-prefix", 200, "", nil},
		{"key given as a hash", path, "pk_hashed", 200, "", nil},
		{"workspace in the URL", "/eng/up/mcp", "pk_eng", 200, "", nil},
		{"server for all workspaces", "/all/mcp", "pk_sales", 200, "", nil},
		{"granted server", "/all/mcp", "pk_narrow", 200, "", nil},
		{"lower-case scheme", path, "", 200, "", []string{"Authorization", "bearer pk_eng"}},
		{"key header wins", path, "pk_wrong", 200, "", []string{"x-portkey-api-key", "pk_eng"}},
		{"anonymous where accepted", "/open/mcp", "", 200, "", nil},
		{"no credential", path, "", 401, "Missing Authorization header", nil},
		{"key in the query", path + "?api_key=pk_eng", "", 401, "Missing Authorization header", nil},
		{"no scheme", path, "", 401, "Invalid authorization header format", []string{"Authorization", "pk_eng"}},
		{"another scheme", path, "", 401, "Invalid authorization header format", []string{"Authorization", "Basic pk_eng"}},
		{"unknown key", path, "pk_wrong", 401, "", nil},
		{"the hash in place of the key", path, fmt.Sprintf("%x", sha256.Sum256([]byte("pk_hashed"))), 401, "", nil},
		{"no fallback to Authorization", path, "pk_eng", 401, "", []string{"x-portkey-api-key", "pk_wrong"}},
		{"no fallback to anonymous", "/open/mcp", "pk_wrong", 401, "", nil},
		{"expired", path, "pk_old", 401, "Token is expired", nil},
		{"keys not accepted", "/tokens/mcp", "pk_eng", 401, "does not accept api_key", nil},
		{"unknown server, no credential", "/nothing/mcp", "", 401, "Missing Authorization header", nil},
		{"another workspace", path, "pk_sales", 403, "workspace", nil},
		{"another workspace in the URL", "/eng/all/mcp", "pk_sales", 403, "workspace", nil},
		{"no scope", path, "pk_logs", 403, "mcp.invoke", nil},
		{"no permission", path, "pk_viewer", 403, "execute_agent", nil},
		{"server not granted", path, "pk_narrow", 403, "not granted", nil},
		{"unknown server", "/nothing/mcp", "pk_eng", 404, "nothing", nil},
	} {
		t.Run(tc.name, func(t *testing.T) {
			before := len(up.Seen())
			r := g.Post(tc.route, tc.key, gwtest.CallBody("echo"), tc.headers...)
			if reached := len(up.Seen()) > before; reached != (tc.status == 200) || r.Status != tc.status {
				t.Fatalf("got %d %s, want %d; reached the upstream: %v", r.Status, r.Body, tc.status, reached)
			}
			if strings.HasPrefix(r.Header.Get("WWW-Authenticate"), "Bearer ") != (tc.status == 401 || tc.name == "no scope") {
				t.Errorf("a %d has the challenge %q", r.Status, r.Header.Get("WWW-Authenticate"))
			}
			if tc.status != 200 {
				wantRefusal(t, r, tc.status, map[int]string{401: "unauthorized", 403: "forbidden", 404: "not_found"}[tc.status], tc.description)
			}
		})
	}
	wantNone(t, "what the upstream saw", fmt.Sprint(up.Seen()), "pk_", "no-prefix")
}

const demoConfig = `servers: {demo: {url: "builtin:demo", user_identity_forwarding: {method: jwt_header}}}`

// dataFiles returns the contents of the files in data_dir, and checks that only their owner can read them.
func dataFiles(t *testing.T, g *gwtest.Gateway) map[string]string {
	t.Helper()
	files := map[string]string{}
	gwtest.Must(t, filepath.Walk(filepath.Join(g.Dir, ".mcpgw"), func(name string, info os.FileInfo, err error) error {
		if err != nil {
			return err
		}
		if info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has mode %v", name, info.Mode())
		}
		if info.Mode().IsRegular() {
			data, err := os.ReadFile(name)
			files[info.Name()] = string(data)
			return err
		}
		return nil
	}))
	return files
}

func TestFirstStartMakesOneAdminKey(t *testing.T) {
	t.Parallel()
	g := gwtest.Start(t, demoConfig)
	key, keys := g.AdminKey, g.Get("/.well-known/jwks.json", "").Want(200).Body
	g.Call("demo", key, "whoami").Want(200, `"sub":"admin"`)
	g.Restart("")
	if !strings.HasPrefix(key, "pk_") || g.AdminKey != key {
		t.Errorf("the first start made %q, and the second %q", key, g.AdminKey)
	}
	g.Call("demo", key, "whoami").Want(200, `"sub":"admin"`)
	g.Get("/.well-known/jwks.json", "").Want(200, keys)
	g.Stop()

	files := dataFiles(t, g)
	master := strings.TrimSpace(files["secret.key"])
	if files["admin.key"] != key+"\n" || len(master) < 32 {
		t.Fatalf("admin.key holds %q and secret.key %q", files["admin.key"], master)
	}
	delete(files, "admin.key")
	delete(files, "secret.key")
	files["the log"] = g.Log.String()
	for name, data := range files {
		wantNone(t, name, data, key, master, "PRIVATE KEY")
	}
}

func TestNoAdminKeyIsMadeOnceTheFileHasHadKeys(t *testing.T) {
	t.Parallel()
	g := startConfig(t, accounts+demoConfig)
	g.Restart(demoConfig)
	g.Get("/health", "").Want(200) // by now the control socket is there too
	if _, saved := dataFiles(t, g)["admin.key"]; saved || g.AdminKey != "" {
		t.Errorf("an admin key was made: %q", g.AdminKey)
	}
}

func TestStoreOpensOnlyWithItsMasterSecret(t *testing.T) {
	t.Parallel()
	first, second := strings.Repeat("a", 32), strings.Repeat("b", 32)
	g := gwtest.Start(t, demoConfig, gwtest.Env{"MCPGW_SECRET_KEY": first})
	g.Stop()
	open := func(current, previous string) error {
		cfg, err := config.Load(g.ConfigPath(), gwtest.Env{"MCPGW_SECRET_KEY": current, "MCPGW_SECRET_KEY_PREVIOUS": previous}.Lookup)
		gwtest.Must(t, err)
		opened, err := gateway.New(t.Context(), cfg, slog.New(slog.DiscardHandler))
		if err != nil {
			return err
		}
		if !opened.HasAdminKeyFile(t.Context()) {
			t.Error("the admin key no longer works")
		}
		return opened.Close()
	}
	for _, wrong := range []string{second, ""} {
		if err := open(wrong, ""); err == nil || !strings.Contains(err.Error(), "master secret") {
			t.Errorf("opening with %q: %v", wrong, err)
		}
	}
	if _, made := dataFiles(t, g)["secret.key"]; made {
		t.Error("a master secret was made for a store that has one")
	}
	gwtest.Must(t, open(first, ""))
	gwtest.Must(t, open(second, first))
	gwtest.Must(t, open(second, ""))
	if open(first, "") == nil {
		t.Error("the retired secret still opens the store")
	}
}
