package signer_test

import (
	"crypto/rand"
	"crypto/rsa"
	"log/slog"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mcpgw/mcpgw/internal/jose"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
	"github.com/mcpgw/mcpgw/serverauth/internal/signer"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func openStore(t testing.TB) *store.DB {
	backend := must(store.OpenBolt(t.TempDir(), slog.New(slog.DiscardHandler)))
	t.Cleanup(func() { _ = backend.Close() })
	return must(store.Open(t.Context(), backend, secret.NewKeyring("master", "")))
}

func newSigner(t testing.TB) *signer.Signer { return must(signer.New(t.Context(), openStore(t), nil)) }

func request() *signer.Request {
	return &signer.Request{
		Issuer: "gateway", Server: "up", Lifetime: 5 * time.Minute, Person: "0123456789abcdef0123456789abcdef",
		Claims: []byte(`{"sub":"ana","email":"ana@example.com","username":"ana","user_id":"ana","workspace_id":"default","organisation_id":"default","scope":"mcp.invoke"}`),
	}
}

func verifies(s *signer.Signer, token string) bool {
	return must(jose.Parse(token)).Verify(must(jose.ParseKeys(must(s.JWKS(true)))), []string{"RS256", "ES256"}) == nil
}

func TestCallersClaimsCannotOverrideTheGateways(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, r := newSigner(t), request()
		r.Claims = []byte(`{"sub":"ana","iss":"x","aud":"x","mcp_server":"x","iat":1,"nbf":9999999999,"exp":9999999999}`)
		token := must(s.Sign(r))
		const want = `{"exp":946685100,"iat":946684800,"iss":"gateway","mcp_server":"up","sub":"ana"}`
		if got := must(must(jose.Parse(token)).Claims.JSON()); string(got) != want || !verifies(s, token) {
			t.Errorf("got %s, want %s", got, want)
		}
	})
}

func TestJWTIsKeptUntilAFifthOfItsLifeIsLeft(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSigner(t)
		first := must(s.Sign(request()))
		if time.Sleep(224 * time.Second); must(s.Sign(request())) != first {
			t.Error("it was renewed early")
		}
		if time.Sleep(16 * time.Second); must(s.Sign(request())) == first {
			t.Error("it was not renewed")
		}
	})
}

func TestABusyCallersJWTIsRenewedWhileTheOldOneServes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSigner(t)
		seen := map[string]bool{}
		for range 1000 {
			token := must(s.Sign(request()))
			if expires, _ := must(jose.Parse(token)).Claims.Time("exp"); time.Until(expires) < time.Minute {
				t.Fatalf("a JWT has %v left", time.Until(expires))
			}
			seen[token] = true
			time.Sleep(time.Second)
		}
		if s.Misses.Load() != 1 || len(seen) != 5 {
			t.Errorf("%d calls waited for a signature, and there were %d JWTs", s.Misses.Load(), len(seen))
		}
	})
}

func TestES256KeyIsSharedAndRotatedWithTheRSAKey(t *testing.T) {
	db, r := openStore(t), request()
	r.Algorithm = "ES256"
	s := must(signer.New(t.Context(), db, nil))
	token := must(s.Sign(r))
	parsed := must(jose.Parse(token))
	if parsed.Verify(must(jose.ParseKeys(must(must(signer.New(t.Context(), db, nil)).JWKS(true)))), []string{"ES256"}) != nil || !s.Signed(parsed) {
		t.Error("another replica's keys do not verify it, or the signer does not know it")
	}
	if verifies(newSigner(t), token) || len(must(jose.ParseKeys(must(s.JWKS(false)))).Keys) != 1 {
		t.Error("another gateway has the key, or it is published while no server uses it")
	}
	if err := s.Rotate(t.Context(), 0, 0); err != nil || verifies(s, token) || !verifies(s, must(s.Sign(r))) {
		t.Errorf("the rotation left the old key, or made no new one: %v", err)
	}
}

