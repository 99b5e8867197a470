package secret

import (
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"

	"golang.org/x/crypto/chacha20poly1305"
)

// ErrForged means that a value was changed, or was sealed for another place or under another master secret.
var ErrForged = errors.New("the value was not sealed with this master secret")

// Keyring derives one key for each purpose. It writes with the current master secret and also reads with the previous one.
type Keyring struct{ masters []string }

// NewKeyring returns a keyring. previous may be empty.
func NewKeyring(current, previous string) *Keyring {
	if previous == "" || previous == current {
		return &Keyring{[]string{current}}
	}
	return &Keyring{[]string{current, previous}}
}

// Rotating reports whether there is a previous master secret.
func (k *Keyring) Rotating() bool { return len(k.masters) > 1 }

// Keys returns the 32-byte keys for a purpose, the current one first.
func (k *Keyring) Keys(purpose string) [][]byte {
	keys := make([][]byte, len(k.masters))
	for i, master := range k.masters {
		keys[i] = must(hkdf.Key(sha256.New, []byte(master), []byte("mcpgw"), purpose, 32))
	}
	return keys
}

// Sealer encrypts and authenticates with XChaCha20-Poly1305, whose nonces are long enough to be chosen at random.
type Sealer struct{ aeads []cipher.AEAD }

// Sealer returns the sealer for a purpose.
func (k *Keyring) Sealer(purpose string) *Sealer {
	s := &Sealer{}
	for _, key := range k.Keys(purpose) {
		s.aeads = append(s.aeads, must(chacha20poly1305.NewX(key)))
	}
	return s
}

// Seal returns plain in a form that opens only with the same binding.
func (s *Sealer) Seal(plain []byte, binding string) []byte {
	nonce := make([]byte, chacha20poly1305.NonceSizeX, chacha20poly1305.NonceSizeX+len(plain)+chacha20poly1305.Overhead)
	_, _ = rand.Read(nonce) // never fails
	return s.aeads[0].Seal(nonce, nonce, plain, []byte(binding))
}

// Open undoes Seal. stale reports that the previous master secret opened the value.
func (s *Sealer) Open(sealed []byte, binding string) (plain []byte, stale bool, err error) {
	const n = chacha20poly1305.NonceSizeX
	for i, aead := range s.aeads {
		if len(sealed) < n {
			break
		}
		if plain, err = aead.Open(nil, sealed[:n], sealed[n:], []byte(binding)); err == nil {
			return plain, i > 0, nil
		}
	}
	return nil, false, ErrForged
}

// Random returns 256 random bits as URL-safe text.
func Random() string {
	var b [32]byte
	_, _ = rand.Read(b[:]) // never fails
	return base64.RawURLEncoding.EncodeToString(b[:])
}

// Hash returns the SHA-256 of a token in hexadecimal. It suits random tokens, not passwords.
func Hash(token string) string {
	var scratch [512]byte // keeps most off the heap
	sum := sha256.Sum256(append(scratch[:0], token...))
	return string(hex.AppendEncode(scratch[:0], sum[:]))
}

// Mask shows enough of a credential to tell it from others, and nothing that helps to guess it.
func Mask(credential string) string {
	if credential == "" {
		return ""
	}
	return "sha256:" + Hash(credential)[:8]
}

// must is for calls that fail only when given a wrong key size.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
