package gwtest

import (
	"context"
	"crypto/tls"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/mcpgw/mcpgw/internal/config"
)

// MasterSecret is the MCPGW_SECRET_KEY of gateways that share a store.
const MasterSecret = "a master secret for tests, and for nothing else"

// RedisEnv returns the environment of a gateway whose store is at a Redis URL.
func RedisEnv(url string) Env { return Env{"REDIS_URL": url, "MCPGW_SECRET_KEY": MasterSecret} }

// RedisTarget returns a Redis URL as the store takes it. yaml joins the config, and can give redis_tls.
func RedisTarget(t testing.TB, url, yaml string) *config.Redis {
	t.Helper()
	path := filepath.Join(t.TempDir(), "servers.yaml")
	Must(t, os.WriteFile(path, []byte("servers: {demo: {url: \""+config.DemoURL+"\"}}\n"+yaml), 0o600))
	cfg, err := config.Load(path, RedisEnv(url).Lookup)
	Must(t, err)
	return cfg.Redis
}

// Redis is a redis-server on loopback, which ends with the test.
type Redis struct {
	*Process
	Address string
	URL     string
	YAML    string // the redis_tls block that a gateway needs, if any

	t        testing.TB
	file     string
	password string
	tls      *tls.Config
}

// NewRedis starts a server without persistence. settings are lines of redis.conf.
func NewRedis(t testing.TB, settings ...string) *Redis {
	t.Helper()
	return RedisOptions{}.New(t, settings...)
}

// RedisOptions secure the servers that their methods start.
type RedisOptions struct {
	Password    string       // of letters and digits; sentinels have it too
	Certificate *Certificate // for TLS, which then also asks clients for it
}

// New starts a server without persistence. settings are lines of redis.conf.
func (o RedisOptions) New(t testing.TB, settings ...string) *Redis {
	t.Helper()
	return o.start(t, append([]string{`save ""`, "repl-diskless-sync-delay 0"}, settings...))
}

func (o RedisOptions) start(t testing.TB, settings []string) *Redis {
	t.Helper()
	dir, port := t.TempDir(), LastingPort(t)
	r := &Redis{t: t, Address: "127.0.0.1:" + port, file: filepath.Join(dir, "redis.conf"), password: o.Password}
	r.URL = o.url("", r)
	lines := []string{"bind 127.0.0.1", fmt.Sprintf("dir %q", dir), "port " + port}
	if o.Password != "" {
		lines = append(lines, "requirepass "+o.Password, "masterauth "+o.Password)
	}
	if c := o.Certificate; c != nil {
		lines = append(lines, "port 0", "tls-port "+port, "tls-replication yes", "tls-cluster yes",
			fmt.Sprintf("tls-cert-file %[1]q\ntls-ca-cert-file %[1]q\ntls-key-file %[2]q", c.File, c.KeyFile))
		r.tls = &tls.Config{RootCAs: c.Pool, Certificates: []tls.Certificate{c.Pair}, MinVersion: tls.VersionTLS12}
		r.YAML = fmt.Sprintf("redis_tls: {ca_file: %[1]q, cert_file: %[1]q, key_file: %[2]q}\n", c.File, c.KeyFile)
	}
	Must(t, os.WriteFile(r.file, []byte(strings.Join(append(lines, settings...), "\n")+"\n"), 0o600))
	r.Restart()
	return r
}

func (o RedisOptions) url(mode string, nodes ...*Redis) string {
	scheme, user := "redis", ""
	if o.Certificate != nil {
		scheme = "rediss"
	}
	if o.Password != "" {
		user = ":" + o.Password + "@"
	}
	var addresses []string
	for _, node := range nodes {
		addresses = append(addresses, node.Address)
	}
	return scheme + mode + "://" + user + strings.Join(addresses, ",")
}

// LastingPort returns a free port from below the range that the kernel hands out, so that it stays free while its server is down.
func LastingPort(t testing.TB) string {
	for range 100 {
		port := fmt.Sprint(12000 + rand.IntN(20000)) //nolint:gosec // no secret
		if ln, err := (&net.ListenConfig{}).Listen(t.Context(), "tcp", "127.0.0.1:"+port); err == nil {
			Must(t, ln.Close())
			return port
		}
	}
	t.Fatal("there is no free port")
	return ""
}

// Restart kills the server if it runs, and starts it again with the same port and files.
func (r *Redis) Restart() {
	r.t.Helper()
	if r.Process != nil {
		r.Kill()
	}
	args, ready := []string{r.file}, "Ready to accept connections"
	if settings, _ := os.ReadFile(r.file); strings.Contains(string(settings), "sentinel monitor") {
		args, ready = append(args, "--sentinel"), "+monitor"
	}
	r.Process = Spawn(r.t, Command(r.t, "redis-server", args...))
	r.WaitFor(r.t, ready)
}

