package signer

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/hkdf"
	"crypto/rsa"
	"crypto/sha256"
	"strconv"

	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/jose"
)

// pair is a key for one algorithm.
type pair struct {
	id      string
	private crypto.Signer
	public  claims.Set
}

func newPair(private crypto.Signer, algorithm string) (*pair, error) {
	fields, id, err := jose.PublicJWK(private)
	if err != nil {
		return nil, err
	}
	public, err := claims.Parse(fields)
	if err != nil {
		return nil, err
	}
	public.Put("kid", id)
	public.Put("use", "sig")
	public.Put("alg", algorithm)
	return &pair{id, private, public}, nil
}

// deriveP256 returns the ES256 key that goes with an RSA key, so that the two are stored, shared and rotated as one.
// About one output of HKDF in four billion is not a valid key, and then the next is taken.
func deriveP256(from *rsa.PrivateKey) (*ecdsa.PrivateKey, error) {
	for attempt := 0; ; attempt++ {
		raw, err := hkdf.Key(sha256.New, from.D.Bytes(), nil, "mcpgw identity ES256 "+strconv.Itoa(attempt), 32)
		if err != nil {
			return nil, err
		}
		if key, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), raw); err == nil || attempt == 3 {
			return key, err
		}
	}
}
