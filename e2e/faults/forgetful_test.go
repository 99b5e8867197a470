//go:build linux

package faults

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/store"
)

const alarm = "Redis has lost its data"

// barred is a gateway on which one of each kind of thing has been revoked or switched off.
type barred struct {
	*gwtest.Gateway
	up            *gwtest.Upstream
	yaml          string
	stored, token string
}

// bar calls between when the stored key exists, and nothing has been revoked yet.
func bar(t *testing.T, redisURL string, between func()) barred {
	up, idp := gwtest.NewUpstream(t, nil), gwtest.NewIdP(t)
	b := barred{up: up, token: idp.Token(`{"jti":"stolen"}`)}
	b.yaml = configFor(up) + fmt.Sprintf("  sso: {url: %q, jwt_validation: {jwksUri: %q}}\n", up.URL, idp.URL+"/jwks")
	b.Gateway = start(t, b.yaml, gwtest.RedisEnv(redisURL))
	b.stored = newKey(&b.Client, "stored", "").Want(201).Field("key")
	b.Call("up", b.stored, "echo").Want(200)
	between()
	b.Do("DELETE", api+"/keys/ana", rootKey, "").Want(200)
	b.Do("DELETE", api+"/keys/stored", rootKey, "").Want(200)
	b.Post(api+"/revocations", rootKey, fmt.Sprintf(`{"token":%q}`, b.token)).Want(200)
	b.Post(api+"/kill-switches", rootKey, `{"scope":"tool","name":"stopped"}`).Want(201)
	return b
}

func (b barred) holdsAt(c *gwtest.Client) {
	c.T.Helper()
	seen := len(b.up.Seen())
	c.Call("up", anaKey, "echo").Want(401)
	c.Call("up", b.stored, "echo").Want(401)
	c.Call("sso", b.token, "echo").Want(401)
	c.Call("up", rootKey, "stopped").Want(403)
	b.up.WantSeen(seen)
}

func TestWhatRedisForgetsIsWrittenBackUnderAnAlarm(t *testing.T) {
	t.Parallel()
	for name, snapshot := range map[string]bool{"it comes back empty": false, "it comes back from a snapshot": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			redis := gwtest.NewRedis(t)
			b := bar(t, redis.URL, func() {
				if snapshot {
					redis.Do("SAVE")
				}
			})
			if strings.Contains(b.Log.String(), alarm) {
				t.Error("the alarm came before the loss")
			}
			redis.Restart()
			b.WaitForLog("is in Redis again")
			b.holdsAt(&b.Client)
			b.holdsAt(&start(t, b.yaml, gwtest.RedisEnv(redis.URL)).Client) // which knows only what Redis does
			gwtest.Eventually(t, "the audit event", func() bool { return strings.Contains(b.Get(api+"/audit", rootKey).Body, "store_emptied") })
			if alarms, counted := strings.Count(b.Log.String(), alarm), metric(&b.Client, "mcpgw_store_losses_total"); alarms != 1 || counted != "1" {
				t.Errorf("%d alarms are logged, and %s counted", alarms, counted)
			}
		})
	}
}

func TestALossWhileNoReplicaRanIsReportedAtTheNextStart(t *testing.T) {
	t.Parallel()
	redis := gwtest.NewRedis(t)
	b := bar(t, redis.URL, func() {})
	if b.Restart(""); strings.Contains(b.Log.String(), alarm) {
		t.Error("a plain restart raised the alarm")
	}
	b.Stop()
	redis.Restart()
	b.Restart("")
	b.WaitForLog(alarm)
}

func TestALiftedSwitchIsNotWrittenBack(t *testing.T) {
	t.Parallel()
	redis := gwtest.NewRedis(t)
	b := bar(t, redis.URL, func() {})
	other := start(t, b.yaml, gwtest.RedisEnv(redis.URL))
	other.Do("DELETE", api+"/kill-switches?scope=tool&name=stopped", rootKey, "").Want(200)
	awaitStatus(t, 200, func() *gwtest.Reply { return b.Call("up", rootKey, "stopped") })
	if b.Restart(""); b.Call("up", rootKey, "stopped").Status != 200 || strings.Contains(b.Log.String()+other.Log.String(), alarm) {
		t.Error("lifting a switch was taken for a loss")
	}
}

