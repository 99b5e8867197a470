package pages

import (
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// AllowIcons lets the page that is about to be written load the icons of these servers, from their hosts and no others.
func AllowIcons(w http.ResponseWriter, servers ...*config.Server) {
	hosts := map[string]bool{}
	for _, s := range servers {
		if u, err := url.Parse(s.IconURL()); err == nil && u.Host != "" {
			hosts[" https://"+u.Host] = true
		}
	}
	w.Header().Set(policyHeader, policy()+strings.Join(slices.Sorted(maps.Keys(hosts)), ""))
}

// Icons serves the icons that a config holds. It asks for no credential, since only a page or a list that shows an icon tells its digest.
func Icons(cfg *config.Config) Handler {
	images := map[string]*config.Image{}
	for _, s := range cfg.Servers {
		if s.Image != nil {
			images[s.IconURL()] = s.Image
		}
	}
	return func(w http.ResponseWriter, r *http.Request) error {
		image := images[r.URL.Path]
		if image == nil {
			return refusal.Newf(refusal.NotFound, "There is no such icon")
		}
		h := w.Header()
		h.Set("Content-Type", image.Type)
		h.Set("Cache-Control", "max-age=31536000, immutable")
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set(policyHeader, "default-src 'none'; style-src 'unsafe-inline'; img-src data:; sandbox") // an SVG can hold scripts
		_, _ = w.Write(image.Data)
		return nil
	}
}

// initial stands for a server that has no icon.
func initial(name string) string { return strings.ToUpper(string([]rune(Label(name) + "?")[0])) }
