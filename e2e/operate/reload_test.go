package operate

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/config"
)

func watch(t *testing.T, g *gwtest.Gateway) {
	ctx, cancel := context.WithCancel(t.Context())
	var watcher sync.WaitGroup
	hangups := make(chan os.Signal)
	watcher.Go(func() { g.Watch(ctx, func() (*config.Config, error) { return g.Load("") }, hangups) })
	t.Cleanup(func() {
		cancel()
		watcher.Wait()
	})
	hangups <- syscall.SIGHUP
	g.WaitForLog("the config was reloaded")
}

func write(t *testing.T, path, text string) {
	t.Helper()
	gwtest.Must(t, os.MkdirAll(filepath.Dir(path), 0o700))
	gwtest.Must(t, os.WriteFile(path, []byte(text), 0o600))
}

// withServer has a server of this name, which should have four letters so that the file keeps its size.
func withServer(name string) string {
	return "servers: {" + name + ": {url: 'builtin:demo'}}\napi_keys:\n" + declare("root", "role: ADMIN")
}

func waitForServer(t *testing.T, g *gwtest.Gateway, name string) {
	t.Helper()
	gwtest.Eventually(t, "the server "+name, func() bool { return g.Call(name, rootKey, "whoami").Status == 200 })
}

func TestReloadSeesEveryWayOfChangingTheFile(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(t *testing.T, path, version string){
		"edit": func(t *testing.T, path, version string) { write(t, path, withServer(version)) },
		"rename, with the old time": func(t *testing.T, path, version string) {
			old, err := os.Stat(path)
			gwtest.Must(t, err)
			write(t, path+".new", withServer(version))
			gwtest.Must(t, os.Chtimes(path+".new", old.ModTime(), old.ModTime()))
			gwtest.Must(t, os.Rename(path+".new", path))
		},
		"symlink swap, as Kubernetes does": func(t *testing.T, path, version string) {
			dir := filepath.Dir(path)
			write(t, filepath.Join(dir, version, "servers.yaml"), withServer(version))
			gwtest.Must(t, os.Symlink(version, filepath.Join(dir, "..data_tmp")))
			gwtest.Must(t, os.Rename(filepath.Join(dir, "..data_tmp"), filepath.Join(dir, "..data")))
			if _, err := os.Readlink(path); err != nil {
				gwtest.Must(t, os.Symlink("..data/servers.yaml", path+".new"))
				gwtest.Must(t, os.Rename(path+".new", path))
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := start(t, withServer("ver0"))
			watch(t, g)
			for _, version := range []string{"ver1", "ver2", "ver3"} {
				change(t, g.ConfigPath(), version)
				waitForServer(t, g, version)
			}
			g.Call("ver0", rootKey, "whoami").Want(404)
		})
	}
}

func TestReloadSeesAFileThatTheConfigNames(t *testing.T) {
	t.Parallel()
	up, secret := gwtest.NewUpstream(t, nil), filepath.Join(t.TempDir(), "token")
	write(t, secret, "first")
	g := start(t, fmt.Sprintf("servers: {up: {url: %s, headers: {X-Key: '${file:%s}'}}}", up.URL, secret))
	watch(t, g)
	for _, value := range []string{"second", "third"} {
		write(t, secret, value)
		gwtest.Eventually(t, "the new secret", func() bool {
			g.Call("up", g.AdminKey, "echo").Want(200)
			return up.Last().Header.Get("X-Key") == value
		})
	}
}

func TestBadFileKeepsTheOldConfigAndSaysWhy(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ text, why string }{
		"unknown key": {withServer("next") + "listn: x\n", `servers.yaml:4:1: unknown key \"listn\"`},
		"empty":       {"", "servers"},
		"missing":     {"", "no such file"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := start(t, withServer("demo"))
			watch(t, g)
			if write(t, g.ConfigPath(), c.text); name == "missing" {
				gwtest.Must(t, os.Remove(g.ConfigPath()))
			}
			g.WaitForLog("the old one stays in force")
			g.WaitForLog(c.why)
			g.Call("demo", rootKey, "whoami").Want(200)
			g.Get("/metrics", rootKey).Want(200, `mcpgw_config_reloads_total{result="error"}`, "mcpgw_config_stale 1")
			g.Post(api+"/doctor", rootKey, "").Want(200, `"ok":false`, c.why)

			write(t, g.ConfigPath(), withServer("next"))
			gwtest.Eventually(t, "the mended file", func() bool { return strings.Contains(g.Get("/metrics", rootKey).Body, "mcpgw_config_stale 0") })
			g.Call("next", rootKey, "whoami").Want(200)
			g.Post(api+"/doctor", rootKey, "").Want(200, `"ok":true`)
		})
	}
}

