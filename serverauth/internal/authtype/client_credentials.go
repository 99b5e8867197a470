package authtype

import (
	"context"
	"net/url"
	"strings"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/oauthclient"
	"github.com/mcpgw/mcpgw/internal/textfile"
)

// direct is what the grants that need no browser have in common.
type direct struct {
	*discovery
	settings *config.TokenRequest
	cache    *tokenCache
}

func newDirect(s *config.Server, env Env, block string, settings *config.TokenRequest, moreURLs ...string) direct {
	endpoints := config.Endpoints{Issuer: settings.Issuer, TokenEndpoint: settings.TokenEndpoint}
	return direct{newDiscovery(s, env, block, endpoints, settings.Resource, moreURLs...), settings, &tokenCache{entries: env.Tokens}}
}

// Close implements Source.
func (d *direct) Close() {
	d.cache.forget("")
	d.discovery.Close()
}

// authority is get, except that what was found before serves on while discovery fails.
func (d *direct) authority(ctx context.Context) (*authority, error) {
	a, err := d.get(ctx, discoveryMaxAge)
	if last := d.last.Load(); err != nil && last != nil {
		a, err = last, nil
	}
	if err != nil {
		return nil, err
	}
	return a, d.pin(ctx, a, d.settings.ClientID)
}

// target returns the parameters that say what a token is for.
func (d *direct) target(a *authority, grantType string) url.Values {
	scopes := []string(d.settings.Scope)
	if len(scopes) == 0 {
		scopes = a.scopes
	}
	form := url.Values{"grant_type": {grantType}}
	for name, value := range map[string]string{"scope": strings.Join(scopes, " "), "audience": d.settings.Audience, "resource": a.resource} {
		if value != "" {
			form.Set(name, value)
		}
	}
	return form
}

func (d *direct) request(ctx context.Context, a *authority, form url.Values) (*Credential, error) {
	prover, err := d.prover(ctx, d.settings.DPoP)
	if err != nil {
		return nil, err
	}
	token, err := (&oauthclient.Client{HTTP: d.http, Server: a.server, Auth: d.settings.ClientAuth, DPoP: prover}).Token(ctx, form)
	d.env.Fetched(err)
	if err != nil {
		return nil, failed(d.server.Slug, "the token request", err)
	}
	return tokenCredential(token, prover), nil
}

func (d *direct) renew(ctx context.Context, key string, used *Credential, challenge *Challenge, again bool, fetch fetchFunc) error {
	if again {
		d.forget(challenge)
	}
	if again || challenge.InsufficientScope() {
		return refused(d.server.Slug, challenge)
	}
	return d.cache.replace(ctx, key, used, fetch)
}

// clientCredentials is auth_type client_credentials: one token, which all callers share.
type clientCredentials struct {
	direct
	assertionFile string
	fetchFunc     fetchFunc // c.fetch, made once and not for every call
}

func newClientCredentials(s *config.Server, env Env) *clientCredentials {
	env.Tokens = NewTokens(1) // so that no crowd at another server pushes out the token on which all of this one's callers depend
	c := &clientCredentials{direct: newDirect(s, env, "client_credentials", &s.ClientCredentials.TokenRequest), assertionFile: s.ClientCredentials.AssertionFile}
	c.fetchFunc = c.fetch
	return c
}

func (c *clientCredentials) Credential(ctx context.Context, _ *caller.Caller) (*Credential, error) {
	return c.cache.get(ctx, "", c.fetchFunc)
}

func (c *clientCredentials) Challenged(ctx context.Context, _ *caller.Caller, used *Credential, challenge *Challenge, again bool) error {
	return c.renew(ctx, "", used, challenge, again, c.fetchFunc)
}

func (c *clientCredentials) fetch(ctx context.Context, _ string) (*Credential, error) {
	a, err := c.authority(ctx)
	if err != nil {
		return nil, err
	}
	if c.assertionFile == "" {
		return c.request(ctx, a, c.target(a, "client_credentials"))
	}
	// The file is read each time, because the platform replaces it before it expires.
	assertion, err := textfile.Read(c.assertionFile)
	if err != nil {
		return nil, misconfigured(c.server.Slug, "its assertion_file cannot be read", err)
	}
	form := c.target(a, config.GrantJWTBearer)
	form.Set("assertion", strings.TrimSpace(string(assertion)))
	return c.request(ctx, a, form)
}
