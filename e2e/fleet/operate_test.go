package fleet

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/secret"
)

func TestBackupAndRestoreMoveAnEmbeddedStoreToRedis(t *testing.T) {
	t.Parallel()
	vendor, cluster := gwtest.NewRotating(t), gwtest.RedisOptions{}.Cluster(t)
	settings := fmt.Sprintf("servers: {up: {url: %q, auth_type: oauth_auto}}", vendor.URL+"/mcp")
	g := gwtest.Start(t, settings)
	g.Post(api+"/users", g.AdminKey, `{"name":"ana","password":"`+password+`"}`).Want(201)
	key := g.Post(api+"/keys", g.AdminKey, `{"name":"laptop","user":"ana","usage_limits":[{"credit_limit":3}]}`).Want(201).Field("key")
	g.ConnectInConsole("up", key) // spends 1
	app, published := g.RegisterApp(), g.Get(jwks, "").Body
	refresh := app.SignIn("up", "ana", password).Field("refresh_token")

	file := filepath.Join(t.TempDir(), "mcpgw.backup")
	run := func(command, want string, env ...string) {
		t.Helper()
		cmd := gwtest.Command(t, gwtest.Binary(t), command, file, "--config", g.ConfigPath())
		cmd.Env = append([]string{}, env...)
		if output, _ := cmd.CombinedOutput(); !strings.Contains(strings.ToLower(string(output)), want) {
			t.Fatalf("%s printed %s, want %q", command, output, want)
		}
	}
	g.Stop()
	run("backup", "wrote")
	master, err := secret.ReadMaster(filepath.Join(g.Dir, ".mcpgw"))
	gwtest.Must(t, err)
	run("restore", "another master secret", "REDIS_URL="+cluster.URL, "MCPGW_SECRET_KEY="+gwtest.MasterSecret)
	run("restore", "restored", "REDIS_URL="+cluster.URL, "MCPGW_SECRET_KEY="+master)

	f := gwtest.StartFleet(t, cluster.URL, settings, gwtest.Env{"MCPGW_SECRET_KEY": master})
	if f.AdminKey != "" {
		t.Error("the fleet made an admin key of its own")
	}
	f.Get(jwks, "").Want(200, published)
	f.Get(api+"/audit?type=key_created", g.AdminKey).Want(200, "laptop")
	vendor.Expire()
	f.Call("up", key, "echo").Want(200, "called echo")
	f.Call("up", key, "echo").Want(200, "called echo")
	f.Call("up", key, "echo").Want(412)
	f.Call("up", f.App(app.ID).Refresh(refresh).Want(200).Field("access_token"), "echo").Want(200, "called echo")
}

func TestDoctorWarnsOfARedisThatCanLoseData(t *testing.T) {
	t.Parallel()
	redis := gwtest.NewRedis(t)
	g := gwtest.Start(t, `servers: {demo: {url: "builtin:demo"}}`, gwtest.RedisEnv(redis.URL))
	warnings := regexp.MustCompile(`no persistence|snapshots alone|persistence lags|may evict|cannot be read`)
	for _, step := range []struct{ setting, value, want string }{
		{"save", "", "no persistence"}, {"save", "3600 1", "snapshots alone"}, {"appendonly", "yes", "persistence lags"},
		{"appendfsync", "always", ""}, {"maxmemory-policy", "volatile-lru", "may evict"},
	} {
		redis.Do("CONFIG", "SET", step.setting, step.value)
		report := g.Post(api+"/doctor", g.AdminKey, `{}`).Want(200).Body
		if got := strings.Join(warnings.FindAllString(report, -1), ", "); got != step.want {
			t.Errorf("with %s %q, doctor says %q, want %q", step.setting, step.value, got, step.want)
		}
	}
	// Hosted services refuse CONFIG.
	redis.Do("ACL", "SETUSER", "default", "-config")
	g.Post(api+"/doctor", g.AdminKey, `{}`).Want(200, "may evict")
}

func TestGatewayConfigInTheComposeFileIsValid(t *testing.T) {
	t.Parallel()
	text, err := os.ReadFile(filepath.Join(gwtest.Root(t), "deploy", "compose.yaml"))
	gwtest.Must(t, err)
	var compose struct {
		Configs map[string]struct{ Content string }
	}
	gwtest.Must(t, yaml.Unmarshal(text, &compose))
	file := filepath.Join(t.TempDir(), "servers.yaml")
	gwtest.Must(t, os.WriteFile(file, []byte(strings.ReplaceAll(compose.Configs["gateway"].Content, "$$", "$")), 0o600)) // as Compose does
	env := gwtest.RedisEnv("redis://:password@redis")
	env["ADMIN_KEY"] = rootKey
	if cfg, err := config.Load(file, env.Lookup); err != nil || len(cfg.Warnings) > 0 || cfg.Listen != "0.0.0.0:8788" {
		t.Errorf("%v, with the config %+v", err, cfg)
	}
}
