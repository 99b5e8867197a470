package people

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func TestOneSharedAccountServesEveryoneAndSaysWhenItLapses(t *testing.T) {
	t.Parallel()
	hosted, revoked := gwtest.NewHosted(t, true), atomic.Bool{}
	up := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		if revoked.Load() {
			r.Header.Del("Authorization")
		}
		hosted.Config.Handler.ServeHTTP(w, r)
	})
	g := gwtest.Start(t, team+"servers: {s: {url: "+up.URL+"/mcp, auth_type: oauth_auto, connection: shared}}")
	says := func(metric, doctor string) {
		t.Helper()
		g.Get("/metrics", rootKey).Want(200, `mcpgw_shared_connection_up{server="s"} `+metric)
		g.Post("/admin/v1/doctor", rootKey, `{"server":"s"}`).Want(200, doctor)
	}
	says("0", "not connected")
	for _, key := range []string{anaKey, ciKey} {
		wantNone(t, "the answer", g.Call("s", key, "connect").Want(200, "an admin").Body, "/oauth/connect")
	}
	console(t, &g.Client, anaKey, "connect").Shows(403, "only an ADMIN")

	gwtest.NewBrowser(t).Open(linkIn(t, g.Call("s", rootKey, "connect"))).Submit("password", rootKey).Shows(200, "anyone").Approve("", rootKey).Shows(200, "s is connected")
	for _, key := range []string{anaKey, ciKey} {
		g.Call("s", key, "echo").Want(200, "called echo")
		g.Post("/mcp", key, gwtest.ListBody).Want(200, "s__echo")
	}
	says("1", "1 tool(s)")
	console(t, &g.Client, anaKey, "disconnect").Shows(403, "needs a role")
	g.Call("s", g.SignIn("s", "", boKey), "echo").Want(200, "called echo")

	revoked.Store(true)
	g.Call("s", ciKey, "echo").Want(200, "an admin")
	says("0", "lapsed")
	revoked.Store(false)
	gwtest.NewBrowser(t).Open(g.URL+"/console/overview").Submit("password", rootKey).Shows(200, "The shared account at", "has lapsed")
	console(t, &g.Client, rootKey, "connect").Shows(200, "shared account: connected")

	t.Log("it outlasts its admin, and is nobody's own account")
	config := strings.NewReplacer("  root: {role: ADMIN}\n", "", ", user: root", ", role: ADMIN").Replace(team) + "servers: {s: {url: " + up.URL + "/mcp, auth_type: oauth_auto"
	g.Restart(config + ", connection: shared}}")
	g.Call("s", ciKey, "echo").Want(200, "called echo")
	g.Restart(config + "}}")
	linkIn(t, g.Call("s", anaKey, "echo"))
}

func TestASessionOfAnEarlierAccountIsForgottenUnderDPoPToo(t *testing.T) {
	t.Parallel()
	hosted := gwtest.NewHosted(t, true)
	up := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/token" {
			w.Header().Set("Content-Type", "application/json")
			fmt.Fprintf(w, `{"access_token":%q,"token_type":"DPoP"}`, gwtest.HostedToken)
			return
		}
		r.Header.Set("Authorization", strings.Replace(r.Header.Get("Authorization"), "DPoP", "Bearer", 1))
		w.Header().Set("Mcp-Session-Id", "inner")
		hosted.Config.Handler.ServeHTTP(w, r)
	})
	g := gwtest.Start(t, team+"servers: {s: {url: "+up.URL+"/mcp, auth_type: oauth_auto, connection: shared, oauth_metadata: {dpop: true}}}")
	g.ConnectInConsole("s", rootKey)
	session := g.Call("s", anaKey, "echo").Want(200, "called echo").Header.Get("Mcp-Session-Id")
	g.Post("/mcp", anaKey, gwtest.CallBody("s__echo")).Want(200, "called echo")
	g.ConnectInConsole("s", rootKey)
	g.Call("s", anaKey, "echo", "Mcp-Session-Id", session).Want(404, "Session not found")
	g.Post("/mcp", anaKey, gwtest.CallBody("s__echo")).Want(200, "called echo")
}
