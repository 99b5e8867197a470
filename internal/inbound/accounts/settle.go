package accounts

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

const (
	declaredID = "names"
	// rollout is how long a replica whose file has never had a name leaves it to the replicas whose files do.
	rollout = time.Hour
)

// entry is what the store remembers of a user, a key or a server in the config file.
type entry struct {
	Mark     string `json:"m"`
	Implied  bool   `json:"i,omitzero"`
	Disabled bool   `json:"d,omitzero"`
	Since    int64  `json:"s,omitzero"` // in Unix time; 0 if the first file had it
}

// entries returns what the file declares. A key is known by its secret, and a server by its address. A user is known by email
// address and password together or, if only implied, by the first key that names them.
func (d *Directory) entries() map[string]entry {
	entries, pepper := map[string]entry{}, string(d.db.Keyring.Keys("marks")[0])
	for name, u := range d.cfg.Users {
		e := entry{Mark: unmarked, Implied: u.Implied, Disabled: u.Disabled}
		if password := u.Password + u.PasswordHash; u.Email != "" && password != "" {
			e.Mark = secret.Hash(pepper + secret.Hash(u.Email) + password)[:16]
		}
		entries[userName+name] = e
	}
	for _, k := range slices.Backward(d.cfg.APIKeys) {
		if entries[keyName+k.Name] = (entry{Mark: keyMark(k.KeySHA256)}); entries[userName+k.User].Implied {
			entries[userName+k.User] = entry{Mark: keyMark(k.KeySHA256), Implied: true}
		}
	}
	for slug, s := range d.cfg.Servers {
		entries[serverName+slug] = entry{Mark: config.Fingerprint(append([]string{s.URL, s.Command}, s.Args...))[:16]}
	}
	return entries
}

// Settling says how to bring the record of names in step with the config file.
type Settling struct {
	// Previous is the directory of the file that this replica served before, if any.
	Previous *Directory
	// Only, if set, keeps to the names that a new key or user touches. A command may be run with any file that leads to the
	// store, so it has no say in the rest.
	Only *config.APIKey
	// ClearServer removes what other packages keep under a name that passes to another server.
	ClearServer func(ctx context.Context, slug string) error
	// Connected lists the people who have connections.
	Connected func(ctx context.Context) ([]caller.Person, error)
}

// settling is one run of Settle.
type settling struct {
	Settling
	*Directory
	now  map[string]entry
	gone []caller.Person
}

// Settle brings the record of names in step with the config file, and returns the users who are gone for good.
func (d *Directory) Settle(ctx context.Context, how Settling) ([]caller.Person, error) {
	unlock, err := d.db.Lock(ctx, "names")
	if err != nil {
		return nil, err
	}
	defer unlock()
	s := &settling{Settling: how, Directory: d, now: d.entries()}
	if err := s.record(ctx); err != nil {
		return s.gone, err
	}
	left, err := d.names.Find(ctx, store.Query{}, func(n *name) bool { return n.Left != "" })
	for _, item := range left {
		if s.concerns(item.ID) && err == nil {
			err = s.settleLeft(ctx, item.ID, item.Value)
		}
	}
	return s.gone, err
}

func (s *settling) concerns(id string) bool {
	k := s.Only
	slug, isServer := strings.CutPrefix(id, serverName)
	return k == nil || id == keyName+k.Name || id == userName+k.User || isServer && slices.Contains(k.Servers, slug)
}

