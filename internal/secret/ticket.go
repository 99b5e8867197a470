package secret

import (
	"encoding/base64"
	"errors"
	"time"

	"github.com/go-json-experiment/json"
)

// ErrExpired means that a ticket is genuine but too old.
var ErrExpired = errors.New("the ticket has expired")

// Tickets seals values of one type into URL-safe text that a browser or client carries and cannot read or change.
// State that travels this way costs no storage, however many strangers ask for it.
type Tickets[T any] struct{ sealer *Sealer }

type ticket[T any] struct {
	Value   T     `json:"v"`
	Expires int64 `json:"e"`
}

// NewTickets returns the tickets for a purpose. A ticket for one purpose never opens for another.
func NewTickets[T any](k *Keyring, purpose string) Tickets[T] {
	return Tickets[T]{k.Sealer("ticket: " + purpose)}
}

// Issue seals value. The ticket opens until ttl has passed, and only with the same binding.
func (t Tickets[T]) Issue(value T, binding string, ttl time.Duration) (string, error) {
	plain, err := json.Marshal(ticket[T]{value, time.Now().Add(ttl).Unix()})
	if err != nil {
		return "", err
	}
	return base64.RawURLEncoding.EncodeToString(t.sealer.Seal(plain, binding)), nil
}

// Open returns the value in a ticket. A ticket has one spelling.
func (t Tickets[T]) Open(text, binding string) (*T, error) {
	sealed, err := base64.RawURLEncoding.DecodeString(text)
	if err != nil || base64.RawURLEncoding.EncodeToString(sealed) != text {
		return nil, ErrForged
	}
	plain, _, err := t.sealer.Open(sealed, binding)
	if err != nil {
		return nil, err
	}
	var opened ticket[T]
	if err := json.Unmarshal(plain, &opened); err != nil {
		return nil, err
	}
	if time.Now().Unix() > opened.Expires {
		return nil, ErrExpired
	}
	return &opened.Value, nil
}
