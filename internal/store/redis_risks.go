package store

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

// maxSkew is how far a replica's clock may be from that of Redis, which stands for the others'.
const maxSkew = 5 * time.Second

// Risk is a way in which the store could lose what the gateway has acknowledged.
type Risk struct {
	Kind string // persistence, eviction, volatile_eviction, replication or clock
	Text string
}

// refusedByRedis reports whether Redis has answered that it will not run a command, as hosted services do of several.
func refusedByRedis(err error) bool {
	_, answered := errors.AsType[redis.Error](err)
	return answered && (redis.HasErrorPrefix(err, "NOPERM") || strings.HasPrefix(err.Error(), "ERR"))
}

// Risks returns those of the primaries' settings. The embedded store has none.
func (db *DB) Risks(ctx context.Context) (risks []Risk, err error) {
	r, shared := db.Backend.(*Redis)
	if !shared {
		return nil, nil
	}
	cluster, isCluster := r.client.(*redis.ClusterClient)
	if !isCluster {
		return examine(ctx, r.client.(*redis.Client))
	}
	var mu sync.Mutex
	err = cluster.ForEachMaster(ctx, func(ctx context.Context, node *redis.Client) error {
		found, err := examine(ctx, node)
		mu.Lock()
		defer mu.Unlock()
		risks = append(risks, found...)
		return err
	})
	slices.SortFunc(risks, func(a, b Risk) int { return cmp.Compare(a.Text, b.Text) })
	return slices.Compact(risks), err
}

func examine(ctx context.Context, node *redis.Client) (risks []Risk, err error) {
	note := func(kind, text string) { risks = append(risks, Risk{kind, text}) }
	setting := func(name string) string { return node.ConfigGet(ctx, name).Val()[name] } // hosted services refuse CONFIG
	info, err := node.InfoMap(ctx).Result()
	switch {
	case refusedByRedis(err):
		note("replication", "it refuses INFO, so writes cannot be confirmed at a replica, a failover can lose them, and its other settings may be unknown; allow INFO")
	case err != nil:
		return nil, err
	case info["Replication"]["connected_slaves"] != "0" && refusedByRedis(node.Do(ctx, "WAIT", 0, 1).Err()):
		note("replication", "it refuses WAIT, so writes cannot be confirmed at a replica, and a failover can lose them; allow WAIT")
	}
	switch logs, fsync := info["Persistence"]["aof_enabled"], setting("appendfsync"); {
	case logs == "0" && setting("save") != "":
		note("persistence", "its persistence is snapshots alone, so a crash loses minutes of sign-ins and revocations; set appendonly yes")
	case logs == "0":
		note("persistence", "it has no persistence, so a restart loses every key, sign-in, revocation and kill switch; set appendonly yes")
	case cmp.Or(fsync, "always") != "always":
		note("persistence", "its persistence lags (appendfsync is "+fsync+"), so a power cut can lose the last writes; set appendfsync always")
	}
	switch policy := cmp.Or(info["Memory"]["maxmemory_policy"], setting("maxmemory-policy"), "noeviction"); {
	case strings.HasPrefix(policy, "volatile"):
		note("volatile_eviction", "it may evict sign-ins, audit events, logged calls, throttles and rates of up to a minute (maxmemory-policy is "+policy+"), though no revocation; set maxmemory-policy noeviction")
	case policy != "noeviction":
		note("eviction", "it may evict any key (maxmemory-policy is "+policy+"), revocations, kill switches and budgets among them; set maxmemory-policy noeviction")
	}
	asked := time.Now()
	if now, err := node.Time(ctx).Result(); err == nil && (now.Before(asked.Add(-maxSkew)) || time.Until(now) > maxSkew) {
		note("clock", "its clock is more than 5 seconds from this replica's, and replicas that differ so disagree on when tokens end; synchronise the clocks")
	}
	return risks, nil
}
