package accounts

import (
	"context"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/revocation"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// directories returns a way to make directories that share a store.
func directories(t *testing.T) func(yaml string) *Directory {
	backend, err := store.OpenBolt(t.TempDir(), slog.New(slog.DiscardHandler))
	must(t, err)
	t.Cleanup(func() { must(t, backend.Close()) })
	db, err := store.Open(t.Context(), backend, secret.NewKeyring(secret.Random(), ""))
	must(t, err)
	return func(yaml string) *Directory {
		cfg, err := config.Parse("servers.yaml", []byte("servers: {}\n"+yaml), func(string) (string, bool) { return "", false })
		must(t, err)
		return New(cfg, db, revocation.NewList(db, func() {}))
	}
}

func TestAChangeThatWasJudgedForOneHolderOfANameIsNotMadeToTheNext(t *testing.T) {
	d, ctx := directories(t)(""), t.Context()
	makeBoth := func() (*User, *Key) {
		u := &User{Name: "cy"}
		must(t, d.CheckUser(u))
		must(t, d.CreateUser(ctx, u, func(context.Context, ...caller.Person) error { return nil }))
		k, err := d.NewKey(config.APIKey{Name: "k"}, u)
		must(t, err)
		must(t, d.CreateKey(ctx, k, NewSecret()))
		return u, k
	}
	u, k := makeBoth()
	if k.BelongsTo(caller.Person{Issuer: "https://idp.example.com", Subject: "cy"}) {
		t.Error("the key belongs to a namesake at a provider")
	}
	must(t, d.RevokeKey(ctx, k))
	must(t, d.DeleteUser(ctx, u))
	for _, when := range []string{"gone", "taken again"} {
		_, activeErr := d.Active(ctx, u.Person())
		updateErr, rotateErr := d.UpdateUser(ctx, u, func(u *User) (*User, error) { return u, nil }), d.RotateKey(ctx, k, NewSecret())
		if !refusal.Is(activeErr, refusal.Revoked) || !refusal.Is(updateErr, refusal.NotFound) || !refusal.Is(rotateErr, refusal.NotFound) {
			t.Errorf("with the names %s: %v, %v, %v", when, activeErr, updateErr, rotateErr)
		}
		if when == "gone" {
			makeBoth()
		}
	}
}

func TestAUserCanBePutBackForADay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const ana = "users: {ana: {email: ana@example.com, password: a long password}}"
		directory := directories(t)
		serve := func(yaml string) (life string, gone int) {
			d := directory(yaml)
			people, err := d.Settle(t.Context(), Settling{Connected: func(context.Context) ([]caller.Person, error) { return nil, nil }})
			must(t, err)
			life, err = d.life(t.Context(), userName+"ana")
			must(t, err)
			return life, len(people)
		}
		for _, step := range []struct {
			wait    time.Duration
			yaml    string
			newLife bool
			gone    int
		}{
			{0, ana, false, 0}, {0, "", false, 0}, {23 * time.Hour, ana, false, 0},
			{0, "", false, 0}, {25 * time.Hour, ana, true, 1},
			{0, "", false, 0}, {25 * time.Hour, "", false, 1}, {0, ana, true, 1},
		} {
			before, err := directory("").life(t.Context(), userName+"ana")
			must(t, err)
			time.Sleep(step.wait)
			if life, gone := serve(step.yaml); (life != before) != step.newLife || gone != step.gone {
				t.Fatalf("%+v: the life went from %q to %q, and %d are gone", step, before, life, gone)
			}
		}
	})
}
