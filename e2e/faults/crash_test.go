//go:build linux

package faults

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

// ledger makes and revokes keys, and remembers what was acknowledged.
type ledger struct {
	mu      sync.Mutex
	next    atomic.Int32
	writes  atomic.Int32
	live    []string // secrets
	revoked []string // names
}

func (l *ledger) write(c *gwtest.Client) (acknowledged bool) {
	n := l.next.Add(1)
	name := fmt.Sprint("key-", n)
	made := newKey(c, name, "")
	if made.Status != 201 || made.Err != nil || n%2 == 0 && c.Do("DELETE", api+"/keys/"+name, rootKey, "").Status != 200 {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.writes.Add(1); n%2 == 0 {
		l.revoked = append(l.revoked, name)
	} else {
		l.live = append(l.live, made.Field("key"))
	}
	return true
}

func (l *ledger) check(c *gwtest.Client) {
	c.T.Helper()
	for _, key := range l.live {
		c.Post("/up/mcp", key, gwtest.ListBody).Want(200)
	}
	for _, name := range l.revoked {
		c.Do("DELETE", api+"/keys/"+name, rootKey, "").Want(404)
	}
}

// load runs each job again and again, until stop is called.
func load(t *testing.T, jobs ...func()) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var all sync.WaitGroup
	for _, job := range jobs {
		all.Go(func() {
			for ; ctx.Err() == nil; time.Sleep(time.Millisecond) {
				job()
			}
		})
	}
	stop = func() { cancel(); all.Wait() }
	t.Cleanup(stop)
	return stop
}

func awaitMore(t *testing.T, counter *atomic.Int32, more int32) {
	t.Helper()
	goal := counter.Load() + more
	gwtest.Eventually(t, "progress", func() bool { return counter.Load() >= goal })
}

func TestEmbeddedStoreKeepsWhatWasAcknowledgedThroughFiftyKills(t *testing.T) {
	t.Parallel()
	yaml, random := configFor(gwtest.NewUpstream(t, nil))+"data_dir: "+t.TempDir(), rand.New(rand.NewPCG(1, 2))
	var l ledger
	for range 50 {
		p := spawn(t, yaml, nil)
		write := func() { l.write(p.Client) }
		stop := load(t, write, write, write)
		awaitMore(t, &l.writes, 2)
		time.Sleep(time.Duration(random.IntN(5000)) * time.Microsecond)
		p.Kill()
		stop()
	}
	l.check(spawn(t, yaml, nil).Client)
}

func TestKilledReplicaRepeatsNoCallAndLosesNothingAcknowledged(t *testing.T) {
	t.Parallel()
	up, balancer, env := gwtest.NewUpstream(t, nil), gwtest.NewBalancer(t), gwtest.RedisEnv(gwtest.NewRedis(t).URL)
	env["MCP_GATEWAY_BASE_URL"] = balancer.URL
	var replicas []process
	for i := range 3 {
		replicas = append(replicas, spawn(t, configFor(up), env))
		balancer.Add(replicas[i].URL)
	}
	key := newKey(&balancer.Client, "counted", `,"usage_limits":[{"credit_limit":1000000}]`).Want(201).Field("key")
	var l ledger
	var sent, served atomic.Int32
	var answered sync.Map
	call := func() {
		if body := gwtest.CallBody(fmt.Sprint("tool-", sent.Add(1))); balancer.Post("/up/mcp", key, body).Status == 200 {
			answered.Store(body, true)
			served.Add(1)
		}
	}
	stop := load(t, call, call, call, call, func() { l.write(&balancer.Client) }, func() { l.write(replicas[0].Client) })
	for _, victim := range replicas[:2] {
		awaitMore(t, &l.writes, 5)
		awaitMore(t, &served, 100)
		victim.Kill()
	}
	awaitMore(t, &served, 50)
	stop()

	ran := wantNoRepeats(t, up)
	for body := range answered.Range {
		if !ran[body.(string)] {
			t.Errorf("a call was answered without running: %s", body)
		}
	}
	// A call that a kill caught between the charge and the upstream stays charged.
	used, _ := strconv.Atoi(replicas[2].Get(api+"/usage", rootKey).Want(200).Field("items", "0", "used"))
	if used < len(ran) || used > len(ran)+2*4 {
		t.Errorf("%d calls ran, and %d are counted", len(ran), used)
	}
	l.check(replicas[2].Client)
}

func TestFullDiskRefusesWritesAndLosesNothing(t *testing.T) {
	t.Parallel()
	for _, cause := range []string{"no space", "a file size limit"} {
		t.Run(cause, func(t *testing.T) {
			t.Parallel()
			dir, up := t.TempDir(), gwtest.NewUpstream(t, nil)
			if cause == "no space" {
				if err := syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=2m,mode=700"); err != nil {
					t.Skipf("a tmpfs cannot be mounted, so only the file size limit is tried: %v", err)
				}
				t.Cleanup(func() { gwtest.Must(t, syscall.Unmount(dir, syscall.MNT_DETACH)) })
			}
			yaml, filler := configFor(up)+"data_dir: "+dir, filepath.Join(dir, "filler")
			p := spawn(t, yaml, nil)
			setFull := func(full bool) {
				switch {
				case cause != "no space":
					size := map[bool]string{true: "1", false: "unlimited"}[full]
					gwtest.Must(t, gwtest.Command(t, "prlimit", "--pid", fmt.Sprint(p.Cmd.Process.Pid), "--fsize="+size+":").Run())
				case full:
					_ = os.WriteFile(filler, make([]byte, 2<<20), 0o600) // as much as fits
				default:
					gwtest.Must(t, os.Remove(filler))
				}
			}
			var l ledger
			l.write(p.Client)
			budgeted := newKey(p.Client, "budgeted", `,"usage_limits":[{"credit_limit":1000000}]`).Want(201).Field("key")
			setFull(true)
			gwtest.Eventually(t, "the store's free pages to run out", func() bool { return !l.write(p.Client) })
			newKey(p.Client, "large", `,"tools":{"deny":["`+strings.Repeat("x", 60<<10)+`"]}`).Want(503)
			if cause != "no space" { // on a full disk, a counter may still fit a page that the file has already
				awaitStatus(t, 503, func() *gwtest.Reply { return p.Call("up", budgeted, "echo") })
			}
			p.Call("up", l.live[0], "echo").Want(200, "called echo")

			setFull(false)
			awaitStatus(t, 200, func() *gwtest.Reply { return p.Call("up", budgeted, "echo") })
			for range 2 { // one key is kept, and one revoked
				if !l.write(p.Client) {
					t.Error("a write fails although the disk has room again")
				}
			}
			p.Kill()
			l.check(spawn(t, yaml, nil).Client)
		})
	}
}
