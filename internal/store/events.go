package store

import (
	"context"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/refusal"
)

// Trust is how long a reading of the store is relied on. It bounds the harm of a broadcast that is lost.
const Trust = time.Minute

// Topic is a kind of event.
type Topic string

// The topics.
const (
	// Missed says that events may have been lost, so what is cached must be read again.
	Missed Topic = "missed"
	// Doubt is raised locally when the store should be looked at: it has lost something, or has sent what cannot be opened.
	Doubt             Topic = "doubt"
	Revoked           Topic = "revoked"
	Ended             Topic = "ended" // what is revoked for good, for replicas to remember
	Restored          Topic = "restored"
	SwitchChanged     Topic = "switch"
	SigningKeyChanged Topic = "signing_key"
	ConnectionChanged Topic = "connection"
	PinsChanged       Topic = "pins"
	Handover          Topic = "handover_call"
	CatalogChanged    Topic = "catalog"
	SessionMessage    Topic = "session"
)

// On calls handle for each event of a topic, from this replica or another. handle must return quickly.
func (db *DB) On(topic Topic, handle func(payload string)) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.handlers[topic] = append(db.handlers[topic], handle)
}

// Publish raises an event here, before it returns, and then on every other replica.
func (db *DB) Publish(ctx context.Context, topic Topic, payload string) error {
	db.raise(topic, payload)
	err := db.Send(ctx, "", topic, payload)
	if err == nil && db.Shared() && (topic == Revoked || topic == SwitchChanged) {
		_ = db.Attest(ctx) // so that a store which goes back to before this change is found out; the next round tries again
	}
	return err
}

// Send raises an event on one other replica, or on all others if that is empty.
func (db *DB) Send(ctx context.Context, replica string, topic Topic, payload string) error {
	shared, ok := db.Backend.(Broadcaster)
	if !ok {
		return nil
	}
	message := db.events.Seal([]byte(db.replica+" "+string(topic)+" "+payload), "")
	if err := shared.Broadcast(ctx, replica, message); err != nil {
		return refusal.Store(err)
	}
	return nil
}

func (db *DB) receive(message []byte) {
	if message == nil {
		db.raise(Missed, "")
		return
	}
	plain, _, err := db.events.Open(message, "")
	if err != nil {
		db.raise(Doubt, "")
	} else if parts := strings.SplitN(string(plain), " ", 3); len(parts) == 3 && parts[0] != db.replica {
		db.raise(Topic(parts[1]), parts[2])
	}
}

func (db *DB) raise(topic Topic, payload string) {
	db.mu.RLock()
	handlers := db.handlers[topic]
	db.mu.RUnlock()
	for _, handle := range handlers {
		handle(payload)
	}
}
