//go:build linux

package faults

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

// dial connects from a loopback address, sends text, and counts in closed when the gateway hangs up.
func dial(t *testing.T, url, from, text string, closed *atomic.Int32) net.Conn {
	dialer := &net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(from)}}
	conn, err := dialer.DialContext(t.Context(), "tcp", strings.TrimPrefix(url, "http://"))
	gwtest.Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	if _, _ = io.WriteString(conn, text); closed != nil { // it may have been dropped already
		go func() {
			_, _ = io.Copy(io.Discard, conn)
			closed.Add(1)
		}()
	}
	return conn
}

const unfinished = "POST /up/mcp HTTP/1.1\r\nHost: localhost\r\n"

func TestStrangersPushOutEachOtherAndNobodyElse(t *testing.T) {
	t.Parallel()
	for name, text := range map[string]string{
		"silent":             "",
		"unfinished headers": unfinished + strings.Repeat("a:b\r\n", 1000),
		"unfinished bodies":  "POST /oauth/token HTTP/1.1\r\nHost: localhost\r\nContent-Length: 60000\r\n\r\n",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			gate := make(chan struct{})
			up := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
				if r.Method != http.MethodGet {
					gwtest.Tools("echo")(w, r)
					return
				}
				w.Header().Set("Content-Type", "text/event-stream")
				_ = http.NewResponseController(w).Flush()
				<-gate
				fmt.Fprint(w, ": still here\n\n")
			})
			g := start(t, configFor(up)+"limits: {unauthenticated_bytes: 1MiB}")
			stream, slow := g.Open("GET", "/up/mcp", anaKey, ""), dial(t, g.URL, "127.0.0.2", "GET /health HTTP/1.1\r\n", nil)
			var closed atomic.Int32
			for range 100 {
				dial(t, g.URL, "127.0.0.1", text, &closed)
			}
			gwtest.Eventually(t, "room", func() bool { return closed.Load() >= 55 })
			g.WaitForLog("limits.unauthenticated_bytes")

			fmt.Fprint(slow, "Host: localhost\r\n\r\n")
			if resp, err := http.ReadResponse(bufio.NewReader(slow), nil); err != nil || resp.StatusCode != http.StatusOK {
				t.Errorf("the oldest connection, from another address, got %v", err)
			}
			close(gate)
			if rest, _ := io.ReadAll(stream.Body); !strings.Contains(string(rest), "still here") {
				t.Errorf("a known caller's stream got %q", rest)
			}
			body := gwtest.CallBody("echo")
			call := fmt.Sprintf("%sAuthorization: Bearer %s\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n%s", unfinished, anaKey, len(body), body)
			if resp, err := http.ReadResponse(bufio.NewReader(dial(t, g.URL, "127.0.0.2", call, nil)), nil); err != nil || resp.StatusCode != http.StatusOK {
				t.Errorf("a new call from another address got %v, %v", resp, err)
			}
			// While the last of the flood come in, a new connection from their address is one of them.
			gwtest.Eventually(t, "the end of the flood", func() bool { return g.Call("up", anaKey, "echo").Status != 0 })
			g.Call("up", anaKey, "echo").Want(200, "called echo")
			if metric(&g.Client, "mcpgw_connections_dropped_total") == "0" {
				t.Error("no drop was counted")
			}
		})
	}
}

// A proxy may carry everyone's requests on one connection.
// The gateway has a process of its own, since each call waits for a collection, which here would cover the heap of every test.
func TestOverHTTP2OnlyTheStreamsOfStrangersAndOfThoseWhoWaitAreHeldUp(t *testing.T) {
	t.Parallel()
	cert, up := gwtest.NewCertificate(t), gwtest.NewUpstream(t, nil)
	g := spawn(t, configFor(up)+fmt.Sprintf("tls: {cert_file: %q, key_file: %q}\nlimits: {unauthenticated_bytes: 4MiB, in_flight_bytes: 4MiB}", cert.File, cert.KeyFile), nil)
	var dials atomic.Int32
	client := &http.Client{Transport: &http.Transport{ForceAttemptHTTP2: true, TLSClientConfig: &tls.Config{
		RootCAs: cert.Pool, VerifyConnection: func(tls.ConnectionState) error { dials.Add(1); return nil },
	}}}
	t.Cleanup(client.CloseIdleConnections)
	secure := &gwtest.Client{T: t, URL: strings.Replace(g.URL, "http:", "https:", 1)}
	status := func(r *http.Request) int {
		resp, err := client.Do(r)
		if err != nil {
			return 0
		}
		t.Cleanup(func() { _ = resp.Body.Close() })
		return resp.StatusCode
	}
	if got := status(secure.Request(t.Context(), "GET", "/up/mcp", anaKey, "")); got != 200 {
		t.Fatalf("the stream got %d", got)
	}
	var reset atomic.Int32
	for range 60 {
		r := secure.Request(t.Context(), "POST", "/oauth/token", "", "")
		body, never := io.Pipe()
		t.Cleanup(func() { _ = never.Close() })
		r.Body, r.ContentLength, r.GetBody = body, -1, nil
		go func() {
			if resp, err := client.Do(r); err != nil {
				reset.Add(1)
			} else {
				_ = resp.Body.Close()
			}
		}()
	}
	gwtest.Eventually(t, "the strangers' streams to be reset", func() bool { return reset.Load() >= 40 })
	body := largeCall("echo", 1<<20)
	for range 2 {
		if got := atOnce(6, func(int) int { return status(secure.Request(t.Context(), "POST", "/up/mcp", anaKey, body)) }); got[200] != 6 || dials.Load() != 1 {
			t.Errorf("calls that had to wait for each other got %v, over %d connections", got, dials.Load())
		}
	}
}
