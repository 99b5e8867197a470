package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/spf13/cobra"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/gateway"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/operate/admin"
	"github.com/mcpgw/mcpgw/internal/operate/control"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/store"
	"github.com/mcpgw/mcpgw/internal/textfile"
)

// client is one command's connection to the admin API: at --url, on the control socket of the running gateway,
// or in this process if none runs.
type client struct {
	*cobra.Command
	asJSON    bool
	base, key string
	transport http.RoundTripper
	close     func() error
}

// purpose is what sets a command apart from those that only use a store as it is.
type purpose struct {
	restores   bool
	beforeOpen func(*config.Config) error // if not nil, gets the config before the store is opened in this process
}

// connect opens a client.
func (a *app) connect(cmd *cobra.Command, p purpose) (*client, error) {
	c := &client{Command: cmd, asJSON: a.asJSON, base: "http://localhost", close: func() error { return nil }}
	if remote := cmp.Or(a.url, os.Getenv("MCPGW_URL")); remote != "" {
		if c.base, c.key, c.transport = strings.TrimRight(remote, "/"), os.Getenv("MCPGW_API_KEY"), http.DefaultTransport; c.key == "" {
			return nil, errors.New("--url needs an API key in MCPGW_API_KEY")
		}
		return c, nil
	}
	path, _ := a.path()
	dataDir := config.DataDirOf(path, os.LookupEnv)
	// Another command may have the store for a moment, or a gateway may be starting.
	for deadline := time.Now().Add(10 * time.Second); ; {
		if conn, err := control.Dial(cmd.Context(), dataDir); err == nil {
			c.transport = &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) { return control.Dial(ctx, dataDir) }}
			_ = conn.Close()
			if same, err := a.servesNamedStore(c, p.restores); same || err != nil {
				return c, err
			}
		}
		cfg, isStarter, err := a.load()
		if _, missing := os.Stat(dataDir); isStarter && missing != nil && p.beforeOpen == nil {
			return nil, fmt.Errorf("there is no %s and no gateway data here; pass --config, or run mcpgw init", defaultConfig)
		}
		if err == nil && p.beforeOpen != nil {
			err = p.beforeOpen(cfg)
		}
		if err == nil && !p.restores {
			err = store.CheckNotMistaken(cfg)
		}
		if err != nil {
			return nil, err
		}
		log := slog.New(slog.DiscardHandler)
		if p.beforeOpen == nil { // only the first to open a store can tell that it has been lost
			log = slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: slog.LevelError}))
		}
		g, err := gateway.New(cmd.Context(), cfg, log)
		if err == nil {
			c.transport, c.close = relay.InProcess{Handler: g.Control()}, g.Close
			return c, nil
		}
		if !errors.Is(err, store.ErrLocked) {
			return nil, err
		} else if time.Now().After(deadline) {
			return nil, fmt.Errorf("%w, which has no control socket; pass --url, with an admin key in MCPGW_API_KEY", err)
		}
	}
}

// servesNamedStore reports whether the gateway on the control socket has the store that this command's config and environment
// name. A command that names none, as when a service's variables are not set in the shell, means the gateway's, unless it restores.
func (a *app) servesNamedStore(c *client, restores bool) (bool, error) {
	cfg, _, err := a.load()
	if err != nil && os.Getenv("REDIS_URL") != "" {
		return false, err
	}
	served, askErr := receive[string](c.send(http.MethodGet, control.StorePath, nil))
	path, _ := a.path()
	switch text, readErr := textfile.Read(path); {
	case err == nil && cfg.Redis != nil:
		return askErr == nil && *served == cfg.StoreName(), nil
	case !restores:
		return true, nil
	case err != nil && (readErr != nil || bytes.Contains(text, []byte("redis_url"))): // there is no telling which store it names
		return false, err
	case askErr != nil:
		return false, errors.New("the gateway that runs here does not say which store it uses; stop it, or upgrade it, before a restore")
	case *served != config.Embedded:
		return false, fmt.Errorf("the config names the embedded store, but the gateway that runs here uses %s; set REDIS_URL to restore there, or stop the gateway", *served)
	}
	return true, nil
}

// operation makes a command that runs with a client.
func (a *app) operation(use, short, example string, args cobra.PositionalArgs, run func(c *client, args []string) error) *cobra.Command {
	return &cobra.Command{Use: use, Short: short, Example: example, Args: args, RunE: func(cmd *cobra.Command, args []string) error {
		c, err := a.connect(cmd, purpose{})
		if err != nil {
			return err
		}
		return errors.Join(run(c, args), c.close())
	}}
}

// group makes a command that only holds others. Alone, it runs the first of them, which is its list.
func group(use, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Args: cobra.NoArgs, RunE: commands[0].RunE}
	for _, sub := range commands {
		first, _, _ := strings.Cut(sub.Example, "\n")
		cmd.Example += first + "\n"
	}
	cmd.Example = strings.TrimSuffix(cmd.Example, "\n")
	cmd.AddCommand(commands...)
	return cmd
}

// send returns the body of a successful response. The caller closes it.
func (c *client) send(method, path string, body io.Reader) (io.ReadCloser, error) {
	r, err := http.NewRequestWithContext(c.Context(), method, c.base+path, body)
	if err != nil {
		return nil, err
	}
	if c.key != "" {
		r.Header.Set("Authorization", "Bearer "+c.key)
	}
	resp, err := c.transport.RoundTrip(r)
	if err != nil {
		return nil, err
	}
	if resp.StatusCode < 300 {
		return resp.Body, nil
	}
	defer resp.Body.Close()
	var refused refusal.Body
	if json.UnmarshalRead(io.LimitReader(resp.Body, 1<<20), &refused) != nil || refused.Description == "" {
		return nil, fmt.Errorf("%s answered with status %d", c.base, resp.StatusCode)
	}
	return nil, errors.New(printable(refused.Description))
}

func receive[Out any](body io.ReadCloser, err error) (*Out, error) {
	if err != nil {
		return nil, err
	}
	defer body.Close()
	out := new(Out)
	return out, json.UnmarshalRead(body, out)
}

// ask calls a route of the admin API that takes no body.
func ask[Out any](c *client, method, path string) (*Out, error) {
	return receive[Out](c.send(method, admin.Prefix+path, nil))
}

// tell calls a route of the admin API with a body.
func tell[Out, In any](c *client, method, path string, in In) (*Out, error) {
	body, err := json.Marshal(in)
	if err != nil {
		return nil, err
	}
	return receive[Out](c.send(method, admin.Prefix+path, bytes.NewReader(body)))
}

// download prints what a route of the admin API sends.
func (c *client) download(path string, query url.Values) error {
	body, err := c.send(http.MethodGet, admin.Prefix+path+"?"+query.Encode(), nil)
	if err != nil {
		return err
	}
	defer body.Close()
	_, err = io.Copy(c.OutOrStdout(), body)
	return err
}

// fetch reads the pages of a list until it has most items, or all if most is 0.
func fetch[T any](c *client, path string, query url.Values, most int) ([]T, error) {
	items := []T{}
	if query == nil {
		query = url.Values{}
	}
	for query.Set("limit", "1000"); ; {
		page, err := ask[admin.Page[T]](c, http.MethodGet, path+"?"+query.Encode())
		if err != nil {
			return nil, err
		}
		if items = append(items, page.Items...); most > 0 && len(items) >= most {
			return items[:most], nil
		} else if page.Next == "" {
			return items, nil
		}
		query.Set("after", page.Next)
	}
}
