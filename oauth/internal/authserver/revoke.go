package authserver

import (
	"context"
	"net/http"
	"strings"

	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/secret"
)

// revoke is RFC 7009. A refresh token takes its whole grant with it, and an unknown token is no error.
func (s *Server) revoke(w http.ResponseWriter, r *http.Request) error {
	ctx := r.Context()
	form, err := readRequest(r)
	if err != nil {
		return err
	}
	token := form.Get("token")
	if token == "" {
		return fail("invalid_request", "token is required")
	}
	g, jti, err := s.auth.Grants.Owner(ctx, token)
	if g == nil {
		if err == nil {
			w.WriteHeader(http.StatusOK)
		}
		return err
	}
	c, err := s.authenticate(r, form, g.ClientID)
	switch {
	case err != nil:
	case c.ID != g.ClientID:
		err = fail("unauthorized_client", "The token was issued to another client")
	case jti != "":
		_, err = s.auth.Grants.RevokeAccessToken(ctx, jti)
	default:
		err = s.auth.Grants.Revoke(ctx, g.ID)
	}
	if err != nil {
		return err
	}
	s.recordEnd(ctx, g.ID, secret.Mask(token), "by its client "+c.ID)
	w.WriteHeader(http.StatusOK)
	return nil
}

// recordEnd audits a revocation that a client brought about. It takes up the share of the grant's person, whose id starts the grant's.
func (s *Server) recordEnd(ctx context.Context, grantID, target, detail string) {
	e := httpapi.Event(ctx, audit.TokenRevoked, target, detail)
	person, _, _ := strings.Cut(grantID, "-")
	e.Source = "clients/" + person + "/"
	s.audit.Record(e)
}
