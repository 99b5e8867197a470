package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"strings"
	"sync"
	"syscall"

	"github.com/go-logr/logr"
	"github.com/spf13/cobra"
	"go.opentelemetry.io/otel"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/gateway"
	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
	"github.com/mcpgw/mcpgw/internal/store"
)

type serveFlags struct{ logFormat, logLevel string }

func (a *app) serveCommand() *cobra.Command {
	var flags serveFlags
	cmd := &cobra.Command{
		Use: "serve", Short: "Run the gateway", Args: cobra.NoArgs,
		Example: "  mcpgw serve\n  mcpgw serve --config /etc/mcpgw/servers.yaml --log-format json",
		RunE:    func(cmd *cobra.Command, _ []string) error { return a.serve(cmd, flags) },
	}
	cmd.Flags().StringVar(&flags.logFormat, "log-format", "", "auto, text or json (default: $MCPGW_LOG_FORMAT, or auto)")
	cmd.Flags().StringVar(&flags.logLevel, "log-level", "", "debug, info, warn or error (default: $MCPGW_LOG_LEVEL, or info)")
	return cmd
}

func (a *app) serve(cmd *cobra.Command, flags serveFlags) (err error) {
	log, flush, err := telemetry.NewLogger(cmd.ErrOrStderr(), cmp.Or(flags.logFormat, os.Getenv("MCPGW_LOG_FORMAT")), cmp.Or(flags.logLevel, os.Getenv("MCPGW_LOG_LEVEL")))
	if err != nil {
		return err
	}
	defer flush()
	defer tuneCollector()()
	slog.SetDefault(log)                                     // libraries, such as the trace exporter, log through it
	otel.SetLogger(logr.FromSlogHandler(log.Handler()).V(4)) // its errors as errors, and its chatter at debug level
	cfg, isStarter, err := a.load()
	if err != nil {
		return err
	}
	for _, warning := range cfg.Warnings {
		log.Warn(warning.String())
	}
	ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once

	g, ln, err := open(ctx, cfg, log)
	if err != nil {
		return err
	}
	defer ln.Close()
	defer func() { err = errors.Join(err, g.Close()) }()
	key, err := g.FirstStart(ctx)
	if err != nil {
		return err
	}
	watching, stopWatching := context.WithCancel(ctx)
	var watcher sync.WaitGroup
	defer watcher.Wait()
	defer stopWatching()
	watcher.Go(func() {
		path, _ := a.path()
		g.Watch(watching, func() (*config.Config, error) { return config.Load(path, os.LookupEnv) }, hangups)
	})
	flush()
	welcome{cfg: g.Config(), address: ln.Addr(), newKey: key, hasKeyFile: g.HasAdminKeyFile(ctx), isStarter: isStarter}.print(cmd.OutOrStdout())
	return g.Serve(ctx, ln)
}

// open opens the store before the port, so that a start which the store refuses never looks ready. Both come before FirstStart,
// so that a start which cannot serve does not use up the one showing of the admin key.
func open(ctx context.Context, cfg *config.Config, log *slog.Logger) (g *gateway.Gateway, ln net.Listener, err error) {
	if !strings.HasSuffix(cfg.Listen, ":0") { // otherwise the gateway's URL depends on the port that it gets
		if g, err = gateway.New(ctx, cfg, log); err != nil && !errors.Is(err, store.ErrLocked) {
			return nil, nil, err
		}
	}
	if ln, err = (&net.ListenConfig{}).Listen(ctx, "tcp", cfg.Listen); err != nil {
		if g != nil {
			_ = g.Close()
		}
		return nil, nil, fmt.Errorf("%w; stop what is using the address, or change listen in the config", err)
	}
	for attempt := 0; g == nil; attempt++ { // a command may have the store for a moment
		if g, err = gateway.New(ctx, cfg.Bound(ln.Addr()), log); err != nil && (attempt == 4 || !errors.Is(err, store.ErrLocked)) {
			_ = ln.Close()
			return nil, nil, err
		}
	}
	return g, ln, nil
}