func TestASwitchThatTheFirstReleaseLiftsStaysOff(t *testing.T) {
	t.Parallel()
	b := bar(t, gwtest.NewRedis(t).URL, func() {})
	db, err := store.OpenConfigured(t.Context(), b.Config(), slog.New(slog.DiscardHandler))
	gwtest.Must(t, err)
	defer func() { gwtest.Must(t, db.Close(t.Context())) }()
	time.Sleep(100 * time.Millisecond) // the gateway is done with its own change
	gwtest.Must(t, db.Backend.Put(t.Context(), store.Switches, store.Row{ID: "tool/stopped"}))
	gwtest.Must(t, db.Send(t.Context(), "", store.SwitchChanged, ""))
	awaitStatus(t, 200, func() *gwtest.Reply { return b.Call("up", rootKey, "stopped") })
}

// evictAll has Redis drop all that its policy lets it.
func evictAll(redis *gwtest.Redis) {
	redis.Do("SET", "canary", 1, "EX", 3600)
	redis.Do("CONFIG", "SET", "maxmemory", 1)
	redis.Await("0", "EXISTS", "canary")
	redis.Await("expires=0", "INFO", "keyspace")
	redis.Do("CONFIG", "SET", "maxmemory", 0)
}

func TestVolatileEvictionTakesNothingThatLetsSomeoneIn(t *testing.T) {
	t.Parallel()
	for name, asReleased := range map[string]bool{"as written now": false, "as format 1 was first written": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			redis := gwtest.NewRedis(t, "maxmemory-policy volatile-lru")
			b := bar(t, redis.URL, func() {})
			budgeted := newKey(&b.Client, "budgeted", `,"rate_limits":[{"unit":"rpd","value":1}]`).Want(201).Field("key")
			b.Call("up", budgeted, "echo").Want(200)
			if b.Stop(); asReleased { // a revocation's key had the revocation's expiry
				keys := strings.Fields(strings.Trim(redis.Do("KEYS", "*revocations}:row:*"), "[]"))
				for _, key := range keys {
					redis.Do("EXPIRE", key, 86400)
				}
				if b.Restart(""); len(keys) == 0 {
					t.Fatal("no revocation was found")
				}
				b.Stop()
			}
			evictAll(redis)
			fresh := start(t, b.yaml, gwtest.RedisEnv(redis.URL))
			b.holdsAt(&fresh.Client)
			fresh.Call("up", budgeted, "echo").Want(429)
		})
	}
}

func TestWhatRedisMayLoseIsSaidAtStartInMetricsAndInTheConsole(t *testing.T) {
	t.Parallel()
	for _, test := range []struct{ setting, kind, text string }{
		{"maxmemory-policy allkeys-lru", "eviction", "may evict any key"},
		{"maxmemory-policy volatile-ttl", "volatile_eviction", "though no revocation"},
		{"user default on nopass ~* &* +@all -info", "replication", "refuses INFO"},
	} {
		g := start(t, configFor(gwtest.NewUpstream(t, nil)), gwtest.RedisEnv(gwtest.NewRedis(t, test.setting).URL))
		if !strings.Contains(g.Log.String(), test.text) || metric(&g.Client, `mcpgw_store_risk{kind="`+test.kind+`"}`) != "1" {
			t.Errorf("with %s, the log or the metrics do not say %q", test.setting, test.text)
		}
		if test.kind == "eviction" {
			g.Post(api+"/users", rootKey, `{"name":"bo","role":"ADMIN","password":"correct horse battery"}`).Want(201)
			gwtest.NewBrowser(t).Open(g.URL+"/console").Approve("bo", "correct horse battery").Shows(200, test.text)
		}
	}
}

func TestItWorksWhereCommandsAreBlocked(t *testing.T) {
	t.Parallel()
	primary := gwtest.NewRedis(t, `rename-command CLIENT ""`, `rename-command CONFIG ""`, `rename-command WAIT ""`, "repl-diskless-sync-delay 0")
	gwtest.NewRedis(t, "replicaof "+strings.Replace(primary.Address, ":", " ", 1))
	primary.Await("state=online", "INFO", "replication")
	b := bar(t, primary.URL, func() {})
	b.holdsAt(&b.Client)
	b.WaitForLog("refuses WAIT")
}

