package jose

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/lestrrat-go/jwx/v3/jwk"

	"github.com/mcpgw/mcpgw/internal/claims"
)

const minRSABits = 2048

// PublicKeyAlgorithms lists the algorithms that a key set can verify, the default first.
func PublicKeyAlgorithms() []string {
	return []string{"RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"}
}

// Key is a public key for checking signatures.
type Key struct {
	ID     string
	alg    string // empty: any that suits the key
	public crypto.PublicKey
}

// KeySet is the usable part of a JWKS.
type KeySet struct {
	Keys    []Key
	Skipped error // why signing keys were left out, if any were
}

// ParseKeys reads a JWKS. A private or symmetric key spoils the whole set; a weak or unknown one is only left out.
func ParseKeys(data []byte) (*KeySet, error) {
	var doc struct {
		Keys []claims.Set `json:"keys"`
	}
	if err := json.Unmarshal(data, &doc); err != nil {
		return nil, errors.New(`not a JSON object with a "keys" list`)
	}
	set := &KeySet{}
	for _, fields := range doc.Keys {
		id := fields.String("kid")
		if fields.Has("d") || fields.Has("k") || fields.Has("priv") {
			return nil, fmt.Errorf("the key %q is a private or symmetric key; publish only public keys, and replace this one", id)
		}
		if use := fields.String("use"); use != "" && use != "sig" || fields.Has("key_ops") && !slices.Contains(fields.Strings("key_ops"), "verify") {
			continue
		}
		public, err := publicKey(fields)
		if err != nil {
			set.Skipped = fmt.Errorf("the key %q: %w", id, err)
			continue
		}
		set.Keys = append(set.Keys, Key{ID: id, alg: fields.String("alg"), public: public})
	}
	if len(set.Keys) == 0 && set.Skipped == nil {
		return nil, errors.New("the set has no signing key")
	}
	return set, nil
}

func publicKey(fields claims.Set) (crypto.PublicKey, error) {
	// Only the key material is parsed, so that an odd certificate chain or extension does no harm.
	material := claims.Set{}
	for _, name := range []string{"kty", "crv", "n", "e", "x", "y"} {
		material.Put(name, fields.String(name))
	}
	data, err := material.JSON()
	if err != nil {
		return nil, err
	}
	key, err := jwk.ParseKey(data)
	if err != nil {
		if n := fields.String("n"); n != "" && len(n)*6 < minRSABits {
			return nil, errWeak
		}
		return nil, err
	}
	public, err := jwk.PublicRawKeyOf(key)
	if err != nil {
		return nil, err
	}
	if k, ok := public.(*rsa.PublicKey); ok && k.N.BitLen() < minRSABits {
		return nil, errWeak
	}
	return public, nil
}

var errWeak = errors.New("is an RSA key of fewer than 2048 bits")

func (k *Key) suits(alg string) bool {
	if k.alg != "" && k.alg != alg {
		return false
	}
	if _, ok := k.public.(*rsa.PublicKey); ok {
		return strings.HasPrefix(alg, "RS") || strings.HasPrefix(alg, "PS")
	}
	return alg == algorithmFor(k.public)
}

func algorithmFor(public crypto.PublicKey) string {
	switch k := public.(type) {
	case *rsa.PublicKey:
		return "RS256"
	case *ecdsa.PublicKey:
		return map[int]string{256: "ES256", 384: "ES384", 521: "ES512"}[k.Params().BitSize]
	case ed25519.PublicKey:
		return "EdDSA"
	}
	return ""
}

// ParsePrivateKey reads a PEM key in PKCS#1, PKCS#8 or SEC 1 form, with real or \n-escaped line breaks.
func ParsePrivateKey(text string) (crypto.Signer, error) {
	block, rest := pem.Decode(asPEM(text))
	for block != nil && !strings.HasSuffix(block.Type, "PRIVATE KEY") {
		block, rest = pem.Decode(rest)
	}
	if block == nil {
		return nil, errors.New("is not a PEM private key")
	}
	var key crypto.PrivateKey
	var err error
	switch block.Type {
	case "RSA PRIVATE KEY":
		key, err = x509.ParsePKCS1PrivateKey(block.Bytes)
	case "EC PRIVATE KEY":
		key, err = x509.ParseECPrivateKey(block.Bytes)
	default:
		key, err = x509.ParsePKCS8PrivateKey(block.Bytes)
	}
	signer, ok := key.(crypto.Signer)
	if err != nil || !ok || algorithmFor(signer.Public()) == "" {
		return nil, errors.New("is not an unencrypted RSA, ECDSA or Ed25519 key")
	}
	if k, ok := signer.(*rsa.PrivateKey); ok && k.N.BitLen() < minRSABits {
		return nil, errWeak
	}
	return signer, nil
}

func asPEM(text string) []byte {
	return []byte(strings.NewReplacer(`\r\n`, "\n", `\n`, "\n").Replace(strings.Trim(text, "\"' \r\n")))
}

// CertificateOf returns the DER of the key's certificate among the PEM blocks in text, or nil.
func CertificateOf(key crypto.Signer, text string) []byte {
	public, ok := key.Public().(interface{ Equal(crypto.PublicKey) bool })
	for block, rest := pem.Decode(asPEM(text)); block != nil && ok; block, rest = pem.Decode(rest) {
		if c, err := x509.ParseCertificate(block.Bytes); err == nil && public.Equal(c.PublicKey) {
			return c.Raw
		}
	}
	return nil
}

// EncodePrivateKey is the reverse of ParsePrivateKey.
func EncodePrivateKey(key crypto.Signer) (string, error) {
	der, err := x509.MarshalPKCS8PrivateKey(key)
	return string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})), err
}

// PublicJWK returns the public half of key as a bare JWK, and its RFC 7638 thumbprint.
func PublicJWK(key crypto.Signer) (fields jsontext.Value, thumbprint string, err error) {
	public, err := jwk.Import(key.Public())
	if err != nil {
		return nil, "", err
	}
	sum, err := public.Thumbprint(crypto.SHA256)
	if err != nil {
		return nil, "", err
	}
	fields, err = json.Marshal(public)
	return fields, base64.RawURLEncoding.EncodeToString(sum), err
}
