package egress

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/mcpgw/mcpgw/internal/config"
)

const (
	// MaxDocument is the size of the largest reply that is read.
	MaxDocument = 1 << 20
	// Timeout bounds one request, with its redirects and its body.
	Timeout = 10 * time.Second
)

// Options say what a Client may reach beyond public HTTPS.
type Options struct {
	Hosts   []string          // trusted_hosts
	URLs    []string          // written by the operator: their hosts are trusted, and a loopback one opens loopback
	Server  string            // the URL of the upstream, to whose host TLS applies in full
	TLS     *config.ServerTLS // its authorities are trusted for other hosts too, beside the system's
	Network Network           // nil: the system's
}

// Client is an HTTP client that keeps to its Options.
type Client struct {
	network    Network
	trusted    map[string]bool // by host; true if plain HTTP is allowed as well
	loopback   bool
	serverHost string

	server, direct, guarded *http.Transport
}

// New returns a client.
func New(o Options) *Client {
	c := &Client{network: o.Network, trusted: map[string]bool{}}
	if c.network == nil {
		c.network = systemNetwork{net.DefaultResolver, &net.Dialer{Timeout: Timeout / 2}}
	}
	for _, host := range o.Hosts {
		c.trusted[host] = true
	}
	for _, raw := range append([]string{o.Server}, o.URLs...) {
		if u, err := url.Parse(raw); err == nil && u.Host != "" {
			host := strings.ToLower(u.Hostname())
			c.trusted[host] = c.trusted[host] || u.Scheme == "http"
			c.loopback = c.loopback || config.IsLoopback(host)
			if raw == o.Server {
				c.serverHost = host
			}
		}
	}
	var own, others *tls.Config
	if o.TLS != nil {
		own = o.TLS.Client
		if roots, err := x509.SystemCertPool(); err == nil && roots.AppendCertsFromPEM(o.TLS.Authorities) {
			others = &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12}
		}
	}
	c.server, c.direct, c.guarded = transport(own, c.network.DialContext), transport(others, c.network.DialContext), transport(others, c.dialPublic)
	c.guarded.Proxy = nil
	return c
}

func transport(tlsConfig *tls.Config, dial func(context.Context, string, string) (net.Conn, error)) *http.Transport {
	return &http.Transport{
		Proxy: http.ProxyFromEnvironment, OnProxyConnectResponse: CheckTunnel,
		DialContext: dial, TLSClientConfig: tlsConfig.Clone(), ForceAttemptHTTP2: true,
		MaxIdleConns: 64, MaxIdleConnsPerHost: 16, IdleConnTimeout: 30 * time.Second, MaxResponseHeaderBytes: 64 << 10,
		TLSHandshakeTimeout: Timeout,
	}
}

// CheckTunnel makes a proxy's refusal an error that can be told from the server's own.
func CheckTunnel(_ context.Context, _ *url.URL, _ *http.Request, resp *http.Response) error {
	if resp.StatusCode == http.StatusOK {
		return nil
	}
	return &net.OpError{Op: "proxyconnect", Net: "tcp", Err: fmt.Errorf("status %d", resp.StatusCode)}
}

// Close drops idle connections. The client stays usable.
func (c *Client) Close() {
	for _, t := range []*http.Transport{c.server, c.direct, c.guarded} {
		t.CloseIdleConnections()
	}
}

// CheckScheme refuses a URL that is not HTTPS, unless its host may be reached without. It suits a URL for a browser.
func (c *Client) CheckScheme(u *url.URL) error {
	host := strings.ToLower(u.Hostname())
	if host != "" && u.User == nil && (u.Scheme == "https" || u.Scheme == "http" && (c.trusted[host] || c.loopback && config.IsLoopback(host))) {
		return nil
	}
	return fmt.Errorf("%w: %.200q is not an https URL", ErrRefused, u.Redacted())
}

// RoundTrip implements http.RoundTripper.
func (c *Client) RoundTrip(r *http.Request) (*http.Response, error) {
	t, err := c.choose(r)
	if err != nil {
		if r.Body != nil {
			_ = r.Body.Close()
		}
		return nil, err
	}
	return SendOnce(t, r)
}

func (c *Client) choose(r *http.Request) (*http.Transport, error) {
	if err := c.CheckScheme(r.URL); err != nil {
		return nil, err
	}
	host := strings.ToLower(r.URL.Hostname())
	if host == c.serverHost {
		return c.server, nil
	}
	if _, trusted := c.trusted[host]; trusted {
		return c.direct, nil
	}
	if proxy, err := c.direct.Proxy(r); err != nil || proxy == nil {
		return c.guarded, err
	}
	// The proxy will resolve the name again. This is the best check that can be made from here.
	_, err := c.resolve(r.Context(), host)
	return c.direct, err
}

// Reply is a response that has been read.
type Reply struct {
	Status int
	Header http.Header
	Body   []byte
}

// Do sends a request and reads the reply. Only a GET without credentials follows redirects.
func (c *Client) Do(r *http.Request) (*Reply, error) {
	return c.do(r, r.Method == http.MethodGet && r.Header.Get("Authorization") == "")
}

// DoDirect is Do for a document whose URL is its identity, and so follows no redirect.
func (c *Client) DoDirect(r *http.Request) (*Reply, error) { return c.do(r, false) }

func (c *Client) do(r *http.Request, follow bool) (*Reply, error) {
	if r.Header.Get("Accept") == "" {
		r.Header.Set("Accept", "application/json")
	}
	r.Header.Set("User-Agent", "mcpgw")
	client := http.Client{Transport: c, Timeout: Timeout, CheckRedirect: func(_ *http.Request, via []*http.Request) error {
		if !follow || len(via) > 3 {
			return http.ErrUseLastResponse
		}
		return nil
	}}
	resp, err := client.Do(r)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, MaxDocument+1))
	if err != nil {
		return nil, err
	}
	if len(body) > MaxDocument {
		return nil, fmt.Errorf("the reply from %s is larger than 1 MiB", r.URL.Host)
	}
	return &Reply{resp.StatusCode, resp.Header, body}, nil
}

// StatusError is a reply other than 200.
type StatusError struct {
	URL    string
	Status int
}

func (e *StatusError) Error() string {
	return fmt.Sprintf("%s answered with status %d", e.URL, e.Status)
}

// Get returns the document at a URL.
func (c *Client) Get(ctx context.Context, url string) ([]byte, error) {
	r, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	reply, err := c.Do(r)
	if err != nil {
		return nil, err
	}
	if reply.Status != http.StatusOK {
		return nil, &StatusError{url, reply.Status}
	}
	return reply.Body, nil
}

// ErrMalformed means that a document is not the JSON that was expected.
var ErrMalformed = errors.New("not the expected JSON document")

// GetJSON decodes the document at a URL.
func GetJSON[T any](ctx context.Context, c *Client, url string) (*T, error) {
	data, err := c.Get(ctx, url)
	if err != nil {
		return nil, err
	}
	doc := new(T)
	if err := json.Unmarshal(data, doc); err != nil {
		return nil, fmt.Errorf("%s: %w", url, ErrMalformed)
	}
	return doc, nil
}

// IsTimeout reports whether err means that the other side was too slow.
func IsTimeout(err error) bool {
	timeout, ok := errors.AsType[net.Error](err)
	return ok && timeout.Timeout() || errors.Is(err, context.DeadlineExceeded)
}
