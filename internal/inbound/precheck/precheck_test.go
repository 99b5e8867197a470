package precheck_test

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/precheck"
)

func rules(t *testing.T, yaml string) *precheck.Rules {
	t.Helper()
	cfg, err := config.Parse("servers.yaml", []byte("servers: {}\n"+yaml), func(string) (string, bool) { return "", false })
	if err != nil {
		t.Fatal(err)
	}
	return precheck.New(cfg)
}

const public = "listen: 0.0.0.0:8788\npublic_url: https://mcp.example.com\n"

func TestHosts(t *testing.T) {
	for yaml, hosts := range map[string]map[string]bool{
		"":                              {"127.0.0.1:8788": true, "LOCALHOST": true, "[::1]:80": true, "": false, "0.0.0.0:8788": false, "127.0.0.1.example": false},
		public:                          {"mcp.example.com:8443": true, "localhost": true, "example.com": false, "a.mcp.example.com": false},
		"allowed_hosts: [A.example:81]": {"a.example": true, "b.example": false},
		`allowed_hosts: ["*"]`:          {"b.example": true},
	} {
		for host, allowed := range hosts {
			if err := rules(t, yaml).CheckHost(&http.Request{Host: host}); (err == nil) != allowed {
				t.Errorf("%q with %q: got %v", host, yaml, err)
			}
		}
	}
}

func TestOrigins(t *testing.T) {
	for yaml, origins := range map[string]map[string]bool{
		"":                       {"http://localhost:6274": true, "https://[::1]": true, "": false, "null": false, "file://localhost": false, "http://localhost@a.example": false},
		public:                   {"https://MCP.example.com": true, "http://mcp.example.com": false, "http://localhost:6274": false},
		`allowed_origins: ["*"]`: {"https://a.example": true},
		"allowed_origins: ['vscode-webview://abc']": {"vscode-webview://abc": true, "vscode-webview://abd": false},
	} {
		for origin, allowed := range origins {
			w := httptest.NewRecorder()
			err := rules(t, yaml).CheckOrigin(w, &http.Request{Header: http.Header{"Origin": {origin}}})
			if _, told := w.Header()["Access-Control-Allow-Origin"]; (err == nil) != allowed || told != allowed {
				t.Errorf("%q with %q: got %v, %v", origin, yaml, err, w.Header())
			}
		}
	}
	if rules(t, "").CheckOrigin(httptest.NewRecorder(), &http.Request{Header: http.Header{"Origin": {"http://localhost", "https://a.example"}}}) == nil {
		t.Error("two origins are allowed")
	}
}

func TestOnlyTrustedProxiesNameTheClient(t *testing.T) {
	e := rules(t, "trusted_proxies: [10.0.0.0/8, '2001:db8::1', '::ffff:192.0.2.7']")
	for _, tc := range []struct {
		peer      string
		forwarded []string
		want      string
	}{
		{"192.0.2.1:9", []string{"203.0.113.9"}, "192.0.2.1"},
		{"10.0.0.1:9", nil, "10.0.0.1"},
		{"10.0.0.1:9", []string{"198.51.100.1, 203.0.113.9, 10.0.0.2"}, "203.0.113.9"},
		{"10.0.0.1:9", []string{"198.51.100.1", "203.0.113.9:5000"}, "203.0.113.9"},
		{"10.0.0.1:9", []string{"198.51.100.1, unknown"}, "10.0.0.1"},
		{"[::ffff:10.0.0.1]:9", []string{"[2001:db8::2]:1"}, "2001:db8::2"},
		{"[2001:db8::1]:9", []string{"fe80::1%text"}, "fe80::1"},
		{"192.0.2.7:9", []string{"203.0.113.9"}, "203.0.113.9"},
	} {
		if got := e.Address(&http.Request{RemoteAddr: tc.peer, Header: http.Header{"X-Forwarded-For": tc.forwarded}}); got != tc.want {
			t.Errorf("%s with %q: got %s, want %s", tc.peer, tc.forwarded, got, tc.want)
		}
	}
}
