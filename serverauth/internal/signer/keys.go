package signer

import (
	"context"
	"crypto/rand"
	"crypto/rsa"
	"errors"
	"slices"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/jose"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/store"
)

// PublishedFor is how long verifiers are told to cache the key set.
func (*Signer) PublishedFor() time.Duration { return 5 * time.Minute }

const recordID = "identity"

// storedKeys is one record, oldest key first, so that replicas which start together agree on it by one atomic write.
type storedKeys struct {
	Keys []storedKey `json:"keys"`
}

type storedKey struct {
	PEM            string    `json:"pem"`
	SignsFrom      time.Time `json:"signs_from"`
	PublishedUntil time.Time `json:"published_until,omitzero"`
}

// Key is a signing key and its schedule.
type Key struct {
	ID             string    `json:"kid"`
	SignsFrom      time.Time `json:"signs_from,omitzero"`
	PublishedUntil time.Time `json:"published_until,omitzero"`

	rsa, ec *pair
}

func newKey(private *rsa.PrivateKey, schedule storedKey) (*Key, error) {
	companion, err := deriveP256(private)
	if err != nil {
		return nil, err
	}
	k := &Key{SignsFrom: schedule.SignsFrom, PublishedUntil: schedule.PublishedUntil}
	if k.rsa, err = newPair(private, config.RS256); err != nil {
		return nil, err
	}
	k.ID = k.rsa.id
	k.ec, err = newPair(companion, config.ES256)
	return k, err
}

func (k *Key) pairFor(algorithm string) *pair {
	if algorithm == config.ES256 {
		return k.ec
	}
	return k.rsa
}

func generate(signsFrom time.Time) (storedKey, error) {
	private, err := rsa.GenerateKey(rand.Reader, 2048)
	if err != nil {
		return storedKey{}, err
	}
	pem, err := jose.EncodePrivateKey(private)
	return storedKey{PEM: pem, SignsFrom: signsFrom}, err
}

// Reload reads the keys from the store.
func (s *Signer) Reload(ctx context.Context) error {
	if s.fixed {
		return nil
	}
	record, err := s.table.Update(ctx, recordID, func(old *storedKeys) (*storedKeys, error) {
		if old != nil {
			return nil, store.ErrUnchanged
		}
		first, err := generate(time.Now())
		return &storedKeys{[]storedKey{first}}, err
	})
	if err != nil {
		return err
	}
	keys := make([]*Key, len(record.Keys))
	for i, stored := range record.Keys {
		private, err := jose.ParsePrivateKey(stored.PEM)
		if err != nil {
			return err
		}
		asRSA, isRSA := private.(*rsa.PrivateKey)
		if !isRSA {
			return errors.New("a stored signing key is not an RSA key")
		}
		if keys[i], err = newKey(asRSA, stored); err != nil {
			return err
		}
	}
	s.keys.Store(&keys)
	return nil
}

// Rotate publishes a new key, which starts to sign after delay. Each older key stays published for keep longer,
// which must be the life of the longest JWT.
func (s *Signer) Rotate(ctx context.Context, delay, keep time.Duration) error {
	if s.fixed {
		return refusal.Newf(refusal.Conflict, "The signing key comes from JWT_PRIVATE_KEY; change it there")
	}
	next, err := generate(time.Now().Add(delay))
	if err != nil {
		return err
	}
	until := next.SignsFrom.Add(keep)
	_, err = s.table.Update(ctx, recordID, func(old *storedKeys) (*storedKeys, error) {
		record, now := &storedKeys{}, time.Now()
		for i := 0; old != nil && i < len(old.Keys); i++ {
			key := old.Keys[i]
			// A key that waited for its turn is dropped, and the one in use then stays for the new wait.
			inUse := i == len(old.Keys)-1 || old.Keys[i+1].SignsFrom.After(now)
			if inUse || key.PublishedUntil.After(until) {
				key.PublishedUntil = until
			}
			if (i == 0 || !key.SignsFrom.After(now)) && key.PublishedUntil.After(now) {
				record.Keys = append(record.Keys, key)
			}
		}
		record.Keys = append(record.Keys, next)
		return record, nil
	})
	if err != nil {
		return err
	}
	if err := s.Reload(ctx); err != nil {
		return err
	}
	return s.db.Publish(ctx, store.SigningKeyChanged, "")
}

func (s *Signer) current(now time.Time) *Key {
	keys := *s.keys.Load()
	for _, key := range slices.Backward(keys) {
		if !key.SignsFrom.After(now) {
			return key
		}
	}
	return keys[0] // another replica's clock is ahead
}

// Keys returns the published keys, oldest first, and the id of the one that signs now.
func (s *Signer) Keys() (published []*Key, signing string) {
	now := time.Now()
	return slices.DeleteFunc(slices.Clone(*s.keys.Load()), func(k *Key) bool {
		return !k.PublishedUntil.IsZero() && now.After(k.PublishedUntil)
	}), s.current(now).ID
}

// JWKS returns the document for /.well-known/jwks.json. The RSA keys come first, and alone unless ES256 is in use, since
// some verifiers cannot read a set with a key of another kind.
func (s *Signer) JWKS(withES256 bool) ([]byte, error) {
	var public []claims.Set
	keys, _ := s.Keys()
	for _, key := range keys {
		public = append(public, key.rsa.public)
	}
	for i := 0; withES256 && i < len(keys); i++ {
		public = append(public, keys[i].ec.public)
	}
	return json.Marshal(map[string][]claims.Set{"keys": public}, json.Deterministic(true))
}
