package accounts

import (
	"context"
	"crypto/rand"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/store"
)

// A name that is given up and taken again starts a new life. The life is part of a user's or a service's caller.Person, and
// of a key's counters, so nothing that belonged to the earlier holder is found under it.
const (
	userName   = "user/"
	keyName    = "key/"
	serverName = "server/"
	// declaredID is the row that lists what the config file declared when a gateway last served it.
	declaredID = "declared"

	// The marks of a user. They never show that someone is the same as before.
	declaredUser = "declared"
	impliedUser  = "implied"
)

// name is the record of a name that has been given up at some time.
type name struct {
	Life string `json:"life,omitempty"`
	// Left, while nothing has the name, is the mark of what last had it. A key with the same secret or a server at the same
	// address is that thing put back, so a slip in the file loses nothing of theirs.
	Left string `json:"left,omitempty"`
}

func newLife() string { return strings.ToLower(rand.Text()[:10]) }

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
		n.Left = mark
		return n, nil
	})
	return err
}

func (n *name) endsFor(id, mark string) bool {
	return n.Left != "" && (n.Left != mark || strings.HasPrefix(id, userName))
}

// take returns the life of whatever takes a name now.
func (d *Directory) take(ctx context.Context, id, mark string) (string, error) {
	n, err := d.names.Update(ctx, id, func(n *name) (*name, error) {
		switch {
		case n == nil || n.Left == "":
			return nil, store.ErrUnchanged
		case n.endsFor(id, mark):
			return &name{Life: newLife()}, nil
		}
		return &name{Life: n.Life}, nil
	})
	if n == nil {
		return "", err
	}
	return n.Life, nil
}

// marks returns the names that the file declares, each with its mark.
func (d *Directory) marks() map[string]string {
	marks := map[string]string{}
	for name, u := range d.cfg.Users {
		if marks[userName+name] = declaredUser; u.Implied {
			marks[userName+name] = impliedUser
		}
	}
	for _, k := range d.cfg.APIKeys {
		marks[keyName+k.Name] = keyMark(k.KeySHA256)
	}
	for slug, s := range d.cfg.Servers {
		marks[serverName+slug] = config.Fingerprint(append([]string{s.URL, s.Command}, s.Args...))[:16]
	}
	return marks
}

func keyMark(hash string) string { return hash[:16] }

// settling is one run of Settle.
type settling struct {
	*Directory
	marks       map[string]string
	clearServer func(ctx context.Context, slug string) error
	gone        []caller.Person
}

// Settle brings the record of names in step with the config file, and returns the users who are gone. Only a gateway that serves
// the file may give names up, since a command may be run with any file that leads to the store. clearServer removes what other
// packages keep under a name that passes to another server.
func (d *Directory) Settle(ctx context.Context, serving bool, clearServer func(ctx context.Context, slug string) error) ([]caller.Person, error) {
	unlock, err := d.db.Lock(ctx, "names")
	if err != nil {
		return nil, err
	}
	defer unlock()
	s := &settling{Directory: d, marks: d.marks(), clearServer: clearServer}
	if serving {
		err = s.releaseUndeclared(ctx)
	}
	for _, kind := range []string{userName, keyName, serverName} {
		var left []store.Item[name]
		if err == nil {
			left, err = d.names.Find(ctx, store.Query{Prefix: kind}, func(n *name) bool { return n.Left != "" })
		}
		for _, item := range left {
			if s.marks[item.ID] != "" && err == nil {
				err = s.takeDeclared(ctx, item.ID, item.Value)
			}
		}
	}
	return s.gone, err
}

func (s *settling) takeDeclared(ctx context.Context, id string, n *name) error {
	if slug, ok := strings.CutPrefix(id, serverName); ok && n.endsFor(id, s.marks[id]) {
		if err := errors.Join(s.dropServer(ctx, slug), s.clearServer(ctx, slug)); err != nil {
			return err
		}
	}
	_, err := s.take(ctx, id, s.marks[id])
	if user, ok := strings.CutPrefix(id, userName); ok && err == nil {
		s.gone = append(s.gone, localUser(user, n.Life))
	}
	return err
}

func (s *settling) releaseUndeclared(ctx context.Context) error {
	declared := store.NewTable[map[string]string](s.db, store.NamesInUse)
	before, err := declared.Get(ctx, declaredID)
	switch {
	case err != nil:
		return err
	case before == nil:
		err = s.releaseOrphans(ctx)
	case maps.Equal(*before, s.marks):
		return nil
	default:
		for id, mark := range *before {
			if s.marks[id] == "" && err == nil {
				err = s.releaseDeclared(ctx, id, mark)
			}
		}
	}
	if err != nil {
		return err
	}
	return declared.Put(ctx, declaredID, &s.marks)
}

// releaseDeclared gives up a name that has left the file. A stored key or user that the entry hid goes too, or it would come back.
func (s *settling) releaseDeclared(ctx context.Context, id, mark string) error {
	if key, ok := strings.CutPrefix(id, keyName); ok {
		if err := s.deleteKey(ctx, key); err != nil {
			return err
		}
	} else if user, ok := strings.CutPrefix(id, userName); ok {
		stored, err := s.users.Get(ctx, user)
		if err != nil || stored != nil && mark == impliedUser { // the file did no more than mention a stored user
			return err
		}
		life, err := s.life(ctx, id)
		if err != nil {
			return err
		}
		if s.gone = append(s.gone, localUser(user, life)); stored != nil {
			if s.gone, err = append(s.gone, localUser(user, stored.Life)), s.users.Delete(ctx, user); err != nil {
				return err
			}
		}
	}
	return s.release(ctx, id, mark)
}

// releaseOrphans gives up the names that stored keys refer to and nothing has. It is for a store that has no record of names yet.
func (d *Directory) releaseOrphans(ctx context.Context) error {
	keys, err := d.keys.Find(ctx, store.Query{}, nil)
	if err != nil {
		return err
	}
	orphans := map[string]bool{}
	for _, item := range keys {
		if user := item.Value.User; user != "" && d.cfg.Users[user] == nil {
			stored, err := d.users.Get(ctx, user)
			if orphans[userName+user] = stored == nil; err != nil {
				return err
			}
		}
		for _, slug := range item.Value.Servers {
			orphans[serverName+slug] = slug != "*" && d.cfg.Servers[slug] == nil
		}
	}
	for id, orphan := range orphans {
		if orphan && err == nil {
			err = d.release(ctx, id, "unknown")
		}
	}
	return err
}

// dropServer takes a server out of the lists of stored keys.
func (d *Directory) dropServer(ctx context.Context, slug string) error {
	listing, err := d.keys.Find(ctx, store.Query{}, func(k *Key) bool { return slices.Contains(k.Servers, slug) })
	for i := 0; i < len(listing) && err == nil; i++ {
		_, err = d.keys.Update(ctx, listing[i].ID, func(k *Key) (*Key, error) {
			if k != nil {
				k.Servers = slices.DeleteFunc(k.Servers, func(s string) bool { return s == slug })
			}
			return k, nil
		})
	}
	return err
}
