package diagnosis

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/egress"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
)

// Network tries DNS, TCP and TLS in turn, and reports whether all of them work.
func (l *List) Network(ctx context.Context, u *url.URL, settings *config.ServerTLS) bool {
	if proxy, _ := http.ProxyFromEnvironment(&http.Request{URL: u}); proxy != nil {
		l.Add("network", Skipped, "reached through the proxy at "+proxy.Host, "")
		return true
	}
	ctx, cancel := context.WithTimeout(ctx, egress.Timeout)
	defer cancel()
	addresses, err := net.DefaultResolver.LookupHost(ctx, u.Hostname())
	if !l.Result("DNS", strings.Join(addresses, ", "), err, "Check the host name in url, and this machine's resolver. Behind a proxy, set HTTPS_PROXY.") {
		return false
	}
	address := net.JoinHostPort(u.Hostname(), egress.Port(u))
	conn, err := (&net.Dialer{}).DialContext(ctx, "tcp", address)
	if !l.Result("TCP", address, err, "Check that the server runs, the port in url, and any firewall in between.") {
		return false
	}
	defer conn.Close()
	if u.Scheme != "https" {
		return true
	}
	tlsConfig := &tls.Config{MinVersion: tls.VersionTLS12}
	if settings != nil {
		tlsConfig = settings.Client.Clone()
	}
	tlsConfig.ServerName = u.Hostname()
	secured, detail := tls.Client(conn, tlsConfig), ""
	if err = secured.HandshakeContext(ctx); err == nil {
		detail = "the certificate is good until " + secured.ConnectionState().PeerCertificates[0].NotAfter.Format(time.DateOnly)
	}
	return l.Result("TLS", detail, err, "For a private authority, set tls.ca_file. If the server speaks plain HTTP, start url with http://.")
}

// PublicURL checks that public_url leads to a gateway that publishes the key keyID. serving tells whether one is known to run.
func (l *List) PublicURL(ctx context.Context, cfg *config.Config, keyID string, serving bool) {
	const remedy = "Set public_url (or MCP_GATEWAY_BASE_URL) to the scheme, host and port at which clients reach this gateway."
	client := egress.New(egress.Options{URLs: []string{cfg.PublicURL}})
	defer client.Close()
	keys, err := client.Get(ctx, cfg.PublicURL+"/.well-known/jwks.json")
	u, _ := url.Parse(cfg.PublicURL) // the config has checked it
	_, listenPort, _ := net.SplitHostPort(cfg.Listen)
	_, answered := errors.AsType[*egress.StatusError](err)
	_, noName := errors.AsType[*net.DNSError](err)
	switch {
	case err == nil && strings.Contains(string(keys), keyID):
		l.Add("public_url", OK, cfg.PublicURL+" leads to this gateway", "")
	case err == nil || answered && serving:
		l.Add("public_url", Failed, cfg.PublicURL+" answers, but it is not this gateway: it does not publish this gateway's signing key", remedy)
	case strings.Contains(relay.Layer(err), "not trusted"):
		l.Add("public_url", Warning, err.Error(), "Clients must trust the certificate of public_url.")
	case serving || noName:
		l.Add("public_url", Failed, fmt.Sprintf("%s does not lead to this gateway: %v", cfg.PublicURL, err), remedy)
	case config.IsLoopback(u.Hostname()) && egress.Port(u) != listenPort:
		l.Add("public_url", Failed, fmt.Sprintf("no gateway answers at %s, and this one would listen on port %s", cfg.PublicURL, listenPort), remedy)
	default:
		l.Add("public_url", Skipped, "the gateway is not running", "")
	}
}