// record gives up the names that have left the file, and notes those that it has.
func (s *settling) record(ctx context.Context) error {
	table := store.NewTable[map[string]entry](s.db, store.Declared)
	before, err := table.Get(ctx, declaredID)
	switch {
	case err != nil || before == nil && s.Only != nil:
		return err
	case before == nil:
		if err := s.releaseOrphans(ctx); err != nil {
			return err
		}
		return table.Put(ctx, declaredID, &s.now)
	}
	after, served := maps.Clone(*before), map[string]entry{}
	if s.Previous != nil && s.db.Shared() {
		served = s.Previous.entries()
	}
	for id, old := range *before {
		now, kept := s.now[id]
		_, sawItGo := served[id]
		ends := !kept && (sawItGo || !s.db.Shared() || time.Since(time.Unix(old.Since, 0)) > rollout)
		if !s.concerns(id) || !ends && (!now.Implied || old.Implied) {
			continue
		}
		if err := s.leave(ctx, id, old, kept); err != nil {
			return err
		}
		delete(after, id)
	}
	for id, now := range s.now {
		if old, known := after[id]; known {
			now.Since = old.Since
		} else {
			now.Since = time.Now().Unix()
		}
		if s.concerns(id) {
			after[id] = now
		}
	}
	if maps.Equal(*before, after) {
		return nil
	}
	return table.Put(ctx, declaredID, &after)
}

// leave gives up the name of an entry that is gone. A stored key or user that the entry hid goes too, or it would come back.
// A user who is still implied by a key stays the same, unless that would revive someone.
func (s *settling) leave(ctx context.Context, id string, old entry, stillImplied bool) error {
	if key, ok := strings.CutPrefix(id, keyName); ok {
		if err := s.deleteKey(ctx, key); err != nil {
			return err
		}
	}
	user, isUser := strings.CutPrefix(id, userName)
	if !isUser {
		return s.release(ctx, id, old.Mark)
	}
	stored, err := s.users.Get(ctx, user)
	switch {
	case err != nil:
		return err
	case stored != nil && old.Implied, stored == nil && stillImplied && !old.Disabled:
		return nil
	case stored != nil:
		if err := s.users.Delete(ctx, user); err != nil {
			return err
		}
		s.gone, old.Mark = append(s.gone, localUser(user, stored.Life)), unmarked
	}
	if old.Mark == unmarked {
		life, err := s.life(ctx, id)
		if s.gone = append(s.gone, localUser(user, life)); err != nil {
			return err
		}
	}
	return s.release(ctx, id, old.Mark)
}

// settleLeft hands a name that was given up to the entry that has it now, or ends a user's time for coming back.
func (s *settling) settleLeft(ctx context.Context, id string, n *name) error {
	now, taken := s.now[id]
	user, isUser := strings.CutPrefix(id, userName)
	slug, isServer := strings.CutPrefix(id, serverName)
	switch late := isUser && n.Left != unmarked && time.Since(n.LeftAt) > userGrace; {
	case late:
		if s.gone = append(s.gone, localUser(user, n.Life)); !taken {
			return s.release(ctx, id, unmarked)
		}
		now.Mark = unmarked
	case !taken:
		return nil
	case n.returnsAs(now.Mark):
	case isUser:
		s.gone = append(s.gone, localUser(user, n.Life))
	case isServer:
		if err := errors.Join(s.dropServer(ctx, slug), s.ClearServer(ctx, slug)); err != nil {
			return err
		}
	}
	_, err := s.take(ctx, id, now.Mark)
	return err
}

// releaseOrphans gives up the names that records refer to and nothing has. It is for a store that has no record of names yet.
func (s *settling) releaseOrphans(ctx context.Context) error {
	keys, keysErr := s.keys.Find(ctx, store.Query{}, nil)
	people, err := s.Connected(ctx)
	if err = errors.Join(keysErr, err); err != nil {
		return err
	}
	named := map[string]bool{}
	for _, p := range people {
		if p.Issuer == caller.LocalUsers {
			named[userName+p.Subject] = true
		}
	}
	for _, item := range keys {
		named[userName+item.Value.User] = true
		for _, slug := range item.Value.Servers {
			named[serverName+slug] = true
		}
	}
	for id := range named {
		var stored *User
		if _, declared := s.now[id]; declared || id == userName || id == serverName+"*" {
			continue
		} else if user, ok := strings.CutPrefix(id, userName); ok {
			stored, err = s.users.Get(ctx, user)
		}
		if stored == nil && err == nil {
			err = s.release(ctx, id, unmarked)
		}
		if err != nil {
			return err
		}
	}
	return nil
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
