//go:build linux

package faults

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

// outage is a Redis that can fail and come back.
type outage struct {
	url          string
	begin, end   func()
	keepsCharges bool
}

func TestRedisOutageServesCachedCallersAndRefusesTheRest(t *testing.T) {
	t.Parallel()
	for name, prepare := range map[string]func(*testing.T) outage{
		"killed and restarted": func(t *testing.T) outage {
			r := gwtest.NewRedis(t, "appendonly yes", "appendfsync always")
			return outage{r.URL, r.Kill, r.Restart, true}
		},
		"frozen": func(t *testing.T) outage {
			r := gwtest.NewRedis(t)
			signal := func(s syscall.Signal) func() { return func() { gwtest.Must(t, r.Cmd.Process.Signal(s)) } }
			return outage{r.URL, signal(syscall.SIGSTOP), signal(syscall.SIGCONT), true}
		},
		"failed over by a sentinel": func(t *testing.T) outage {
			s := gwtest.RedisOptions{}.Sentinel(t)
			patience := func(ms int) { s.Sentinel.Do("SENTINEL", "SET", "main", "down-after-milliseconds", ms) }
			patience(600_000)
			return outage{s.URL, s.Primary.Kill, func() { patience(1000) }, false}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			redis, up := prepare(t), gwtest.NewUpstream(t, nil)
			a, b := start(t, configFor(up), gwtest.RedisEnv(redis.url)), start(t, configFor(up), gwtest.RedisEnv(redis.url))
			key := func(name, settings string) string { return newKey(&a.Client, name, settings).Want(201).Field("key") }
			cold, revoked, limited := key("cold", ""), key("revoked", ""), key("limited", `,"usage_limits":[{"credit_limit":1}]`)
			for _, warm := range []string{anaKey, revoked, limited} {
				b.Call("up", warm, "echo").Want(200)
			}
			a.Post(api+"/kill-switches", rootKey, `{"scope":"tool","name":"stopped"}`).Want(201)
			awaitStatus(t, 403, func() *gwtest.Reply { return b.Call("up", anaKey, "stopped") })
			a.Do("DELETE", api+"/keys/revoked", rootKey, "").Want(200)
			awaitStatus(t, 401, func() *gwtest.Reply { return b.Call("up", revoked, "echo") })
			seen := len(up.Seen())

			redis.begin()
			b.Call("up", anaKey, "stopped").Want(403)
			for _, refused := range []string{cold, revoked, limited} {
				b.Call("up", refused, "echo").Want(503)
			}
			newKey(&a.Client, "unsaved", "").Want(503)
			b.Get("/ready", "").Want(503)
			b.Get("/health", "").Want(200)
			up.WantSeen(seen)
			b.Call("up", anaKey, "echo").Want(200, "called echo")

			redis.end()
			awaitStatus(t, 200, func() *gwtest.Reply { return b.Call("up", cold, "echo") })
			b.Call("up", revoked, "echo").Want(401)
			if redis.keepsCharges {
				b.Call("up", limited, "echo").Want(412)
			}
			awaitStatus(t, 200, func() *gwtest.Reply { return a.Get(api+"/keys", rootKey) })
			a.Do("DELETE", api+"/keys/cold", rootKey, "").Want(200)
			awaitStatus(t, 401, func() *gwtest.Reply { return b.Call("up", cold, "echo") })
			b.Restart("")
			b.Call("up", anaKey, "stopped").Want(403)
		})
	}
}

func TestReplicaThatMissedABroadcastCatchesUp(t *testing.T) {
	t.Parallel()
	redis, up := gwtest.NewRedis(t, "user deaf on >password ~* &* +@all"), gwtest.NewUpstream(t, nil)
	a := start(t, configFor(up), gwtest.RedisEnv(redis.URL))
	b := start(t, configFor(up), gwtest.RedisEnv(strings.Replace(redis.URL, "//", "//deaf:password@", 1)))
	b.Call("up", anaKey, "echo").Want(200)
	redis.Do("ACL", "SETUSER", "deaf", "resetchannels") // ends its subscription, and refuses another
	a.Do("DELETE", api+"/keys/ana", rootKey, "").Want(200)
	b.Call("up", anaKey, "echo").Want(200) // which shows that the broadcast was missed

	a.Post(api+"/kill-switches", rootKey, `{"scope":"tool","name":"stopped"}`).Want(201)
	awaitStatus(t, 403, func() *gwtest.Reply { return b.Call("up", rootKey, "stopped") })

	redis.Do("ACL", "SETUSER", "deaf", "allchannels")
	awaitStatus(t, 401, func() *gwtest.Reply { return b.Call("up", anaKey, "echo") })
}

func TestIdentityProviderOutageStopsOnlyTokensOfUnknownKeys(t *testing.T) {
	t.Parallel()
	idp, up := gwtest.NewIdP(t), gwtest.NewUpstream(t, nil)
	g := start(t, configFor(up)+fmt.Sprintf("  sso: {url: %q, jwt_validation: {jwksUri: %q}}\n", up.URL, idp.URL+"/jwks"),
		gwtest.RedisEnv(gwtest.NewRedis(t).URL))
	g.Call("sso", idp.Token(`{}`), "echo").Want(200)
	idp.SetDown(true)
	g.Call("sso", idp.Token(`{"sub":"someone new"}`), "echo").Want(200)
	idp.Rotate()
	rotated := idp.Token(`{}`)
	g.Call("sso", rotated, "echo").Want(503, "identity provider")
	g.Call("up", anaKey, "echo").Want(200)
	up.WantSeen(3)
	idp.SetDown(false)
	g.Call("sso", rotated, "echo").Want(200)
}