func TestEveryPartOfARequestIsInTheCacheKey(t *testing.T) {
	s := newSigner(t)
	must(s.Sign(request()))
	for name, change := range map[string]func(*signer.Request){
		"algorithm": func(r *signer.Request) { r.Algorithm = "ES256" },
		"issuer":    func(r *signer.Request) { r.Issuer = "other" },
		"server":    func(r *signer.Request) { r.Server = "other" },
		"audience":  func(r *signer.Request) { r.Audience = "other" },
		"boundary":  func(r *signer.Request) { r.Server, r.Audience = "u", "p" },
		"lifetime":  func(r *signer.Request) { r.Lifetime = time.Hour },
		"person":    func(r *signer.Request) { r.Person = "other" },
		"claims":    func(r *signer.Request) { r.Claims = []byte(`{"sub":"ana"}`) },
	} {
		r := request()
		change(r)
		if must(s.Sign(r)); s.Hits.Load() != 0 {
			t.Fatalf("a request with another %s came from the cache", name)
		}
	}
	if must(s.Sign(request())); s.Hits.Load() != 1 {
		t.Error("the same request was signed again")
	}
}

func TestConcurrentCallersGetTheirOwnJWT(t *testing.T) {
	s := newSigner(t)
	var callers sync.WaitGroup
	for i := range 32 {
		callers.Go(func() {
			r, name := request(), strconv.Itoa(i%4)
			r.Claims = []byte(`{"sub":"` + name + `"}`)
			if got := must(jose.Parse(must(s.Sign(r)))).Claims.String("sub"); got != name {
				t.Errorf("%s got the JWT of %s", name, got)
			}
		})
	}
	callers.Wait()
}

func TestRotationPublishesAKeyBeforeAndAfterItSigns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := openStore(t)
		s := must(signer.New(t.Context(), db, nil))
		old := must(s.Sign(request()))
		if err := s.Rotate(t.Context(), time.Minute, 5*time.Minute); err != nil {
			t.Fatal(err)
		}
		if keys, _ := s.Keys(); len(keys) != 2 || must(s.Sign(request())) != old {
			t.Errorf("during the delay %d keys are published, or the new one signs", len(keys))
		}
		time.Sleep(time.Minute)
		fresh, restarted := must(s.Sign(request())), must(signer.New(t.Context(), db, nil))
		if must(jose.Parse(fresh)).KeyID() == must(jose.Parse(old)).KeyID() || !verifies(restarted, fresh) || !verifies(restarted, old) {
			t.Error("after the delay the new key must sign, and both must verify")
		}
		if time.Sleep(5*time.Minute + time.Second); verifies(s, old) || !verifies(s, fresh) {
			t.Error("in the end the new key alone must be published")
		}
	})
}

func TestKeyFromTheEnvironmentIsNotRotated(t *testing.T) {
	s := must(signer.New(t.Context(), openStore(t), must(rsa.GenerateKey(rand.Reader, 2048))))
	if err := s.Rotate(t.Context(), 0, 0); !refusal.Is(err, refusal.Conflict) {
		t.Errorf("got %v", err)
	}
}

// BenchmarkCacheHit reports how many cache hits take as long as one signing. The two alternate, so that both meet the same load.
func BenchmarkCacheHit(b *testing.B) {
	const hits = 1000
	s, cached, unseen := newSigner(b), request(), request()
	must(s.Sign(cached))
	var signing, hitting time.Duration
	for i := 0; b.Loop(); i++ {
		unseen.Person = strconv.Itoa(i)
		began := time.Now()
		must(s.Sign(unseen))
		signed := time.Now()
		for range hits {
			must(s.Sign(cached))
		}
		signing, hitting = signing+signed.Sub(began), hitting+time.Since(signed)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(signing)/float64(b.N), "ns/signing")
	b.ReportMetric(float64(hitting)/float64(b.N)/hits, "ns/hit")
	b.ReportMetric(float64(signing)/float64(hitting)*hits, "hits/signing")
}
