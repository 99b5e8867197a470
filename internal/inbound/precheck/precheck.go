// Package precheck holds the checks that come before any credential is looked at: Host, Origin and the size of the headers.
// It also answers for CORS, and finds the client's address behind trusted proxies.
package precheck

import (
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// Rules are the checks of one config.
type Rules struct {
	cfg        *config.Config
	publicHost string // as a Host header spells it
	hosts      []string
	onLoopback bool
}

// New compiles the rules.
func New(cfg *config.Config) *Rules {
	_, host, _ := strings.Cut(cfg.PublicURL, "://")
	return &Rules{
		cfg: cfg, publicHost: host, hosts: append([]string{config.HostName(host)}, cfg.AllowedHosts...),
		onLoopback: config.IsLoopback(config.HostName(cfg.Listen)),
	}
}

// CheckHost refuses a Host that is not the gateway's, which is how a page that rebinds its DNS name arrives.
func (e *Rules) CheckHost(r *http.Request) error {
	if r.Host == e.publicHost {
		return nil
	}
	if host := config.HostName(r.Host); config.IsLoopback(host) || slices.Contains(e.hosts, host) || slices.Contains(e.hosts, "*") {
		return nil
	}
	return refusal.Newf(refusal.BadHost, "The host %.100q is not allowed; it must be that of public_url or be in allowed_hosts", r.Host)
}

// HeaderSize returns how many header lines a request has, and their bytes with those of its URL.
func HeaderSize(r *http.Request) (count, size int) {
	size = len(r.RequestURI)
	for name, values := range r.Header {
		for _, value := range values {
			count, size = count+1, size+len(name)+len(value)+4
		}
	}
	return count, size
}

// CheckSize refuses headers that are more than limits.header_count, or larger than limits.header_bytes.
func (e *Rules) CheckSize(r *http.Request) error {
	count, size := HeaderSize(r)
	if limit := e.cfg.Limits.HeaderCount; count > limit {
		return refusal.Newf(refusal.HeadersTooLarge, "The request has more headers than limits.header_count (%d)", limit)
	}
	if limit := e.cfg.Limits.HeaderBytes; size > int(limit) {
		return refusal.Newf(refusal.HeadersTooLarge, "The request's headers are larger than limits.header_bytes (%d bytes)", limit)
	}
	return nil
}

// CheckOrigin refuses a request from a page that is not allowed, and gives an allowed one its CORS headers.
func (e *Rules) CheckOrigin(w http.ResponseWriter, r *http.Request) error {
	origins := r.Header["Origin"]
	if len(origins) == 0 {
		return nil
	}
	if len(origins) > 1 || !e.allows(strings.ToLower(origins[0])) {
		return refusal.Newf(refusal.BadOrigin, "The origin %.100q is not allowed; add it to allowed_origins", origins[0])
	}
	w.Header().Add("Vary", "Origin")
	AllowOrigin(w, origins[0])
	return nil
}

func (e *Rules) allows(origin string) bool {
	if origin == e.cfg.PublicURL || slices.Contains(e.cfg.AllowedOrigins, origin) || slices.Contains(e.cfg.AllowedOrigins, "*") {
		return true
	}
	u, err := url.Parse(origin)
	return e.onLoopback && err == nil && (u.Scheme == "http" || u.Scheme == "https") && config.IsLoopback(u.Hostname())
}

// AllowOrigin lets pages of an origin read the response. Cookies are never allowed.
func AllowOrigin(w http.ResponseWriter, origin string) {
	w.Header().Set("Access-Control-Allow-Origin", origin)
	w.Header().Set("Access-Control-Expose-Headers", "WWW-Authenticate, Mcp-Session-Id, Mcp-Protocol-Version, Retry-After, X-Request-Id")
}

// Preflight answers an OPTIONS request whose origin has passed.
func Preflight(w http.ResponseWriter, r *http.Request) {
	h := w.Header()
	h.Set("Access-Control-Allow-Methods", "GET, POST, PUT, PATCH, DELETE")
	h.Set("Access-Control-Max-Age", "3600")
	// Any header may be asked for, since Mcp-Param-* and forwarded headers have names that cannot be listed.
	if asked := r.Header["Access-Control-Request-Headers"]; len(asked) > 0 {
		h["Access-Control-Allow-Headers"] = asked
		h.Add("Vary", "Access-Control-Request-Headers")
	}
	w.WriteHeader(http.StatusNoContent)
}

// Address returns the client's IP address: the last in X-Forwarded-For that is not a trusted proxy's, if the
// request came from one. What stands to the left of that could have been written by anyone.
func (e *Rules) Address(r *http.Request) string {
	address := r.RemoteAddr
	if colon := strings.LastIndexByte(address, ':'); colon >= 0 {
		address = strings.Trim(address[:colon], "[]")
	}
	if len(e.cfg.TrustedProxies) == 0 {
		return address
	}
	ip, err := netip.ParseAddr(address)
	if err != nil {
		return address
	}
	for _, hop := range slices.Backward(strings.Split(strings.Join(r.Header["X-Forwarded-For"], ","), ",")) {
		if !slices.ContainsFunc(e.cfg.TrustedProxies, func(n config.Network) bool { return n.Contains(ip.Unmap()) }) {
			break
		}
		hop = strings.TrimSpace(hop)
		if withPort, err := netip.ParseAddrPort(hop); err == nil { // as Azure's gateways write it
			ip = withPort.Addr()
		} else if next, err := netip.ParseAddr(hop); err == nil {
			ip = next
		} else {
			break
		}
	}
	return ip.Unmap().WithZone("").String()
}
