package config

import (
	"crypto/tls"
	"errors"
	"maps"
	"net"
	"net/netip"
	"net/url"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// check applies the environment, fills in the defaults that depend on other values, and reports what is wrong.
func (l *loader) check() {
	c := l.cfg
	l.applyEnv()
	l.checkListener()
	l.keyword("tenant_binding", &c.TenantBinding, tenantBindings)
	l.required("identity/issuer", c.Identity.Issuer)
	l.required("data_dir", c.DataDir)
	if literal := l.beside(c.DataDir); strings.HasPrefix(c.DataDir, "~") && isFile(filepath.Join(literal, StoreFile)) {
		l.warnf("data_dir", "the store is in a folder that is named ~, at %s, and is used there; move it to the home folder while the gateway is stopped", literal)
		c.DataDir = literal
	}
	c.DataDir = l.abs("data_dir", c.DataDir)
	for path, d := range map[string]Duration{
		"limits/body_timeout": c.Limits.BodyTimeout, "limits/list_timeout": c.Limits.ListTimeout,
		"limits/list_max_age": c.Limits.ListMaxAge, "audit/retention": c.Audit.Retention,
	} {
		l.positive(path, d)
	}
	if c.Limits.UnauthenticatedBytes < 1<<20 {
		l.errorf("limits/unauthenticated_bytes", "unauthenticated_bytes must be at least 1MiB, or no connection would get as far as authenticating")
	}
	l.checkRedis()
	l.checkCallLog()
	l.checkWebhooks()
	l.checkTenants()
	l.checkOAuth()
	l.checkExternalAuth("external_auth_config", c.ExternalAuth, c.DefaultWorkspace(), nil)
	if !l.has("servers") && !l.failed[""] {
		l.errorf("", `the file needs a "servers" block`)
	}
	for slug, s := range c.Servers {
		s.Slug = slug
		l.checkServer("servers/"+slug, s)
	}
	l.checkSandboxes()
	l.warnOfDollars()
}

func (l *loader) checkListener() {
	c := l.cfg
	c.Listen, c.MetricsListen = withHost(c.Listen), withHost(c.MetricsListen)
	host, port := l.address("listen", c.Listen)
	if c.MetricsListen != "" {
		l.address("metrics_listen", c.MetricsListen)
	}
	if c.TLS != nil {
		c.TLS.Certificate, _ = l.keyPair("tls", c.TLS.CertFile, c.TLS.KeyFile)
	}
	if c.PublicURL == "" {
		c.PublicURL, c.publicURLDerived = derivePublicURL(host, port, c.TLS != nil), true
		if !IsLoopback(host) && strings.Contains(c.PublicURL, "//localhost") && !l.failed["listen"] {
			l.warnf("listen", "public_url is not set, so only requests for localhost and allowed_hosts are served")
		}
	} else if err := checkOrigin(c.PublicURL); err != nil {
		l.errorf("public_url", "public_url %v", err)
	} else if u, _ := url.Parse(c.PublicURL); u.Scheme == "http" && !IsLoopback(u.Hostname()) {
		l.warnf("public_url", "public_url is not https, so credentials cross the network in the clear and OAuth clients refuse to sign in")
	}
	c.PublicURL = canonicalOrigin(c.PublicURL)
	for i, origin := range c.AllowedOrigins {
		if u, err := url.Parse(origin); origin != "*" && (err != nil || u.Host == "" || strings.Trim(u.Path, "/") != "") {
			l.errorf(index("allowed_origins", i), "an allowed origin is a scheme and a host, such as https://app.example.com, or *")
		}
		c.AllowedOrigins[i] = canonicalOrigin(origin)
	}
	for path, hosts := range map[string][]string{"allowed_hosts": c.AllowedHosts, "trusted_hosts": c.TrustedHosts} {
		for i, h := range hosts {
			if h == "" || strings.ContainsAny(h, "/ ") {
				l.errorf(index(path, i), "%s takes host names without a scheme or path, such as mcp.example.com", path)
			}
			hosts[i] = HostName(h)
		}
	}
}

func (l *loader) address(path, address string) (host, port string) {
	host, port, err := net.SplitHostPort(address)
	if _, perr := strconv.ParseUint(port, 10, 16); err != nil || perr != nil {
		l.errorf(path, "%s must be a port, or a host and a port, such as 127.0.0.1:8788", path)
		l.failed[path] = true
	}
	return host, port
}

func (l *loader) keyPair(path, certFile, keyFile string) (pair tls.Certificate, pem []byte) {
	if certFile == "" || keyFile == "" {
		l.errorf(path, "tls needs both cert_file and key_file")
		return pair, nil
	}
	cert, certErr := l.readFile(certFile)
	key, keyErr := l.readFile(keyFile)
	pair, err := tls.X509KeyPair(cert, key)
	switch {
	case certErr != nil:
		l.errorf(path+"/cert_file", "%v", certErr)
	case keyErr != nil:
		l.errorf(path+"/key_file", "%v", keyErr)
	case err != nil:
		l.errorf(path, "cert_file and key_file are not a usable pair: %v", err)
	}
	return pair, cert
}

// HostName returns the host of a Host header or address in lower case, without port or brackets.
func HostName(hostport string) string {
	if host, _, err := net.SplitHostPort(hostport); err == nil {
		hostport = host
	}
	return strings.ToLower(strings.Trim(hostport, "[]"))
}

// IsLoopback reports whether a host, given without a port, is this machine.
func IsLoopback(host string) bool {
	if strings.EqualFold(host, "localhost") {
		return true
	}
	ip, err := netip.ParseAddr(host)
	return err == nil && ip.Unmap().IsLoopback()
}

func checkOrigin(value string) error {
	u, err := url.Parse(value)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || u.User != nil ||
		strings.Trim(u.Path, "/") != "" || u.RawQuery != "" || u.Fragment != "" {
		return errors.New("must be a scheme and a host with no path, such as https://mcp.example.com")
	}
	return nil
}

// canonicalOrigin spells an origin as browsers do.
func canonicalOrigin(origin string) string {
	origin = strings.ToLower(strings.TrimRight(origin, "/"))
	if strings.HasPrefix(origin, "https:") {
		return strings.TrimSuffix(origin, ":443")
	}
	return strings.TrimSuffix(origin, ":80")
}

// url checks an optional URL. It warns if secrets or keys would cross a network unprotected.
func (l *loader) url(path, value string, sensitive bool) {
	if value == "" {
		return
	}
	switch u, err := url.Parse(value); {
	case err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "":
		l.errorf(path, "%s must be a URL that starts with https:// or http://", leaf(path))
	case u.User != nil:
		l.errorf(path, "%s must not hold a user name or password; a server's go in its headers", leaf(path))
	case sensitive && u.Scheme == "http" && !IsLoopback(u.Hostname()):
		l.warnf(path, "%s is not https, so anyone on the network path can read or change what is sent", leaf(path))
	}
}

func (l *loader) required(path, value string) {
	if value == "" {
		l.errorf(path, "%s needs %s", keyName(parent(path)), leaf(path))
	}
}

func (l *loader) positive(path string, d Duration) {
	if d <= 0 {
		l.errorf(path, "%s must be longer than 0", leaf(path))
	}
}

// refers checks that name, if given, is a key of known.
func refers[T any](l *loader, path, kind, name string, known map[string]T) {
	if _, ok := known[name]; !ok && name != "" {
		l.errorf(path, "there is no %s named %q%s", kind, name, suggest(name, slices.Sorted(maps.Keys(known))))
	}
}

// slug checks a name that appears in URLs.
func (l *loader) slug(path, kind, name string) {
	valid := name != "" && len(name) <= 64 && name[0] != '_' && name[0] != '-' && !strings.Contains(name, "__") &&
		strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789_-") == ""
	if !valid {
		l.errorf(path, `the %s name %q must be up to 64 lower-case letters, digits, "-" and single "_", and start with a letter or digit`, kind, name)
	} else if IsReserved(name) {
		l.errorf(path, "the %s name %q is taken by one of the gateway's own routes", kind, name)
	}
}

// IsReserved reports whether a first path segment belongs to the gateway.
func IsReserved(segment string) bool {
	switch segment {
	case "mcp", ".well-known", "oauth", "auth", "admin", "console", "health", "ready", "metrics":
		return true
	}
	return false
}
