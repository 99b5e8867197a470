package authtype

import (
	"cmp"
	"context"
	"net/url"
	"strings"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/egress"
	"github.com/mcpgw/mcpgw/internal/oauthclient"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
)

const (
	grantTokenExchange = "urn:ietf:params:oauth:grant-type:token-exchange"
	tokenTypePrefix    = "urn:ietf:params:oauth:token-type:"
)

// tokenExchange is auth_type token_exchange: each caller's IdP token is traded for a token of the server's.
type tokenExchange struct {
	direct
	exchange    *config.TokenExchange
	subjectType string
}

func newTokenExchange(s *config.Server, env Env) *tokenExchange {
	x, kind := s.TokenExchange, "access_token"
	var idpURLs []string
	if x.Mode == config.ModeIDJAG {
		kind, idpURLs = "id_token", []string{x.IdP.Issuer, x.IdP.TokenEndpoint}
	}
	if kind = cmp.Or(x.SubjectTokenType, kind); !strings.Contains(kind, ":") {
		kind = tokenTypePrefix + kind
	}
	return &tokenExchange{newDirect(s, env, "token_exchange", &x.TokenRequest, idpURLs...), x, kind}
}

// prepare returns the caller's key in the cache, and how to fill it. The key holds the subject token as well as
// the person, so that a weaker token of the same person never gets what a stronger one was traded for.
func (x *tokenExchange) prepare(c *caller.Caller) (string, fetchFunc, error) {
	subject := c.IdP.Access
	if x.subjectType == tokenTypePrefix+"id_token" {
		subject = cmp.Or(c.IdP.ID, subject)
	}
	if subject == "" {
		return "", nil, refusal.Newf(refusal.NoUserToken,
			"The server %q needs a token of the identity provider's to exchange; call with one, or sign in by single sign-on", x.server.Slug)
	}
	return c.PersonID + secret.Hash(subject), func(ctx context.Context, _ string) (*Credential, error) { return x.fetch(ctx, subject) }, nil
}

func (x *tokenExchange) Credential(ctx context.Context, c *caller.Caller) (*Credential, error) {
	key, fetch, err := x.prepare(c)
	if err != nil {
		return nil, err
	}
	return x.cache.get(ctx, key, fetch)
}

func (x *tokenExchange) Challenged(ctx context.Context, c *caller.Caller, used *Credential, challenge *Challenge, again bool) error {
	key, fetch, err := x.prepare(c)
	if err != nil {
		return err
	}
	return x.renew(ctx, key, used, challenge, again, fetch)
}

func (x *tokenExchange) fetch(ctx context.Context, subject string) (*Credential, error) {
	a, err := x.authority(ctx)
	if err != nil {
		return nil, err
	}
	if x.exchange.Mode == config.ModeOnBehalfOf {
		return x.request(ctx, a, url.Values{
			"grant_type": {config.GrantJWTBearer}, "requested_token_use": {"on_behalf_of"}, "assertion": {subject}, "scope": {strings.Join(x.settings.Scope, " ")},
		})
	}
	form := x.target(a, grantTokenExchange)
	form.Set("subject_token", subject)
	form.Set("subject_token_type", x.subjectType)
	if x.exchange.Mode != config.ModeIDJAG {
		return x.request(ctx, a, form)
	}

	// The identity provider issues a grant for the server's authorization server, which trades that for an access token.
	form.Set("requested_token_type", tokenTypePrefix+"id-jag")
	form.Set("audience", cmp.Or(x.settings.Audience, a.server.Issuer, a.server.TokenEndpoint))
	idp := x.exchange.IdP
	provider := &egress.AuthServer{Issuer: idp.Issuer, TokenEndpoint: idp.TokenEndpoint}
	if idp.TokenEndpoint == "" {
		if provider, err = x.http.DiscoverProvider(ctx, idp.Issuer); err != nil {
			return nil, failed(x.server.Slug, "discovery of the identity provider", err)
		}
	}
	grant, err := (&oauthclient.Client{HTTP: x.http, Server: provider, Auth: idp.ClientAuth}).Token(ctx, form)
	if err != nil {
		x.env.Fetched(err)
		return nil, failed(x.server.Slug, "the identity provider's token exchange", err)
	}
	form = x.target(a, config.GrantJWTBearer)
	form.Del("audience")
	form.Set("assertion", grant.Access)
	return x.request(ctx, a, form)
}
