package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestIconIsAnImageOrAnHTTPSURL(t *testing.T) {
	dir := t.TempDir()
	const png = "\x89PNG\r\n\x1a\n\xff\xfe"
	for name, content := range map[string]string{"logo": png, "key.png": "pk_secret", "page.svg": "<html>", "big.png": png + strings.Repeat("x", maxIconBytes)} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for icon, want := range map[string]string{
		"logo": "image/png", "data:image/svg+xml,%3Csvg/%3E": "image/svg+xml", "data:text/html;base64,iVBORw0KGgo=": "image/png",
		"HTTPS://example.com/a.png": "https://example.com/a.png",
		"key.png":                   "none of those images", "page.svg": "none of those images", "big.png": "larger than 256 KiB", ".": "is not a file",
		"missing.png": "no such file", "http://example.com/a.png": "starts with http:", "javascript:alert(1)": "starts with javascript:",
		"https://a:b@example.com/": "no password", "https://a;script-src/": "needs a host", "data:image/png;base64,*": "illegal base64",
	} {
		cfg, err := Parse(filepath.Join(dir, "servers.yaml"), []byte(`servers: {s: {url: "builtin:demo", icon: "`+icon+`"}}`), func(string) (string, bool) { return "", false })
		var got string
		if err != nil {
			got = err.Error()
		} else if got = cfg.Servers["s"].Icon; cfg.Servers["s"].Image != nil {
			got = cfg.Servers["s"].Image.Type
		}
		if !strings.Contains(got, want) {
			t.Errorf("%s: got %q, want %q", icon, got, want)
		}
	}
}
