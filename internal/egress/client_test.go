package egress

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
)

var errDialled = errors.New("dialled")

// fakeNetwork opens no socket. It answers lookups from a list, and plain HTTP from memory.
type fakeNetwork struct {
	answers []string // one for each lookup; the last is repeated
	serve   func(*http.Request) string

	mu      sync.Mutex
	dialled []string
}

func (n *fakeNetwork) LookupNetIP(context.Context, string, string) (ips []netip.Addr, err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for text := range strings.FieldsSeq(n.answers[0]) {
		ips = append(ips, netip.MustParseAddr(text))
	}
	n.answers = n.answers[min(1, len(n.answers)-1):]
	return ips, nil
}

func (n *fakeNetwork) DialContext(_ context.Context, _, address string) (net.Conn, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.dialled = append(n.dialled, address); n.serve == nil {
		return nil, errDialled
	}
	near, far := net.Pipe()
	go func() {
		defer far.Close()
		if r, err := http.ReadRequest(bufio.NewReader(far)); err == nil {
			_, _ = io.WriteString(far, n.serve(r))
		}
	}()
	return near, nil
}

func reply(status int, header, body string) string {
	return fmt.Sprintf("HTTP/1.1 %d X\r\nConnection: close\r\n%sContent-Length: %d\r\n\r\n%s", status, header, len(body), body)
}

// fake returns a client on n that ignores the proxy settings of the machine.
func fake(o Options, n *fakeNetwork) *Client {
	o.Network = n
	c := New(o)
	c.direct.Proxy = http.ProxyURL(nil)
	c.server.Proxy = c.direct.Proxy
	return c
}

func TestOnlyPublicAddressesAreDialled(t *testing.T) {
	for public, addresses := range map[bool]string{
		true: "203.0.113.9 2001:db8::1 ::ffff:203.0.113.9 64:ff9b::203.0.113.9",
		false: `127.0.0.1 127.9.9.9 0.0.0.0 0.1.2.3 10.0.0.1 172.16.0.1 192.168.0.1 169.254.1.1 100.64.0.1 192.0.0.9 198.18.0.1 224.0.0.1 255.255.255.255
			:: ::1 ::10.0.0.1 ::ffff:10.0.0.1 fe80::1 fec0::1 fd00::1 ff02::1 64:ff9b::10.0.0.1 64:ff9b:1::1 2002:a00:1:: 2001::1`,
	} {
		for address := range strings.FieldsSeq(addresses) {
			for _, target := range []string{"https://name.example/", "https://" + net.JoinHostPort(address, "443")} {
				n := &fakeNetwork{answers: []string{address}}
				_, err := fake(Options{}, n).Get(t.Context(), target)
				if errors.Is(err, ErrRefused) == public || (len(n.dialled) > 0) != public {
					t.Errorf("%s at %s: dialled %v, %v", target, address, n.dialled, err)
				}
			}
		}
	}
}

func TestOperatorsSettingsOpenTheirOwnHostsAlone(t *testing.T) {
	loopback := Options{Server: "http://localhost:3000/mcp"}
	for name, tc := range map[string]struct {
		options        Options
		url, addresses string
		allowed        bool
	}{
		"plain HTTP":                    {Options{}, "http://name.example/", "203.0.113.9", false},
		"another scheme":                {Options{}, "ftp://name.example/", "203.0.113.9", false},
		"a user name":                   {Options{}, "https://user@name.example/", "203.0.113.9", false},
		"one private address of two":    {Options{}, "https://name.example/", "203.0.113.9 10.0.0.1", false},
		"a trusted host":                {Options{Hosts: []string{"idp.example"}}, "http://IDP.example/", "10.0.0.1", true},
		"below a trusted host":          {Options{Hosts: []string{"idp.example"}}, "https://a.idp.example/", "10.0.0.1", false},
		"a configured host":             {Options{URLs: []string{"https://idp.example/a"}}, "https://idp.example/b", "10.0.0.1", true},
		"a configured host without TLS": {Options{URLs: []string{"https://idp.example/a"}}, "http://idp.example/b", "10.0.0.1", false},
		"loopback from loopback":        {loopback, "http://127.0.0.1:4000/", "", true},
		"private from loopback":         {loopback, "https://name.example/", "10.0.0.1", false},
		"loopback from elsewhere":       {Options{Server: "https://up.example/"}, "https://localhost/", "127.0.0.1", false},
	} {
		n := &fakeNetwork{answers: []string{tc.addresses}}
		if _, err := fake(tc.options, n).Get(t.Context(), tc.url); errors.Is(err, ErrRefused) == tc.allowed || (len(n.dialled) > 0) != tc.allowed {
			t.Errorf("%s: dialled %v, %v", name, n.dialled, err)
		}
	}
}

