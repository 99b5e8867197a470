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
