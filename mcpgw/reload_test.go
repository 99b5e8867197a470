package mcpgw_test

import (
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/mcpgw"
)

func TestThePublicURLMovesWithListenOnlyAtARestart(t *testing.T) {
	path := filepath.Join(t.TempDir(), "servers.yaml")
	write := func(settings string) error {
		return os.WriteFile(path, []byte(`{servers: {demo: {url: "builtin:demo"}}, `+settings+`}`), 0o600)
	}
	written := write("listen: 127.0.0.1:8001")
	gateway, err := mcpgw.Open(t.Context(), path, mcpgw.Options{Logger: slog.New(slog.DiscardHandler)})
	if err = errors.Join(written, err); err != nil {
		t.Fatal(err)
	}
	defer func() { _ = gateway.Close() }()
	for _, step := range []struct{ settings, issuer string }{
		{"listen: 127.0.0.1:8002", "http://127.0.0.1:8001"},
		{"listen: 127.0.0.1:8002, public_url: http://localhost:8003", "http://localhost:8003"},
		{"listen: 0.0.0.0:8002", "http://127.0.0.1:8001"},
	} {
		err := errors.Join(write(step.settings), gateway.Reload())
		w := httptest.NewRecorder()
		gateway.ServeHTTP(w, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "http://localhost/.well-known/oauth-authorization-server", nil))
		if err != nil || !strings.Contains(w.Body.String(), `"issuer":"`+step.issuer+`"`) {
			t.Errorf("with %s, the reload gave %v, and the metadata %.200s", step.settings, err, w.Body)
		}
	}
}

func TestAFailedReloadShowsInTheMetrics(t *testing.T) {
	const key = "pk_root-0123456789abcdef"
	path := filepath.Join(t.TempDir(), "servers.yaml")
	written := os.WriteFile(path, []byte(`{servers: {demo: {url: "builtin:demo"}}, api_keys: [{name: root, role: ADMIN, key: `+key+`}]}`), 0o600)
	gateway, err := mcpgw.Open(t.Context(), path, mcpgw.Options{Logger: slog.New(slog.DiscardHandler)})
	if err = errors.Join(written, err, os.WriteFile(path, []byte("servers: ["), 0o600)); err != nil {
		t.Fatal(err)
	}
	defer func() { _ = gateway.Close() }()
	err = gateway.Reload()
	r, w := httptest.NewRequestWithContext(t.Context(), http.MethodGet, "http://localhost/metrics", nil), httptest.NewRecorder()
	r.Header.Set("Authorization", "Bearer "+key)
	if gateway.ServeHTTP(w, r); err == nil || !strings.Contains(w.Body.String(), "mcpgw_config_stale 1") {
		t.Errorf("the reload gave %v, and the metrics %d %.300s", err, w.Code, w.Body)
	}
}
