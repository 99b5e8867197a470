package grants

import (
	"errors"
	"log/slog"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/accounts"
	"github.com/mcpgw/mcpgw/internal/inbound/revocation"
	"github.com/mcpgw/mcpgw/internal/jose"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

type fixture struct {
	*Issuer
	t  testing.TB
	db *store.DB
}

func newFixture(t testing.TB) *fixture {
	f := &fixture{t: t}
	backend, err := store.OpenBolt(t.TempDir(), slog.New(slog.DiscardHandler))
	f.must(err)
	t.Cleanup(func() { f.must(backend.Close()) })
	f.db, err = store.Open(t.Context(), backend, secret.NewKeyring(secret.Random(), ""))
	f.must(err)
	f.configure("role: ADMIN, scopes: [mcp.invoke, logs.view]")
	return f
}

func (f *fixture) must(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

// configure gives the key k these rights.
func (f *fixture) configure(rights string) {
	cfg, err := config.Parse("servers.yaml", []byte(`
oauth: {access_token_ttl: 1m, refresh_token_ttl: 10m, refresh_grace: 30s, sign_in_ttl: 30m}
api_keys: [{name: k, key: pk_k, `+rights+`}, {name: other, key: pk_other, user: ana}, {name: busy, key: pk_busy, user: ana}]
servers: {a: {url: "builtin:demo"}, b: {url: "builtin:demo"}}`), func(string) (string, bool) { return "", false })
	f.must(err)
	revoked := revocation.NewList(f.db, func() {})
	f.Issuer = NewIssuer(cfg, f.db, accounts.New(cfg, f.db, revoked), revoked)
}

func (f *fixture) start(g Grant) *Tokens {
	g.Kind, g.Identity = FromKey, Identity{Person: caller.Person{Issuer: caller.ServiceKeys, Subject: "k"}, KeyHash: secret.Hash("pk_k")}
	tokens, err := f.Start(f.t.Context(), &g)
	f.must(err)
	return tokens
}

func (f *fixture) validate(tokens *Tokens) (*caller.Caller, error) {
	parsed, err := jose.Parse(tokens.AccessToken)
	f.must(err)
	return f.Validate(f.t.Context(), tokens.AccessToken, parsed)
}

var errNoGrant = errors.New("no such grant")

func (f *fixture) refresh(tokens *Tokens) (*Tokens, error) {
	g, err := f.Find(f.t.Context(), tokens.RefreshToken, FromKey)
	if g == nil {
		return nil, errors.Join(errNoGrant, err)
	}
	return f.Refresh(f.t.Context(), g, tokens.RefreshToken, rights.Ask{})
}

func TestTokensLastAsLongAsConfigured(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t)
		tokens := f.start(Grant{})
		time.Sleep(59 * time.Second)
		_, err := f.validate(tokens)
		f.must(err)
		time.Sleep(time.Second)
		if _, err := f.validate(tokens); !refusal.Is(err, refusal.Expired) {
			t.Errorf("after a minute the access token gets %v", err)
		}
		for range 2 { // each refresh starts the ten minutes again
			time.Sleep(8 * time.Minute)
			tokens, err = f.refresh(tokens)
			f.must(err)
		}
		time.Sleep(10 * time.Minute)
		if _, err := f.refresh(tokens); !errors.Is(err, errNoGrant) {
			t.Errorf("an unused refresh token gets %v", err)
		}
	})
}

func TestATokenEndsWithItsKey(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t)
		f.configure(`expires_at: "` + time.Now().Add(20*time.Second).UTC().Format(time.RFC3339) + `"`)
		tokens := f.start(Grant{})
		time.Sleep(21 * time.Second)
		_, validateErr := f.validate(tokens)
		if _, err := f.refresh(tokens); err == nil || validateErr == nil || tokens.ExpiresIn != 20 {
			t.Errorf("expires_in is %d; afterwards, validating gets %v and refreshing %v", tokens.ExpiresIn, validateErr, err)
		}
	})
}

func TestParallelRefreshesAllWorkAndALateOneRevokes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t)
		first, results := f.start(Grant{}), make([]*Tokens, 5)
		var burst sync.WaitGroup
		for i := range results {
			burst.Go(func() {
				var err error
				if results[i], err = f.refresh(first); err != nil {
					t.Error(err)
				}
			})
		}
		if burst.Wait(); t.Failed() {
			return
		}
		time.Sleep(time.Minute)
		next, err := f.refresh(results[3])
		f.must(err)
		time.Sleep(30 * time.Second)
		if _, err := f.refresh(results[1]); !errors.Is(err, ErrReused) {
			t.Errorf("a fork of the grant gets %v", err)
		}
		if _, err := f.validate(next); !refusal.Is(err, refusal.Revoked) {
			t.Errorf("the newest access token then gets %v", err)
		}
	})
}

func TestARefreshTokenWorksOnlyUntilTheGraceAfterALaterUse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const grace = 30 * time.Second
		random := rand.New(rand.NewPCG(1, 2))
		for range 200 {
			g := &Grant{ID: "g"}
			issued, retired := []string{g.addRefreshToken("family")}, map[string]time.Time{}
			for range 30 {
				time.Sleep(time.Duration(random.IntN(4)) * 5 * time.Second)
				token := issued[len(issued)-1-random.IntN(min(3, len(issued)))]
				at, old := retired[token]
				if got, want := g.rotate(token, grace), !old || time.Since(at) < grace; got != want {
					t.Fatalf("a token retired at %s works at %s: %v", at, time.Now(), got)
				} else if !got {
					break
				}
				for _, each := range issued {
					if _, done := retired[each]; !old && !done {
						retired[each] = time.Now()
					}
				}
				issued = append(issued, g.addRefreshToken("family"))
			}
		}
	})
}

