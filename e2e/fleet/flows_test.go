package fleet

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/identity"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/gateway"
)

const (
	api      = "/admin/v1"
	jwks     = "/.well-known/jwks.json"
	password = "correct horse battery"
	rootKey  = "pk_root-0123456789abcdef"
	anaKey   = "pk_ana-0123456789abcdef"
	people   = `
users:
  ana: {password: ` + password + `}
api_keys:
  - {name: root, key: ` + rootKey + `, role: ADMIN}
  - {name: laptop, key: ` + anaKey + `, user: ana}
`
)

// start serves one server, "up". settings go inside its braces, and top at the top level.
func start(t testing.TB, url, settings string, top ...string) *gwtest.Fleet {
	t.Helper()
	return gwtest.StartFleet(t, gwtest.NewRedis(t).URL, fmt.Sprintf("%s%s\nservers: {up: {url: %q, %s}}", people, strings.Join(top, "\n"), url, settings))
}

// statuses makes n calls at once, and counts their statuses.
func statuses(n int, call func() *gwtest.Reply) map[int]int {
	var mu sync.Mutex
	var calls sync.WaitGroup
	counts := map[int]int{}
	for range n {
		calls.Go(func() {
			r := call()
			mu.Lock()
			defer mu.Unlock()
			counts[r.Status]++
		})
	}
	calls.Wait()
	return counts
}

func wantCounts(t *testing.T, got map[int]int, want string) {
	t.Helper()
	if fmt.Sprint(got) != "map["+want+"]" {
		t.Errorf("the statuses are %v, want %s", got, want)
	}
}

func TestSignInConsentAndRefreshWorkWithEachStepOnAnotherReplica(t *testing.T) {
	t.Parallel()
	vendor := gwtest.NewRotating(t)
	f := start(t, vendor.URL+"/mcp", "auth_type: oauth_auto")
	app := f.RegisterApp()
	code := gwtest.NewBrowser(t).Open(app.AuthorizeURL("up")).Approve("ana", password).Code()
	tokens := app.Redeem(code).Want(200)
	token := app.Refresh(tokens.Field("refresh_token")).Want(200).Field("access_token")
	for range f.Replicas {
		f.Call("up", token, "echo").Want(200, "called echo")
	}

	for expiry := 1; expiry <= 5; expiry++ {
		vendor.Expire()
		wantCounts(t, statuses(30, func() *gwtest.Reply { return f.Call("up", token, "echo") }), "200:30")
		if f.Call("up", token, "echo").Want(200, "called echo"); vendor.Refreshes() != expiry {
			t.Fatalf("%d expiries caused %d refreshes", expiry, vendor.Refreshes())
		}
	}

	id := f.Get(api+"/connections", rootKey).Want(200).Field("items", "0", "id")
	f.Do("DELETE", api+"/connections/"+id, rootKey, "").Want(200)
	var link string
	for _, g := range f.Replicas {
		gwtest.Eventually(t, "the connection to end", func() bool {
			link = regexp.MustCompile(`http://[\w.:]+/oauth/connect\?link=[\w.-]+`).FindString(g.Call("up", anaKey, "echo").Body)
			return link != ""
		})
	}
	gwtest.NewBrowser(t).Open(link).Approve("ana", password).Shows(200, "up is connected")
	for _, g := range f.Replicas {
		gwtest.Eventually(t, "the new connection", func() bool { return strings.Contains(g.Call("up", anaKey, "echo").Body, "called echo") })
	}
}

func TestCodeIsRedeemedOnceInTheFleet(t *testing.T) {
	t.Parallel()
	f := start(t, config.DemoURL, "")
	app := f.RegisterApp()
	code := gwtest.NewBrowser(t).Open(app.AuthorizeURL("up")).Approve("ana", password).Code()
	if counts := statuses(6, func() *gwtest.Reply { return app.Redeem(code) }); counts[200] > 1 || counts[200]+counts[400] != 6 {
		t.Errorf("the statuses are %v", counts)
	}
}

func TestSessionAndIdentityHoldOnEveryReplica(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Mcp-Session-Id", "upstream-session")
		gwtest.Tools("echo")(w, r)
	})
	f := start(t, up.URL, "user_identity_forwarding: {method: jwt_header}")
	verifier, err := identity.NewVerifier(identity.Config{JWKSURL: f.URL + jwks, Issuer: "portkey-mcp-gateway", Server: "up"})
	gwtest.Must(t, err)
	first := f.Post("/up/mcp", anaKey, `{"jsonrpc":"2.0","id":0,"method":"initialize","params":{"protocolVersion":"2025-11-25"}}`).Want(200)
	session, replicas := first.Header.Get("Mcp-Session-Id"), map[string]bool{}
	for _, method := range []string{"POST", "GET", "POST", "POST", "DELETE"} {
		resp := f.Open(method, "/up/mcp", anaKey, map[string]string{"POST": gwtest.CallBody("echo")}[method], "Mcp-Session-Id", session)
		if replicas[resp.Header.Get("X-Replica")] = true; resp.StatusCode >= 300 || up.Last().Header.Get("Mcp-Session-Id") != "upstream-session" {
			t.Errorf("%s got %d, and the upstream %v", method, resp.StatusCode, up.Last())
		}
	}
	f.Call("up", rootKey, "echo", "Mcp-Session-Id", session).Want(404)
	if up.WantSeen(6); len(replicas) != 3 {
		t.Errorf("the session was on %v", replicas)
	}
	for _, seen := range up.Seen() {
		_, err := verifier.Verify(t.Context(), seen.Header.Get("X-User-JWT"))
		gwtest.Must(t, err)
	}
}

