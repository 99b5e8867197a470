package gwtest

import (
	"bytes"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"strings"
	"sync"
	"testing"
)

// Balancer is a proxy that sends each request to the next replica in turn, and never tries another.
// A reply has the header X-Replica, with the URL of the replica that made it.
type Balancer struct {
	Client
	// HangUp closes its idle connections to the replicas.
	HangUp func()

	mu       sync.Mutex
	replicas []string
	next     int
}

// NewBalancer serves until the test ends. Replicas are added afterwards, since they need its URL as their public_url.
func NewBalancer(t testing.TB) *Balancer {
	b, transport := &Balancer{Client: Client{T: t}}, &http.Transport{MaxIdleConnsPerHost: 64, DisableCompression: true}
	server := httptest.NewServer(&httputil.ReverseProxy{
		Transport: transport, FlushInterval: -1, ErrorLog: log.New(io.Discard, "", 0),
		Rewrite: func(r *httputil.ProxyRequest) {
			// net/http closes a request's body when the reply starts, which cuts the reply if the transport has yet to see its end.
			if r.Out.Body != nil {
				body, _ := io.ReadAll(r.Out.Body) // one that is cut short fails on its way on
				r.Out.Body = io.NopCloser(bytes.NewReader(body))
			}
			b.mu.Lock()
			defer b.mu.Unlock()
			r.Out.URL.Scheme, r.Out.URL.Host = "http", strings.TrimPrefix(b.replicas[b.next%len(b.replicas)], "http://")
			b.next++
		},
		ModifyResponse: func(resp *http.Response) error {
			resp.Header.Set("X-Replica", "http://"+resp.Request.URL.Host)
			return nil
		},
	})
	b.URL, b.HangUp = server.URL, transport.CloseIdleConnections
	t.Cleanup(func() {
		b.HTTP().CloseIdleConnections()
		server.CloseClientConnections()
		server.Close()
		transport.CloseIdleConnections()
	})
	return b
}

// Add puts the replica at a URL into the rotation.
func (b *Balancer) Add(url string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.replicas = append(b.replicas, url)
}

// Fleet is gateways in this process that share a Redis, behind a Balancer. Its Client talks to the balancer.
type Fleet struct {
	*Balancer
	Replicas []*Gateway
	AdminKey string // made by the first start, if the config has no api_keys
}

// StartFleet serves a config on three replicas until the test ends. Their public_url is the balancer's URL.
func StartFleet(t testing.TB, redisURL, yaml string, env ...Env) *Fleet {
	t.Helper()
	f := &Fleet{Balancer: NewBalancer(t)}
	for range 3 {
		g := Start(t, yaml, append([]Env{RedisEnv(redisURL), {"MCP_GATEWAY_BASE_URL": f.URL}}, env...)...)
		f.Replicas, f.AdminKey = append(f.Replicas, g), f.AdminKey+g.AdminKey
		f.Add(g.URL)
	}
	return f
}
