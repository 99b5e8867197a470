package store_test

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/store"
	"github.com/mcpgw/mcpgw/serverauth"
)

var sample = flag.Bool("sample", false, "write the sample of the present format to testdata, if there is none")

const (
	api            = "/admin/v1"
	samplePassword = "correct horse battery"
	declaredKey    = "pk_declared-0123456789abcdef"
	// What must have an expiry has one in 200 years. The URL of "hosted" is compared, and never called.
	sampleConfig = `
data_dir: ${DATA}
oauth: {refresh_token_ttl: 73000d}
audit: {retention: 73000d}
servers:
  up: {url: "${UP}"}
  hosted: {url: "${HOSTED}", auth_type: oauth_auto}
`
	declared = "api_keys: [{name: declared, key: " + declaredKey + "}]\n"
)

// facts are what the holders of the sample's credentials know.
type facts struct{ AdminKey, UserKey, LimitedKey, ClientID, RefreshToken, HostedURL, JWKS string }

func sampleEnv(data, up, hosted string) gwtest.Env {
	return gwtest.Env{"DATA": data, "UP": up, "HOSTED": hosted, "MCPGW_SECRET_KEY": gwtest.MasterSecret}
}

func control(t *testing.T, g *gwtest.Gateway, method, path string, body []byte) []byte {
	w := httptest.NewRecorder()
	g.Control().ServeHTTP(w, httptest.NewRequestWithContext(t.Context(), method, "http://localhost"+path, bytes.NewReader(body)))
	if w.Code != http.StatusOK {
		t.Fatalf("%s: %d %s", path, w.Code, w.Body)
	}
	return w.Body.Bytes()
}

func writeSample(t *testing.T, dir string) {
	data, up, hosted := t.TempDir(), gwtest.NewUpstream(t, nil), gwtest.NewRotating(t)
	f := facts{HostedURL: hosted.URL + "/mcp"}
	g := gwtest.Start(t, sampleConfig, sampleEnv(data, up.URL, f.HostedURL))
	g.Restart(sampleConfig + declared)
	f.AdminKey, f.JWKS = g.AdminKey, g.Get("/.well-known/jwks.json", "").Body
	g.Post(api+"/users", f.AdminKey, `{"name":"ana","email":"ana@example.com","password":"`+samplePassword+`"}`).Want(201)
	f.UserKey = g.Post(api+"/keys", f.AdminKey, `{"name":"laptop","user":"ana","tools":{"deny":["purge"]}}`).Want(201).Field("key")
	f.LimitedKey = g.Post(api+"/keys", f.AdminKey, `{"name":"ci","usage_limits":[{"credit_limit":2}]}`).Want(201).Field("key")
	g.Call("up", f.LimitedKey, "echo").Want(200)
	g.Do("DELETE", api+"/keys/declared", f.AdminKey, "").Want(200)
	g.Post(api+"/kill-switches", f.AdminKey, `{"scope":"tool","name":"stopped"}`).Want(201)
	app := g.RegisterApp()
	f.ClientID, f.RefreshToken = app.ID, app.SignIn("up", "ana", samplePassword).Field("refresh_token")
	g.ConnectInConsole("hosted", f.UserKey)
	g.Stop()

	b := openBolt(t, data)
	for _, table := range store.Names() {
		rows, err := b.List(t.Context(), table, store.Query{Limit: 1000})
		must(t, err)
		for _, r := range rows {
			if !r.Expires.IsZero() && r.Expires.Before(time.Now().AddDate(100, 0, 0)) {
				must(t, b.Put(t.Context(), table, store.Row{ID: r.ID}))
			}
		}
	}
	var backup bytes.Buffer
	must(t, open(t, b).Backup(t.Context(), &backup))
	must(t, b.Close())
	file, err := os.ReadFile(filepath.Join(data, config.StoreFile))
	must(t, err)
	known, err := json.MarshalIndent(f, "", "  ")
	must(t, err)
	must(t, os.MkdirAll(dir, 0o750))
	for name, content := range map[string][]byte{config.StoreFile: file, "mcpgw.backup": backup.Bytes(), "facts.json": append(known, '\n')} {
		must(t, os.WriteFile(filepath.Join(dir, name), content, 0o600))
	}
}

// A sample is never written again: if this fails, stores that are in use would fail too.
func TestStoreAndBackupOfFormat1StillWork(t *testing.T) {
	t.Parallel()
	present := fmt.Sprint("../../testdata/format", store.Format)
	if _, err := os.Stat(present); err != nil && *sample {
		writeSample(t, present)
	}
	read := func(name string) []byte {
		content, err := os.ReadFile("../../testdata/format1/" + name)
		must(t, err)
		return content
	}
	var f facts
	must(t, json.Unmarshal(read("facts.json"), &f))
	for _, source := range []string{"the file", "the backup", "the backup in Redis"} {
		t.Run(source, func(t *testing.T) {
			data, up := t.TempDir(), gwtest.NewUpstream(t, nil)
			env := sampleEnv(data, up.URL, f.HostedURL)
			switch source {
			case "the file":
				must(t, os.WriteFile(filepath.Join(data, config.StoreFile), read(config.StoreFile), 0o600))
			case "the backup in Redis":
				env["REDIS_URL"] = gwtest.NewRedis(t).URL
			}
			g := gwtest.Start(t, sampleConfig+declared, env)
			if source != "the file" {
				control(t, g, "POST", "/control/restore", read("mcpgw.backup"))
				g.Restart("")
			}
			equal(t, "the JWKS", g.Get("/.well-known/jwks.json", "").Body, f.JWKS)
			g.Call("up", declaredKey, "echo").Want(401)
			g.Call("up", f.UserKey, "stopped").Want(403, "kill switch")
			g.Call("up", f.UserKey, "purge").Want(200, "-32602")
			up.WantSeen(0)
			g.Call("up", f.UserKey, "echo").Want(200, "called echo")
			g.Call("up", f.LimitedKey, "echo").Want(200)
			g.Call("up", f.LimitedKey, "echo").Want(412)
			g.Call("up", g.App(f.ClientID).Refresh(f.RefreshToken).Want(200).Field("access_token"), "echo").Want(200, "called echo")
			g.Call("up", g.SignIn("up", "ana", samplePassword), "echo").Want(200, "called echo")
			g.Get(api+"/audit?type=key_revoked", f.AdminKey).Want(200, "declared")
			id := g.Get(api+"/connections", f.AdminKey).Want(200, `"status":"connected"`).Field("items", "0", "id")
			if g.Stop(); env["REDIS_URL"] == "" {
				connection, err := serverauth.Connections(open(t, openBolt(t, data))).Get(t.Context(), id)
				must(t, err)
				equal(t, "the user's tokens", connection.Token.Access+" "+connection.Token.Refresh, "access-1 refresh-1")
			}
		})
	}
}