func TestTheAddressThatWasCheckedIsTheOneDialled(t *testing.T) {
	n := &fakeNetwork{answers: []string{"203.0.113.9", "10.0.0.1"}}
	c := fake(Options{}, n)
	_, first := c.Get(t.Context(), "https://name.example/")
	_, second := c.Get(t.Context(), "https://name.example/")
	if !errors.Is(first, errDialled) || !errors.Is(second, ErrRefused) || !slices.Equal(n.dialled, []string{"203.0.113.9:443"}) {
		t.Errorf("dialled %v; %v; %v", n.dialled, first, second)
	}
}

func TestProxyIsNotAskedForAPrivateAddress(t *testing.T) {
	n := &fakeNetwork{answers: []string{"10.0.0.1", "203.0.113.9"}}
	c := fake(Options{}, n)
	c.direct.Proxy = http.ProxyURL(&url.URL{Scheme: "http", Host: "proxy.example:3128"})
	_, private := c.Get(t.Context(), "https://name.example/")
	_, public := c.Get(t.Context(), "https://name.example/")
	if !errors.Is(private, ErrRefused) || !errors.Is(public, errDialled) || !slices.Equal(n.dialled, []string{"proxy.example:3128"}) {
		t.Errorf("dialled %v; %v; %v", n.dialled, private, public)
	}
}

func trusting(serve func(*http.Request) string) (*Client, *fakeNetwork) {
	n := &fakeNetwork{answers: []string{"10.0.0.1"}, serve: serve}
	return fake(Options{Hosts: []string{"idp.example"}}, n), n
}

func TestRedirectsAreCheckedBoundedAndFreeOfCredentials(t *testing.T) {
	for _, tc := range []struct {
		method, authorization, location string
		dials                           int
		err                             error
	}{
		{"GET", "", "https://inner.example/", 1, ErrRefused},
		{"GET", "", "/again", 4, nil},
		{"GET", "Bearer t", "/again", 1, nil},
		{"POST", "", "/again", 1, nil},
	} {
		c, n := trusting(func(*http.Request) string { return reply(307, "Location: "+tc.location+"\r\n", "") })
		r, _ := http.NewRequestWithContext(t.Context(), tc.method, "http://idp.example/", nil)
		r.Header.Set("Authorization", tc.authorization)
		if _, err := c.Do(r); !errors.Is(err, tc.err) || len(n.dialled) != tc.dials {
			t.Errorf("%+v: dialled %v, %v", tc, n.dialled, err)
		}
	}
}

func TestDocumentsAreBoundedInSizeAndTime(t *testing.T) {
	for size, fits := range map[int]bool{MaxDocument: true, MaxDocument + 1: false} {
		c, _ := trusting(func(*http.Request) string { return reply(200, "", strings.Repeat("x", size)) })
		if _, err := c.Get(t.Context(), "http://idp.example/"); (err == nil) != fits {
			t.Errorf("%d bytes: %v", size, err)
		}
	}
	synctest.Test(t, func(t *testing.T) {
		c, _ := trusting(func(*http.Request) string { <-t.Context().Done(); return "" })
		if _, err := c.Get(t.Context(), "http://idp.example/"); !IsTimeout(err) {
			t.Errorf("a silent server: %v", err)
		}
	})
}

func TestAnOutageIsNoProofThatThereIsNoMetadata(t *testing.T) {
	c, _ := trusting(func(r *http.Request) string {
		if strings.Contains(r.URL.Path, "oauth-authorization-server") {
			return reply(502, "", "")
		}
		return reply(404, "", "")
	})
	if _, err := c.Discover(t.Context(), "http://idp.example/tenant"); !IsFailing(err) {
		t.Errorf("got %v", err)
	}
}

func TestDiscoveryMovesOnFromAbsentAndFailingDocuments(t *testing.T) {
	for _, first := range []string{reply(404, "", ""), reply(200, "", "<html>"), reply(200, "", "{}"), reply(503, "", "")} {
		c, _ := trusting(func(r *http.Request) string {
			if r.URL.Path == "/tenant/.well-known/openid-configuration" {
				return reply(200, "", `{"issuer":"http://idp.example/tenant","token_endpoint":"t"}`)
			}
			return first
		})
		if m, err := c.Discover(t.Context(), "http://idp.example/tenant"); err != nil {
			t.Errorf("after %q: got %+v, %v", first, m, err)
		}
		if _, err := c.DiscoverProvider(t.Context(), "http://idp.example/tenant/"); err == nil || !strings.Contains(err.Error(), "trailing slash") {
			t.Errorf("an issuer that differs by a slash: %v", err)
		}
	}
}