func TestReloadEndsWhatItRemoves(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, nil)
	kept := "api_keys:\n" + declare("root", "role: ADMIN")
	g := start(t, kept+declare("gone", "role: agent")+fmt.Sprintf("servers: {up: {url: %s}, old: {url: %[1]s}}", up.URL))
	token := g.Post("/auth/token", keyOf("gone"), "").Want(200).Field("access_token")
	streams := []*http.Response{g.Open("GET", "/up/mcp", keyOf("gone"), ""), g.Open("GET", "/up/mcp", token, ""), g.Open("GET", "/old/mcp", rootKey, "")}
	g.ReloadWith(kept + "data_dir: elsewhere\nservers: {up: {url: " + up.URL + "}}")
	g.Call("up", keyOf("gone"), "echo").Want(401)
	g.Call("up", token, "echo").Want(401)
	up.WantSeen(3)
	for _, stream := range streams {
		_, err := io.ReadAll(stream.Body)
		gwtest.Must(t, err)
	}
	g.WaitForLog(`"this setting changes only at a restart","key":"data_dir"`)
}

func TestHundredReloadsUnderLoadFailNoRequest(t *testing.T) {
	t.Parallel()
	events := make(chan string, 1)
	up := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodGet {
			gwtest.Tools("echo")(w, r)
			return
		}
		w.Header().Set("Content-Type", "text/event-stream")
		for http.NewResponseController(w).Flush() == nil {
			select {
			case event := <-events:
				fmt.Fprint(w, event)
			case <-r.Context().Done():
				return
			}
		}
	})
	idp := gwtest.NewIdP(t)
	version := func(n int) string {
		return fmt.Sprintf(`
servers:
  same: {url: %s}
  changing: {url: %[1]s, headers: {X-Version: "%d"}, user_identity_forwarding: {method: claims_header}}
  jwt: {url: %[1]s, jwt_validation: {issuer: %[3]s, clockTolerance: %[2]d}}
  extra-%[2]d: {url: "builtin:demo"}
api_keys:
`, up.URL, n, idp.URL) + declare("root", "role: ADMIN")
	}
	g := start(t, version(0))
	stream := bufio.NewReader(g.Open("GET", "/same/mcp", rootKey, "").Body)
	token := g.Post("/auth/token", rootKey, "").Want(200).Field("access_token")

	ctx, stop := context.WithCancel(t.Context())
	var load sync.WaitGroup
	var served atomic.Int64
	defer load.Wait()
	defer stop()
	for _, caller := range [][2]string{{"same", rootKey}, {"same", token}, {"changing", rootKey}, {"changing", token}, {"jwt", idp.Token(`{}`)}, {"jwt", idp.Token(`{}`)}} {
		load.Go(func() {
			for ctx.Err() == nil {
				if r := g.Call(caller[0], caller[1], "echo"); r.Err != nil || !strings.Contains(r.Body, "called echo") {
					t.Errorf("a call of %s failed: %d %s %v", caller[0], r.Status, r.Body, r.Err)
					stop()
				}
				served.Add(1)
			}
		})
	}
	for n := 1; n <= 100 && ctx.Err() == nil; n++ {
		enough := served.Load() + 12
		g.ReloadWith(version(n))
		gwtest.Eventually(t, "calls between reloads", func() bool { return served.Load() >= enough || ctx.Err() != nil })
	}
	stop()
	load.Wait()
	t.Logf("%d calls", served.Load())

	const event = `data: {"jsonrpc":"2.0","method":"notifications/tools/list_changed"}` + "\n"
	events <- event + "\n"
	for line := ""; line != event; {
		var err error
		line, err = stream.ReadString('\n')
		gwtest.Must(t, err)
	}
	g.Call("changing", rootKey, "echo").Want(200)
	wantEqual(t, "the version in force", up.Last().Header.Get("X-Version"), "100")
}
