package gateway

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/operate/control"
)

const headerTimeout = 10 * time.Second

// Serve answers requests on ln until ctx ends. It then lets calls in flight finish, for up to limits.shutdown_timeout.
func (g *Gateway) Serve(ctx context.Context, ln net.Listener) error {
	cfg := g.Config()
	stopSides, err := g.serveSides(ctx, cfg)
	if err != nil {
		return err
	}
	defer stopSides()
	g.serving.Store(true)
	server := g.httpServer(g)
	// The gateway's own check, which names the limit, comes first for all but the largest headers.
	server.MaxHeaderBytes = 2 * int(cfg.Limits.HeaderBytes)
	guarded := g.lobby.Guard(server, ln, cfg.TLS != nil)
	defer guarded.Cut()
	failed := make(chan error, 1)
	go func() {
		if cfg.TLS == nil {
			failed <- server.Serve(guarded)
			return
		}
		server.TLSConfig = &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
			return &g.Config().TLS.Certificate, nil
		}}
		failed <- server.ServeTLS(guarded, "", "")
	}()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	g.Drain()
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), g.Config().Limits.ShutdownTimeout.Std())
	defer cancel()
	if server.Shutdown(grace) != nil || guarded.Wait(grace) != nil {
		g.log.Warn("calls were still in flight after limits.shutdown_timeout, and are ended")
		g.calls.endAll(errStopping())
		last, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second) // for the calls to say why they end
		defer cancel()
		_ = errors.Join(server.Shutdown(last), guarded.Wait(last), server.Close())
	}
	if err := <-failed; !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

// serveSides starts the listeners for metrics and for the commands. They stay open while calls drain.
func (g *Gateway) serveSides(ctx context.Context, cfg *config.Config) (stop func(), err error) {
	var stops []func()
	serve := func(ln net.Listener, handler http.Handler) {
		server, done := g.httpServer(handler), make(chan struct{})
		go func() {
			defer close(done)
			_ = server.Serve(ln) // ends only by Close
		}()
		stops = append(stops, func() {
			_ = server.Close()
			<-done
		})
	}
	if cfg.MetricsListen != "" {
		ln, err := (&net.ListenConfig{}).Listen(ctx, "tcp", cfg.MetricsListen)
		if err != nil {
			return nil, fmt.Errorf("metrics_listen: %w", err)
		}
		mux := http.NewServeMux()
		mux.Handle("GET /metrics", g.recorder.Metrics.Handler())
		serve(ln, mux)
	}
	if ln, cleanUp, err := control.Listen(ctx, cfg.DataDir); ln != nil {
		serve(ln, g.Control())
		stops = append(stops, cleanUp)
	} else if err != nil && !g.db.Shared() { // with Redis, the commands need no socket
		g.log.Warn("there is no control socket, so the commands need --url while the gateway runs", "error", err)
	}
	return func() {
		for _, stop := range stops {
			stop()
		}
	}, nil
}

func (g *Gateway) httpServer(handler http.Handler) *http.Server {
	return &http.Server{
		Handler: handler, ReadHeaderTimeout: headerTimeout, IdleTimeout: 2 * time.Minute,
		ErrorLog: slog.NewLogLogger(g.log.Handler(), slog.LevelWarn),
	}
}
