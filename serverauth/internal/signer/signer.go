// Package signer makes the JWTs that tell an upstream who is calling, and publishes the keys that verify them.
package signer

import (
	"bytes"
	"context"
	"crypto/rsa"
	"crypto/sha256"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/jose"
	"github.com/mcpgw/mcpgw/internal/memory"
	"github.com/mcpgw/mcpgw/internal/store"
)

// A JWT that is asked for shortly before the signer lets go of it is renewed off the request's path. Shortly is this share of its life.
const renewalShare = 20

// Signer signs identity JWTs and keeps each until a fifth of its life is left.
type Signer struct {
	Hits, Misses atomic.Uint64

	db     *store.DB
	table  store.Table[storedKeys]
	fixed  bool // the key comes from JWT_PRIVATE_KEY
	keys   atomic.Pointer[[]*Key]
	cache  *memory.Cache[[sha256.Size]byte, *signed]
	flight singleflight.Group
}

type signed struct {
	token       string
	keyID       string
	usableUntil time.Time
	renewing    atomic.Bool
}

// Resize sets how many signed JWTs are kept.
func (s *Signer) Resize(size int) { s.cache.Resize(size) }

// New returns a signer that uses fixed or, if that is nil, the keys in the store, where it makes the first one.
func New(ctx context.Context, db *store.DB, fixed *rsa.PrivateKey) (*Signer, error) {
	s := &Signer{db: db, table: store.NewTable[storedKeys](db, store.SigningKeys), fixed: fixed != nil}
	s.cache = memory.NewCache[[sha256.Size]byte, *signed](memory.Slots())
	if fixed == nil {
		return s, s.Reload(ctx)
	}
	key, err := newKey(fixed, storedKey{})
	s.keys.Store(&[]*Key{key})
	return s, err
}

// Request describes one JWT.
type Request struct {
	Algorithm string // ES256, or else RS256
	Issuer    string
	Server    string
	Audience  string // none by default, only because PyJWT refuses an aud that it was not told to expect
	Lifetime  time.Duration
	Person    string // the caller's id
	Claims    []byte // a JSON object
}

// clone lets the caller keep its own request on the stack.
func (r *Request) clone() *Request {
	return &Request{
		strings.Clone(r.Algorithm), strings.Clone(r.Issuer), strings.Clone(r.Server), strings.Clone(r.Audience), r.Lifetime, strings.Clone(r.Person), bytes.Clone(r.Claims),
	}
}

func (r *Request) digest() [sha256.Size]byte {
	var scratch [1024]byte
	b := scratch[:0]
	for _, part := range [...]string{r.Algorithm, r.Issuer, r.Server, r.Audience, r.Person} {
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
	key := s.current(now).pairFor(r.Algorithm)
	cached, ok := s.cache.Get(id)
	if ok = ok && now.Before(cached.usableUntil) && cached.keyID == key.id; !ok {
		s.Misses.Add(1)
		return s.sign(id, key, r.clone())
	}
	s.Hits.Add(1)
	if now.After(cached.usableUntil.Add(-r.Lifetime/renewalShare)) && !cached.renewing.Swap(true) {
		s.renew(id, key, r.clone())
	}
	return cached.token, nil
}

// renew signs in the background. If that fails, the caller who needs the next JWT meets the error.
func (s *Signer) renew(id [sha256.Size]byte, key *pair, r *Request) {
	go func() { _, _ = s.sign(id, key, r) }()
}

// sign lets callers who miss the cache together share one signature.
func (s *Signer) sign(id [sha256.Size]byte, key *pair, r *Request) (string, error) {
	token, err, _ := s.flight.Do(string(id[:])+key.id, func() (any, error) {
		payload, err := claims.Parse(r.Claims)
		if err != nil {
			return "", err
		}
		for _, reserved := range [...]string{"aud", "nbf"} {
			delete(payload, reserved)
		}
		now := time.Now()
		expires := now.Add(r.Lifetime).Truncate(time.Second)
		payload.Put("iss", r.Issuer)
		payload.Put("aud", r.Audience)
		payload.Put("mcp_server", r.Server)
		payload.PutTime("iat", now)
		payload.PutTime("exp", expires)
		token, err := jose.Sign(key.private, claims.Set{"kid": claims.Quote(key.id)}, payload)
		if until := expires.Add(-r.Lifetime / 5); err == nil {
			s.cache.Add(id, &signed{token: token, keyID: key.id, usableUntil: until}, len(token), until)
		}
		return token, err
	})
	return token.(string), err
}

// Signed reports whether the token names one of the signer's keys. The name is under the signature,
// so a token that the signer made cannot hide it.
func (s *Signer) Signed(t *jose.Token) bool {
	id := t.KeyID()
	return slices.ContainsFunc(*s.keys.Load(), func(k *Key) bool { return k.rsa.id == id || k.ec.id == id })
}
