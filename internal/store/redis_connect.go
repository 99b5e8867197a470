package store

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/socket"
)

// redisTimeout bounds each step of a command, and so how long a frozen Redis holds a request.
const redisTimeout = 2 * time.Second

// quietRedis stops the library from writing to standard error. What matters comes back as an error.
var quietRedis = sync.OnceFunc(func() { redis.SetLogger(&logging.VoidLogger{}) })

// OpenRedis connects to a server, to the primary that sentinels name, or to a cluster.
func OpenRedis(ctx context.Context, target *config.Redis) (*Redis, error) {
	quietRedis()
	r := &Redis{client: newRedisClient(target, target.Cluster), prefix: target.Prefix, replica: newReplicaName(), replicated: map[string]replication{}}
	r.channel, r.watched = fmt.Sprintf("%s:%d:events", target.Prefix, target.DB), target.MasterName != ""
	err := r.client.Ping(ctx).Err()
	// A cluster's address is often handed out as a plain redis:// URL.
	if err == nil && !target.Cluster && strings.Contains(r.client.Info(ctx, "cluster").Val(), "cluster_enabled:1") {
		_ = r.client.Close()
		r.client = newRedisClient(target, true)
	}
	if err == nil {
		r.events, err = r.subscribe(ctx)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("cannot use Redis at %s: %w", strings.Join(target.Addresses, ", "), err), r.client.Close())
	}
	r.life, r.stop = context.WithCancel(context.Background())
	return r, nil
}

func newRedisClient(target *config.Redis, cluster bool) redis.UniversalClient {
	options := &redis.UniversalOptions{
		Addrs: target.Addresses, DB: target.DB, MasterName: target.MasterName, Username: target.Username, Password: target.Password,
		SentinelUsername: target.SentinelUsername, SentinelPassword: target.SentinelPassword,
		Protocol: 2, DisableIdentity: true, PoolSize: 64, ContextTimeoutEnabled: true,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
		DialTimeout:              redisTimeout, ReadTimeout: redisTimeout, WriteTimeout: redisTimeout, PoolTimeout: redisTimeout,
		// A script whose answer was lost may have run, and a caller is better served by a quick 503.
		MaxRetries: -1, DialerRetries: 1,
		Dialer: (&socket.Dialer{Dialer: net.Dialer{Timeout: redisTimeout}}).DialContext,
	}
	if target.TLS != nil {
		// Each node is verified under its own name, since sentinels and clusters point to other hosts than the first.
		dialer := &tls.Dialer{NetDialer: &net.Dialer{Timeout: redisTimeout}, Config: target.TLS}
		options.Dialer = func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := dialer.DialContext(ctx, network, address)
			if err != nil {
				return nil, err
			}
			return checkable{conn, conn.(*tls.Conn).NetConn().(syscall.Conn)}, nil
		}
	}
	switch {
	case target.MasterName != "":
		return redis.NewFailoverClient(options.Failover())
	case cluster:
		settings := options.Cluster()
		settings.MaxRedirects, settings.ClusterStateReloadInterval = 2, 2*time.Second
		return redis.NewClusterClient(settings)
	}
	return redis.NewClient(options.Simple())
}

// checkable is a TLS connection that shows its socket. The library needs that to tell that Redis has closed an idle
// connection; without it, each one in the pool would fail a request after a restart or an idle timeout.
type checkable struct {
	net.Conn
	raw syscall.Conn
}

func (c checkable) SyscallConn() (syscall.RawConn, error) { return c.raw.SyscallConn() }

// sendOnce keeps a cluster's client, which ignores MaxRetries, from sending a command again whose answer was lost.
// It still follows redirects.
type sendOnce struct{ redis.UniversalClient }

type unrepeatable struct{ *redis.Cmd }

func (unrepeatable) NoRetry() bool { return true }

func (s sendOnce) send(ctx context.Context, firstKey int8, args ...any) *redis.Cmd {
	cmd := redis.NewCmd(ctx, args...)
	cmd.SetFirstKeyPos(firstKey)
	cmd.SetErr(s.Process(ctx, unrepeatable{cmd}))
	return cmd
}

func (s sendOnce) script(ctx context.Context, command, script string, keys []string, args []any) *redis.Cmd {
	all := append(make([]any, 0, 3+len(keys)+len(args)), command, script, len(keys))
	for _, key := range keys {
		all = append(all, key)
	}
	return s.send(ctx, 3, append(all, args...)...)
}

func (s sendOnce) Eval(ctx context.Context, source string, keys []string, args ...any) *redis.Cmd {
	return s.script(ctx, "eval", source, keys, args)
}

func (s sendOnce) EvalSha(ctx context.Context, hash string, keys []string, args ...any) *redis.Cmd {
	return s.script(ctx, "evalsha", hash, keys, args)
}
