package store

import (
	"context"
	"errors"
	"os"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

// Replica implements Broadcaster.
func (r *Redis) Replica() string { return r.replica }

// Broadcast implements Broadcaster. What is for one replica has a channel of its own, so that it fills no other's buffer.
func (r *Redis) Broadcast(ctx context.Context, replica string, message []byte) error {
	return r.client.Publish(ctx, r.channelOf(replica), message).Err()
}

func (r *Redis) channelOf(replica string) string {
	return strings.TrimSuffix(r.channel+":"+replica, ":")
}

// subscribe returns once Redis has confirmed the subscription.
func (r *Redis) subscribe(ctx context.Context) (*redis.PubSub, error) {
	channels := []string{r.channelOf(r.replica), r.channel}
	events := r.client.Subscribe(ctx, channels...)
	for range channels {
		if _, err := events.ReceiveTimeout(ctx, redisTimeout); err != nil {
			return nil, errors.Join(err, events.Close())
		}
	}
	return events, nil
}

// Listen implements Broadcaster. A gap is reported when it has ended, so that what is cached serves on while Redis is away.
func (r *Redis) Listen(receive func(message []byte)) {
	events := r.events
	r.events = nil
	r.listening.Go(func() {
		for {
			r.follow(events, receive)
			for events = nil; events == nil; events, _ = r.subscribe(r.life) {
				select {
				case <-r.life.Done():
					return
				case <-time.After(100 * time.Millisecond):
				}
			}
			receive(nil)
		}
	})
}

// follow passes messages on until the connection breaks or stops answering pings.
func (r *Redis) follow(events *redis.PubSub, receive func([]byte)) {
	defer func() { _ = events.Close() }()
	defer context.AfterFunc(r.life, func() { _ = events.Close() })()
	for pinged := false; ; {
		event, err := events.ReceiveTimeout(r.life, redisTimeout)
		if errors.Is(err, os.ErrDeadlineExceeded) && !pinged {
			if pinged = true; events.Ping(r.life) == nil {
				continue
			}
		}
		if err != nil {
			return
		}
		switch pinged = false; event := event.(type) {
		case *redis.Message:
			receive([]byte(event.Payload))
		case *redis.Subscription: // the library has connected anew by itself
			if event.Channel == r.channel {
				receive(nil)
			}
		}
	}
}
