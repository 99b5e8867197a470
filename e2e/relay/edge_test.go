package relay_test

import (
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func TestHostAndOriginAreCheckedBeforeAnythingElse(t *testing.T) {
	t.Parallel()
	g, up := start(t, nil, "accept: [api_key, anonymous]",
		"public_url: https://mcp.example.com", "allowed_hosts: [inner.example.com]", "allowed_origins: [https://App.example.com:443/]")
	allowed := [][]string{
		{"Host", "mcp.example.com"}, {"Host", "MCP.example.com:443"}, {"Host", "inner.example.com:8788"}, {"Host", "localhost:1"}, {"Host", "[::1]:1"},
		{"Origin", "https://mcp.example.com"}, {"Origin", "https://app.example.com"}, {"Origin", "http://localhost:6274"},
	}
	for _, header := range allowed {
		g.Call("up", anaKey, "echo", header...).Want(200)
	}
	for _, header := range [][]string{
		{"Host", "other.example"}, {"Host", "localhost.other.example"}, {"Host", "mcp.example.com.other.example"},
		{"Origin", "https://other.example"}, {"Origin", "null"}, {"Origin", "http://app.example.com"}, {"Origin", "https://app.example.com:8443"},
		{"Origin", "http://localhost.other.example"},
	} {
		for _, key := range []string{anaKey, "", "pk_wrong"} {
			r := g.Call("up", key, "echo", header...)
			wantRefusal(t, r, 403, "forbidden", "allowed_"+strings.ToLower(header[0])+"s")
			wantHeaders(t, r.Header, "Access-Control-Allow-Origin", "")
		}
	}
	up.WantSeen(len(allowed))
}

func TestAllowedPagesGetCORS(t *testing.T) {
	t.Parallel()
	const origin = "https://app.example.com"
	g, up := start(t, nil, "", "allowed_origins: ["+origin+"]")
	preflight := func(origin string) *gwtest.Reply {
		return g.Do("OPTIONS", path, "", "", "Origin", origin, "Access-Control-Request-Method", "DELETE",
			"Access-Control-Request-Headers", "authorization,mcp-param-region")
	}
	h := preflight(origin).Want(204).Header
	wantHeaders(t, h, "Access-Control-Allow-Origin", origin, "Access-Control-Allow-Headers", "authorization,mcp-param-region",
		"Access-Control-Allow-Credentials", "")
	if !strings.Contains(h.Get("Access-Control-Allow-Methods"), "DELETE") {
		t.Errorf("the preflight allows %q", h.Get("Access-Control-Allow-Methods"))
	}
	wantRefusal(t, preflight("https://other.example"), 403, "forbidden", "origin")
	up.WantSeen(0)

	for key, status := range map[string]int{anaKey: 200, "": 401} {
		h := g.Call("up", key, "echo", "Origin", origin).Want(status).Header
		wantHeaders(t, h, "Access-Control-Allow-Origin", origin, "Vary", "Origin")
		if exposed := h.Get("Access-Control-Expose-Headers"); !strings.Contains(exposed, sessionHeader) || !strings.Contains(exposed, "WWW-Authenticate") {
			t.Errorf("a %d exposes %q", status, exposed)
		}
	}
	wantHeaders(t, up.Last().Header, "Origin", "")
}

func TestProbesAndKeysNeedNoCredentialOrKnownHost(t *testing.T) {
	t.Parallel()
	g, up := start(t, nil, "")
	for route, text := range map[string]string{"/health": `"ok"`, "/ready": `"ready"`, "/.well-known/jwks.json": `"keys"`} {
		g.Get(route, "", "Host", "pod.example:8788").Want(200, text)
		g.Do("HEAD", route, "", "").Want(200)
		wantRefusal(t, g.Post(route, "", "{}"), 405, "method_not_allowed", "GET")
	}
	up.WantSeen(0)
}
