package access

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/access/switches"
	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/secret"
)

// listen opens a stream and returns a function that waits for the gateway to end it.
func (f *fixture) listen(server, credential string) (wantEnd func()) {
	f.t.Helper()
	resp := f.Open(http.MethodGet, "/"+server+"/mcp", credential, "")
	equal(f.t, "the status of the stream", resp.StatusCode, 200)
	var ended atomic.Bool
	go func() {
		_, _ = io.Copy(io.Discard, resp.Body)
		ended.Store(true)
	}()
	return func() {
		f.t.Helper()
		gwtest.Eventually(f.t, "the stream to end", ended.Load)
	}
}

const twoTenants = `
organisations: {acme: {jwt_validation: {jwks: "${JWKS}"}, default_scopes: [mcp]}, globex: {}}
workspaces: {a: {organisation: acme}, g: {organisation: globex}}
users: {ana: {email: ana@example.com, workspace: a}}
api_keys:
  - {name: ana, key: pk_ana, user: ana}
  - {name: ci, key: pk_ci, workspace: a}
  - {name: g, key: pk_g, workspace: g, role: ADMIN}
servers:
  s: {url: "${UP}", workspaces: ["*"]}
  two: {url: "${UP}", workspaces: ["*"]}
  own: {url: "${UP}", workspaces: [a], jwt_validation: {jwks: "${JWKS}"}}
`

func TestAKillSwitchStopsItsScopeAndEndsItsStreams(t *testing.T) {
	t.Parallel()
	f := start(t, twoTenants)
	for _, s := range []switches.Switch{
		{Scope: switches.All}, {Scope: switches.Organisation, Name: "acme"}, {Scope: switches.Workspace, Name: "a"},
		{Scope: switches.Server, Name: "s"}, {Scope: switches.User, Name: "ana"}, {Scope: switches.User, Name: "Ana@example.com"},
	} {
		t.Log(s.ID())
		wantEnd := f.listen("s", "pk_ana")
		gwtest.Must(t, f.Switches().Throw(t.Context(), &s))
		wantEnd()
		f.refuses(403, "kill switch", "s", "pk_ana")
		if s.Scope != switches.All {
			f.admits("two", "pk_g")
		}
		f.Post("/auth/revoke", "pk_g", `{"jti":"x","issuer":"y"}`).Want(200)
		gwtest.Must(t, f.Switches().Lift(t.Context(), &s))
		f.admits("s", "pk_ana")
	}
	gwtest.Must(t, f.Switches().Throw(t.Context(), &switches.Switch{Scope: switches.All}))
	f.Restart("")
	f.refuses(403, "kill switch", "s", "pk_g")
}

func TestAUserSwitchCoversAKeyBesideAToken(t *testing.T) {
	t.Parallel()
	f := start(t, twoTenants)
	for _, name := range []string{"ana", "ci"} {
		f.admits("own", f.idp.Token(`{}`), "X-Portkey-Api-Key", "pk_"+name)
		gwtest.Must(t, f.Switches().Throw(t.Context(), &switches.Switch{Scope: switches.User, Name: name}))
		f.refuses(403, "kill switch", "own", f.idp.Token(`{}`), "X-Portkey-Api-Key", "pk_"+name)
	}
	f.admits("own", f.idp.Token(`{}`))
}

func TestAToolSwitch(t *testing.T) {
	t.Parallel()
	f := start(t, twoTenants)
	gwtest.Must(t, f.Switches().Throw(t.Context(), &switches.Switch{Scope: switches.Tool, Name: "s/sea*"}))
	for _, tool := range []string{"search", "SEARCH", "ſearch"} {
		f.want(func() *gwtest.Reply { return f.Call("s", "pk_ana", tool) }, 403, "kill switch")
	}
	f.Call("two", "pk_ana", "search").Want(200, "called search")
	f.admits("s", "pk_ana")
}

// holding returns an upstream that answers nothing until release is called.
func holding() (upstream http.HandlerFunc, release func()) {
	gate, tools := make(chan struct{}), gwtest.Tools("echo")
	return func(w http.ResponseWriter, r *http.Request) {
		select {
		case <-gate:
			tools(w, r)
		case <-r.Context().Done():
		}
	}, func() { close(gate) }
}