func TestReplicasThatStartTogetherShareOneSigningKeyAndOneAdminKey(t *testing.T) {
	t.Parallel()
	env := gwtest.RedisEnv(gwtest.NewRedis(t).URL)
	var gateways [3]*gateway.Gateway
	var keys [3]string
	var starts sync.WaitGroup
	for i := range gateways {
		path := filepath.Join(t.TempDir(), "servers.yaml")
		gwtest.Must(t, os.WriteFile(path, []byte(`servers: {demo: {url: "builtin:demo"}}`), 0o600))
		cfg, err := config.Load(path, env.Lookup)
		gwtest.Must(t, err)
		starts.Go(func() {
			g, err := gateway.New(context.Background(), cfg, slog.New(slog.DiscardHandler))
			if err == nil {
				t.Cleanup(func() { _ = g.Close() })
				keys[i], err = g.FirstStart(t.Context())
			}
			if gateways[i] = g; err != nil {
				t.Error(err)
			}
		})
	}
	if starts.Wait(); t.Failed() {
		return
	}
	var replicas []*gwtest.Client
	for _, g := range gateways {
		server := httptest.NewServer(g)
		defer server.Close()
		replicas = append(replicas, &gwtest.Client{T: t, URL: server.URL})
	}
	first := replicas[0].Get(jwks, "").Want(200, `"kid"`).Body
	for _, c := range replicas {
		c.Get(jwks, "").Want(200, first)
	}
	// Joined, the keys are one that works only if one replica made one.
	replicas[1].Post(api+"/signing-keys/rotate", strings.Join(keys[:], ""), `{"compromised":true}`).Want(200)
	rotated := replicas[1].Get(jwks, "").Body
	for _, c := range replicas {
		gwtest.Eventually(t, "the new key", func() bool { return rotated != first && c.Get(jwks, "").Body == rotated })
	}
}

func TestRevocationHoldsEverywhereAndEndsStreams(t *testing.T) {
	t.Parallel()
	up, idp := gwtest.NewUpstream(t, nil), gwtest.NewIdP(t)
	f := start(t, up.URL, "", fmt.Sprintf("organisations: {acme: {default_scopes: [mcp.invoke], default_workspace: eng, jwt_validation: {issuer: %q}}}", idp.URL),
		"workspaces: {eng: {organisation: acme}}")
	key := func(spec string) string { return f.Post(api+"/keys", rootKey, spec).Want(201).Field("key") }
	f.Post(api+"/users", rootKey, `{"name":"bo"}`).Want(201)
	for _, test := range []struct{ credential, method, path, body string }{
		{key(`{"name":"stored"}`), "DELETE", "/keys/stored", ""},
		{key(`{"name":"rotated"}`), "POST", "/keys/rotated/rotate", ""},
		{key(`{"name":"bos","user":"bo"}`), "PATCH", "/users/bo", `{"disabled":true}`},
		{key(`{"name":"stopped"}`), "POST", "/kill-switches", `{"scope":"user","name":"stopped"}`},
		{f.SignIn("up", "ana", password), "POST", "/revocations", `{"user":"ana"}`},
		{idp.Token(`{"jti":"one"}`), "POST", "/revocations", fmt.Sprintf(`{"jti":"one","issuer":%q}`, idp.URL)},
		{anaKey, "DELETE", "/keys/laptop", ""},
	} {
		var streams []*http.Response
		for _, g := range f.Replicas {
			g.Call("up", test.credential, "echo").Want(200, "called echo")
			streams = append(streams, g.Open("GET", "/up/mcp", test.credential, ""))
		}
		seen := len(up.Seen())
		if r := f.Do(test.method, api+test.path, rootKey, test.body); r.Status/100 != 2 {
			t.Fatalf("%s: %d %s", test.path, r.Status, r.Body)
		}
		// Without the broadcast, a stream would last a minute.
		guard := time.AfterFunc(30*time.Second, func() { t.Errorf("%s left a stream open", test.path) })
		for i, g := range f.Replicas {
			_, _ = io.Copy(io.Discard, streams[i].Body)
			if r := g.Call("up", test.credential, "echo"); !slices.Contains([]int{401, 403, 429}, r.Status) {
				t.Errorf("after %s, replica %d answers %d", test.path, i, r.Status)
			}
		}
		guard.Stop()
		up.WantSeen(seen)
	}
}

