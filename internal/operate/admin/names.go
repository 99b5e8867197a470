package admin

import (
	"context"
	"errors"
	"slices"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/accounts"
	"github.com/mcpgw/mcpgw/internal/inbound/revocation"
	"github.com/mcpgw/mcpgw/internal/sandbox"
	"github.com/mcpgw/mcpgw/internal/store"
	"github.com/mcpgw/mcpgw/serverauth"
)

// SettleNames sees to it that no user, key or server of the config file inherits from an earlier one of its name. It returns
// the users who are gone, for Clear.
func (s *Service) SettleNames(ctx context.Context, how accounts.Settling) (gone []caller.Person, err error) {
	// A server's connections need no clearing, since they are tied to its URL.
	how.ClearServer = func(ctx context.Context, slug string) error {
		return errors.Join(s.Auth.Grants.DropServer(ctx, slug), s.Pins.Reset(ctx, slug), sandbox.RemoveServer(s.Config.DataDir, slug))
	}
	how.Connected = func(ctx context.Context) (people []caller.Person, err error) {
		_, err = serverauth.Connections(s.Auth.DB).Find(ctx, store.Query{}, func(c *serverauth.Connection) bool {
			people = append(people, c.Person)
			return false
		})
		return people, err
	}
	return s.Auth.Accounts.Settle(ctx, how)
}

// settleFor has a command settle the names that it is about to use, or the next start would undo what it makes.
func (s *Service) settleFor(ctx context.Context, names *config.APIKey) error {
	if !s.InCommand() {
		return nil
	}
	gone, err := s.SettleNames(ctx, accounts.Settling{Only: names})
	if len(gone) == 0 {
		return err
	}
	return errors.Join(err, s.Clear(ctx, gone...))
}

// Clear removes the stored keys, sign-ins and connections of users who are gone.
func (s *Service) Clear(ctx context.Context, people ...caller.Person) error {
	keys, err := s.Auth.Accounts.Keys(ctx, "", 0, func(k *accounts.Key) bool { return !k.InFile && slices.ContainsFunc(people, k.BelongsTo) })
	errs := []error{err}
	for _, k := range keys {
		errs = append(errs, s.Auth.Accounts.RevokeKey(ctx, k))
	}
	for _, p := range people {
		_, grantsErr := s.Auth.Grants.RevokePerson(ctx, p)
		connections, err := serverauth.Connections(s.Auth.DB).Find(ctx, store.Query{Prefix: store.ConnectionID(p.ID(), "")}, nil)
		errs = append(errs, grantsErr, err, s.Auth.Revoked.Changed(ctx, revocation.User(p.Subject)), sandbox.RemovePerson(s.Config.DataDir, p.ID()))
		for _, c := range connections {
			_, err := s.Connect.Disconnect(ctx, c.ID)
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}