func TestTheManualsACLIsEnough(t *testing.T) {
	t.Parallel()
	manual, err := os.ReadFile(filepath.Join(gwtest.Root(t), "docs", "scaling.md"))
	gwtest.Must(t, err)
	var rule []any
	for _, word := range strings.Fields(regexp.MustCompile(`(?m)^ACL SETUSER .*`).FindString(string(manual))) {
		rule = append(rule, word)
	}
	single, cluster := gwtest.NewRedis(t, "repl-diskless-sync-delay 0"), gwtest.RedisOptions{}.Cluster(t)
	gwtest.NewRedis(t, "replicaof "+strings.Replace(single.Address, ":", " ", 1))
	single.Await("state=online", "INFO", "replication")
	for url, nodes := range map[string][]*gwtest.Redis{single.URL: {single}, cluster.URL: cluster.Nodes} {
		for _, node := range nodes {
			node.Do(rule...)
		}
		b := bar(t, strings.Replace(url, "//", "//mcpgw:PASSWORD@", 1), func() {})
		b.holdsAt(&b.Client)
		b.Post(api+"/users", rootKey, `{"name":"bo","password":"correct horse battery"}`).Want(201)
		b.Call("up", b.SignIn("up", "bo", "correct horse battery"), "echo").Want(200)
		b.Call("up", newKey(&b.Client, "limited", `,"rate_limits":[{"unit":"rpm","value":5}]`).Field("key"), "echo").Want(200)
		b.Post(api+"/doctor", rootKey, `{}`).Want(200)
		b.Stop()
		for _, node := range nodes {
			if denied := node.Do("ACL", "LOG"); denied != "[]" {
				t.Errorf("Redis refused %s", denied)
			}
		}
	}
}

func TestCallsAndRevocationsGoOnWhileTheirSlotsMove(t *testing.T) {
	t.Parallel()
	cluster := gwtest.RedisOptions{}.Cluster(t)
	b := bar(t, cluster.URL, func() {})
	limited, step := newKey(&b.Client, "limited", `,"usage_limits":[{"credit_limit":4}]`).Want(201).Field("key"), 0
	works := func() {
		t.Helper()
		step++
		b.Call("up", limited, "echo").Want(200)
		b.Post(api+"/revocations", rootKey, fmt.Sprintf(`{"jti":"%d","issuer":"https://idp.example"}`, step)).Want(200)
		b.Post(api+"/kill-switches", rootKey, fmt.Sprintf(`{"scope":"tool","name":"t%d"}`, step)).Want(201)
		b.holdsAt(&start(t, b.yaml, gwtest.RedisEnv(cluster.URL)).Client)
	}
	works()
	var stages [3][]func()
	for _, tag := range []string{"{counters}", "{revocations}", "{switches}"} {
		from, to := cluster.Owner(tag), cluster.Nodes[0]
		if to == from {
			to = cluster.Nodes[1]
		}
		slot, host := from.Do("CLUSTER", "KEYSLOT", tag), strings.Split(to.Address, ":")
		move := func(part string) {
			for _, key := range strings.Fields(strings.Trim(from.Do("CLUSTER", "GETKEYSINSLOT", slot, 100), "[]")) {
				if strings.Contains(key, part) {
					from.Do("MIGRATE", host[0], host[1], key, 0, 5000)
				}
			}
		}
		stages[0] = append(stages[0], func() {
			to.Do("CLUSTER", "SETSLOT", slot, "IMPORTING", from.Do("CLUSTER", "MYID"))
			from.Do("CLUSTER", "SETSLOT", slot, "MIGRATING", to.Do("CLUSTER", "MYID"))
		})
		stages[1] = append(stages[1], func() { move(":row:") })
		stages[2] = append(stages[2], func() {
			move("")
			for _, node := range []*gwtest.Redis{to, from} {
				node.Do("CLUSTER", "SETSLOT", slot, "NODE", to.Do("CLUSTER", "MYID"))
			}
		})
	}
	for _, stage := range stages {
		for _, do := range stage {
			do()
		}
		works()
	}
	b.Call("up", limited, "echo").Want(412)
}

