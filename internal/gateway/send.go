package gateway

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/access/policy"
	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/serverauth"
)

func (c *call) outgoing() *bridge.Outgoing {
	return &bridge.Outgoing{Method: c.request.Method, Header: c.request.Header, Session: c.session.ID, Body: c.body, Caller: c.caller}
}

// exchange sends a request with the server's credential, and returns a response that is safe to pass on.
func (u *upstream) exchange(ctx context.Context, out *bridge.Outgoing) (*http.Response, error) {
	who, err := u.identityHeader(out.Caller)
	if err != nil {
		return nil, err
	}
	var used *serverauth.Credential
	resp, err := serverauth.Send(ctx, u.source, out.Caller, func(credential *serverauth.Credential) (*http.Response, error) {
		used = credential
		return u.follow(ctx, out, credential, who)
	})
	if err != nil {
		return nil, err
	}
	if err = relay.Decompress(resp); err == nil && resp.StatusCode >= 300 {
		err = u.vetFailure(resp, used)
	}
	if err != nil {
		_ = resp.Body.Close()
		return nil, relay.Failure(ctx, u.name, err)
	}
	return resp, nil
}

// follow sends the request, and again to where a redirect within the origin points, as from /mcp to /mcp/.
func (u *upstream) follow(ctx context.Context, out *bridge.Outgoing, credential *serverauth.Credential, who string) (*http.Response, error) {
	target := u.url
	if out.Target != "" {
		var err error
		if target, err = u.url.Parse(out.Target); err != nil || !relay.SameOrigin(u.url, target) || target.User != nil {
			return nil, refusal.Newf(refusal.UpstreamProtocol, "The server %q names an endpoint outside its own origin, where its credential does not go", u.name)
		}
	}
	for hops := 0; ; hops++ {
		r, err := u.request(out, target, credential, who)
		if err != nil {
			return nil, err
		}
		if u.traced {
			telemetry.Inject(ctx, r.Header)
		}
		resp, err := u.transport.RoundTrip(r.WithContext(ctx))
		if err != nil {
			return nil, relay.Failure(ctx, u.name, err)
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

var userAgent = []string{"mcpgw"}

// request builds the headers in their order, in which later wins: forwarded, upstream auth, passthrough, identity.
func (u *upstream) request(out *bridge.Outgoing, target *url.URL, credential *serverauth.Credential, who string) (http.Request, error) {
	h := u.forwarder.Forward(out.Header)
	if h["User-Agent"] == nil {
		h["User-Agent"] = userAgent
	}
	if out.Session != "" {
		h[rpc.HeaderSession] = []string{out.Session}
	}
	err := credential.Apply(h, out.Method, target)
	for name, values := range u.passthrough {
		h[name] = values
	}
	if who != "" {
		h[u.identity.Name()] = []string{who}
	}
	r := http.Request{Method: out.Method, URL: target, Host: target.Host, Header: h, Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1}
	if body := out.Body; len(body) > 0 {
		r.Body, r.ContentLength = io.NopCloser(bytes.NewReader(body)), int64(len(body))
		// With GetBody, net/http sends again what it had not begun to send. With an idempotency key it would also repeat a call.
		if h["Idempotency-Key"] == nil && h["X-Idempotency-Key"] == nil {
			r.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(body)), nil }
		}
	}
	return r, err
}

// vetFailure looks at a response that is not a success. Clients detect the protocol era from 4xx bodies, so those pass,
// less any of the gateway's secrets that they echo. An error page of a proxy in between does not.
func (u *upstream) vetFailure(resp *http.Response, used *serverauth.Credential) error {
	status := resp.StatusCode
	if status < 400 {
		location, _, _ := strings.Cut(resp.Header.Get("Location"), "?")
		return refusal.New(refusal.UpstreamProtocol, fmt.Sprintf("The server %q redirects in a way that the gateway does not follow; correct its url", u.name),
			fmt.Errorf("status %d to %.200q", status, u.redact(location, used)))
	}
	body, whole, err := relay.Peek(resp, 1<<20)
	if err != nil {
		return err
	}
	if _, notRPC := rpc.Parse(body); !whole || status == http.StatusProxyAuthRequired || status >= 500 && notRPC != nil {
		r := refusal.Newf(refusal.UpstreamProtocol, "The server %q failed with HTTP status %d", u.name, status)
		if wait, err := time.ParseDuration(resp.Header.Get("Retry-After") + "s"); err == nil {
			r.RetryAfter = wait
		}
		return r
	}
	relay.SetBody(resp, []byte(u.redact(string(body), used)))
	return nil
}

// redact removes the gateway's secrets from what a server said. Hosted servers often have theirs in the URL.
func (u *upstream) redact(text string, used *serverauth.Credential) string {
	secrets := strings.FieldsFunc(u.url.RequestURI(), func(r rune) bool { return strings.ContainsRune("/?&=", r) })
	for _, sent := range []http.Header{used.Headers(), u.passthrough} {
		for _, values := range sent {
			secrets = append(secrets, values[0][strings.LastIndexByte(values[0], ' ')+1:])
		}
	}
	for _, value := range secrets {
		if len(value) >= 12 {
			text = strings.ReplaceAll(text, value, "[redacted]")
		}
	}
	return text
}

// vet prepares a response for this caller: it binds the session id, and filters tool lists.
func (g *Gateway) vet(ctx context.Context, c *call, resp *http.Response) error {
	if ids := resp.Header[rpc.HeaderSession]; len(ids) > 0 && ids[0] == c.session.ID && ids[0] != "" {
		resp.Header[rpc.HeaderSession] = c.request.Header[rpc.HeaderSession]
	} else if len(ids) > 0 && ids[0] != "" {
		resp.Header.Set(rpc.HeaderSession, g.sessions.Bind(relay.Session{ID: ids[0], Own: c.translated}, c.server.binding, c.caller.PersonID))
	}
	return c.upstreamError(ctx, g.filterLists(ctx, c, resp))
}

// upstreamError words an error from reading a response.
func (c *call) upstreamError(ctx context.Context, err error) error {
	switch {
	case err == nil || errors.Is(err, relay.ErrClientGone):
		return err
	case errors.Is(err, rpc.ErrTooLarge) || errors.Is(err, policy.ErrUnreadable):
		return refusal.Newf(refusal.UpstreamProtocol, "The reply of the server %q cannot be checked: %v", c.slug, err)
	}
	return relay.Failure(ctx, c.slug, err)
}
