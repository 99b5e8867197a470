package upstream

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/redact"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/serverauth/internal/authtype"
)

// Exchange sends a request with the server's credential, and returns a response that is safe to pass on.
func (c *Client) Exchange(ctx context.Context, out *relay.Outgoing) (*http.Response, error) {
	who, err := c.IdentityOf(out.Caller)
	if err != nil {
		return nil, err
	}
	var used *authtype.Credential
	var sent redact.Watch
	resp, err := authtype.Send(ctx, c.Source, out.Caller, func(credential *authtype.Credential) (*http.Response, error) {
		used, sent = credential, c.sent.note(out.Caller, credential, who)
		if credential.Stamp != "" {
			return c.stamped(ctx, *out, credential, who)
		}
		return c.follow(ctx, out, credential, who)
	})
	if err != nil {
		return nil, err
	}
	redacts := c.settings.Redact && sent.Secrets() != nil
	switch err = relay.Decompress(resp); {
	case err != nil:
	case resp.StatusCode >= 300:
		err = c.vetFailure(ctx, resp, sent.With(redact.Suspects(cmp.Or(used.Own, c.settings))))
	case redacts:
		err = redactBody(ctx, out, resp, sent)
	}
	if err == nil && redacts {
		err = c.redactHeaders(out, resp.Header, sent.Secrets())
	}
	if err != nil {
		_ = resp.Body.Close()
		return nil, relay.Failure(ctx, c.settings.Slug, err)
	}
	return resp, nil
}

// stamped ties the server's sessions to the present secrets or shared account. One that was opened before, perhaps as
// another account, is answered as one that the server has forgotten.
func (c *Client) stamped(ctx context.Context, out relay.Outgoing, credential *authtype.Credential, who string) (*http.Response, error) {
	if out.Session != "" && !strings.HasPrefix(out.Session, credential.Stamp) {
		const body = `{"jsonrpc":"2.0","id":null,"error":{"code":-32001,"message":"Session not found"}}`
		return &http.Response{
			StatusCode: http.StatusNotFound, Header: http.Header{"Content-Type": {"application/json"}}, Request: &http.Request{URL: c.URL},
			Body: io.NopCloser(strings.NewReader(body)), ContentLength: int64(len(body)),
		}, nil
	}
	out.Session = strings.TrimPrefix(out.Session, credential.Stamp)
	resp, err := c.follow(ctx, &out, credential, who)
	if err == nil && resp.Header.Get(rpc.HeaderSession) != "" {
		resp.Header.Set(rpc.HeaderSession, credential.Stamp+resp.Header.Get(rpc.HeaderSession))
	}
	return resp, err
}

// follow sends the request, and again to where a redirect within the origin points, as from /mcp to /mcp/.
func (c *Client) follow(ctx context.Context, out *relay.Outgoing, credential *authtype.Credential, who string) (*http.Response, error) {
	target := c.URL
	if out.Target != "" {
		var err error
		if target, err = c.URL.Parse(out.Target); err != nil || !relay.SameOrigin(c.URL, target) || target.User != nil {
			return nil, refusal.Newf(refusal.UpstreamProtocol, "The server %q names an endpoint outside its own origin, where its credential does not go", c.settings.Slug)
		}
	}
	for hops := 0; ; hops++ {
		r, err := c.request(out, target, credential, who)
		if err != nil {
			return nil, err
		}
		if c.trace != nil {
			c.trace(ctx, r.Header)
		}
		resp, err := c.Transport.RoundTrip(r.WithContext(ctx))
		if err != nil {
			return nil, relay.Failure(ctx, c.settings.Slug, err)
		}
		if hops > 0 { // not every transport says where a response came from
			resp.Request = &http.Request{URL: target}
		}
		if target = relay.Redirect(target, resp); target == nil || hops == 3 {
			return resp, nil
		}
		relay.Discard(resp)
	}
}

var userAgent, acceptBoth, acceptEvents = []string{"mcpgw"}, []string{relay.AcceptBoth}, []string{"text/event-stream"}

// request builds the headers in their order, in which later wins: forwarded, upstream auth, passthrough, identity.
func (c *Client) request(out *relay.Outgoing, target *url.URL, credential *authtype.Credential, who string) (http.Request, error) {
	h := c.forwarder.Forward(out.Header, out.Protocol == nil)
	if h["Accept"] = acceptBoth; out.Method == http.MethodGet { // whatever the client sent, since strict servers answer 406
		h["Accept"] = acceptEvents
	}
	if out.Protocol != nil {
		out.Protocol(h)
	}
	if h["User-Agent"] == nil {
		h["User-Agent"] = userAgent
	}
	if out.Session != "" {
		h[rpc.HeaderSession] = []string{out.Session}
	}
	err := credential.Apply(h, out.Method, target)
	for name, values := range c.passthrough {
		h[name] = values
	}
	if who != "" {
		h[c.identity.Name()] = []string{who}
	}
	r := http.Request{Method: out.Method, URL: target, Host: target.Host, Header: h, Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1}
	if body := out.Body; len(body) > 0 {
		r.Body, r.ContentLength = io.NopCloser(bytes.NewReader(body)), int64(len(body))
		r.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(body)), nil }
	}
	return r, err
}

// vetFailure looks at a response that is not a success. Clients detect the protocol era from 4xx bodies, so those pass,
// less any of the gateway's secrets that they echo. An error page of a proxy in between does not. The gateway's own messages
// hold no secret even with redact: false.
func (c *Client) vetFailure(ctx context.Context, resp *http.Response, secrets *redact.Set) error {
	status := resp.StatusCode
	if status < 400 {
		location, _, _ := strings.Cut(resp.Header.Get("Location"), "?")
		return refusal.New(refusal.UpstreamProtocol, fmt.Sprintf("The server %q redirects in a way that the gateway does not follow; correct its url", c.settings.Slug),
			fmt.Errorf("status %d to %.200q", status, secrets.String(location)))
	}
	body, whole, err := relay.Peek(ctx, resp, 1<<20)
	if err != nil {
		return err
	}
	m, notRPC := rpc.Parse(body)
	// A client takes a 403 for a fault of its own credential, and signs in again.
	if status == http.StatusForbidden && (notRPC != nil || m.Error == nil || m.Unmarked) {
		text := fmt.Sprintf("The server %q refused the request with HTTP status 403: %.200q", c.settings.Slug, secrets.String(string(body)))
		return refusal.New(refusal.UpstreamAuth, text, &relay.StatusError{Status: status})
	} else if status == http.StatusForbidden {
		resp.StatusCode = http.StatusOK
	}
	if !whole || status == http.StatusProxyAuthRequired || status >= 500 && (notRPC != nil || m.Unmarked) {
		r := refusal.Newf(refusal.UpstreamProtocol, "The server %q failed with HTTP status %d", c.settings.Slug, status)
		if wait, err := time.ParseDuration(resp.Header.Get("Retry-After") + "s"); err == nil {
			r.RetryAfter = wait
		}
		return r
	}
	if c.settings.Redact {
		relay.SetBody(resp, secrets.Bytes(body, syntaxOf(rpc.ContentType(resp.Header), body)))
	}
	return nil
}