// inFlight starts a call and returns once the upstream has it.
func (f *fixture) inFlight(server, credential string) <-chan *gwtest.Reply {
	f.t.Helper()
	done, seen := make(chan *gwtest.Reply, 1), len(f.up.Seen())
	go func() { done <- f.Call(server, credential, "echo") }()
	gwtest.Eventually(f.t, "the call to arrive", func() bool { return len(f.up.Seen()) > seen || len(done) > 0 })
	return done
}

func TestACallInFlightEndsWithItsRights(t *testing.T) {
	t.Parallel()
	upstream, _ := holding()
	f := startWith(t, upstream, withKeys)
	token := f.idp.Token(`{}`)
	call := f.inFlight("s", token)
	f.revoke("pk_admin", token).Want(200)
	(<-call).Want(401, "Token is not active")
	call = f.inFlight("s", "pk_ci")
	gwtest.Must(t, f.Switches().Throw(t.Context(), &switches.Switch{Scope: switches.Tool, Name: "echo"}))
	(<-call).Want(403, "kill switch")
}

func TestExpiryDoesNotCutACallInFlight(t *testing.T) {
	t.Parallel()
	upstream, release := holding()
	f := startWith(t, upstream, strings.Replace(withKeys, `{jwks: "${JWKS}"}`, `{jwks: "${JWKS}", clockTolerance: 0}`, 1))
	var token string
	var call <-chan *gwtest.Reply
	gwtest.Eventually(t, "a call within the token's short life", func() bool {
		token = f.idp.Token(at("exp", 2*time.Second))
		call = f.inFlight("s", token)
		return len(call) == 0
	})
	expires, _ := parse(t, token).Claims.Time("exp")
	time.Sleep(time.Until(expires))
	f.refuses(401, "Token is expired", "s", token)

	// Ending another call shows that the gateway has looked at every call since the token expired.
	other := f.idp.Token(`{}`)
	otherCall := f.inFlight("s", other)
	f.revoke(other, other).Want(200)
	(<-otherCall).Want(401)
	release()
	(<-call).Want(200, "called echo")
}

func TestRevokingACredentialEndsItsStreams(t *testing.T) {
	t.Parallel()
	f := start(t, withKeys)
	access, _ := f.buy("pk_ana", "")
	ofGrant, refresh := f.buy("pk_ana", "")
	external, ofServer := f.idp.Token(`{"jti":"7"}`), f.idp.Token(`{}`)
	for _, row := range [][3]string{
		{"s", access, `{"token":"` + access + `"}`},
		{"s", ofGrant, `{"token":"` + refresh + `"}`},
		{"s", external, `{"jti":"7","issuer":"` + f.idp.URL + `"}`},
		{"own", ofServer, `{"token":"` + ofServer + `"}`},
	} {
		wantEnd := f.listen(row[0], row[1])
		f.Post("/auth/revoke", "pk_security", row[2]).Want(200)
		wantEnd()
	}
}

func TestTenantBinding(t *testing.T) {
	t.Parallel()
	f := start(t, withKeys)
	token := f.idp.Token(`{"tenant_id":"t1"}`)
	access, _ := f.buy("pk_ana", "")
	tenants := map[string]string{token: "t1", access: "acme", "pk_ana": "acme"}
	for credential, tenant := range tenants {
		f.admits("s", credential)
		f.admits("s", credential, "X-Tenant-ID", tenant)
		equal(t, "the error", f.refuses(401, "X-Tenant-ID", "s", credential, "X-Tenant-ID", "t2").Field("error"), "tenant_mismatch")
	}
	f.admits("s", f.idp.Token(`{}`), "X-Tenant-ID", "t2")
	f.Restart(withKeys + "tenant_binding: required")
	for credential, tenant := range tenants {
		f.admits("s", credential, "X-Tenant-ID", tenant)
		equal(t, "the error", f.refuses(401, "X-Tenant-ID", "s", credential).Field("error"), "tenant_mismatch")
	}
}

// burst makes n calls at once and counts their statuses.
func (f *fixture) burst(n int, credential string) map[int]int {
	var mu sync.Mutex
	var calls sync.WaitGroup
	statuses, gate := map[int]int{}, make(chan struct{})
	for range n {
		calls.Go(func() {
			<-gate
			status := f.Call("s", credential, "echo").Status
			mu.Lock()
			defer mu.Unlock()
			statuses[status]++
		})
	}
	close(gate)
	calls.Wait()
	return statuses
}