func TestLimitsAreExactAcrossReplicas(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, nil)
	f := start(t, up.URL, `tool_costs: {"*": 0.1}`)
	for limit, want := range map[string]string{
		`"rate_limits":[{"unit":"rpd","value":25}]`: "200:25 429:65", `"usage_limits":[{"credit_limit":4}]`: "200:40 412:50",
	} {
		key := f.Post(api+"/keys", rootKey, fmt.Sprintf(`{"name":%q,%s}`, strings.ToLower(rand.Text()), limit)).Want(201).Field("key")
		wantCounts(t, statuses(90, func() *gwtest.Reply { return f.Call("up", key, "echo") }), want)
	}
	wantCounts(t, statuses(45, func() *gwtest.Reply { return f.Call("up", "pk_unknown-0123456789abcdef", "echo") }), "401:20 429:25")
	up.WantSeen(65)
}

func TestTokenIsIntrospectedOnceForTheFleet(t *testing.T) {
	t.Parallel()
	var asked atomic.Int32
	idp := gwtest.NewUpstream(t, func(w http.ResponseWriter, _ *http.Request) {
		asked.Add(1)
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprintf(w, `{"active":true,"sub":"ana","exp":%d}`, time.Now().Add(time.Hour).Unix())
	})
	f := start(t, gwtest.NewUpstream(t, nil).URL, fmt.Sprintf("jwt_validation: {introspectEndpoint: %q, introspectCacheMaxAge: 600}", idp.URL))
	for range f.Replicas {
		f.Call("up", "an-opaque-token", "echo").Want(200, "called echo")
	}
	if asked.Load() != 1 {
		t.Errorf("the provider was asked %d times", asked.Load())
	}
}

// BenchmarkRevocation measures from sending the revocation until the last of three replicas has refused the key.
func BenchmarkRevocation(b *testing.B) {
	f := start(b, gwtest.NewUpstream(b, nil).URL, "", "trusted_proxies: [127.0.0.1/32]")
	var took []time.Duration
	for b.Loop() {
		key := f.Post(api+"/keys", rootKey, `{"name":"brief"}`).Want(201).Field("key")
		from := []string{"X-Forwarded-For", fmt.Sprintf("2001:db8:%x::1", len(took))} // so that the refusals slow nothing down
		for _, g := range f.Replicas {
			g.Call("up", key, "echo", from...).Want(200)
		}
		began := time.Now()
		f.Do("DELETE", api+"/keys/brief", rootKey, "").Want(200)
		for _, g := range f.Replicas {
			gwtest.Eventually(b, "the refusal", func() bool { return g.Call("up", key, "echo", from...).Status == 401 })
		}
		took = append(took, time.Since(began))
	}
	slices.Sort(took)
	for unit, percent := range map[string]int{"p50-ms": 50, "p99-ms": 99, "max-ms": 100} {
		b.ReportMetric(took[(len(took)-1)*percent/100].Seconds()*1000, unit)
	}
}

func TestReplicasTakeEachOthersWordForASignatureForAMinuteAtMost(t *testing.T) {
	t.Parallel()
	idp, up, redis := gwtest.NewIdP(t), gwtest.NewUpstream(t, nil), gwtest.NewRedis(t)
	f := gwtest.StartFleet(t, redis.URL, fmt.Sprintf("servers: {up: {url: %q, jwt_validation: {jwksUri: %q}}}", up.URL, idp.URL+"/jwks"))
	token := idp.Token(`{}`)
	for _, replica := range f.Replicas {
		replica.Call("up", token, "echo").Want(200)
	}
	idp.WantSeen(1)
	const longest = `local most = 0
		for _, key in ipairs(redis.call('KEYS', '*validations*')) do most = math.max(most, redis.call('TTL', key)) end
		return most`
	if seconds, _ := strconv.Atoi(redis.Do("EVAL", longest, 0)); seconds < 1 || seconds > 61 {
		t.Errorf("the proof is kept for %d seconds", seconds)
	}
}

func TestASignedTokenGetsInWhileRedisIsFull(t *testing.T) {
	t.Parallel()
	idp, up, redis := gwtest.NewIdP(t), gwtest.NewUpstream(t, nil), gwtest.NewRedis(t)
	g := gwtest.Start(t, fmt.Sprintf("servers: {up: {url: %q, jwt_validation: {jwksUri: %q}}}", up.URL, idp.URL+"/jwks"), gwtest.RedisEnv(redis.URL))
	redis.Do("CONFIG", "SET", "maxmemory", 1)
	token := idp.Token(`{}`)
	g.Call("up", token[:len(token)-8]+"AAAAAAAA", "echo").Want(401)
	g.Call("up", token, "echo").Want(200)
	up.WantSeen(1)
}
