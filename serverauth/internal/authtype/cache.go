package authtype

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/mcpgw/mcpgw/internal/memory"
	"github.com/mcpgw/mcpgw/internal/oauthclient"
)

const (
	// assumedLife is how long a token is used before it is looked at again, if its server did not say when it expires.
	assumedLife = time.Hour
	// renewTimeout bounds discovery, a wait for another replica and a token request together.
	renewTimeout = 45 * time.Second
)

// Tokens holds the credentials for every server, so that one size bounds them all.
type Tokens = memory.Cache[tokenKey, *cachedToken]

// NewTokens returns an empty cache of so many slots.
func NewTokens(slots int) *Tokens { return memory.NewCache[tokenKey, *cachedToken](slots) }

// tokenKey keeps each source's entries from all others, those of the same server under other settings included.
type tokenKey struct {
	source *tokenCache
	key    string
}

// tokenCache is one source's part of Tokens. It renews each credential with one fetch, however many callers wait.
type tokenCache struct {
	entries *Tokens
	flight  singleflight.Group
	// maxAge, if set, limits how long an entry is trusted without a fetch.
	maxAge time.Duration

	mu    sync.Mutex
	epoch int // counts calls of forget, so that a fetch which began before one does not put back what it dropped
}

type cachedToken struct {
	credential *Credential
	usableTo   time.Time
	renewAt    atomic.Int64 // in Unix nanoseconds
}

// fetchFunc gets a credential. rejected is the access token that the server has just refused, if that is the reason.
type fetchFunc func(ctx context.Context, rejected string) (*Credential, error)

// schedule returns when a token should be renewed, and when it is too near its end to be sent.
func schedule(t *oauthclient.Token) (renewAt, usableTo time.Time) {
	if t.Expires.IsZero() {
		later := time.Now().Add(assumedLife)
		return later, later
	}
	life := t.Expires.Sub(t.Issued)
	return t.Expires.Add(-min(life/5, 5*time.Minute)), t.Expires.Add(-min(life/10, 10*time.Second))
}

// get returns a usable credential. One that is due is renewed in the background, so that no caller waits for that.
func (c *tokenCache) get(ctx context.Context, key string, fetch fetchFunc) (*Credential, error) {
	now := time.Now()
	entry, ok := c.entries.Get(tokenKey{c, key})
	if !ok || !now.Before(entry.usableTo) {
		return c.wait(ctx, key, "", fetch)
	}
	if due := entry.renewAt.Load(); now.UnixNano() >= due && entry.renewAt.CompareAndSwap(due, now.Add(5*time.Second).UnixNano()) {
		c.start(ctx, key, "", fetch)
	}
	return entry.credential, nil
}

// replace makes sure that the cache holds another credential than used.
func (c *tokenCache) replace(ctx context.Context, key string, used *Credential, fetch fetchFunc) error {
	// The second round is for a fetch that was under way, knew nothing of the refusal, and brought the same token.
	for range 2 {
		if entry, ok := c.entries.Get(tokenKey{c, key}); ok && entry.credential.token.Access != used.token.Access {
			return nil
		}
		if fresh, err := c.wait(ctx, key, used.token.Access, fetch); err != nil || !fresh.token.Issued.Equal(used.token.Issued) {
			return err
		}
	}
	return nil
}

func (c *tokenCache) wait(ctx context.Context, key, rejected string, fetch fetchFunc) (*Credential, error) {
	select {
	case result := <-c.start(ctx, key, rejected, fetch):
		credential, _ := result.Val.(*Credential)
		return credential, result.Err
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// start outlives ctx: some servers revoke the whole grant if a rotated token is lost and the old one is sent again.
func (c *tokenCache) start(ctx context.Context, key, rejected string, fetch fetchFunc) <-chan singleflight.Result {
	return c.flight.DoChan(key, func() (any, error) {
		// Another fetch may have finished since the caller looked.
		if entry, ok := c.entries.Get(tokenKey{c, key}); ok && entry.credential.token.Access != rejected && time.Now().Before(entry.usableTo) {
			if renewAt, _ := schedule(entry.credential.token); time.Now().Before(renewAt) {
				return entry.credential, nil
			}
		}
		c.mu.Lock()
		epoch := c.epoch
		c.mu.Unlock()
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), renewTimeout)
		defer cancel()
		credential, err := fetch(ctx, rejected)
		if err != nil {
			return nil, err
		}
		renewAt, usableTo := schedule(credential.token)
		if limit := time.Now().Add(c.maxAge); c.maxAge > 0 && limit.Before(usableTo) {
			usableTo = limit
		}
		if retry := time.Now().Add(5 * time.Second); renewAt.Before(time.Now()) { // the renewal failed, and this is the old token
			renewAt = retry
		}
		entry := &cachedToken{credential: credential, usableTo: usableTo}
		entry.renewAt.Store(renewAt.UnixNano())
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.epoch == epoch {
			c.entries.Add(tokenKey{c, key}, entry, credential.bytes(), usableTo)
		} else {
			c.entries.Remove(tokenKey{c, key})
		}
		return credential, nil
	})
}

// forget drops an entry, or all if key is empty.
func (c *tokenCache) forget(key string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.epoch++
	c.flight.Forget(key)
	if key != "" {
		c.entries.Remove(tokenKey{c, key})
	} else {
		c.entries.RemoveFunc(func(k tokenKey) bool { return k.source == c })
	}
}
