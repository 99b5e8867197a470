package jose

import (
	"cmp"
	"crypto"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/lestrrat-go/jwx/v3/jws/jwsbb"

	"github.com/mcpgw/mcpgw/internal/claims"
)

// Errors of Verify that a newer key set might mend.
var (
	ErrUnknownKey = errors.New("no key in the set fits the token")
	ErrSignature  = errors.New("the signature does not match")
)

// Token is a compact JWT that is parsed and not yet verified.
type Token struct {
	Header claims.Set
	Claims claims.Set
	// Signed is the header and payload. Unlike the whole token it has one spelling: an ECDSA signature can be altered and stay valid.
	Signed string

	signature []byte
}

// Parse splits a JWT. It trusts nothing and verifies nothing.
func Parse(text string) (*Token, error) {
	if strings.Count(text, ".") != 2 || strings.ContainsAny(text, "\r\n") {
		return nil, errors.New("not a JWT: it does not have three parts")
	}
	var parts [3][]byte
	for i, part := range strings.Split(text, ".") {
		var err error
		if parts[i], err = base64.RawURLEncoding.Strict().DecodeString(part); err != nil {
			return nil, errors.New("not a JWT: a part is not base64url")
		}
	}
	header, headerErr := claims.Parse(parts[0])
	payload, payloadErr := claims.Parse(parts[1])
	if headerErr != nil || payloadErr != nil {
		return nil, errors.New("not a JWT: its header or payload is not a JSON object with unique names")
	}
	return &Token{Header: header, Claims: payload, Signed: text[:strings.LastIndexByte(text, '.')], signature: parts[2]}, nil
}

// KeyID returns the kid header.
func (t *Token) KeyID() string { return t.Header.String("kid") }

// CheckHeader refuses an algorithm that is not listed, and extensions that must be understood.
func (t *Token) CheckHeader(algorithms []string) error {
	if alg := t.Header.String("alg"); !slices.Contains(algorithms, alg) {
		return fmt.Errorf("the token's algorithm is %.20q, and only %s may be used", alg, strings.Join(algorithms, ", "))
	}
	if t.Header.Has("crit") || t.Header.Has("b64") {
		return errors.New("the token's header has crit or b64")
	}
	return nil
}

// Verify checks the signature with the key that the token names or, if it names none, with each key in turn.
func (t *Token) Verify(set *KeySet, algorithms []string) error {
	if err := t.CheckHeader(algorithms); err != nil {
		return err
	}
	alg, id, tried := t.Header.String("alg"), t.KeyID(), false
	for i := range set.Keys {
		if key := &set.Keys[i]; (id == "" || key.ID == id || key.ID == "") && key.suits(alg) {
			if tried = true; jwsbb.Verify(key.public, alg, []byte(t.Signed), t.signature) == nil {
				return nil
			}
		}
	}
	if tried {
		return ErrSignature
	}
	if set.Skipped != nil {
		return fmt.Errorf("%w (kid %.64q, %s); %w", ErrUnknownKey, id, alg, set.Skipped)
	}
	return fmt.Errorf("%w (kid %.64q, %s)", ErrUnknownKey, id, alg)
}

// VerifyHS256 checks the signature with each of the secrets in turn.
func (t *Token) VerifyHS256(secrets ...[]byte) error {
	if err := t.CheckHeader([]string{"HS256"}); err != nil {
		return err
	}
	for _, secret := range secrets {
		if jwsbb.Verify(secret, "HS256", []byte(t.Signed), t.signature) == nil {
			return nil
		}
	}
	return ErrSignature
}

// Sign makes a JWT. header may set typ, kid and others, and alg if it is not the usual one for the key.
func Sign(key crypto.Signer, header, payload claims.Set) (string, error) {
	return sign(cmp.Or(header.String("alg"), algorithmFor(key.Public())), header, payload, func(alg string, signed []byte) ([]byte, error) {
		return jwsbb.Sign(key, alg, signed, nil)
	})
}

// SignHS256 makes a JWT with a shared secret.
func SignHS256(secret []byte, header, payload claims.Set) (string, error) {
	return sign("HS256", header, payload, func(alg string, signed []byte) ([]byte, error) {
		return jwsbb.Sign(secret, alg, signed, nil)
	})
}

func sign(alg string, extra, payload claims.Set, signature func(alg string, signed []byte) ([]byte, error)) (string, error) {
	header := claims.Set{"typ": claims.Quote("JWT")}
	for name, value := range extra {
		header[name] = value
	}
	header.Put("alg", alg)
	headerJSON, headerErr := header.JSON()
	payloadJSON, payloadErr := payload.JSON()
	if err := errors.Join(headerErr, payloadErr); err != nil {
		return "", err
	}
	b64 := base64.RawURLEncoding.EncodeToString
	signed := b64(headerJSON) + "." + b64(payloadJSON)
	sig, err := signature(alg, []byte(signed))
	if err != nil {
		return "", err
	}
	return signed + "." + b64(sig), nil
}
