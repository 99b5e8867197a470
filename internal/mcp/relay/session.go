package relay

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"hash"
	"sync"

	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
)

const (
	macBytes = 18
	macText  = macBytes / 3 * 4

	upstreamMark = '.'
	gatewayMark  = '~'
)

// Session is a session id as its issuer knows it.
type Session struct {
	ID string
	// Own marks a session that the gateway serves itself, and that the upstream knows nothing of.
	Own bool
}

// Binder ties session ids to a server and a caller, without keeping any state.
// The id that a client sees is the session's own id, a mark, and a MAC of these with the server and the caller.
type Binder struct{ macs []*sync.Pool }

// NewBinder returns a binder whose ids work on every replica and across restarts.
func NewBinder(keyring *secret.Keyring) *Binder {
	b := &Binder{}
	for _, key := range keyring.Keys("session ids") {
		b.macs = append(b.macs, &sync.Pool{New: func() any { return &macState{Hash: hmac.New(sha256.New, key)} }})
	}
	return b
}

// macState is what making one MAC needs.
type macState struct {
	hash.Hash
	scratch [512]byte
}

func (b *Binder) mac(key int, server, person, marked string) (text [macText]byte) {
	mac := b.macs[key].Get().(*macState)
	defer b.macs[key].Put(mac)
	mac.Reset()
	mac.Write(append(append(append(append(append(mac.scratch[:0], server...), 0), person...), 0), marked...))
	base64.RawURLEncoding.Encode(text[:], mac.Sum(mac.scratch[:0])[:macBytes])
	return text
}

// Bind returns the id to give the client. server and person must not hold NUL.
func (b *Binder) Bind(s Session, server, person string) string {
	marked := s.ID + string(upstreamMark)
	if s.Own {
		marked = s.ID + string(gatewayMark)
	}
	mac := b.mac(0, server, person, marked)
	return marked + string(mac[:])
}

// Open undoes Bind. Any other id is not found, since a 401 would make the client sign in again.
func (b *Binder) Open(bound, server, person string) (Session, error) {
	if end := len(bound) - macText; end > 1 {
		for key := range b.macs {
			if mac := b.mac(key, server, person, bound[:end]); hmac.Equal(mac[:], []byte(bound[end:])) {
				return Session{ID: bound[:end-1], Own: bound[end-1] == gatewayMark}, nil
			}
		}
	}
	return Session{}, UnknownSession()
}

// UnknownSession is the refusal that makes a client start a new session.
func UnknownSession() error {
	return refusal.Newf(refusal.UnknownSession, "Session not found; send initialize to start a new one")
}
