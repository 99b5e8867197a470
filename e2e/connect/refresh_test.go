package connect

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/store"
	"github.com/mcpgw/mcpgw/serverauth"
)

// holdTokens keeps token requests waiting until release is called. arrived is closed at the first.
func (v *vendor) holdTokens(t *testing.T) (arrived <-chan struct{}, release func()) {
	first, gate := make(chan struct{}), make(chan struct{})
	arrive, release := sync.OnceFunc(func() { close(first) }), sync.OnceFunc(func() { close(gate) })
	t.Cleanup(release)
	v.route("/token", func(w http.ResponseWriter, r *http.Request) {
		arrive()
		<-gate
		v.token(w, r)
	})
	return first, release
}

// connectBriefly connects ana with a token that lasts a second, and waits until it has expired. Later ones last an hour.
func connectBriefly(t *testing.T, g *gwtest.Gateway, v *vendor) {
	v.change(func() { v.life = 1 })
	mustConnect(t, &g.Client, "ana")
	v.change(func() { v.life = 3600 })
	time.Sleep(time.Second)
	v.expire()
}

func TestHundredCallsAcrossAnExpiryCauseOneRefresh(t *testing.T) {
	t.Parallel()
	for _, test := range []struct{ foreseen, hangUp bool }{{true, false}, {true, true}, {false, false}, {false, true}} {
		t.Run(fmt.Sprintf("%+v", test), func(t *testing.T) {
			t.Parallel()
			g, v := start(t, "")
			if test.foreseen {
				connectBriefly(t, g, v)
			} else {
				mustConnect(t, &g.Client, "ana")
				v.expire()
			}
			arrived, release := v.holdTokens(t)
			ctx, hangUp := context.WithCancel(t.Context())
			defer hangUp()
			var calls sync.WaitGroup
			calls.Go(func() {
				if resp, err := g.HTTP().Do(g.Request(ctx, http.MethodPost, path, anaKey, gwtest.CallBody("first"))); err == nil {
					resp.Body.Close()
				}
			})
			if <-arrived; test.hangUp {
				hangUp()
				g.WaitForLog(`"first"`)
			}
			replies := make([]*gwtest.Reply, 100)
			for i := range replies {
				calls.Go(func() { replies[i] = g.Call("up", anaKey, "echo") })
			}
			if !test.foreseen {
				gwtest.Eventually(t, "every call to be refused once", func() bool { return len(v.requests("/mcp", `"echo"`)) == len(replies) })
			}
			release()
			calls.Wait()
			for _, r := range replies {
				r.Want(200, "called echo")
			}
			if n := v.refreshes(); n != 1 {
				t.Errorf("there were %d refreshes", n)
			}
		})
	}
}

func TestTokenIsRefreshedWithoutWaitingForARefusal(t *testing.T) {
	t.Parallel()
	g, v := start(t, "")
	connectBriefly(t, g, v)
	g.Call("up", anaKey, "echo").Want(200, "called echo")
	if n := len(v.requests("/mcp", "tools/call")); n != 1 || len(v.requests("/token", "resource=http")) != 2 {
		t.Errorf("the call was sent %d times, after the token requests %v", n, v.requests("/token", ""))
	}
}

func TestPassingFailureKeepsTheConnection(t *testing.T) {
	t.Parallel()
	for name, failure := range map[string]http.HandlerFunc{
		"an outage":           reply(503, "<html>"),
		"a rate limit":        reply(429, `{"error":"slow_down"}`),
		"a broken connection": func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
		"an outage after Basic auth was refused": func(w http.ResponseWriter, r *http.Request) {
			if r.FormValue("client_secret") == "" {
				reply(401, `{"error":"invalid_client"}`)(w, r)
			} else {
				reply(503, "")(w, r)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g, v := start(t, "")
			v.route("/register", reply(201, `{"client_id":"id","client_secret":"registered-secret"}`))
			mustConnect(t, &g.Client, "ana")
			v.expire()
			v.route("/token", failure)
			g.Call("up", anaKey, "echo").Want(502, "refresh of the user's token")
			v.route("/token", v.token)
			g.Call("up", anaKey, "echo").Want(200, "called echo")
		})
	}
}

func TestMissingMetadataIsNotTakenForAMove(t *testing.T) {
	t.Parallel()
	g, v := start(t, "")
	authority := newVendor(t)
	v.describeResource(fmt.Sprintf(`{"authorization_servers":[%q]}`, authority.URL))
	mustConnect(t, &g.Client, "ana")
	v.route(resourcePath, nil)
	v.route(metadataPath, nil)
	g.Call("up", anaKey, "echo").Want(502, "refused the gateway's credential")
	v.route("/mcp", authority.mcp)
	g.Call("up", anaKey, "echo").Want(200, "called echo")
}