func TestAGrantHoldsABoundedNumberOfRefreshTokens(t *testing.T) {
	g := &Grant{ID: "g"}
	first, last := g.addRefreshToken("family"), ""
	for range 3 * maxRefreshTokens {
		last = g.addRefreshToken("family")
	}
	if len(g.Refresh) != maxRefreshTokens || !g.Holds(first) || !g.Holds(last) {
		t.Errorf("it holds %d, the first: %v, the last: %v", len(g.Refresh), g.Holds(first), g.Holds(last))
	}
}

func TestRightsShrinkWithTheKeyAndNeverGrow(t *testing.T) {
	f := newFixture(t)
	tokens := f.start(Grant{Ask: rights.Ask{Scopes: []string{"mcp.invoke", "logs.view"}, Role: config.RoleSecurity, Servers: []string{"a"}}})
	for rights, want := range map[string]string{
		"role: ADMIN, scopes: [mcp.invoke, logs.view, logs.list]": "SECURITY mcp.invoke logs.view a",
		"role: SECURITY, scopes: [logs.view], servers: [b]":       "SECURITY logs.view",
		"role: agent": "",
	} {
		f.configure(rights)
		got := ""
		if c, err := f.validate(tokens); err == nil {
			got = c.Role + " " + strings.Join(c.Scopes, " ")
			for _, server := range []string{"a", "b"} {
				if c.Granted(f.cfg.Servers[server]) == nil {
					got += " " + server
				}
			}
		}
		if got != want {
			t.Errorf("with %s the token has %q, want %q", rights, got, want)
		}
	}
}

func TestARefreshTokenIsOfOneKindOfGrant(t *testing.T) {
	f := newFixture(t)
	token := f.start(Grant{}).RefreshToken
	for _, kind := range []Kind{FromKey, FromOAuth, FromClient, FromBrowser} {
		if g, err := f.Find(t.Context(), token, kind); err != nil || (g != nil) != (kind == FromKey) {
			t.Errorf("as %s: %v, %v", kind, g, err)
		}
	}
}

func FuzzAGuessFindsNoGrant(f *testing.F) {
	issuer := newFixture(f)
	id, _, _ := strings.Cut(issuer.start(Grant{}).RefreshToken, ".")
	for _, seed := range []string{"", "..", ".a.b", "...", "\x00.."} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, rest string) {
		for _, text := range []string{rest, refreshPrefix + rest, id + rest} {
			if g, _, err := issuer.Owner(t.Context(), text); g != nil || err != nil {
				t.Errorf("%q finds %v, %v", text, g, err)
			}
		}
	})
}

func TestPurchasesOfTokensAreLimited(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, person := newFixture(t), caller.Person{Issuer: caller.ServiceKeys, Subject: "k"}
		for range 599 {
			f.must(purchasesPerCaller.Take(t.Context(), f.db, "key/k"))
		}
		f.start(Grant{})
		_, err := f.Start(t.Context(), &Grant{Kind: FromKey, Identity: Identity{Person: person, KeyHash: secret.Hash("pk_k")}})
		if !refusal.Is(err, refusal.RateLimit) {
			t.Errorf("purchase 601 gave %v", err)
		}
		time.Sleep(time.Minute)
		f.start(Grant{})
	})
}

func TestRefreshingDoesNotCarryAGrantPastItsLongestLife(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t)
		tokens := f.start(Grant{})
		for range 4 {
			time.Sleep(7*time.Minute + 25*time.Second)
			var err error
			tokens, err = f.refresh(tokens)
			f.must(err)
		}
		time.Sleep(20 * time.Second)
		_, validateErr := f.validate(tokens)
		if _, err := f.refresh(tokens); err == nil || validateErr == nil || tokens.ExpiresIn != 20 {
			t.Errorf("expires_in is %d; afterwards, validating gets %v and refreshing %v", tokens.ExpiresIn, validateErr, err)
		}
	})
}

func TestOnlyAKeysOwnIdleGrantsMakeRoomForIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t)
		buy := func(key string) *Tokens {
			time.Sleep(50 * time.Millisecond)
			id := Identity{Person: caller.Person{Issuer: caller.LocalUsers, Subject: "ana"}, KeyHash: secret.Hash(key)}
			tokens, err := f.Start(t.Context(), &Grant{Kind: FromKey, Identity: id})
			f.must(err)
			return tokens
		}
		other, refreshed, oldest, second := buy("pk_other"), buy("pk_busy"), buy("pk_busy"), buy("pk_busy")
		for range maxIdleGrants - 1 {
			buy("pk_busy")
		}
		time.Sleep(11 * time.Second)
		buy("pk_busy")
		_, err := f.validate(refreshed)
		f.must(err)
		time.Sleep(55 * time.Second)
		refreshed, err = f.refresh(refreshed)
		f.must(err)
		buy("pk_busy")
		for tokens, lives := range map[*Tokens]bool{other: true, refreshed: true, oldest: false, second: true} {
			if _, err := f.refresh(tokens); (err == nil) != lives {
				t.Errorf("a grant that should live (%t) gets %v", lives, err)
			}
		}
	})
}
