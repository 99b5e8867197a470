package access

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

// fixture is a gateway in front of one upstream, with one identity provider.
type fixture struct {
	*gwtest.Gateway
	t   *testing.T
	up  *gwtest.Upstream
	idp *gwtest.IdP
}

// start serves a config in which ${UP} is the upstream and ${IDP} the provider's issuer.
func start(t *testing.T, yaml string, env ...gwtest.Env) *fixture {
	t.Helper()
	return startWith(t, gwtest.Tools("echo", "delete_all", "search"), yaml, env...)
}

func startWith(t *testing.T, upstream http.HandlerFunc, yaml string, env ...gwtest.Env) *fixture {
	t.Helper()
	f := &fixture{t: t, up: gwtest.NewUpstream(t, upstream), idp: gwtest.NewIdP(t)}
	own := gwtest.Env{"UP": f.up.URL, "IDP": f.idp.URL, "JWKS": f.idp.JWKS()}
	f.Gateway = gwtest.Start(t, yaml, append([]gwtest.Env{own}, env...)...)
	return f
}

// want sends a request, and checks its reply and that it reached the upstream if and only if it was served.
func (f *fixture) want(send func() *gwtest.Reply, status int, texts ...string) *gwtest.Reply {
	f.t.Helper()
	seen := len(f.up.Seen())
	r := send().Want(status, texts...)
	if status == http.StatusOK && r.Field("error") == "" {
		seen++
	}
	f.up.WantSeen(seen)
	return r
}

// admits checks that a call of the tool echo is served.
func (f *fixture) admits(server, credential string, headers ...string) {
	f.t.Helper()
	f.want(func() *gwtest.Reply { return f.Call(server, credential, "echo", headers...) }, http.StatusOK, "called echo")
}

// refuses checks that a call of the tool echo is refused, with text in the description.
func (f *fixture) refuses(status int, text, server, credential string, headers ...string) *gwtest.Reply {
	f.t.Helper()
	r := f.want(func() *gwtest.Reply { return f.Call(server, credential, "echo", headers...) }, status)
	if !strings.Contains(r.Field("error_description"), text) || r.Field("request_id") == "" {
		f.t.Fatalf("got %s, want a request id and a description with %q", r.Body, text)
	}
	if challenged := strings.HasPrefix(r.Header.Get("WWW-Authenticate"), "Bearer "); status == http.StatusUnauthorized && !challenged {
		f.t.Fatalf("the 401 has no challenge: %s", r.Body)
	}
	return r
}

// outcome is a row of a table: the claims of a token, and the status and text that it gets.
type outcome struct {
	name, claims string
	status       int
	text         string
}

func (f *fixture) check(server string, rows []outcome) {
	f.t.Helper()
	for _, row := range rows {
		f.t.Log(row.name)
		if token := f.idp.Token(row.claims); row.status == http.StatusOK {
			f.admits(server, token)
		} else {
			f.refuses(row.status, row.text, server, token)
		}
	}
}

// forwarded returns a claim in the X-User-Claims header of the upstream's last request.
func (f *fixture) forwarded(claim string) string {
	return gwtest.Field([]byte(f.up.Last().Header.Get("X-User-Claims")), claim)
}

// at returns a claim whose value is a time from now.
func at(name string, offset time.Duration) string {
	return fmt.Sprintf(`{%q:%d}`, name, time.Now().Add(offset).Unix())
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s is %v, want %v", what, got, want)
	}
}
