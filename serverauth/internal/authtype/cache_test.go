package authtype

import (
	"context"
	"strconv"
	"testing"

	"github.com/mcpgw/mcpgw/internal/oauthclient"
)

// issuer is a source whose tokens are its name and the key, and which counts its fetches.
type issuer struct {
	tokenCache
	name    string
	fetches int
}

func (i *issuer) want(t *testing.T, key string) {
	t.Helper()
	got, err := i.get(t.Context(), key, func(context.Context, string) (*Credential, error) {
		i.fetches++
		return tokenCredential(&oauthclient.Token{Access: i.name + key}, nil), nil
	})
	if err != nil || got.token.Access != i.name+key {
		t.Fatalf("%s gives %v, %v for %s", i.name, got, err, key)
	}
}

func TestCallersWhoComeInTurnKeepTheirTokens(t *testing.T) {
	const callers = 12_000
	// Past the cache's size, at least a third of them still do.
	for slots, mostMisses := range map[int]int{16_384: 0, 10_000: callers * 2 / 3} {
		source := &issuer{tokenCache: tokenCache{entries: NewTokens(slots)}}
		for n := range 2 * callers {
			source.want(t, strconv.Itoa(n%callers))
		}
		if misses := source.fetches - callers; misses > mostMisses || source.entries.Len() > slots {
			t.Errorf("with %d slots, %d callers need a second token, and %d are kept", slots, misses, source.entries.Len())
		}
	}
}

func TestSourcesShareTheCacheButNoToken(t *testing.T) {
	tokens := NewTokens(10)
	a, b := &issuer{tokenCache: tokenCache{entries: tokens}, name: "a"}, &issuer{tokenCache: tokenCache{entries: tokens}, name: "b"}
	all := func() {
		for _, key := range []string{"ana", "bo"} {
			a.want(t, key)
			b.want(t, key)
		}
	}
	all()
	a.forget("ana")
	if all(); a.fetches != 3 || b.fetches != 2 {
		t.Errorf("after one token is forgotten, there have been %d and %d fetches", a.fetches, b.fetches)
	}
	b.forget("")
	if all(); a.fetches != 3 || b.fetches != 4 {
		t.Errorf("after one source's tokens are forgotten, there have been %d and %d fetches", a.fetches, b.fetches)
	}
}
