// Package signer makes the RS256 JWTs that tell an upstream who is calling, and publishes the keys that verify them.
package signer

import (
	"bytes"
	"context"
	"crypto/rsa"
	"crypto/sha256"
	"slices"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/singleflight"

	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/jose"
	"github.com/mcpgw/mcpgw/internal/store"
)

const cacheSize = 10_000

// Signer signs identity JWTs and keeps each until a fifth of its life is left.
type Signer struct {
	Hits, Misses atomic.Uint64

	db     *store.DB
	table  store.Table[storedKeys]
	fixed  bool // the key comes from JWT_PRIVATE_KEY
	keys   atomic.Pointer[[]*Key]
	cache  *lru.Cache[[sha256.Size]byte, signed]
	flight singleflight.Group
}

type signed struct {
	token   string
	keyID   string
	renewAt time.Time
}

// Resize sets how many signed JWTs are kept.
func (s *Signer) Resize(size int) { s.cache.Resize(size) }

// New returns a signer that uses fixed or, if that is nil, the keys in the store, where it makes the first one.
func New(ctx context.Context, db *store.DB, fixed *rsa.PrivateKey) (*Signer, error) {
	s := &Signer{db: db, table: store.NewTable[storedKeys](db, store.SigningKeys), fixed: fixed != nil}
	s.cache, _ = lru.New[[sha256.Size]byte, signed](cacheSize) // fails only for a size below 1
	if fixed == nil {
		return s, s.Reload(ctx)
	}
	key, err := newKey(fixed, storedKey{})
	s.keys.Store(&[]*Key{key})
	return s, err
}

// Request describes one JWT.
type Request struct {
	Issuer   string
	Server   string
	Audience string // none by default, only because PyJWT refuses an aud that it was not told to expect
	Lifetime time.Duration
	Person   string // the caller's id
	Claims   []byte // a JSON object
}

func (r *Request) digest() [sha256.Size]byte {
	var scratch [1024]byte
	b := scratch[:0]
	for _, part := range [...]string{r.Issuer, r.Server, r.Audience, r.Person} {
		b = append(append(b, part...), 0)
	}
	for shift := 0; shift < 64; shift += 8 {
		b = append(b, byte(r.Lifetime>>shift))
	}
	return sha256.Sum256(append(b, r.Claims...))
}

// Sign returns a JWT for the request, from the cache if it can.
func (s *Signer) Sign(r *Request) (string, error) {
	id, now := r.digest(), time.Now()
	key := s.current(now)
	if cached, ok := s.cache.Get(id); ok && now.Before(cached.renewAt) && cached.keyID == key.ID {
		s.Hits.Add(1)
		return cached.token, nil
	}
	s.Misses.Add(1)
	payload, err := claims.Parse(bytes.Clone(r.Claims)) // the copy lets the caller keep its own on the stack
	if err != nil {
		return "", err
	}
	for _, reserved := range [...]string{"aud", "nbf"} {
		delete(payload, reserved)
	}
	expires := now.Add(r.Lifetime).Truncate(time.Second)
	payload.Put("iss", r.Issuer)
	payload.Put("aud", r.Audience)
	payload.Put("mcp_server", r.Server)
	payload.PutTime("iat", now)
	payload.PutTime("exp", expires)
	return s.signOnce(id, key, payload, expires.Add(-r.Lifetime/5))
}

// signOnce lets callers who miss the cache together share one signature.
func (s *Signer) signOnce(id [sha256.Size]byte, key *Key, payload claims.Set, renewAt time.Time) (string, error) {
	token, err, _ := s.flight.Do(string(id[:]), func() (any, error) {
		token, err := jose.Sign(key.private, claims.Set{"kid": claims.Quote(key.ID)}, payload)
		if err == nil {
			s.cache.Add(id, signed{token, key.ID, renewAt})
		}
		return token, err
	})
	return token.(string), err
}

// Signed reports whether the token names one of the signer's keys. The name is under the signature,
// so a token that the signer made cannot hide it.
func (s *Signer) Signed(t *jose.Token) bool {
	id := t.KeyID()
	return slices.ContainsFunc(*s.keys.Load(), func(k *Key) bool { return k.ID == id })
}
