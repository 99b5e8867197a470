package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/access/switches"
	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/accounts"
	"github.com/mcpgw/mcpgw/internal/inbound/grants"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
	"github.com/mcpgw/mcpgw/internal/store"
	"github.com/mcpgw/mcpgw/serverauth"
)

// Person is someone of whom the gateway keeps something: a local user, a sign-in, a connection or a cut-off.
type Person struct {
	caller.Person
	Name, Email     string
	LoggedAs        string // in the call log, if that is known
	Workspace, Role string // if they are known
	Disabled        bool
	CutOff          *switches.Switch // nil unless they are
	SignedIn        time.Time        // when a sign-in was last made or refreshed

	SignIns, Keys, Connections int

	order string // their place in a list
}

// People lists by name those whose name, subject or email address contains search.
func (s *Service) People(ctx context.Context, r *Reach, search string, p Paging) (*Page[*Person], error) {
	people, err := s.people(ctx, r, "")
	maps.DeleteFunc(people, func(_ caller.Person, p *Person) bool {
		return !strings.Contains(strings.ToLower(p.Name+"\n"+p.Subject+"\n"+p.Email), strings.ToLower(search))
	})
	for _, p := range people {
		p.order = strings.ToLower(p.Name) + " " + p.ID()
	}
	sorted := slices.SortedFunc(maps.Values(people), func(a, b *Person) int { return cmp.Compare(a.order, b.order) })
	return pageFrom(sorted, p, func(p *Person) string { return p.order }), err
}

// people reads each table once, and keeps only counts. With the id of a person, it reads nobody else's sign-ins and connections.
// It is for the whole gateway alone, since a sign-in does not say whose workspace it is in.
func (s *Service) people(ctx context.Context, r *Reach, id string) (map[caller.Person]*Person, error) {
	if !r.Whole {
		return nil, rights.ErrConfined()
	}
	people, local := map[caller.Person]*Person{}, map[string]*Person{}
	users, usersErr := s.Auth.Accounts.Users(ctx, "", 0, func(*config.User) bool { return true })
	for _, u := range users {
		if id != "" && u.Person().ID() != id {
			continue
		}
		p := &Person{Person: u.Person(), Name: u.Name, Email: u.Email, LoggedAs: u.Subject(), Workspace: u.Workspace, Role: u.Role, Disabled: u.Disabled}
		people[p.Person], local[u.Name] = p, p
	}
	of := func(who caller.Person, name string) *Person {
		if people[who] != nil {
			return people[who]
		}
		p := &Person{Person: who, Name: cmp.Or(name, who.Subject)}
		if who.Issuer != caller.LocalUsers && !who.IsService() {
			people[who] = p
		}
		return p
	}
	_, keysErr := s.Auth.Accounts.Keys(ctx, "", 0, func(k *accounts.Key) bool {
		if p := local[k.User]; p != nil && k.BelongsTo(p.Person) {
			if described, err := s.describeKey(ctx, k, ""); err != nil || described.Status != "revoked" {
				p.Keys++
			}
		}
		return false
	})
	_, grantsErr := s.Auth.Grants.List(ctx, id, "", 0, func(g *grants.Grant) bool {
		of(g.Person, "").noteSignIn(g)
		return false
	})
	var theirs store.Query
	if id != "" {
		theirs.Prefix = store.ConnectionID(id, "")
	}
	_, err := serverauth.Connections(s.Auth.DB).Find(ctx, theirs, func(c *serverauth.Connection) bool {
		p := of(c.Person, c.Name)
		p.Connections, p.Workspace = p.Connections+1, cmp.Or(p.Workspace, c.Workspace)
		return false
	})
	for _, sw := range s.Board.List() {
		if off := sw.CutOff; off != nil {
			p := of(off.Person, off.Email)
			p.CutOff, p.Email = &sw, cmp.Or(p.Email, off.Email)
		}
	}
	return people, cmp.Or(usersErr, keysErr, grantsErr, err)
}

func (p *Person) noteSignIn(g *grants.Grant) {
	at := cmp.Or(g.Refreshed, g.Created)
	if p.SignIns++; at.Before(p.SignedIn) {
		return
	}
	if p.SignedIn = at; g.SSO != nil {
		p.Email = g.SSO.Claims.VerifiedEmail()
		p.Name = cmp.Or(p.Email, g.SSO.Claims.String("preferred_username", "name", "sub"))
	}
}

