package authserver

import (
	"cmp"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/jose"
	"github.com/mcpgw/mcpgw/internal/pages"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

const (
	unusedLifetime = 7 * 24 * time.Hour
	maxClientBytes = 8 << 10 // of redirect URIs and keys together
)

var registrationsPerAddress = store.Quota{What: "registrations from this address", Limit: 120, Window: time.Minute}

// clientMetadata is what a client says of itself (RFC 7591), in a registration or in a document. Other fields are dropped.
type clientMetadata struct {
	ClientID     string         `json:"client_id"`
	ClientName   string         `json:"client_name,omitempty"`
	RedirectURIs []string       `json:"redirect_uris"`
	GrantTypes   []string       `json:"grant_types"`
	AuthMethod   string         `json:"token_endpoint_auth_method"`
	AuthMethods  []string       `json:"token_endpoint_auth_methods_supported,omitempty"`
	JWKS         jsontext.Value `json:"jwks,omitzero"`
	JWKSURI      string         `json:"jwks_uri,omitempty"`
}

func (m *clientMetadata) client(from origin) (*client, error) {
	const invalid = "invalid_client_metadata"
	asserts := slices.Contains(m.GrantTypes, config.GrantJWTBearer)
	if len(m.RedirectURIs) == 0 && !asserts {
		return nil, fail("invalid_redirect_uri", "redirect_uris is required; a machine client is declared in the gateway's config")
	}
	for _, uri := range m.RedirectURIs {
		if err := config.CheckRedirectURI(uri); err != nil {
			return nil, fail("invalid_redirect_uri", "%v", err)
		}
	}
	// Every client gets refresh tokens, since several that need them do not ask.
	c := &client{
		ID: m.ClientID, Origin: from, Name: pages.Label(m.ClientName), RedirectURIs: m.RedirectURIs, GrantTypes: []string{grantCode, grantRefresh},
		Public: m.AuthMethod == "none" || from == documented && slices.Contains(m.AuthMethods, "none"),
	}
	if asserts {
		c.GrantTypes = append(c.GrantTypes, config.GrantJWTBearer)
	}
	if m.AuthMethod == "private_key_jwt" {
		if c.JWKSURI = m.JWKSURI; m.JWKS.Kind() == '{' {
			c.JWKS = m.JWKS
		}
		if _, err := jose.ParseKeys(c.JWKS); err != nil && (c.JWKS != nil || !strings.HasPrefix(c.JWKSURI, "https://")) {
			return nil, fail(invalid, "private_key_jwt needs public keys in jwks, or an https jwks_uri")
		}
	}
	switch {
	case !slices.Contains(authMethods(), m.AuthMethod):
		return nil, fail(invalid, "token_endpoint_auth_method must be one of %s", strings.Join(authMethods(), ", "))
	case len(m.GrantTypes) > 0 && !slices.Contains(m.GrantTypes, grantCode) && !asserts:
		return nil, fail(invalid, "grant_types must include %s; a machine client is declared in the gateway's config", grantCode)
	case len(strings.Join(c.RedirectURIs, " "))+len(c.JWKS)+len(c.JWKSURI) > maxClientBytes:
		return nil, fail(invalid, "The redirect URIs and keys are larger than 8 KiB")
	}
	return c, nil
}

type registration struct {
	clientMetadata
	ClientSecret  string   `json:"client_secret,omitempty"`
	SecretExpires *int     `json:"client_secret_expires_at,omitzero"`
	IssuedAt      int64    `json:"client_id_issued_at"`
	ResponseTypes []string `json:"response_types"`
}

func (s *Server) register(w http.ResponseWriter, r *http.Request) error {
	ctx := r.Context()
	if !s.cfg.OAuth.DynamicRegistration {
		return refusal.Newf(refusal.NotFound, "Dynamic registration is turned off; ask the gateway's operator for a client id")
	}
	body, err := httpapi.ReadBody(r.Context(), r, httpapi.MaxBody, "this endpoint takes")
	if err != nil {
		return err
	}
	var m clientMetadata
	if json.Unmarshal(body, &m) != nil {
		return fail("invalid_client_metadata", "The body must be a JSON object of client metadata")
	}
	m.ClientID, m.AuthMethod = "mcp_"+secret.Sortable(), cmp.Or(m.AuthMethod, "client_secret_basic")
	c, err := m.client(registered)
	if err != nil {
		return err
	}
	if err := registrationsPerAddress.Take(ctx, s.db, httpapi.Source(httpapi.VisitOf(ctx).Address)); err != nil {
		return err
	}
	reply := registration{IssuedAt: time.Now().Unix(), ResponseTypes: []string{"code"}, clientMetadata: clientMetadata{
		ClientID: c.ID, ClientName: c.Name, RedirectURIs: c.RedirectURIs, GrantTypes: c.GrantTypes, AuthMethod: m.AuthMethod, JWKS: c.JWKS, JWKSURI: c.JWKSURI,
	}}
	if strings.HasPrefix(m.AuthMethod, "client_secret") {
		reply.ClientSecret, reply.SecretExpires = secret.Random(), new(0)
		c.SecretHash = secret.Hash(reply.ClientSecret)
	}
	// At the cap the oldest registration that nobody has used makes room. Those in use are in another table.
	c.Expires = time.Now().Add(unusedLifetime)
	if err := errors.Join(s.fresh.Put(ctx, c.ID, c), s.fresh.Trim(ctx, s.cfg.OAuth.MaxClients)); err != nil {
		return err
	}
	httpapi.WriteJSON(w, http.StatusCreated, reply)
	return nil
}
