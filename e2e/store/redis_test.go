//go:build unix

package store_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/store"
)

// heard collects the payloads of a topic.
func heard(db *store.DB, topic store.Topic) *gwtest.Buffer {
	var payloads gwtest.Buffer
	db.On(topic, func(payload string) { fmt.Fprintf(&payloads, "[%s]", payload) })
	return &payloads
}

func TestEventsReachEachReplicaOnceAndGapsAreReported(t *testing.T) {
	t.Parallel()
	server := gwtest.NewRedis(t)
	a, b := open(t, openRedis(t, server.URL, "")), open(t, openRedis(t, server.URL, ""))
	here, there, missed := heard(a, store.Revoked), heard(b, store.Revoked), heard(b, store.Missed)
	server.Do("PUBLISH", "mcpgw:0:events", "someone revoked not sealed")
	for _, neighbour := range []string{"/1", "?prefix=other"} {
		must(t, open(t, openRedis(t, server.URL+neighbour, "")).Publish(t.Context(), store.Revoked, "of another fleet"))
	}
	must(t, a.Publish(t.Context(), store.Revoked, "one two"))
	gwtest.Eventually(t, "the event", func() bool { return there.String() != "" })
	equal(t, "what was heard", here.String()+there.String()+missed.String(), "[one two][one two]")

	server.Do("CLIENT", "KILL", "TYPE", "pubsub")
	gwtest.Eventually(t, "the gap to be reported", func() bool { return missed.String() != "" })
	must(t, a.Publish(t.Context(), store.Revoked, "three"))
	gwtest.Eventually(t, "an event after the gap", func() bool { return there.String() == "[one two][three]" })
}

func TestLockIsHeldByOneReplicaAtATime(t *testing.T) {
	t.Parallel()
	server := gwtest.NewRedis(t)
	var holders atomic.Int32
	var all sync.WaitGroup
	for range 3 {
		db := open(t, openRedis(t, server.URL, ""))
		all.Go(func() {
			together(3, func() {
				unlock, err := db.Lock(t.Context(), "one")
				if err != nil {
					t.Error(err)
					return
				}
				defer unlock()
				equal(t, "holders", holders.Add(1), 1)
				time.Sleep(10 * time.Millisecond)
				holders.Add(-1)
			})
		})
	}
	all.Wait()
}

func TestLockIsRenewedByItsHolderAndOutlivesADeadOneBriefly(t *testing.T) {
	t.Parallel()
	server := gwtest.NewRedis(t)
	dying := open(t, openRedis(t, server.URL, ""))
	unlock, err := dying.Lock(t.Context(), "one")
	must(t, err)
	defer unlock()
	expiry := func() string { return server.Do("PEXPIRETIME", "mcpgw:{locks}:row:one") }
	first := expiry()
	gwtest.Eventually(t, "the lease to be renewed", func() bool { time.Sleep(100 * time.Millisecond); return expiry() > first })
	must(t, dying.Backend.Close())
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	release, err := open(t, openRedis(t, server.URL, "")).Lock(ctx, "one")
	must(t, err)
	release()
}

func TestConnectionsThatRedisClosedAreNotUsed(t *testing.T) {
	t.Parallel()
	for name, options := range map[string]gwtest.RedisOptions{"plain": {}, "TLS": {Certificate: gwtest.NewCertificate(t)}} {
		t.Run(name, func(t *testing.T) {
			server := options.New(t)
			b := openRedis(t, server.URL, server.YAML)
			must(t, b.Put(t.Context(), store.Keys, row("id", "v")))
			server.Do("CLIENT", "KILL", "TYPE", "normal")
			equal(t, "the row", get(t, b, store.Keys, "id"), "v")
		})
	}
}

func TestChargeWhoseAnswerIsLostIsNotMadeAgain(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(*testing.T) (*gwtest.Redis, string){
		"standalone": func(t *testing.T) (*gwtest.Redis, string) { r := gwtest.NewRedis(t); return r, r.URL },
		"cluster": func(t *testing.T) (*gwtest.Redis, string) {
			c := gwtest.RedisOptions{}.Cluster(t)
			for _, node := range c.Nodes {
				node.Do("CONFIG", "SET", "cluster-node-timeout", 60_000)
			}
			return c.Owner("{counters}"), c.URL
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			node, url := start(t)
			b, charge := openRedis(t, url, ""), store.Charge{ID: "l/", Amount: 1, Limit: 100}
			together(20, func() { spend(t, b, charge) }) // leaves several connections to try
			must(t, node.Process.Process.Signal(syscall.SIGSTOP))
			_, err := b.Spend(t.Context(), []store.Charge{charge})
			must(t, node.Process.Process.Signal(syscall.SIGCONT))
			equal(t, "the charge failed", err != nil, true)
			node.Do("PING")
			if got := counters(t, b, ""); got != "l/=20/100" && got != "l/=21/100" {
				t.Errorf("after 21 charges the counter is %s", got)
			}
		})
	}
}

