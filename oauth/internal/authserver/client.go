package authserver

import (
	"context"
	"errors"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

const (
	grantCode    = "authorization_code"
	grantRefresh = "refresh_token"
	grantClient  = "client_credentials"
)

// origin is how the gateway came to know a client.
type origin string

const (
	configured origin = "configured"
	documented origin = "document"
	registered origin = "registered"
)

// client is an OAuth client, from the config, from a metadata document or from dynamic registration.
type client struct {
	ID           string         `json:"id"`
	Origin       origin         `json:"origin"`
	Name         string         `json:"name,omitempty"`
	RedirectURIs []string       `json:"redirect_uris"`
	GrantTypes   []string       `json:"grant_types"`
	Public       bool           `json:"public,omitzero"` // it need not authenticate
	SecretHash   string         `json:"secret_hash,omitempty"`
	JWKS         jsontext.Value `json:"jwks,omitzero"`
	JWKSURI      string         `json:"jwks_uri,omitempty"`
	Expires      time.Time      `json:"expires,omitzero"`
}

func (c *client) Expiry() time.Time { return c.Expires }

func (c *client) may(grantType string) bool { return slices.Contains(c.GrantTypes, grantType) }

func (s *Server) client(ctx context.Context, id string) (*client, error) {
	if settings := s.cfg.OAuth.Client(id); settings != nil {
		c := &client{
			ID: id, Origin: configured, Name: settings.ClientName, RedirectURIs: settings.RedirectURIs, GrantTypes: settings.GrantTypes,
			JWKS: settings.JWKS, JWKSURI: settings.JWKSURI, Public: settings.ClientSecret+settings.JWKSURI+string(settings.JWKS) == "",
		}
		if settings.ClientSecret != "" {
			c.SecretHash = secret.Hash(settings.ClientSecret)
		}
		return c, nil
	}
	if id == "" || len(id) > 1000 {
		return nil, invalidClient(errors.New("there is no usable client_id"))
	}
	if strings.HasPrefix(id, "https://") && s.cfg.OAuth.ClientMetadataDocuments {
		return s.documentedClient(ctx, id)
	}
	// A client moves from fresh to used, so looking in this order cannot miss it.
	tables := []store.Table[client]{s.fresh, s.used}
	if !s.cfg.OAuth.DynamicRegistration { // only those that a user has allowed outlast it
		tables = tables[1:]
	}
	for _, table := range tables {
		if c, err := table.Get(ctx, id); c != nil || err != nil {
			return c, err
		}
	}
	return nil, invalidClient(errors.New("no client has this client_id"))
}

// keep notes that a user has allowed the client, which puts it out of reach of a flood of registrations.
// It then expires only when it has been idle for about 90 days more than refresh_token_ttl.
func (s *Server) keep(ctx context.Context, c *client) error {
	lifetime := 90*24*time.Hour + s.cfg.OAuth.RefreshTokenTTL.Std()
	kept := *c
	kept.Expires = time.Now().Add(lifetime)
	switch {
	case c.Origin == documented:
		return s.lastGood.Put(ctx, secret.Hash(c.ID), &kept)
	case c.Origin == registered && time.Until(c.Expires) < lifetime-24*time.Hour:
		if err := s.used.Put(ctx, c.ID, &kept); err != nil {
			return err
		}
		return s.fresh.Delete(ctx, c.ID)
	}
	return nil
}

// redirectsTo matches exactly, except that an app on this machine may call back on any port (RFC 8252).
func (c *client) redirectsTo(uri string) bool {
	return config.CheckRedirectURI(uri) == nil && slices.ContainsFunc(c.RedirectURIs, func(known string) bool {
		return withoutLoopbackPort(known) == withoutLoopbackPort(uri)
	})
}

func withoutLoopbackPort(uri string) string {
	u, err := url.Parse(uri)
	if err != nil || u.Scheme != "http" || !config.IsLoopback(u.Hostname()) {
		return uri
	}
	if u.Host = strings.TrimSuffix(u.Host, ":"+u.Port()); u.Path == "" {
		u.Path = "/"
	}
	return u.String()
}
