package relay_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

const (
	sessionHeader  = "Mcp-Session-Id"
	initializeBody = `{"jsonrpc":"2.0","id":1,"method":"initialize","params":{"protocolVersion":"2025-11-25"}}`
)

func initialize(g *gwtest.Gateway) string {
	return g.Post(path, anaKey, initializeBody).Want(200).Header.Get(sessionHeader)
}

func TestSessionFollowsItsOwnerAcrossKeysAndRestarts(t *testing.T) {
	t.Parallel()
	g, up := start(t, answer(200, result, sessionHeader, "inner.1~"), "")
	id := initialize(g)
	if id == "" || id == "inner.1~" {
		t.Fatalf("the session id is %q", id)
	}
	g.Restart("")
	for method, body := range map[string]string{"POST": gwtest.ListBody, "GET": "", "DELETE": ""} {
		for _, key := range []string{anaKey, anaOtherKey} {
			r := g.Do(method, path, key, body, sessionHeader, id).Want(200)
			wantHeaders(t, r.Header, sessionHeader, id)
			if wantHeaders(t, up.Last().Header, sessionHeader, "inner.1~"); up.Last().Method != method {
				t.Errorf("%s arrived as %s", method, up.Last().Method)
			}
		}
	}
}

func TestForeignSessionIDIsNotFound(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, answer(200, result, sessionHeader, "inner"))
	yaml := serverConfig(up.URL, "accept: [api_key, anonymous]") + fmt.Sprintf("  twin: {url: %q}\n", up.URL)
	g, other := startConfig(t, yaml), startConfig(t, yaml)
	id, elsewhere := initialize(g), initialize(other)
	for name, tc := range map[string]struct{ route, key, id string }{
		"another user":          {path, bobKey, id},
		"a service key":         {path, serviceKey, id},
		"an anonymous caller":   {path, "", id},
		"another server":        {"/twin/mcp", anaKey, id},
		"another master secret": {path, anaKey, elsewhere},
		"the upstream's own id": {path, anaKey, "inner"},
		"a changed id":          {path, anaKey, strings.Replace(id, "inner", "outer", 1)},
		"a shortened id":        {path, anaKey, id[:len(id)-1]},
	} {
		for method, body := range map[string]string{"POST": gwtest.ListBody, "GET": "", "DELETE": ""} {
			t.Run(name+"/"+method, func(t *testing.T) {
				r := g.Do(method, tc.route, tc.key, body, sessionHeader, tc.id)
				wantRefusal(t, r, 404, "not_found", "Session not found")
				wantHeaders(t, r.Header, "WWW-Authenticate", "")
			})
		}
	}
	up.WantSeen(2)

	moved := gwtest.NewUpstream(t, nil)
	g.Restart(serverConfig(moved.URL, ""))
	wantRefusal(t, g.Call("up", anaKey, "echo", sessionHeader, id), 404, "not_found", "Session not found")
	moved.WantSeen(0)
}

func TestUpstreamDecidesWhatBecomesOfASession(t *testing.T) {
	t.Parallel()
	g, _ := start(t, func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.Header.Get(sessionHeader) == "":
			answer(200, result, sessionHeader, "inner")(w, r)
		case r.Method == http.MethodDelete:
			w.WriteHeader(http.StatusNoContent)
		case r.Method == http.MethodGet:
			answer(405, "", "Allow", "POST, DELETE")(w, r)
		default:
			answer(404, "session expired")(w, r)
		}
	}, "")
	id := initialize(g)
	wantHeaders(t, g.Get(path, anaKey, sessionHeader, id).Want(405).Header, "Allow", "POST, DELETE")
	g.Do("DELETE", path, anaKey, "", sessionHeader, id).Want(204)
	g.Call("up", anaKey, "echo", sessionHeader, id).Want(404, "session expired")
}
