package authn

import (
	"crypto/rand"
	"crypto/rsa"
	"fmt"
	"log/slog"
	"net/http"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/revocation"
	"github.com/mcpgw/mcpgw/internal/jose"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

const sharedSecret = "0123456789abcdef0123456789abcdef"

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newAuthenticator trusts one source of keys on the organisation, which serves "org", and on the server "own".
func newAuthenticator(t testing.TB, source string) *Authenticator {
	return authenticatorOf(t, fmt.Appendf(nil, `
limits: {cached_callers: 10000}
organisations: {acme: {jwt_validation: {%[1]s}}}
servers: {org: {url: "builtin:demo"}, own: {url: "builtin:demo", jwt_validation: {%[1]s}}}`, source))
}

func authenticatorOf(t testing.TB, yaml []byte) *Authenticator {
	cfg, err := config.Parse("servers.yaml", yaml, func(string) (string, bool) { return "", false })
	must(t, err)
	backend, err := store.OpenBolt(t.TempDir(), slog.New(slog.DiscardHandler))
	must(t, err)
	t.Cleanup(func() { must(t, backend.Close()) })
	db, err := store.Open(t.Context(), backend, secret.NewKeyring(sharedSecret, ""))
	must(t, err)
	a, err := New(cfg, Shared{
		DB: db, Revoked: revocation.NewList(db, func() {}), Throttle: NewThrottle(db), Stats: &CacheStats{},
		IsIdentityJWT: func(*jose.Token) bool { return false },
	}, nil)
	must(t, err)
	return a
}

func payload(lifetime time.Duration) claims.Set {
	set := claims.Set{}
	for name, value := range map[string]string{
		"iss": "https://idp.example.com", "aud": "https://mcp.example.com", "sub": rand.Text(), "jti": rand.Text(),
		"email": "ana@example.com", "scope": "openid mcp.invoke",
	} {
		set.Put(name, value)
	}
	set.PutTime("iat", time.Now())
	set.PutTime("exp", time.Now().Add(lifetime))
	return set
}

func hs256(t testing.TB, lifetime time.Duration) string {
	token, err := jose.SignHS256([]byte(sharedSecret), nil, payload(lifetime))
	must(t, err)
	return token
}

func (a *Authenticator) attempt(server, token string) Attempt {
	return Attempt{Header: http.Header{"Authorization": {"Bearer " + token}}, Server: a.cfg.Servers[server], Address: "192.0.2.1"}
}

func TestAValidationIsKeptForAMinuteAndNeverPastExpiry(t *testing.T) {
	for _, server := range []string{"org", "own"} {
		synctest.Test(t, func(t *testing.T) {
			a := newAuthenticator(t, "clockTolerance: 0, secret: "+sharedSecret)
			at := a.attempt(server, hs256(t, 90*time.Second))
			for _, step := range []struct {
				wait         time.Duration
				hits, misses uint64
			}{{0, 0, 1}, {59 * time.Second, 1, 1}, {time.Second, 1, 2}, {29 * time.Second, 2, 2}} {
				time.Sleep(step.wait)
				_, err := a.Authenticate(t.Context(), at)
				if hits, misses := a.Stats.Hits.Load(), a.Stats.Misses.Load(); err != nil || hits != step.hits || misses != step.misses {
					t.Fatalf("%s: %d hits, %d misses and %v; want %+v", server, hits, misses, err, step)
				}
			}
			time.Sleep(time.Second)
			if _, err := a.Authenticate(t.Context(), at); !refusal.Is(err, refusal.Expired) || a.cache.Len() != 0 {
				t.Errorf("%s: at its expiry the token gets %v, with %d entries cached", server, err, a.cache.Len())
			}
		})
	}
}

func TestTheCacheIsBounded(t *testing.T) {
	a := newAuthenticator(t, "secret: "+sharedSecret)
	for range 10_010 {
		_, err := a.Authenticate(t.Context(), a.attempt("org", hs256(t, time.Hour)))
		must(t, err)
	}
	if a.cache.Len() != 10_000 {
		t.Errorf("the cache has %d entries", a.cache.Len())
	}
}

func TestALargeCacheKeepsATokenThatIsOnlyDueForACheck(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newAuthenticator(t, "secret: "+sharedSecret)
		a.cache.Resize(100_000)
		arrive := func(tokens int) {
			for range tokens {
				_, err := a.Authenticate(t.Context(), a.attempt("org", hs256(t, time.Hour)))
				must(t, err)
			}
		}
		arrive(10_100)
		time.Sleep(2 * store.Trust)
		if arrive(10); a.cache.Len() != 10_110 {
			t.Errorf("after two minutes, %d of 10,110 tokens are known", a.cache.Len())
		}
		time.Sleep(knownFor)
		if arrive(10); a.cache.Len() >= 10_110 {
			t.Errorf("after %s, the cache has not shrunk: %d", knownFor, a.cache.Len())
		}
	})
}

