package http1_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httptrace"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

func TestRequestsOfEverySizeArriveWholeOnOneConnection(t *testing.T) {
	each(t, func(r *rig) {
		first := r.works()
		for _, size := range []int{0, 1, 4000, 16<<10 - 200, 16 << 10, 1 << 20} {
			body := strings.Repeat("x", size)
			call, p := r.start(r.Context(), http.MethodPost, body, "X-Name", "Muñoz\t1"), r.accept()
			if got := p.reply(ok(body)); got != body || p.request.RequestURI != "/mcp?a=b%20c" || p.request.Header.Get("X-Name") != "Muñoz\t1" {
				r.Errorf("the server got %d of %d bytes, with %+v", len(got), size, p.request)
			}
			// net/http may dial while the last connection is on its way back to the pool.
			if call.want("200 " + body); size < 16<<10 && p.Conn != first.Conn && strings.Contains(r.Name(), "direct") {
				r.Errorf("a request of %d bytes took a new connection", size)
			}
		}
	})
}

func TestRepliesAreReadAlike(t *testing.T) {
	const chunked = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
	each(t, func(r *rig) {
		for reply, want := range map[string]string{
			chunked + "2\r\nab\r\n1;x=y\r\nc\r\n0\r\nTrailer: 1\r\n\r\n":                      "200 abc",
			"HTTP/1.0 200 OK\r\n\r\nuntil the end":                                            "200 until the end",
			"HTTP/1.1 204 No Content\r\n\r\n":                                                 "204 ",
			"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Hints\r\nLink: a\r\n\r\n" + ok("last"): "200 last",
			"HTTP/1.1 200 OK\r\nX: " + strings.Repeat("x", 50<<10) + "\r\n\r\nfits":           "200 fits",
			"HTTP/1.1 200 OK\r\nX: " + strings.Repeat("x", 640<<10) + "\r\n\r\n":              "error",
			"HTTP/1.1 200 OK\r\n" + strings.Repeat("X: x\r\n", 100<<10) + "\r\n":              "error",
			strings.Repeat("HTTP/1.1 102 Processing\r\n\r\n", 20<<10) + ok("late"):            "error",
			"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab":             "error",
			"HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip\r\n\r\n":                              "error",
			"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nshort":                               "error",
			"HTTP/1.1 200 OK\r\nContent-Le":                                                   "error",
			chunked + "2\r\nab\r\n":                                                           "error",
			chunked + "zz\r\n":                                                                "error",
			"SSH-2.0-OpenSSH\r\n\x00\xff":                                                     "error",
		} {
			before := r.closed.Load()
			call, p := r.post(), r.accept()
			go func() {
				p.reply(reply)
				_ = p.Conn.(interface{ CloseWrite() error }).CloseWrite()
			}()
			call.want(want)
			r.CloseIdleConnections()
			r.awaitClosed(before + 1)
		}
		r.wantSeen(15)
	})
}

func TestIdleConnectionThatWentBadIsNotUsed(t *testing.T) {
	each(t, func(r *rig) {
		for _, spoil := range []func(*peer){
			func(p *peer) { _ = p.Conn.(interface{ CloseWrite() error }).CloseWrite() },
			func(p *peer) { p.write(ok("meant for nobody")) },
			func(p *peer) { p.write("HTTP/1.1 408 Request Timeout\r\n\r\n") },
		} {
			p := r.works()
			before := r.closed.Load()
			// net/http notices on a goroutine of its own, and direct when it takes the connection.
			if spoil(p); strings.Contains(r.Name(), "standard") {
				r.awaitClosed(before + 1)
			} else {
				time.Sleep(20 * time.Millisecond)
			}
			if r.works().Conn == p.Conn {
				r.Error("the connection was used again")
			}
		}
		r.wantSeen(6)
	})
}

