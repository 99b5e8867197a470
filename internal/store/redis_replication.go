package store

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

// handover is how long a primary is distrusted after a replica has left it. In a planned failover, sentinels promote a
// replica first and tell clients a few seconds later; what the old primary takes meanwhile is lost. A cluster pauses it instead.
const handover = 10 * time.Second

var (
	errNotReplicated = errors.New("no replica of Redis confirmed the write in time")
	errHandover      = errors.New("a replica has just left the primary of Redis, which may be about to be replaced")
)

// replication is what was last seen of a primary.
type replication struct {
	history  string // changes with a failover or a restart
	replicas int    // that are in step
	checked  time.Time
	left     time.Time // when a replica was found to have left
}

// replicate makes a change, which reports whether it wrote. If the table's primary has replicas, it returns once one of them
// has the change. Without this, a failover could lose a revocation that was acknowledged.
func (r *Redis) replicate(ctx context.Context, table Name, change func() (bool, error)) (wrote bool, err error) {
	if table == Validations {
		return change()
	}
	fence := r.base(table) + "fence"
	node, _ := r.client.(*redis.Client)
	if cluster, ok := r.client.(*redis.ClusterClient); ok {
		if node, err = cluster.MasterForKey(ctx, fence); err != nil {
			return false, err
		}
	}
	before, err := r.replication(ctx, node)
	if err != nil {
		return false, err
	}
	if time.Since(before.left) < handover {
		return false, errHandover
	}
	if wrote, err = change(); !wrote || before.replicas == 0 {
		return wrote, err
	}
	// WAIT covers the writes of its own connection, so one more goes with it.
	pipeline := node.Pipeline()
	fenced := pipeline.Set(ctx, fence, 1, time.Minute)
	confirmed := pipeline.Do(ctx, "WAIT", 1, (redisTimeout * 3 / 4).Milliseconds())
	info := pipeline.Info(ctx, "replication")
	_, _ = pipeline.Exec(ctx) // each command has its own error
	moved := redis.HasErrorPrefix(fenced.Err(), "MOVED")
	if cluster, ok := r.client.(*redis.ClusterClient); ok && moved {
		cluster.ReloadState(ctx)
	}
	// Neither a slot that is being moved nor a service that refuses WAIT lets the write be confirmed. Risks tells of the second.
	unconfirmable := moved || redis.HasErrorPrefix(fenced.Err(), "ASK") || refusedByRedis(confirmed.Err())
	if err := cmp.Or(fenced.Err(), confirmed.Err(), info.Err()); err != nil && (!unconfirmable || info.Err() != nil) {
		return false, err
	}
	switch after := r.observe(node, info.Val()); {
	case after.history != before.history || time.Since(after.left) < handover:
		return false, errHandover
	case confirmed.Val() == int64(0) && after.replicas > 0:
		return false, errNotReplicated
	}
	return true, nil
}

// replication returns the state of a primary as it was at most a second ago.
func (r *Redis) replication(ctx context.Context, node *redis.Client) (replication, error) {
	r.mu.Lock()
	known := r.replicated[node.Options().Addr]
	r.mu.Unlock()
	if time.Since(known.checked) < time.Second {
		return known, nil
	}
	info, err := node.Info(ctx, "replication").Result()
	// A service that refuses the question replicates in its own way.
	if _, refused := errors.AsType[redis.Error](err); err != nil && !refused {
		return known, err
	}
	return r.observe(node, info), nil
}

// observe takes note of an answer to INFO replication.
func (r *Redis) observe(node *redis.Client, info string) replication {
	now := replication{replicas: strings.Count(info, ",state=online"), checked: time.Now()}
	_, now.history, _ = strings.Cut(info, "master_replid:")
	now.history, _, _ = strings.Cut(now.history, "\r")
	r.mu.Lock()
	defer r.mu.Unlock()
	if known := r.replicated[node.Options().Addr]; r.watched && known.history == now.history {
		if now.left = known.left; now.replicas < known.replicas {
			now.left = now.checked
		}
	}
	r.replicated[node.Options().Addr] = now
	return now
}
