//go:build unix

package http1_test

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// bothProtocols starts a server that offers protocols, and names in each reply the one that was used.
func bothProtocols(t *testing.T, protocols []string, first func(http.ResponseWriter, *http.Request) (done bool)) (call func(method string, headers ...string) string) {
	s := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if first == nil || !first(w, r) {
			fmt.Fprint(w, r.Proto)
		}
	}))
	s.EnableHTTP2, s.TLS = true, &tls.Config{NextProtos: protocols}
	s.StartTLS()
	t.Cleanup(s.Close)
	_, trust := certificate()
	through := newDirect(s.URL, trust.Clone())
	t.Cleanup(through.CloseIdleConnections)
	return func(method string, headers ...string) string {
		return send(t.Context(), through, method, s.URL, map[string]string{http.MethodPost: "call"}[method], headers...)
	}
}

const overHTTP1, overHTTP2 = "200 HTTP/1.1", "200 HTTP/2.0"

// until makes calls, each of which must get HTTP/2's answer unless it is the last.
func until(t *testing.T, call func(string, ...string) string, last func(outcome string) bool) string {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); {
		if got := call(http.MethodPost); last(got) {
			return got
		} else if got != overHTTP2 {
			t.Fatalf("a call got %q", got)
		}
	}
	t.Fatal("every call went over HTTP/2")
	return ""
}

func TestBusyOriginGetsCallsOverHTTP1AndStreamsOverHTTP2(t *testing.T) {
	call := bothProtocols(t, []string{"h2", "http/1.1"}, nil)
	until(t, call, func(got string) bool { return got == overHTTP1 })
	if get, listen := call(http.MethodGet), call(http.MethodPost, "Mcp-Method", "subscriptions/listen"); get != overHTTP2 || listen != overHTTP2 {
		t.Errorf("a GET got %q, and a subscription %q", get, listen)
	}
}

func TestOriginThatOffersOnlyHTTP2GetsNothingElse(t *testing.T) {
	call, made := bothProtocols(t, []string{"h2"}, nil), 0
	until(t, call, func(string) bool { made++; return made > 300 })
}

func TestCallThatIsRefusedForHTTP1GoesOverHTTP2(t *testing.T) {
	for _, status := range []int{http.StatusUpgradeRequired, http.StatusHTTPVersionNotSupported} {
		var refused atomic.Int32
		call := bothProtocols(t, []string{"h2", "http/1.1"}, func(w http.ResponseWriter, r *http.Request) bool {
			if r.ProtoMajor == 1 {
				refused.Add(1)
				w.Header().Set("Upgrade", "HTTP/2.0")
				w.WriteHeader(status)
			}
			return r.ProtoMajor == 1
		})
		got := until(t, call, func(string) bool { return refused.Load() > 0 })
		if next := call(http.MethodPost); got != overHTTP2 || next != overHTTP2 || refused.Load() != 1 {
			t.Errorf("after a %d the call got %q and the next %q, with %d refusals", status, got, next, refused.Load())
		}
	}
}

func TestOriginThatServesHTTP1BadlyGetsOneCallOverIt(t *testing.T) {
	for name, answer := range map[string]func(http.ResponseWriter){
		"403":         func(w http.ResponseWriter) { w.WriteHeader(http.StatusForbidden) },
		"a plain 426": func(w http.ResponseWriter) { w.WriteHeader(http.StatusUpgradeRequired) },
		"close":       func(w http.ResponseWriter) { w.Header().Set("Connection", "close") },
		"a cut":       func(http.ResponseWriter) { panic(http.ErrAbortHandler) },
	} {
		var tried, after atomic.Int32
		call := bothProtocols(t, []string{"h2", "http/1.1"}, func(w http.ResponseWriter, r *http.Request) bool {
			if after.Add(tried.Load()); r.ProtoMajor == 1 {
				tried.Add(1)
				answer(w)
			}
			return r.ProtoMajor == 1
		})
		if got := until(t, call, func(string) bool { return tried.Load() > 0 }); got == overHTTP2 || after.Load() != 0 {
			t.Errorf("%s: the call was sent again, and got %q", name, got)
		}
		until(t, call, func(got string) bool { return got == overHTTP2 && after.Load() >= 100 })
	}
}

func TestCallsTogetherGetAboutAConnectionEach(t *testing.T) {
	const callers = 12
	var mu sync.Mutex
	seen := map[string]bool{}
	count := func() int {
		mu.Lock()
		defer mu.Unlock()
		return len(seen)
	}
	call := bothProtocols(t, []string{"h2", "http/1.1"}, func(_ http.ResponseWriter, r *http.Request) bool {
		time.Sleep(5 * time.Millisecond)
		mu.Lock()
		defer mu.Unlock()
		if r.ProtoMajor == 1 {
			seen[r.RemoteAddr] = true
		}
		return false
	})
	var group sync.WaitGroup
	for range callers {
		group.Go(func() {
			for deadline, inARow := time.Now().Add(time.Minute), 0; inARow < 50 && time.Now().Before(deadline); inARow++ {
				if got := call(http.MethodPost); got == overHTTP2 {
					inARow = 0
				} else if got != overHTTP1 {
					t.Errorf("a call got %q", got)
				}
			}
		})
	}
	if group.Wait(); count() < callers/2 || count() > 2*callers {
		t.Errorf("%d callers used %d connections", callers, count())
	}
}