// Holdings is all that the gateway keeps of a person.
type Holdings struct {
	*Person
	SignIns     []Grant
	Keys        []*Key
	Connections []Connection
}

// Holdings describes the person with an id.
func (s *Service) Holdings(ctx context.Context, r *Reach, id string) (*Holdings, error) {
	people, err := s.people(ctx, r, cmp.Or(id, "-"))
	h := &Holdings{}
	for who, p := range people {
		if who.ID() == id {
			h.Person = p
		}
	}
	if err != nil || h.Person == nil {
		return nil, cmp.Or(err, notFound("person", id))
	}
	who := h.Person.Person
	signIns, grantsErr := s.Auth.Grants.List(ctx, id, "", 0, nil)
	slices.SortFunc(signIns, func(a, b *grants.Grant) int { return a.Created.Compare(b.Created) })
	for _, g := range slices.Backward(signIns) {
		h.SignIns = append(h.SignIns, s.describeGrant(g))
	}
	if len(signIns) > 0 && who.Issuer != caller.LocalUsers { // the provider's claims decide, so the latest sign-in tells
		if c, err := s.Auth.Grants.Resolve(ctx, signIns[len(signIns)-1]); err == nil {
			h.LoggedAs, h.Workspace, h.Role = c.Name, c.Workspace, c.Role
		}
	}
	keys, keysErr := s.Auth.Accounts.Keys(ctx, "", 0, func(k *accounts.Key) bool { return k.BelongsTo(who) })
	for _, k := range keys {
		described, err := s.describeKey(ctx, k, "")
		if err != nil {
			return nil, err
		}
		h.Keys = append(h.Keys, described)
	}
	connections, err := serverauth.Connections(s.Auth.DB).Find(ctx, store.Query{Prefix: store.ConnectionID(id, "")}, nil)
	for _, item := range connections {
		h.Connections = append(h.Connections, s.describeConnection(r, item.ID, item.Value))
	}
	return h, cmp.Or(grantsErr, keysErr, err)
}

// CutOff stops a person by a kill switch that also takes their role, and then ends their sign-ins, keys and connections.
// The switch comes first, so that they can make nothing new meanwhile. Doing it again finishes what a fault has left.
func (s *Service) CutOff(ctx context.Context, r *Reach, id string) (*Done, error) {
	h, err := s.Holdings(ctx, r, id)
	if err != nil {
		return nil, err
	}
	sw := cmp.Or(h.CutOff, &switches.Switch{
		Scope: switches.User, Name: fmt.Sprintf("%.60s (%.8s)", h.Name, id), // which is at most 251 bytes, so that Lift takes it
		CutOff: &switches.CutOff{Person: h.Person.Person, Email: h.Email},
		Reason: "cut off", By: r.caller.Name, At: time.Now().UTC(),
	})
	if sw.CutOff.Covers(r.caller) {
		return nil, refusal.Newf(refusal.Conflict, "You cannot cut yourself off, or anyone who has your email address")
	}
	if err := s.throw(ctx, r, sw); err != nil {
		return nil, err
	}
	if h, err = s.Holdings(ctx, r, id); err != nil {
		return nil, err
	}
	signIns, err := s.Auth.Grants.RevokePerson(ctx, h.Person.Person)
	for _, k := range slices.DeleteFunc(h.Keys, func(k *Key) bool { return k.Status == "revoked" }) {
		_, keyErr := s.RevokeKey(ctx, r, k.Name)
		err = errors.Join(err, keyErr)
	}
	for _, c := range h.Connections {
		_, connectionErr := s.Connect.Disconnect(ctx, c.ID)
		err = errors.Join(err, connectionErr)
	}
	ended := fmt.Sprintf("%d sign-in(s), %d key(s) and %d connection(s)", signIns, h.Person.Keys, len(h.Connections))
	s.record(ctx, "person_cut_off", h.Name, h.Workspace, ended)
	return &Done{"This person is cut off, and " + ended + " are ended. A token that they gave for a server works there until it is revoked there."}, err
}