func TestNoAcknowledgedWriteIsLostInAFailover(t *testing.T) {
	t.Parallel()
	secure := gwtest.RedisOptions{Password: "redis0password", Certificate: gwtest.NewCertificate(t)}
	// Each returns the URL, the server that takes over, and what causes that.
	for name, start := range map[string]func(*testing.T) (url, yaml string, heir *gwtest.Redis, fail func()){
		"the primary dies": func(t *testing.T) (string, string, *gwtest.Redis, func()) {
			s := secure.Sentinel(t)
			return s.URL, s.YAML, s.Replica, s.Primary.Kill
		},
		"the sentinel is told to": func(t *testing.T) (string, string, *gwtest.Redis, func()) {
			s := gwtest.RedisOptions{}.Sentinel(t)
			return s.URL, s.YAML, s.Replica, func() {
				s.Sentinel.Do("SENTINEL", "FAILOVER", "main")
				s.Sentinel.WaitFor(t, "+switch-master")
			}
		},
		"a cluster's node dies": func(t *testing.T) (string, string, *gwtest.Redis, func()) {
			c := gwtest.RedisOptions{}.Cluster(t)
			return c.URL, c.YAML, c.Replicate("{keys}"), c.Owner("{keys}").Kill
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			url, yaml, heir, fail := start(t)
			b := openRedis(t, url, yaml)
			var acknowledged sync.Map
			var writes, next atomic.Int32
			ctx, stop := context.WithCancel(t.Context())
			var writers sync.WaitGroup
			for range 4 {
				writers.Go(func() {
					for ; ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
						ctx, giveUp := context.WithTimeout(ctx, 300*time.Millisecond) // so that some write arrives at every moment
						if id := fmt.Sprint(next.Add(1)); b.Put(ctx, store.Keys, row(id, "v")) == nil {
							acknowledged.Store(id, true)
							writes.Add(1)
						}
						giveUp()
					}
				})
			}
			more := func() {
				goal := writes.Load() + 30
				gwtest.Eventually(t, "writes to succeed", func() bool { return writes.Load() >= goal })
			}
			more()
			fail()
			heir.Await("role:master", "INFO", "replication")
			more()
			stop()
			writers.Wait()
			for id := range strings.FieldsSeq(ids(t, b, store.Query{Limit: 1e6})) {
				acknowledged.Delete(id)
			}
			var lost []any
			for id := range acknowledged.Range {
				lost = append(lost, id)
			}
			equal(t, fmt.Sprintf("writes lost of %d", writes.Load()), len(lost), 0)
		})
	}
}

func TestWriteIsNotAcknowledgedWhileTheReplicaIsFrozen(t *testing.T) {
	t.Parallel()
	s := gwtest.RedisOptions{}.Sentinel(t)
	b := openRedis(t, s.URL, "")
	must(t, s.Replica.Process.Process.Signal(syscall.SIGSTOP))
	if err := b.Put(t.Context(), store.Revocations, row("id", "v")); err == nil {
		t.Error("a write that only the primary has was acknowledged")
	}
	must(t, b.Put(t.Context(), store.Validations, row("id", "a cache needs no replica")))
	s.Replica.Kill()
	gwtest.Eventually(t, "writes to go on without a replica", func() bool { return b.Put(t.Context(), store.Revocations, row("id", "v")) == nil })
}

// In a planned failover, the old primary takes writes until the sentinels announce the new one.
func TestWriteIsNotAcknowledgedByAPrimaryWhoseReplicaWasPromoted(t *testing.T) {
	t.Parallel()
	s := gwtest.RedisOptions{}.Sentinel(t)
	s.Sentinel.Do("SENTINEL", "SET", "main", "down-after-milliseconds", 60_000)
	b := openRedis(t, s.URL, "")
	must(t, b.Put(t.Context(), store.Revocations, row("before", "v")))
	s.Replica.Do("REPLICAOF", "NO", "ONE")
	s.Primary.Await("connected_slaves:0", "INFO", "replication")
	for range 2 {
		if b.Put(t.Context(), store.Revocations, row("after", "v")) == nil && s.Replica.Do("EXISTS", "mcpgw:{revocations}:row:after") != "1" {
			t.Fatal("a write that the new primary lacks was acknowledged")
		}
	}
}

func TestFullRedisRefusesWritesWholeAndStillReads(t *testing.T) {
	t.Parallel()
	server := gwtest.NewRedis(t)
	b := openRedis(t, server.URL, "")
	must(t, b.Put(t.Context(), store.Keys, row("old", "v")))
	server.Do("CONFIG", "SET", "maxmemory", 1)
	_, spent := b.Spend(t.Context(), []store.Charge{{ID: "l/", Amount: 1, Limit: 1}})
	if put := b.Put(t.Context(), store.Keys, row("new", "v")); !strings.Contains(fmt.Sprint(put), "OOM") || spent == nil {
		t.Errorf("a write gave %v, and a charge %v", put, spent)
	}
	equal(t, "what it holds", ids(t, b, store.Query{Limit: 9})+counters(t, b, ""), "old")
}

func TestRefusedConnectionNamesTheAddressAndNotThePassword(t *testing.T) {
	t.Parallel()
	server := gwtest.RedisOptions{Password: "right0password", Certificate: gwtest.NewCertificate(t)}.New(t)
	for _, test := range []struct{ url, yaml, want string }{
		{strings.Replace(server.URL, "right", "wrong", 1), server.YAML, "WRONGPASS"},
		{server.URL, "", "certificate"},
		{strings.Replace(server.URL, "rediss", "redis", 1), "", server.Address},
	} {
		_, err := store.OpenRedis(t.Context(), gwtest.RedisTarget(t, test.url, test.yaml))
		if text := fmt.Sprint(err); !strings.Contains(text, test.want) || !strings.Contains(text, server.Address) || strings.Contains(text, "0password") {
			t.Errorf("got %v, want %q", err, test.want)
		}
	}
}
