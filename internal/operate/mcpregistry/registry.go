// Package mcpregistry serves the read side of the MCP Registry API, from the servers that the caller may use.
package mcpregistry

import (
	"cmp"
	"net/http"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

const (
	path            = "/v0.1/servers"
	usualPage, most = 100, 1000
)

var domainName = regexp.MustCompile(`^[a-z0-9.-]{1,128}$`)

// Registry is the routes under one config.
type Registry struct {
	Config *config.Config
	// Usable authenticates a request, and returns the servers that its caller may use, in the order of their names.
	Usable func(*http.Request) ([]*config.Server, error)
}

type list struct {
	Servers  []entry `json:"servers"`
	Metadata struct {
		NextCursor string `json:"nextCursor,omitempty"`
		Count      int    `json:"count"`
	} `json:"metadata"`
}

// Register adds the routes.
func (g *Registry) Register(mux *httpapi.Mux) {
	mux.Handle("GET "+path, httpapi.Handler(g.serveList))
	mux.Handle("GET "+path+"/{name}/versions", httpapi.Handler(g.serveOne))
	mux.Handle("GET "+path+"/{name}/versions/{version}", httpapi.Handler(g.serveOne))
}

func (g *Registry) serveList(w http.ResponseWriter, r *http.Request) error {
	servers, err := g.Usable(r)
	if err != nil {
		return err
	}
	query, page := r.URL.Query(), list{}
	limit, err := strconv.Atoi(cmp.Or(query.Get("limit"), strconv.Itoa(usualPage)))
	if err != nil || limit < 1 {
		return refusal.Newf(refusal.BadRequest, "limit must be a number of 1 or more")
	}
	since, err := time.Parse(time.RFC3339, cmp.Or(query.Get("updated_since"), time.Time{}.Format(time.RFC3339)))
	if err != nil {
		return refusal.Newf(refusal.BadRequest, "updated_since must be an RFC 3339 time")
	}
	if since.After(g.Config.Loaded) || !isVersion(query.Get("version")) {
		servers = nil
	}
	for _, s := range servers {
		e := g.entryOf(s)
		if e.Server.Name <= query.Get("cursor") || !strings.Contains(strings.ToLower(e.Server.Name+"\n"+s.Title), strings.ToLower(query.Get("search"))) {
			continue
		} else if len(page.Servers) == min(limit, most) {
			page.Metadata.NextCursor = page.Servers[len(page.Servers)-1].Server.Name
			break
		}
		page.Servers = append(page.Servers, e)
	}
	page.Metadata.Count = len(page.Servers)
	httpapi.WriteJSON(w, http.StatusOK, page)
	return nil
}

func isVersion(asked string) bool { return asked == "" || asked == "latest" || asked == version }

// serveOne gives the same answer for a server that the caller may not use as for one that does not exist.
func (g *Registry) serveOne(w http.ResponseWriter, r *http.Request) error {
	servers, err := g.Usable(r)
	if err != nil {
		return err
	}
	slug, ours := strings.CutPrefix(r.PathValue("name"), g.namespace()+"/")
	i := slices.IndexFunc(servers, func(s *config.Server) bool { return s.Slug == slug })
	switch asked := r.PathValue("version"); {
	case !ours || i < 0:
		return refusal.NoServer(r.PathValue("name"))
	case !isVersion(asked):
		return refusal.Newf(refusal.NotFound, "Each server has only the version %s", version)
	case asked != "":
		httpapi.WriteJSON(w, http.StatusOK, g.entryOf(servers[i]))
	default:
		versions := list{Servers: []entry{g.entryOf(servers[i])}}
		versions.Metadata.Count = 1
		httpapi.WriteJSON(w, http.StatusOK, versions)
	}
	return nil
}

// namespace is the host of public_url in reverse, as the registry names things, or "mcpgw" if that is no domain name.
func (g *Registry) namespace() string {
	u, _ := url.Parse(g.Config.PublicURL) // the config has checked it
	host := u.Hostname()
	if _, err := netip.ParseAddr(host); err == nil || !domainName.MatchString(host) {
		return "mcpgw"
	}
	labels := strings.Split(strings.Trim(host, "."), ".")
	slices.Reverse(labels)
	return strings.Join(labels, ".")
}
