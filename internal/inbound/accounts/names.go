package accounts

import (
	"context"
	"crypto/rand"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/store"
)

// A name that is given up and taken again starts a new life. The life is part of a user's or a service's caller.Person, and
// of a key's counters, so nothing that belonged to the earlier holder is found under it.
const (
	userName   = "user/"
	keyName    = "key/"
	serverName = "server/"

	// unmarked is the mark of something that cannot be recognised if it comes back.
	unmarked = "-"
	// userGrace is how long a user who has left the file can be put back.
	userGrace = 24 * time.Hour
)

// name is the record of a name that has been given up at some time.
type name struct {
	Life string `json:"life,omitempty"`
	// Left, while nothing has the name, is the mark of what last had it. What has the same mark is that thing put back,
	// so a slip in the file loses nothing.
	Left   string    `json:"left,omitempty"`
	LeftAt time.Time `json:"left_at,omitzero"`
}

func newLife() string { return strings.ToLower(rand.Text()[:10]) }

func keyMark(hash string) string { return hash[:16] }

// life returns the present life of a name.
func (d *Directory) life(ctx context.Context, id string) (string, error) {
	n, err := d.names.Get(ctx, id)
	if n == nil {
		return "", err
	}
	return n.Life, nil
}

// release notes that a name has been given up.
func (d *Directory) release(ctx context.Context, id, mark string) error {
	_, err := d.names.Update(ctx, id, func(n *name) (*name, error) {
		if n == nil {
			n = &name{}
		}
		n.Left, n.LeftAt = mark, time.Now()
		return n, nil
	})
	return err
}

// returnsAs reports whether what has this mark is what left the name.
func (n *name) returnsAs(mark string) bool { return n.Left == mark && mark != unmarked }

// take returns the life of whatever takes a name now.
func (d *Directory) take(ctx context.Context, id, mark string) (string, error) {
	n, err := d.names.Update(ctx, id, func(n *name) (*name, error) {
		switch {
		case n == nil || n.Left == "":
			return nil, store.ErrUnchanged
		case n.returnsAs(mark):
			return &name{Life: n.Life}, nil
		}
		return &name{Life: newLife()}, nil
	})
	if n == nil {
		return "", err
	}
	return n.Life, nil
}
