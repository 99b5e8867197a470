package authserver

import (
	"errors"
	"net/http"
	"net/url"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/inbound/authn"
	"github.com/mcpgw/mcpgw/internal/inbound/grants"
	"github.com/mcpgw/mcpgw/internal/jose"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// introspect is RFC 7662, for the gateway's own access tokens.
func (s *Server) introspect(w http.ResponseWriter, r *http.Request) error {
	form, err := readRequest(r)
	if err != nil {
		return err
	}
	onlyClient, onlyOrganisation, err := s.introspector(r, form)
	if err != nil {
		return err
	}
	answer := claims.Set{"active": jsontext.Value("false")}
	if parsed, _ := jose.Parse(form.Get("token")); s.auth.Grants.IsOwn(parsed) {
		c, err := s.auth.Grants.Validate(r.Context(), form.Get("token"), parsed)
		if refusal.Is(err, refusal.StoreUnavailable) {
			return err
		}
		if err == nil {
			err = s.switches.Check(c, c.Resource, "")
		}
		if err == nil && (onlyClient == "" || onlyClient == parsed.Claims.String("client_id")) && (onlyOrganisation == "" || onlyOrganisation == c.Organisation) {
			answer = parsed.Claims
			answer["active"] = jsontext.Value("true")
			answer.Put("token_type", "Bearer")
			answer.Put("role", c.Role)
			answer["scope"] = claims.Quote(grants.InForce(answer.Strings("scope"), c))
			for _, name := range []string{"username", "email", "workspace_id", "organisation_id"} {
				answer.Put(name, c.Claims.String(name))
			}
		}
	}
	httpapi.WriteJSON(w, http.StatusOK, answer)
	return nil
}

// introspector authenticates the asker and returns what it is limited to. A configured client may ask about any token,
// a client that registered itself about its own, and a caller with a gateway credential about its organisation's.
func (s *Server) introspector(r *http.Request, form url.Values) (onlyClient, onlyOrganisation string, err error) {
	visit := httpapi.VisitOf(r.Context())
	if credential, _ := authn.Credential(r.Header); credential != "" {
		if visit.Caller, err = s.auth.Authenticate(r.Context(), authn.Attempt{Header: r.Header, Address: visit.Address}); err != nil {
			return "", "", err
		}
		return "", visit.Caller.Organisation, nil
	}
	switch c, err := s.authenticate(r, form, ""); {
	case err != nil:
		return "", "", err
	case c.Public:
		return "", "", invalidClient(errors.New("a public client cannot introspect"))
	case c.Origin != configured:
		return c.ID, "", nil
	}
	return "", "", nil
}
