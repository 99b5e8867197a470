package grants

import (
	"cmp"
	"context"
	"errors"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/inbound/revocation"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

// A refresh token is "rt_", the grant's id, a secret that all of the grant's tokens share, and a secret of its own.
// The shared part tells an old token from a guess, so reuse is detected without keeping every old hash.
const refreshPrefix = "rt_"

const maxRefreshTokens = 64 // live at once for one grant

// ErrReused is in the error for a refresh token that came back after its grace period. The grant is then revoked.
var ErrReused = errors.New("a refresh token was used again after its grace period, so the grant is revoked")

type refreshToken struct {
	Hash    string    `json:"hash"`
	Retired time.Time `json:"retired,omitzero"` // when it, or one issued beside it, was first used
}

// IsRefreshToken reports whether text has the form of a refresh token.
func IsRefreshToken(text string) bool {
	return strings.HasPrefix(text, refreshPrefix) && strings.Count(text, ".") == 2
}

var (
	refreshStart = regexp.MustCompile(`^` + refreshPrefix + `[0-9a-f]{12}-`)
	refreshWhole = regexp.MustCompile(refreshStart.String() + `[a-z2-7]{16}(\.[\w-]{43}){2}$`)
)

// IsDamagedRefreshToken reports whether text begins as the gateway's refresh tokens do, and has lost or gained something.
func IsDamagedRefreshToken(text string) bool {
	return refreshStart.MatchString(text) && !refreshWhole.MatchString(text)
}

func (g *Grant) addRefreshToken(family string) string {
	token := refreshPrefix + g.ID + "." + family + "." + secret.Random()
	g.Family, g.Refresh = secret.Hash(family), append(g.Refresh, refreshToken{Hash: secret.Hash(token)})
	// The oldest stays, since it is the one that a burst of parallel refreshes presents.
	if len(g.Refresh) > maxRefreshTokens {
		g.Refresh = slices.Delete(g.Refresh, 1, 2)
	}
	return token
}

var purchasesPerCaller = store.Quota{What: "new tokens for this caller", Limit: 600, Window: time.Minute}

// Start stores a new grant and returns its first tokens.
func (i *Issuer) Start(ctx context.Context, g *Grant) (*Tokens, error) {
	g.ID, g.Created = cmp.Or(g.ID, NewID(g.Person)), time.Now()
	c, err := i.Resolve(ctx, g)
	if err != nil {
		return nil, err
	}
	if g.Kind != FromOAuth { // which was counted at the consent
		if err := purchasesPerCaller.Take(ctx, i.db, c.Holder()); err != nil {
			return nil, err
		}
	}
	refresh := ""
	if g.Kind.brief() {
		g.Expires = g.Created.Add(i.cfg.OAuth.AccessTokenTTL.Std() + time.Second)
	} else {
		g.Expires, refresh = i.idleEnd(g), g.addRefreshToken(secret.Random())
	}
	if err := i.put(ctx, g); err != nil {
		return nil, err
	}
	// A revocation since Resolve found nothing to delete, and its entry in the list expires before the grant would.
	if err := i.revoked.Check(ctx, revocation.Grant(g.ID)); err != nil {
		return nil, cmp.Or(i.grants.Delete(context.WithoutCancel(ctx), g.ID), err)
	}
	tokens, err := i.accessToken(ctx, g, rights.Ask{}, c)
	if err != nil {
		return nil, err
	}
	tokens.RefreshToken = refresh
	return tokens, nil
}

// idleEnd is when a grant that is refreshed now ends, unless it is refreshed again.
func (i *Issuer) idleEnd(g *Grant) time.Time {
	return rights.Sooner(i.end(g), time.Now().Add(i.cfg.OAuth.RefreshTokenTTL.Std()))
}

// StartSession stores a browser's sign-in and returns the value for its cookie.
func (i *Issuer) StartSession(ctx context.Context, id Identity, lifetime time.Duration) (string, error) {
	g := &Grant{Identity: id, ID: NewID(id.Person), Kind: FromBrowser, Created: time.Now(), Expires: time.Now().Add(lifetime)}
	return g.addRefreshToken(secret.Random()), i.put(ctx, g)
}

// Find returns the grant of this kind that a refresh token or cookie belongs to, or nil.
func (i *Issuer) Find(ctx context.Context, token string, kind Kind) (*Grant, error) {
	g, err := i.byRefreshToken(ctx, token)
	if g == nil || g.Kind != kind {
		return nil, err
	}
	return g, nil
}

// Holds reports whether token is a refresh token of the grant that has not been used.
func (g *Grant) Holds(token string) bool {
	return slices.ContainsFunc(g.Refresh, func(r refreshToken) bool { return r.Retired.IsZero() && secret.Equal(r.Hash, secret.Hash(token)) })
}

func (i *Issuer) byRefreshToken(ctx context.Context, token string) (*Grant, error) {
	if !IsRefreshToken(token) || len(token) > 200 {
		return nil, nil
	}
	parts := strings.Split(token[len(refreshPrefix):], ".")
	g, err := i.grants.Get(ctx, cmp.Or(parts[0], "-"))
	if g == nil || !secret.Equal(g.Family, secret.Hash(parts[1])) {
		return nil, err
	}
	return g, nil
}

// Refresh trades a refresh token of g, as Find returned it, for new tokens. Clients send one token several times at once,
// so it keeps working for refresh_grace. After that, it can only have been copied, and the grant is revoked.
// The ask narrows the access token alone. Scopes beyond the grant are left out, since clients repeat their whole list out of habit.
func (i *Issuer) Refresh(ctx context.Context, g *Grant, token string, ask rights.Ask) (*Tokens, error) {
	c, err := i.Resolve(ctx, g, ask)
	if err != nil {
		return nil, err
	}
	// The access token comes first, so that a failure of the store leaves the refresh token unspent.
	tokens, err := i.accessToken(ctx, g, ask, c)
	if err != nil {
		return nil, err
	}
	_, err = i.grants.Update(ctx, g.ID, func(g *Grant) (*Grant, error) {
		if g == nil {
			return nil, inactive("its grant has ended")
		}
		if !g.rotate(token, i.cfg.OAuth.RefreshGrace.Std()) {
			return nil, ErrReused
		}
		g.Refreshed, g.Expires, tokens.RefreshToken = time.Now(), i.idleEnd(g), g.addRefreshToken(strings.Split(token, ".")[1])
		return g, nil
	})
	if errors.Is(err, ErrReused) {
		if err := i.Revoke(ctx, g.ID); err != nil {
			return nil, err
		}
		return nil, refusal.New(refusal.Revoked, "Token is not active", ErrReused)
	}
	if err != nil {
		return nil, err
	}
	return tokens, nil
}

// rotate reports whether token may be used. Its first use retires every token issued so far, which keeps a grant from forking.
func (g *Grant) rotate(token string, grace time.Duration) bool {
	now := time.Now()
	g.Refresh = slices.DeleteFunc(g.Refresh, func(r refreshToken) bool { return !r.Retired.IsZero() && now.Sub(r.Retired) >= grace })
	if g.Holds(token) {
		for n := range g.Refresh {
			if g.Refresh[n].Retired.IsZero() {
				g.Refresh[n].Retired = now
			}
		}
	}
	return slices.ContainsFunc(g.Refresh, func(r refreshToken) bool { return secret.Equal(r.Hash, secret.Hash(token)) })
}