func TestUserCanConnectAgainWhenTheOldAuthorizationServerIsGone(t *testing.T) {
	t.Parallel()
	g, v := start(t, "")
	mustConnect(t, &g.Client, "ana")
	next := newVendor(t)
	v.describeResource(fmt.Sprintf(`{"authorization_servers":[%q]}`, next.URL))
	v.route("/token", nil)
	v.expire()
	wantUnconnected(t, g, anaKey)
	mustConnect(t, &g.Client, "ana")
	wantNone(t, "what the new authorization server saw", fmt.Sprint(next.Seen()), v.issued()...)
}

func TestTokensNeverFollowAChangedURL(t *testing.T) {
	t.Parallel()
	g, v := start(t, "")
	mustConnect(t, &g.Client, "ana")
	other := newVendor(t)
	g.Restart(configFor(other.URL+"/mcp", ""))
	wantUnconnected(t, g, anaKey)
	mustConnect(t, &g.Client, "ana")
	g.Call("up", anaKey, "echo").Want(200, "called echo")
	wantNone(t, "what the new server saw", fmt.Sprint(other.Seen()), v.issued()...)
}

func TestShutdownWaitsForARefreshThatIsUnderWay(t *testing.T) {
	t.Parallel()
	g, v := start(t, "")
	mustConnect(t, &g.Client, "ana")
	v.expire()
	arrived, release := v.holdTokens(t)
	var call sync.WaitGroup
	call.Go(func() { g.Call("up", anaKey, "echo") })
	<-arrived
	time.AfterFunc(time.Second, release)
	g.Stop()
	call.Wait()
	gwtest.Eventually(t, "the token to be rotated", func() bool { return len(v.issued()) == 4 })
	g.Restart("")
	g.Call("up", anaKey, "echo").Want(200, "called echo")
}

func TestConnectionsSurviveAKill(t *testing.T) {
	t.Parallel()
	v, file := newVendor(t), filepath.Join(t.TempDir(), "servers.yaml")
	address := gwtest.FreeAddress(t)
	gwtest.Must(t, os.WriteFile(file, []byte("listen: "+address+configFor(v.URL+"/mcp", "")), 0o600))
	serve := func() (*gwtest.Process, *gwtest.Client) {
		cmd := gwtest.Command(t, gwtest.Binary(t), "serve", "--config", file)
		cmd.Env = []string{"JWT_PRIVATE_KEY=" + signingKey()}
		p := gwtest.Spawn(t, cmd)
		p.WaitFor(t, path)
		return p, &gwtest.Client{T: t, URL: "http://" + address}
	}
	process, g := serve()
	mustConnect(t, g, "ana")
	for range 2 { // the second round needs the refresh token that the first one rotated
		process.Kill()
		process, g = serve()
		v.expire()
		g.Call("up", anaKey, "echo").Want(200, "called echo")
	}
	if n := v.refreshes(); n != 2 {
		t.Errorf("there were %d refreshes", n)
	}
}

// disconnect stops the gateway, disconnects ana as the administration does, and starts it again.
func disconnect(t *testing.T, g *gwtest.Gateway) (revoked bool) {
	cfg := g.Config()
	g.Stop()
	db, err := store.OpenConfigured(t.Context(), cfg, slog.New(slog.DiscardHandler))
	gwtest.Must(t, err)
	source := newClient(cfg, db, cfg.Servers["up"], &http.Transport{}, nil).Source
	defer source.Close()
	service := &serverauth.Connector{
		Config: cfg, DB: db, Audit: audit.NewTrail(db, cfg.Audit), Report: func(string, error) {},
		Sources: map[string]serverauth.Connected{"up": source.(*serverauth.OAuth)},
	}
	revoked, err = service.Disconnect(t.Context(), store.ConnectionID(caller.Person{Issuer: caller.LocalUsers, Subject: "ana"}.ID(), "up"))
	gwtest.Must(t, err)
	gwtest.Must(t, db.Close(t.Context()))
	g.Restart("")
	return revoked
}

func TestDisconnectingRevokesAtTheServer(t *testing.T) {
	t.Parallel()
	for _, status := range []int{200, 503} {
		t.Run(fmt.Sprint(status), func(t *testing.T) {
			t.Parallel()
			g, v := start(t, "")
			v.route("/revoke", reply(status, ""))
			mustConnect(t, &g.Client, "ana")
			tokens := v.issued()
			mustConnect(t, &g.Client, "bo")
			if revoked := disconnect(t, g); revoked != (status == 200) {
				t.Errorf("revoked is %v", revoked)
			}
			for _, token := range tokens {
				if len(v.requests("/revoke", token)) != 1 {
					t.Errorf("the %s token was not revoked", strings.Split(token, "-")[0])
				}
			}
			wantUnconnected(t, g, anaKey)
			g.Call("up", boKey, "echo").Want(200, "called echo")
		})
	}
}
