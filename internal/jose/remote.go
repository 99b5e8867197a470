package jose

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sync/singleflight"
	"golang.org/x/time/rate"
)

// ErrUnavailable means that the keys are needed and cannot be had, so nothing is known about the token.
var ErrUnavailable = errors.New("the key set is unavailable")

const (
	fetchTimeout = 10 * time.Second
	// After a burst of fetchBurst, a key set is fetched at most once in each fetchEvery, whatever tokens arrive.
	fetchEvery = 2 * time.Second
	fetchBurst = 3
)

// RemoteKeys is a JWKS that is fetched when needed. The last good copy stays in use while fetching fails.
type RemoteKeys struct {
	fetch   func(context.Context) ([]byte, error)
	maxAge  time.Duration
	limiter *rate.Limiter
	flight  singleflight.Group

	mu      sync.Mutex
	set     *KeySet
	fetched time.Time // when the fetch of set began
	tried   time.Time // when the last fetch began
	err     error     // of the last fetch
}

// NewRemoteKeys returns keys that fetch loads, and that are kept for maxAge.
func NewRemoteKeys(fetch func(context.Context) ([]byte, error), maxAge time.Duration) *RemoteKeys {
	return &RemoteKeys{fetch: fetch, maxAge: maxAge, limiter: rate.NewLimiter(rate.Every(fetchEvery), fetchBurst)}
}

// Verify checks the token's signature. An unknown kid or a wrong signature makes it fetch the keys again.
// A token with an unknown kid waits for the next permitted fetch, which all waiting tokens share: a flood of
// made-up kids thus causes few fetches, and still cannot keep a newly rotated key from working on first use.
func (r *RemoteKeys) Verify(ctx context.Context, t *Token, algorithms []string) error {
	if err := t.CheckHeader(algorithms); err != nil {
		return err
	}
	arrived := time.Now()
	set, fetched, _, lastErr := r.state()
	if set != nil && lastErr != nil && arrived.Sub(fetched) > r.maxAge && r.limiter.Tokens() >= 1 {
		r.start() // the provider is down, so callers go on with the old keys and do not wait for it
	}
	if set != nil && (arrived.Sub(fetched) <= r.maxAge || lastErr != nil) {
		err := t.Verify(set, algorithms)
		if err == nil || errors.Is(err, ErrSignature) && r.limiter.Tokens() < 1 {
			return err
		}
	}
	// A fetch that was under way when the token arrived may have missed its key, so a second one can follow.
	for {
		select {
		case <-r.start():
		case <-ctx.Done():
			return fmt.Errorf("%w: %w", ErrUnavailable, context.Cause(ctx))
		}
		set, _, tried, lastErr := r.state()
		err := ErrUnknownKey
		if set != nil {
			err = t.Verify(set, algorithms)
		}
		if errors.Is(err, ErrUnknownKey) && lastErr != nil {
			return fmt.Errorf("%w: %w", ErrUnavailable, lastErr)
		}
		if !errors.Is(err, ErrUnknownKey) || !tried.Before(arrived) {
			return err
		}
	}
}

// Disowns reports whether keys that were fetched after the given time fail to verify the token. It fetches nothing.
func (r *RemoteKeys) Disowns(t *Token, algorithms []string, since time.Time) bool {
	set, fetched, _, _ := r.state()
	return set != nil && fetched.After(since) && t.Verify(set, algorithms) != nil
}

// Load fetches the keys now, for a check of the settings.
func (r *RemoteKeys) Load() (*KeySet, error) {
	<-r.start()
	set, _, _, err := r.state()
	return set, err
}

func (r *RemoteKeys) state() (set *KeySet, fetched, tried time.Time, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.set, r.fetched, r.tried, r.err
}

// start begins a fetch, or joins the pending one. The fetch ends by itself, within fetchEvery and fetchTimeout.
func (r *RemoteKeys) start() <-chan singleflight.Result {
	return r.flight.DoChan("", func() (any, error) {
		time.Sleep(r.limiter.Reserve().Delay())
		ctx, cancel := context.WithTimeout(context.Background(), fetchTimeout)
		defer cancel()
		began := time.Now()
		data, err := r.fetch(ctx)
		var set *KeySet
		if err == nil {
			set, err = ParseKeys(data)
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.tried, r.err = began, err; err == nil {
			r.set, r.fetched = set, began
		}
		return nil, nil
	})
}
