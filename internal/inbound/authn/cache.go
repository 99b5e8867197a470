package authn

import (
	"context"
	"crypto/sha256"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/mcpgw/mcpgw/internal/caller"
)

// CacheStats counts look-ups in the cache of validated credentials.
type CacheStats struct{ Hits, Misses atomic.Uint64 }

// cacheKey needs no fingerprint of the settings, because each config has a cache of its own.
type cacheKey struct {
	server     string // whose own jwt_validation checked token; empty for a gateway credential alone
	token      [sha256.Size]byte
	credential [sha256.Size]byte
}

type cacheEntry struct {
	caller *caller.Caller
	until  time.Time // zero: until the revocation list calls it stale
}

type cache = lru.Cache[cacheKey, cacheEntry]

func newCache(size int) *cache {
	c, _ := lru.New[cacheKey, cacheEntry](size) // fails only for a size below 1
	return c
}

func digest(credential string) [sha256.Size]byte {
	var scratch [2048]byte // keeps all but the longest tokens off the heap
	return sha256.Sum256(append(scratch[:0], credential...))
}

// cached returns the caller under key, or has check find it. Failures are never cached.
func (a *Authenticator) cached(ctx context.Context, key cacheKey, address string, check func() (*caller.Caller, time.Time, error)) (*caller.Caller, error) {
	now := time.Now()
	entry, seen := a.cache.Get(key)
	if seen && (entry.until.IsZero() || now.Before(entry.until)) && !a.Revoked.Stale(entry.caller, now) {
		a.Stats.Hits.Add(1)
		return entry.caller, nil
	}
	a.Stats.Misses.Add(1)
	if !seen {
		a.Throttle.Slow(ctx, address)
	}
	c, until, err := check()
	if err != nil {
		a.cache.Remove(key)
		return nil, err
	}
	a.cache.Add(key, cacheEntry{c, until})
	return c, nil
}