func TestAKnownTokenCostsTheSameAmongAnyNumberOfServers(t *testing.T) {
	token := "Bearer " + hs256(t, time.Hour)
	for _, header := range []string{"Authorization", "X-Token"} {
		allocations := func(count int) float64 {
			yaml, servers := []byte("servers:\n"), []string{}
			for n := range count {
				servers = append(servers, fmt.Sprintf("s%03d", n))
				yaml = fmt.Appendf(yaml, "  %s: {url: 'builtin:demo', jwt_validation: {secret: %s, headerKey: %s}}\n", servers[n], sharedSecret, header)
			}
			a := authenticatorOf(t, yaml)
			defer func() {
				if _, err := a.Anywhere(t.Context(), Attempt{Header: http.Header{header: {token + "x"}}}, servers); err == nil {
					t.Errorf("another token in %s gets in after a known one", header)
				}
			}()
			return testing.AllocsPerRun(10, func() {
				_, err := a.Anywhere(t.Context(), Attempt{Header: http.Header{header: {token}}}, servers)
				must(t, err)
			})
		}
		if few, many := allocations(2), allocations(100); many > few+10 {
			t.Errorf("a token in %s takes %.0f allocations among 2 servers, and %.0f among 100", header, few, many)
		}
	}
}

func TestPastTheFailureLimitOnlyUnseenTokensAreSlowed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newAuthenticator(t, "secret: "+sharedSecret)
		try := func(token string) (time.Duration, error) {
			began := time.Now()
			_, err := a.Authenticate(t.Context(), a.attempt("org", token))
			return time.Since(began), err
		}
		seen := hs256(t, time.Hour)
		_, err := try(seen)
		must(t, err)
		for i := 1; i <= 21; i++ {
			if _, err := try("pk_wrong"); refusal.Is(err, refusal.TooManyFailures) != (i == 21) {
				t.Fatalf("failure %d gets %v", i, err)
			}
		}
		for token, want := range map[string]time.Duration{seen: 0, hs256(t, time.Hour): slowdown} {
			if took, err := try(token); took != want || err != nil {
				t.Errorf("a valid token took %s and got %v, want %s", took, err, want)
			}
		}
		time.Sleep(failureWindow)
		if took, err := try("pk_wrong"); took != 0 || !refusal.Is(err, refusal.UnknownKey) {
			t.Errorf("after the window, a failure took %s and got %v", took, err)
		}
	})
}

// BenchmarkCachedValidation reports a cached Authenticate as a share of one bare RS256 signature check, without any parsing.
// The two alternate, so that a busy machine slows both alike.
func BenchmarkCachedValidation(b *testing.B) {
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	must(b, err)
	public, _, err := jose.PublicJWK(key)
	must(b, err)
	jwks := fmt.Sprintf(`{"keys":[%s]}`, public)
	keys, err := jose.ParseKeys([]byte(jwks))
	must(b, err)
	token, err := jose.Sign(key, claims.Set{"kid": claims.Quote(strings.Repeat("k", 43))}, payload(time.Hour))
	must(b, err)
	parsed, err := jose.Parse(token)
	must(b, err)
	for _, server := range []string{"org", "own"} {
		b.Run(server, func(b *testing.B) {
			const batch = 20
			a, ctx, algorithms := newAuthenticator(b, "jwks: "+jwks), b.Context(), []string{"RS256"}
			at := a.attempt(server, token)
			var cached, verified time.Duration
			for b.Loop() {
				began := time.Now()
				for range batch {
					if _, err := a.Authenticate(ctx, at); err != nil {
						b.Fatal(err)
					}
				}
				between := time.Now()
				if err := parsed.Verify(keys, algorithms); err != nil {
					b.Fatal(err)
				}
				cached, verified = cached+between.Sub(began), verified+time.Since(between)
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(cached)/batch/float64(b.N), "ns/cached")
			b.ReportMetric(float64(verified)/float64(b.N), "ns/RS256")
			b.ReportMetric(float64(cached)/batch/float64(verified), "cached/RS256")
		})
	}
}

// BenchmarkDistinctTokens reports the live heap once the cache is full, and after 100,000 tokens.
// They are HS256 because those are quick to sign; what is cached does not depend on the algorithm.
func BenchmarkDistinctTokens(b *testing.B) {
	heap := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc) / (1 << 20)
	}
	for b.Loop() {
		a, empty, full := newAuthenticator(b, "secret: "+sharedSecret), heap(), 0.0
		for i := 1; i <= 100_000; i++ {
			_, err := a.Authenticate(b.Context(), a.attempt("org", hs256(b, time.Hour)))
			if must(b, err); i == 10_000 {
				full = heap() - empty
			}
		}
		last := heap() - empty
		runtime.KeepAlive(a)
		b.ReportMetric(full, "MiB@10k")
		b.ReportMetric(last, "MiB@100k")
		b.ReportMetric(last/full, "100k/10k")
	}
}
