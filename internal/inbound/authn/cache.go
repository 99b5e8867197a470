package authn

import (
	"context"
	"crypto/sha256"
	"sync/atomic"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/rights"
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

// knownFor is how long after its last check a credential is worth a place in a large cache, by which it is not slowed as a stranger's.
const knownFor = 15 * time.Minute

// bytesOf returns about what a caller takes in memory.
func bytesOf(c *caller.Caller) int {
	size := 1024 + len(c.Token) + len(c.IdP.ID)
	if c.IdP.Access != c.Token {
		size += 2 * len(c.IdP.Access) // with its claims
	}
	for name, value := range c.Claims {
		size += 64 + len(name) + len(value)
	}
	return size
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
	a.cache.Add(key, cacheEntry{c, until}, bytesOf(c), rights.Sooner(c.Expires, now.Add(knownFor)))
	return c, nil
}
