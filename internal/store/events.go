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
	// Missed is raised locally when events from other replicas may have been lost.
	Missed            Topic = "missed"
	Revoked           Topic = "revoked"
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
	shared, ok := db.Backend.(Broadcaster)
	if !ok {
		return nil
	}
	message := db.events.Seal([]byte(db.replica+" "+string(topic)+" "+payload), "")
	if err := shared.Broadcast(ctx, message); err != nil {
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
	if parts := strings.SplitN(string(plain), " ", 3); err == nil && len(parts) == 3 && parts[0] != db.replica {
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