func TestReplayProtection(t *testing.T) {
	t.Parallel()
	f := start(t, withKeys)
	token := f.idp.Token(`{}`)
	equal(t, "the calls served by default", f.burst(50, token)[200], 50)
	f.Restart(withKeys + "replay_protection: true")
	served := 50
	gwtest.Eventually(t, "two calls within a millisecond", func() bool {
		statuses := f.burst(50, token)
		served += statuses[200]
		return statuses[429] > 0
	})
	f.up.WantSeen(served)
	f.WaitForLog(`"reason":"replay"`)
	equal(t, "the calls served for a key, which has no jti", f.burst(50, "pk_ci")[200], 50)
}

func TestFailedCredentialsAreCountedByAddress(t *testing.T) {
	t.Parallel()
	for proxies, another := range map[string]int{"[]": 429, "[127.0.0.1/32]": 401} {
		f := start(t, withKeys+"trusted_proxies: "+proxies)
		expired := f.idp.Token(at("exp", -time.Hour))
		for i := range 20 {
			from := []string{"X-Forwarded-For", fmt.Sprintf("198.51.100.%d, 192.0.2.1", i)}
			f.refuses(401, "Missing", "s", "", from...)
			f.refuses(401, "expired", "s", expired, from...)
			f.refuses(401, "Invalid API key", "s", "pk_wrong", from...)
		}
		from := []string{"X-Forwarded-For", "192.0.2.1"}
		if f.refuses(429, "Too many", "s", "pk_wrong", from...).Header.Get("Retry-After") == "" {
			t.Error("the 429 has no Retry-After")
		}
		f.Post("/auth/token", "pk_wrong", "", from...).Want(429)
		f.Post("/auth/revoke", "pk_wrong", `{"jti":"x"}`, from...).Want(429)
		f.Post("/auth/refresh", "", `{"refresh_token":"rt_a.b.c"}`, from...).Want(429)
		f.admits("s", "pk_ana", from...)
		f.admits("s", f.idp.Token(`{}`), from...)
		f.refuses(401, "Missing", "s", "", from...)
		f.refuses(401, "expired", "s", expired, from...)
		f.refuses(another, "", "s", "pk_wrong", "X-Forwarded-For", "192.0.2.2")
	}
}

// event waits for an audit event of a type and target.
func (f *fixture) event(kind, target string) (found audit.Event) {
	f.t.Helper()
	gwtest.Eventually(f.t, "the event "+kind+" of "+target, func() bool {
		events, err := f.Audit().List(f.t.Context(), "", 1, func(e *audit.Event) bool { return e.Type == kind && e.Target == target })
		if gwtest.Must(f.t, err); len(events) > 0 {
			found = events[0]
		}
		return len(events) > 0
	})
	return found
}

func TestTheAuditTrailAndTheLogHoldNoSecret(t *testing.T) {
	t.Parallel()
	f := start(t, withKeys)
	access, refresh := f.buy("pk_ana", "")
	expired := f.idp.Token(at("exp", -time.Hour))
	f.revoke("pk_security", access).Want(200)
	refused := []string{"pk_mistyped", expired, access, refresh}
	for _, credential := range refused {
		r := f.refuses(401, "", "s", credential)
		e := f.event(audit.CredentialRefused, secret.Mask(credential))
		equal(t, "the event", e.Server+" "+e.Address+" "+e.RequestID, "s 127.0.0.1 "+r.Field("request_id"))
	}
	f.Restart("")
	equal(t, "the actor", f.event(audit.TokenRevoked, secret.Mask(access)).Actor, "security")
	events, err := f.Audit().List(t.Context(), "", 100, func(*audit.Event) bool { return true })
	gwtest.Must(t, err)
	for _, credential := range slices.Concat(refused, []string{"pk_ana", "pk_security"}) {
		if tail := credential[max(0, len(credential)-12):]; strings.Contains(fmt.Sprint(events)+f.Log.String(), tail) {
			t.Errorf("the trail or the log holds …%s", tail)
		}
	}
}

func TestATokenRefusedInItsOwnHeaderIsAudited(t *testing.T) {
	t.Parallel()
	f := start(t, guarded(`jwks: "${JWKS}", headerKey: X-IdP`))
	token := f.idp.Token(at("exp", -time.Hour))
	f.refuses(401, "expired", "s", "", "X-IdP", token)
	f.event(audit.CredentialRefused, secret.Mask(token))
}
