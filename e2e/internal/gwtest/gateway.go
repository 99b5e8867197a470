// Package gwtest is for tests alone. It starts real gateways, upstreams and identity providers on loopback.
package gwtest

import (
	"bytes"
	"context"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/gateway"
)

// Buffer collects output from several goroutines.
type Buffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (b *Buffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.Write(p)
}

func (b *Buffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.String()
}

// Env is the environment that a gateway sees in place of the real one.
type Env map[string]string

// Lookup is a config.Getenv.
func (e Env) Lookup(name string) (string, bool) {
	value, ok := e[name]
	return value, ok
}

// Gateway is a gateway in this process, on a loopback port.
type Gateway struct {
	*gateway.Gateway
	Client
	Dir      string // holds servers.yaml and, by default, data_dir
	AdminKey string // made by the first start, if the config has no api_keys
	Log      *Buffer

	env      Env
	address  string
	listener *net.TCPListener
	stop     func()
}

// Start serves a config until the test ends. Its listen key is ignored, and ${GATEWAY} in it is the gateway's URL.
func Start(t testing.TB, yaml string, env ...Env) *Gateway {
	t.Helper()
	g := &Gateway{Dir: t.TempDir(), Log: &Buffer{}, env: Env{}, address: "127.0.0.1:0", Client: Client{T: t}}
	for _, e := range env {
		for name, value := range e {
			g.env[name] = value
		}
	}
	t.Cleanup(func() {
		if g.Stop(); t.Failed() {
			log := g.Log.String()
			t.Logf("end of the gateway's log:\n%s", log[max(0, len(log)-6000):])
		}
	})
	g.Restart(yaml)
	return g
}

// ConfigPath returns the path of the config file.
func (g *Gateway) ConfigPath() string { return filepath.Join(g.Dir, "servers.yaml") }

// Load writes yaml, unless it is empty, to the config file, and loads that.
func (g *Gateway) Load(yaml string) (*config.Config, error) {
	if yaml != "" {
		if err := os.WriteFile(g.ConfigPath(), []byte(yaml), 0o600); err != nil {
			return nil, err
		}
	}
	return config.Load(g.ConfigPath(), g.env.Lookup)
}

// ReloadWith has the running gateway take up another config.
func (g *Gateway) ReloadWith(yaml string) {
	g.T.Helper()
	cfg, err := g.Load(yaml)
	Must(g.T, err)
	Must(g.T, g.Reload(cfg))
}

// nextListener shares the socket of a running gateway, since a port that is let go may be handed to another process.
func (g *Gateway) nextListener() (net.Listener, error) {
	if g.stop != nil {
		if socket, err := g.listener.File(); err == nil { // a test may have closed the gateway itself
			defer socket.Close()
			return net.FileListener(socket)
		}
	}
	return (&net.ListenConfig{}).Listen(g.T.Context(), "tcp", g.address)
}

// Restart stops the gateway and starts another on the same port and store. An empty yaml keeps the config.
func (g *Gateway) Restart(yaml string) {
	t := g.T
	t.Helper()
	ln, err := g.nextListener()
	Must(t, err)
	g.Stop()
	g.listener, g.address = ln.(*net.TCPListener), ln.Addr().String()
	g.URL = "http://" + g.address
	g.env["GATEWAY"] = g.URL
	cfg, err := g.Load(yaml)
	Must(t, err)
	if cfg.TLS != nil {
		g.URL = "https://" + g.address
	}
	g.Gateway, err = gateway.New(t.Context(), cfg.Bound(ln.Addr()), slog.New(slog.NewJSONHandler(g.Log, nil)))
	Must(t, err)
	key, err := g.FirstStart(t.Context())
	Must(t, err)
	if key != "" {
		g.AdminKey = key
	}
	ctx, cancel := context.WithCancel(context.Background())
	served := make(chan error, 1)
	go func() { served <- g.Serve(ctx, ln) }()
	g.stop = func() {
		g.HTTP().CloseIdleConnections()
		cancel()
		var err error
		select {
		case err = <-served:
		case <-time.After(200 * time.Millisecond): // a test may leave a call in flight
			go func() { _ = g.Close() }()
			err = <-served
		}
		if err != nil {
			t.Errorf("serving: %v", err)
		}
		_ = g.Close()
	}
}

// Stop shuts the gateway down and closes its store.
func (g *Gateway) Stop() {
	if stop := g.stop; stop != nil {
		g.stop = nil
		stop()
	}
}

// WaitForLog fails the test unless the log comes to hold text.
func (g *Gateway) WaitForLog(text string) {
	g.T.Helper()
	Eventually(g.T, "the log to have "+text, func() bool { return strings.Contains(g.Log.String(), text) })
}

// Must ends the test if err is not nil.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually ends the test unless done becomes true. Its deadline guards against a hang, and measures nothing.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}