func TestAConnectionThatIsClosedJustAsItIsTakenHoldsNoCall(t *testing.T) {
	each(t, func(r *rig) {
		p := r.works()
		closing := &httptrace.ClientTrace{GotConn: func(info httptrace.GotConnInfo) {
			if !info.Reused { // net/http dials again if it has written nothing
				go func() { (<-r.requests).reply("not HTTP\r\n\r\n") }()
				return
			}
			_ = p.Conn.(interface{ CloseWrite() error }).CloseWrite()
			time.Sleep(20 * time.Millisecond) // a goroutine that is held up
		}}
		r.start(httptrace.WithClientTrace(r.Context(), closing), http.MethodPost, "call").want("error")
	})
}

func TestBytesAfterAReplyNeverAnswerTheNextCall(t *testing.T) {
	each(t, func(r *rig) {
		// Between them, the sizes leave the stray bytes in each of the buffers on the way.
		for _, size := range []int{0, 5, 2048 - len(ok("")) - 3, 3000, 10_000} {
			body, before := strings.Repeat("x", size), r.closed.Load()
			call := r.post()
			r.accept().reply(ok(body) + ok("stray"))
			if call.want("200 " + body); strings.Contains(r.Name(), "standard") {
				r.awaitClosed(before + 1)
			} else {
				time.Sleep(20 * time.Millisecond)
			}
			r.works()
		}
	})
}

func TestCallIsNeverSentTwiceButAGetIs(t *testing.T) {
	each(t, func(r *rig) {
		for _, method := range []string{http.MethodPost, http.MethodDelete} {
			r.works()
			call := r.start(r.Context(), method, "call")
			_ = r.accept().Close()
			call.want("error")
		}
		r.wantSeen(4)
		reused := r.works()
		get, p := r.start(r.Context(), http.MethodGet, ""), r.accept()
		if _ = p.Close(); p.Conn == reused.Conn {
			_ = r.accept().Close() // the second try is on a new connection, and is the last
		}
		get.want("error")
	})
}

func TestCancellationClosesTheConnectionAtEveryStage(t *testing.T) {
	each(t, func(r *rig) {
		for _, stage := range []struct{ body, sent string }{
			{"call", ""}, {"call", "HTTP/1.1 200 OK\r\n"}, {"call", "HTTP/1.1 200 OK\r\n\r\ndata: 1\n\n"}, {strings.Repeat("x", 16<<20), ""},
		} {
			ctx, cancel := context.WithCancelCause(r.Context())
			before := r.closed.Load()
			call, p := r.start(ctx, http.MethodPost, stage.body), r.accept()
			p.write(stage.sent)
			cancel(errors.New("the reason"))
			call.want("error")
			p.reply("")
			r.awaitClosed(before + 1)
		}
		gone, cancel := context.WithCancelCause(r.Context())
		cancel(errors.New("the reason"))
		r.start(gone, http.MethodPost, "call").want("error: the reason")
		r.works()
		r.wantSeen(5)
	})
}

func TestClosingABodyEndsAWaitingReadAndTheConnection(t *testing.T) {
	each(t, func(r *rig) {
		go func() { (<-r.requests).reply("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n") }()
		var connected atomic.Bool
		ctx := httptrace.WithClientTrace(r.Context(), &httptrace.ClientTrace{GotConn: func(httptrace.GotConnInfo) { connected.Store(true) }})
		request, _ := http.NewRequestWithContext(ctx, http.MethodGet, r.url, nil)
		resp, err := r.RoundTrip(request)
		if err != nil || !connected.Load() {
			r.Fatal(err, connected.Load())
		}
		time.AfterFunc(10*time.Millisecond, func() { _ = resp.Body.Close() })
		if _, err := io.ReadAll(resp.Body); err == nil {
			r.Error("a stream that was cut off looks whole")
		}
		r.awaitClosed(1)
	})
}

