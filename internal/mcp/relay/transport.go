package relay

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/egress"
	"github.com/mcpgw/mcpgw/internal/mcp/http1"
	"github.com/mcpgw/mcpgw/internal/memory"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/socket"
)

const connectTimeout = 10 * time.Second

// Transport carries requests to one upstream.
type Transport interface {
	http.RoundTripper
	CloseIdleConnections()
}

// NewTransport returns a transport to the origin of target, which honours HTTPS_PROXY.
func NewTransport(target *url.URL, s *config.Server) Transport {
	var tlsConfig *tls.Config
	if s.TLS != nil {
		tlsConfig = s.TLS.Client
	}
	t := http1.New(target, &http.Transport{
		Proxy:                  http.ProxyFromEnvironment,
		OnProxyConnectResponse: egress.CheckTunnel,
		DialContext:            (&socket.Dialer{Dialer: net.Dialer{Timeout: connectTimeout, KeepAlive: 30 * time.Second}}).DialContext,
		TLSClientConfig:        tlsConfig.Clone(), TLSHandshakeTimeout: connectTimeout, ForceAttemptHTTP2: true,
		HTTP2:               &http.HTTP2Config{SendPingTimeout: 30 * time.Second, MaxReceiveBufferPerStream: memory.Backlog},
		MaxIdleConnsPerHost: 256, IdleConnTimeout: 50 * time.Second, MaxResponseHeaderBytes: 64 << 10,
		DisableCompression: true, // policy must be able to read replies
	})
	t.KeepHTTP2 = s.KeepHTTP2
	return t
}

// Redirect returns where a response sends the request, if that is a 307 or 308 within the same origin.
// No other redirect is followed, since the request carries the server's credential.
func Redirect(from *url.URL, resp *http.Response) *url.URL {
	if resp.StatusCode != http.StatusTemporaryRedirect && resp.StatusCode != http.StatusPermanentRedirect {
		return nil
	}
	to, err := from.Parse(resp.Header.Get("Location"))
	if err != nil || !SameOrigin(from, to) || to.User != nil {
		return nil
	}
	return to
}

// SameOrigin reports whether two URLs have the same scheme, host and port.
func SameOrigin(a, b *url.URL) bool {
	return a.Scheme == b.Scheme && strings.EqualFold(a.Hostname(), b.Hostname()) && egress.Port(a) == egress.Port(b)
}

// Discard closes a response that will not be relayed. It reads a small body first, so that the connection is kept.
func Discard(resp *http.Response) {
	if resp.ContentLength > 0 && resp.ContentLength <= 4096 {
		_, _ = io.Copy(io.Discard, resp.Body)
	}
	_ = resp.Body.Close()
}

// Drain closes a stream that has brought its answer. Servers end it a moment later, and only then can an HTTP/1.1
// connection be used again.
func Drain(resp *http.Response) {
	drain := func(patience time.Duration) {
		defer time.AfterFunc(patience, func() { _ = resp.Body.Close() }).Stop()
		_, _ = io.CopyN(io.Discard, resp.Body, 64<<10)
		_ = resp.Body.Close()
	}
	if body, ok := resp.Body.(interface{ Detach() }); ok {
		body.Detach()
		go drain(time.Second)
	} else if resp.ProtoMajor == 1 { // the answer has to wait, since the connection ends with its request
		drain(10 * time.Millisecond)
	} else {
		_ = resp.Body.Close()
	}
}

// Failure words an error from an upstream. The caller learns the server and the layer; the address stays in the log.
func Failure(ctx context.Context, server string, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if _, refused := errors.AsType[*refusal.Refusal](err); refused {
		return err
	}
	if layer := Layer(err); layer != "" {
		return refusal.New(refusal.UpstreamUnreachable, fmt.Sprintf("The server %q is unreachable: %s", server, layer), err)
	}
	return refusal.New(refusal.UpstreamProtocol, fmt.Sprintf("The server %q closed the connection or sent an invalid HTTP reply", server), err)
}

// isHandshakeError looks only at how each error in the chain starts, since the rest may quote what the server sent.
func isHandshakeError(err error) bool {
	for ; err != nil; err = errors.Unwrap(err) {
		if strings.HasPrefix(strings.TrimPrefix(err.Error(), "net/http: "), "TLS handshake") {
			return true
		}
	}
	return false
}

// Layer names the step of connecting that failed, or is empty if err came later.
func Layer(err error) string {
	op, isOp := errors.AsType[*net.OpError](err)
	_, dns := errors.AsType[*net.DNSError](err)
	_, certificate := errors.AsType[*tls.CertificateVerificationError](err)
	_, record := errors.AsType[tls.RecordHeaderError](err)
	switch {
	case isOp && op.Op == "proxyconnect":
		return "the proxy could not be reached, or refused the tunnel"
	case dns:
		return "its name does not resolve (DNS)"
	case certificate:
		return "its TLS certificate is not trusted"
	case record, isOp && op.Op == "remote error", isHandshakeError(err):
		return "the TLS handshake failed"
	case isOp && op.Op == "dial":
		return "the TCP connection failed"
	}
	return ""
}

// Outgoing is a request to a server, before the gateway's own headers are added.
type Outgoing struct {
	Method string
	Header http.Header // of which only the protocol's and the forwarded ones are sent
	// Protocol, if set, writes the protocol's headers in place of the caller's.
	Protocol func(h http.Header)
	Session  string
	Body     []byte
	Caller   *caller.Caller
	// Target, if set, is used in place of the server's url. It must be in the same origin.
	Target string
	// NamesEndpoint marks the GET of HTTP+SSE, whose events up to the endpoint are for the gateway alone.
	NamesEndpoint bool
}

// StatusError is the cause of a refusal for which a server's reply held no JSON-RPC message.
type StatusError struct{ Status int }

func (e *StatusError) Error() string {
	return fmt.Sprintf("HTTP status %d with no JSON-RPC message", e.Status)
}

// StatusOf returns the status of the StatusError in err, or 0.
func StatusOf(err error) int {
	if e, ok := errors.AsType[*StatusError](err); ok {
		return e.Status
	}
	return 0
}

// Silent is the refusal for a server that has run into its timeout.
func Silent(server string, timeout time.Duration) error {
	return refusal.Newf(refusal.UpstreamTimeout, "The server %q sent nothing for %s", server, timeout)
}
