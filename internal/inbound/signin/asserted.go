package signin

import (
	"context"
	"errors"
	"fmt"
	"maps"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/inbound/grants"
	"github.com/mcpgw/mcpgw/internal/jose"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// Asserted returns the person in an ID-JAG, if the provider at which users sign in to the server has signed it and may
// issue them. It is the person of a sign-in there.
func (s *Service) Asserted(ctx context.Context, server string, t *jose.Token) (*grants.Identity, error) {
	p := s.provider(server)
	if p == nil || !p.settings.AcceptIDJAG || t.Claims.String("iss") != p.settings.Issuer {
		return nil, refusal.New(refusal.WrongIssuer, "The assertion's issuer is not trusted for this resource",
			fmt.Errorf("no external_auth_config for it has accept_id_jag and the issuer %.200q", t.Claims.String("iss")))
	}
	if err := p.keys.Verify(ctx, t, jose.PublicKeyAlgorithms()); errors.Is(err, jose.ErrUnavailable) {
		return nil, unavailable("fetching its keys", err)
	} else if err != nil {
		return nil, refusal.New(refusal.InvalidToken, "The assertion's signature is not valid", err)
	}
	sso := &grants.SSO{Block: p.block, Provider: p.settings.ID(), Claims: maps.Clone(t.Claims), Scopes: t.Claims.Strings("scope")}
	for _, name := range []string{"aud", "resource", "jti", "scope"} {
		delete(sso.Claims, name)
	}
	return &grants.Identity{Person: caller.Person{Issuer: p.settings.ID(), Subject: sso.Claims.String("sub")}, SSO: sso}, nil
}
