// Package mcpgw embeds the gateway in a Go program. The config is the same servers.yaml that the mcpgw command reads,
// and the same environment variables apply.
package mcpgw

import (
	"context"
	"log/slog"
	"net/http"
	"os"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/gateway"
)

// Options are the settings that the config file does not hold. The zero value is ready to use.
type Options struct {
	// Logger gets one line for each request. It defaults to slog.Default().
	Logger *slog.Logger
}

// Gateway is an http.Handler for all of the gateway's routes. Serve it at the root of the config's public_url,
// on a server with no WriteTimeout, since streams stay open.
type Gateway struct {
	inner *gateway.Gateway
	path  string
}

// Open reads the config file at path and opens its store. On the first start with no api_keys in the file,
// it saves an admin key as admin.key in data_dir.
func Open(ctx context.Context, path string, options Options) (*Gateway, error) {
	cfg, err := config.Load(path, os.LookupEnv)
	if err != nil {
		return nil, err
	}
	inner, err := gateway.New(ctx, cfg, options.Logger)
	if err != nil {
		return nil, err
	}
	if _, err := inner.FirstStart(ctx); err != nil {
		_ = inner.Close()
		return nil, err
	}
	return &Gateway{inner, path}, nil
}

// ServeHTTP implements http.Handler.
func (g *Gateway) ServeHTTP(w http.ResponseWriter, r *http.Request) { g.inner.ServeHTTP(w, r) }

// Reload reads the config file again. If that fails, the old config stays in force.
func (g *Gateway) Reload() error {
	cfg, err := config.Load(g.path, os.LookupEnv)
	if err == nil {
		err = g.inner.Reload(cfg)
	}
	g.inner.CountReload(err)
	return err
}

// Drain ends the streams that only wait for news, and makes /ready fail. Calls in flight go on.
// Pass it to http.Server.RegisterOnShutdown, or Shutdown waits for those streams.
func (g *Gateway) Drain() { g.inner.Drain() }

// Close ends whatever is still in flight and closes the store.
func (g *Gateway) Close() error { return g.inner.Close() }