func TestAReplicaWithAnOutdatedSecretServesNothing(t *testing.T) {
	t.Parallel()
	redis, up := gwtest.NewRedis(t), gwtest.NewUpstream(t, nil)
	old := start(t, configFor(up), gwtest.RedisEnv(redis.URL))
	old.Call("up", anaKey, "echo").Want(200)
	rotated := gwtest.Env{"MCPGW_SECRET_KEY": strings.Repeat("n", 40), "MCPGW_SECRET_KEY_PREVIOUS": gwtest.MasterSecret}
	start(t, configFor(up), gwtest.RedisEnv(redis.URL), rotated).Post(api+"/kill-switches", rootKey, `{"scope":"all"}`).Want(201)
	old.WaitForLog("another master secret")
	seen := len(up.Seen())
	old.Get("/ready", "").Want(503)
	old.Call("up", anaKey, "echo").Want(503, "MCPGW_SECRET_KEY")
	up.WantSeen(seen)
}

func TestAnOutdatedReplicaDoesNotTakeOverAnEmptiedRedis(t *testing.T) {
	t.Parallel()
	redis, up := gwtest.NewRedis(t), gwtest.NewUpstream(t, nil)
	old := start(t, configFor(up), gwtest.RedisEnv(redis.URL))
	current := start(t, configFor(up), gwtest.RedisEnv(redis.URL), gwtest.Env{"MCPGW_SECRET_KEY": strings.Repeat("n", 40), "MCPGW_SECRET_KEY_PREVIOUS": gwtest.MasterSecret})
	newKey(&old.Client, "late", "").Want(503) // it has been told by now
	current.Stop()
	redis.Restart()
	time.Sleep(time.Second) // in which it reconnects, and looks at the store
	if keys := redis.Do("DBSIZE"); keys != "0" {
		t.Errorf("it has written %s keys", keys)
	}
}

func TestTheLossOfOneNodeOfAClusterIsReported(t *testing.T) {
	t.Parallel()
	cluster := gwtest.RedisOptions{}.Cluster(t)
	g := start(t, configFor(gwtest.NewUpstream(t, nil)), gwtest.RedisEnv(cluster.URL))
	for _, tag := range []string{"{users}", "{keys}", "{grants}", "{signing_keys}"} {
		if node := cluster.Owner(tag); node != cluster.Owner("{witnesses}") {
			node.Do("FLUSHALL")
			g.WaitForLog(alarm)
			return
		}
	}
	t.Error("every table is on one node")
}

func TestWhatACommandRevokedIsMissedAtTheNextStart(t *testing.T) {
	t.Parallel()
	redis := gwtest.NewRedis(t)
	g := start(t, configFor(gwtest.NewUpstream(t, nil)), gwtest.RedisEnv(redis.URL))
	g.Stop()
	redis.Do("SAVE")
	cmd := gwtest.Command(t, gwtest.Binary(t), "keys", "revoke", "ana", "--config", g.ConfigPath())
	cmd.Env = []string{"REDIS_URL=" + redis.URL, "MCPGW_SECRET_KEY=" + gwtest.MasterSecret}
	gwtest.Must(t, cmd.Run())
	redis.Restart()
	g.Restart("")
	g.WaitForLog(alarm)
}

func TestARevocationHoldsBeforeItIsWrittenBack(t *testing.T) {
	t.Parallel()
	redis := gwtest.NewRedis(t)
	b := bar(t, redis.URL, func() {})
	redis.Do("CONFIG", "SET", "maxmemory", 1) // it can delete, and cannot write
	for _, key := range strings.Fields(strings.Trim(redis.Do("KEYS", "*revocations}:row:*"), "[]")) {
		redis.Do("DEL", key)
	}
	b.Call("up", anaKey, "echo").Want(401)
	b.WaitForLog(alarm)
}

func TestVolatileEvictionTakesNoCallThatARuleAsksAbout(t *testing.T) {
	t.Parallel()
	redis, up := gwtest.NewRedis(t, "maxmemory-policy volatile-lru"), gwtest.NewUpstream(t, nil)
	yaml := accounts + "servers: {up: {url: " + up.URL + `, tools: {rules: [{tools: [send], when: "called('up', 'read', duration('1h'))"}]}}}`
	g := start(t, yaml, gwtest.RedisEnv(redis.URL))
	g.Call("up", anaKey, "read").Want(200, "called read")
	g.Stop()
	evictAll(redis)
	start(t, yaml, gwtest.RedisEnv(redis.URL)).Call("up", anaKey, "send").Want(200, "forbids")
	up.WantSeen(1)
}