// Do runs a command on a connection of its own, and returns the answer as fmt prints it.
func (r *Redis) Do(args ...any) string {
	r.t.Helper()
	client := redis.NewClient(&redis.Options{
		Addr: r.Address, Password: r.password, TLSConfig: r.tls, Protocol: 2, DisableIdentity: true, ReadTimeout: 30 * time.Second,
	})
	defer func() { _ = client.Close() }()
	answer, err := client.Do(context.Background(), args...).Result()
	Must(r.t, err)
	return fmt.Sprint(answer)
}

// Await ends the test unless the answer to a command comes to hold text.
func (r *Redis) Await(text string, args ...any) {
	r.t.Helper()
	Eventually(r.t, fmt.Sprintf("%v at %s to show %q", args, r.Address, text), func() bool {
		if strings.Contains(r.Do(args...), text) {
			return true
		}
		time.Sleep(40 * time.Millisecond)
		return false
	})
}

func (r *Redis) port() string { return strings.TrimPrefix(r.Address, "127.0.0.1:") }

// AwaitReplica returns once a replica of r has confirmed a write. key must be one that r serves.
func (r *Redis) AwaitReplica(key string) {
	r.t.Helper()
	r.Await("state=online", "INFO", "replication")
	r.Do("SET", key, 1, "PX", 1)
	Eventually(r.t, "the replica to be in step", func() bool {
		_, offset, _ := strings.Cut(r.Do("INFO", "replication"), ",offset=")
		time.Sleep(20 * time.Millisecond)
		return offset != "" && offset[0] != '0'
	})
}

// Sentinel is a primary, its replica, and a sentinel that promotes the replica when the primary has been silent for a second.
type Sentinel struct {
	Primary, Replica, Sentinel *Redis
	URL, YAML                  string
}

// Sentinel starts the three servers. The primary's name is "main".
func (o RedisOptions) Sentinel(t testing.TB) *Sentinel {
	t.Helper()
	s := &Sentinel{Primary: o.New(t)}
	s.Replica = o.New(t, "replicaof 127.0.0.1 "+s.Primary.port())
	s.Primary.AwaitReplica("ready")
	settings := []string{
		"sentinel monitor main 127.0.0.1 " + s.Primary.port() + " 1", "sentinel down-after-milliseconds main 1000", "sentinel failover-timeout main 3000",
	}
	query := ""
	if o.Password != "" {
		settings, query = append(settings, "sentinel auth-pass main "+o.Password), "?sentinel_password="+o.Password
	}
	s.Sentinel = o.start(t, settings)
	s.Sentinel.Await("master-link-status ok", "SENTINEL", "REPLICAS", "main")
	s.URL, s.YAML = o.url("+sentinel", s.Sentinel)+"/main"+query, s.Primary.YAML
	return s
}

// Cluster is three primaries that share the slots.
type Cluster struct {
	Nodes     []*Redis
	URL, YAML string

	options RedisOptions
	bus     string // the cluster port of the first node
}

// Cluster starts the three servers.
func (o RedisOptions) Cluster(t testing.TB) *Cluster {
	t.Helper()
	c := &Cluster{options: o}
	for i := range 3 {
		c.Nodes = append(c.Nodes, c.join(t, func(node *Redis) {
			node.Do("CLUSTER", "SET-CONFIG-EPOCH", i+1)
			node.Do("CLUSTER", "ADDSLOTSRANGE", i*16384/3, (i+1)*16384/3-1)
		}))
	}
	for _, node := range c.Nodes {
		node.Await("cluster_state:ok", "CLUSTER", "INFO")
	}
	c.URL, c.YAML = o.url("+cluster", c.Nodes...), c.Nodes[0].YAML
	return c
}

func (c *Cluster) join(t testing.TB, prepare func(*Redis)) *Redis {
	t.Helper()
	bus := LastingPort(t)
	node := c.options.New(t, "cluster-enabled yes", "cluster-port "+bus, "cluster-node-timeout 2000")
	if prepare(node); c.bus == "" {
		c.bus = bus
	} else {
		node.Do("CLUSTER", "MEET", "127.0.0.1", c.Nodes[0].port(), c.bus)
	}
	return node
}

// Owner returns the primary that holds a key.
func (c *Cluster) Owner(key string) *Redis {
	var slot int
	_, err := fmt.Sscan(c.Nodes[0].Do("CLUSTER", "KEYSLOT", key), &slot)
	Must(c.Nodes[0].t, err)
	return c.Nodes[(3*slot+2)/16384]
}

// Replicate gives the primary that holds a key a replica, which the cluster promotes if that primary dies.
func (c *Cluster) Replicate(key string) *Redis {
	primary := c.Owner(key)
	primary.t.Helper()
	id, replica := primary.Do("CLUSTER", "MYID"), c.join(primary.t, func(*Redis) {})
	replica.Await(id, "CLUSTER", "NODES")
	replica.Do("CLUSTER", "REPLICATE", id)
	primary.AwaitReplica(key)
	for _, node := range c.Nodes {
		node.Await("slave "+id, "CLUSTER", "NODES")
	}
	return replica
}