func TestEarlyReplyIsHeardWhileTheRequestIsStillGoingOut(t *testing.T) {
	each(t, func(r *rig) {
		call, p := r.start(r.Context(), http.MethodPost, strings.Repeat("x", 32<<20)), r.accept()
		p.write("HTTP/1.1 413 Too Large\r\nContent-Length: 2\r\n\r\nno")
		if call.want("413 no"); r.works().Conn == p.Conn {
			r.Error("a connection with half a request on it was used again")
		}
		r.wantSeen(2)
	})
}

func TestHeaderThatCouldEndALineIsNotSent(t *testing.T) {
	each(t, func(r *rig) {
		for _, header := range [][]string{{"X", "a\r\nEvil: 1"}, {"X", "a\nb"}, {"X", "a\x00"}, {"X\r\nEvil", "1"}, {"X Y", "1"}, {"", "1"}} {
			r.start(r.Context(), http.MethodPost, "call", header...).want("error")
		}
		r.works()
		r.wantSeen(1)
	})
}

func TestConcurrentCallersEachGetTheirOwnReply(t *testing.T) {
	each(t, func(r *rig) {
		go func() {
			for {
				select {
				case p := <-r.requests:
					go func() { body, _ := io.ReadAll(p.request.Body); p.reply(ok(string(body))) }()
				case <-r.Context().Done():
					return
				}
			}
		}()
		var callers sync.WaitGroup
		for caller := range 12 {
			callers.Go(func() {
				for i := range 40 {
					body, patience := fmt.Sprint(caller, "/", i), time.Minute
					if i%5 == 0 {
						patience = time.Duration(i*caller) * time.Microsecond
					}
					ctx, cancel := context.WithTimeout(r.Context(), patience)
					got := send(ctx, r, http.MethodPost, r.url, body)
					// net/http can fail a call on a connection that another's cancellation is closing.
					excused := patience < time.Minute || strings.Contains(r.Name(), "standard")
					if cancel(); got != "200 "+body && (!excused || !strings.HasPrefix(got, "error")) {
						r.Errorf("call %s got %q", body, got)
					}
				}
			})
		}
		callers.Wait()
	})
}

func protocolServer(t *testing.T, http2 bool) *httptest.Server {
	s := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, r.Proto, " ", r.UserAgent() != "") // only net/http's transport adds one
	}))
	s.EnableHTTP2 = http2
	s.StartTLS()
	t.Cleanup(s.Close)
	return s
}

func TestOnlyItsOwnOriginOverHTTP1IsCalledDirectly(t *testing.T) {
	_, trust := certificate()
	http1, http2 := protocolServer(t, false), protocolServer(t, true)
	for origin, steps := range map[string][][2]string{
		http1.URL: {{http1.URL, "HTTP/1.1 true"}, {http1.URL, "HTTP/1.1 false"}, {http2.URL, "HTTP/2.0 true"}},
		http2.URL: {{http2.URL, "HTTP/2.0 true"}, {http2.URL, "HTTP/2.0 true"}, {http1.URL, "HTTP/1.1 true"}, {http2.URL, "HTTP/2.0 true"}},
	} {
		through := newDirect(origin, trust.Clone())
		for i, step := range steps {
			if got := send(t.Context(), through, http.MethodPost, step[0], "call"); got != "200 "+step[1] {
				t.Errorf("step %d of %v: got %q", i, steps, got)
			}
		}
		through.CloseIdleConnections()
	}
}

func TestEveryDirectConnectionChecksTheCertificate(t *testing.T) {
	_, trust := certificate()
	var expired atomic.Bool
	settings := trust.Clone()
	settings.Time = func() time.Time {
		if expired.Load() {
			return time.Now().AddDate(500, 0, 0)
		}
		return time.Now()
	}
	server := protocolServer(t, false)
	through := newDirect(server.URL, settings)
	defer through.CloseIdleConnections()
	for _, want := range []string{"200 HTTP/1.1 true", "error: TLS handshake: tls: failed to verify certificate"} {
		if got := send(t.Context(), through, http.MethodPost, server.URL, "call"); !strings.HasPrefix(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
		expired.Store(true)
	}
}
