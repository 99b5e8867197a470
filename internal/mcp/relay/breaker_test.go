package relay_test

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// failing is a Transport that counts its requests, and fails them with err if that is set.
type failing struct {
	err   error
	tried int
}

func (f *failing) RoundTrip(*http.Request) (*http.Response, error) {
	if f.tried++; f.err != nil {
		return nil, f.err
	}
	return &http.Response{StatusCode: http.StatusInternalServerError, Body: http.NoBody}, nil
}

func (*failing) CloseIdleConnections() {}

var errRefused = &net.OpError{Op: "dial", Err: syscall.ECONNREFUSED}

func try(ctx context.Context, b *relay.Breaker, target string, times int) (err error) {
	for range times {
		r, _ := http.NewRequestWithContext(ctx, http.MethodPost, target, nil)
		var resp *http.Response
		if resp, err = b.RoundTrip(r); err == nil {
			_ = resp.Body.Close()
		}
	}
	return err
}

func TestBreakerTriesOnceAfterEachPauseAndRecovers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := &failing{err: errRefused}
		b := &relay.Breaker{Transport: server, Server: "up"}
		if err := try(t.Context(), b, "/", 50); server.tried != 5 || !refusal.Is(err, refusal.UpstreamUnreachable) {
			t.Fatalf("%d of 50 were tried, and the last gave %v", server.tried, err)
		}
		for i, pause := range []time.Duration{250, 250, 500, 1000, 2000, 4000, 5000, 5000} {
			time.Sleep((pause - 1) * time.Millisecond)
			wait := refusal.From(try(t.Context(), b, "/", 1)).RetryAfter
			time.Sleep(time.Millisecond)
			if _ = try(t.Context(), b, "/", 10); server.tried != 6+i || wait != time.Millisecond {
				t.Fatalf("after pause %d, %d were tried, and Retry-After was %s", i, server.tried, wait)
			}
		}
		server.err, server.tried = nil, 0
		time.Sleep(5 * time.Second)
		if err := try(t.Context(), b, "/", 10); err != nil || server.tried != 10 {
			t.Errorf("with the server back, %d of 10 were tried: %v", server.tried, err)
		}
	})
}

func TestBreakerIgnoresWhatACallerCanCause(t *testing.T) {
	gone, cancel := context.WithCancel(t.Context())
	cancel()
	for name, test := range map[string]struct {
		ctx context.Context
		err error
	}{
		"status 500":           {t.Context(), nil},
		"a closed connection":  {t.Context(), io.ErrUnexpectedEOF},
		"a reset":              {t.Context(), &net.OpError{Op: "read", Err: syscall.ECONNRESET}},
		"garbage":              {t.Context(), errors.New("malformed HTTP response")},
		"hanging up in a dial": {gone, errRefused},
		"no descriptors left":  {t.Context(), &net.OpError{Op: "dial", Err: syscall.EMFILE}},
	} {
		server := &failing{err: test.err}
		if _ = try(test.ctx, &relay.Breaker{Transport: server}, "/", 20); server.tried != 20 {
			t.Errorf("%s: %d of 20 were tried", name, server.tried)
		}
	}
}

func TestSlowCallDoesNotHoldTheBreakerOpen(t *testing.T) {
	arrived, release := make(chan struct{}), make(chan struct{})
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/slow" {
			close(arrived)
			<-release
		}
	}))
	defer server.Close()
	defer close(release)
	b := &relay.Breaker{Transport: &failing{err: errRefused}}
	_ = try(t.Context(), b, "/", 5)
	target, _ := url.Parse(server.URL)
	b.Transport = relay.NewTransport(target, &config.Server{})
	defer b.CloseIdleConnections()
	go func() {
		for refusal.Is(try(t.Context(), b, server.URL+"/slow", 1), refusal.UpstreamUnreachable) {
			time.Sleep(10 * time.Millisecond)
		}
	}()
	<-arrived
	if err := try(t.Context(), b, server.URL, 1); err != nil {
		t.Errorf("the server is serving a call, yet another got %v", err)
	}
}
