package grants

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/revocation"
	"github.com/mcpgw/mcpgw/internal/jose"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
	"github.com/mcpgw/mcpgw/internal/secret"
)

// accessKeyID marks the gateway's own access tokens, so that they are never sent to an identity provider.
const accessKeyID = "mcpgw-access"

// activeRecord proves that the gateway issued a token. Knowing the signing secret is not enough to make one.
type activeRecord struct {
	Grant   string     `json:"grant"`
	Hash    string     `json:"hash"`
	Expires time.Time  `json:"expires"`
	Ask     rights.Ask `json:"ask,omitzero"` // narrows this token within its grant
}

func (a *activeRecord) Expiry() time.Time { return a.Expires }

// Tokens is a token response (RFC 6749).
type Tokens struct {
	AccessToken  string `json:"access_token"`
	RefreshToken string `json:"refresh_token,omitempty"`
	TokenType    string `json:"token_type"`
	ExpiresIn    int    `json:"expires_in"`
	Scope        string `json:"scope,omitempty"`
}

// ResourceURL returns the URL that a resource stands for.
func (i *Issuer) ResourceURL(resource string) string {
	switch resource {
	case "", rights.AnyRoute:
		return i.cfg.PublicURL
	case config.AllServers:
		return i.cfg.PublicURL + "/mcp"
	}
	return i.cfg.PublicURL + "/" + resource + "/mcp"
}

// InForce returns those of the scopes, as they are spelled, that c has. One that calls tools may have become one that reads.
func InForce(spelled []string, c *caller.Caller) string {
	var scopes []string
	for _, scope := range spelled {
		held := c.Held(rights.Ask{Scopes: []string{scope}}).Scopes
		if slices.Equal(held, rights.NormalizeScopes([]string{scope})) {
			held = []string{scope}
		}
		if len(held) > 0 && !slices.Contains(scopes, held[0]) {
			scopes = append(scopes, held[0])
		}
	}
	return strings.Join(scopes, " ")
}

// accessToken returns a token for c, which is what g and ask resolve to. It never gains a scope that c lacks now.
func (i *Issuer) accessToken(ctx context.Context, g *Grant, ask rights.Ask, c *caller.Caller) (*Tokens, error) {
	now, jti, scope := time.Now(), rand.Text(), InForce(g.Scopes, c)
	if ask.Scopes != nil {
		scope = InForce(ask.Scopes, c)
	}
	ask.Scopes = c.Scopes
	expires := rights.Sooner(c.Expires, now.Add(i.cfg.OAuth.AccessTokenTTL.Std()))
	lifetime := int(expires.Sub(now).Seconds())
	expires = expires.Add(time.Second - 1).Truncate(time.Second) // never sooner than expires_in says
	header, payload, subject := claims.Set{}, claims.Set{}, c.Person.Subject
	if c.Person.Issuer == caller.LocalUsers {
		subject = c.Claims.String("sub")
	}
	header.Put("kid", accessKeyID)
	for name, value := range map[string]string{
		"iss": i.cfg.PublicURL, "aud": i.ResourceURL(c.Resource), "sub": subject, "org_id": c.Organisation, "tenant_id": c.Tenant,
		"role": c.Role, "jti": jti, "scope": scope, "client_id": g.ClientID,
	} {
		payload.Put(name, value)
	}
	payload.PutTime("iat", now)
	payload.PutTime("exp", expires)
	if c.Person.IsService() {
		payload.Put("agent_id", c.Person.Subject)
		payload.Put("agent_status", "active")
		var permissions []string
		for _, p := range rights.Permissions(c.Role) {
			permissions = append(permissions, string(p))
		}
		payload.PutStrings("permissions", permissions)
	} else {
		payload.Put("user_id", subject)
	}
	token, err := jose.SignHS256(i.secrets[0], header, payload)
	if err != nil {
		return nil, err
	}
	if err := i.active.Put(ctx, jti, &activeRecord{Grant: g.ID, Hash: secret.Hash(token), Expires: expires, Ask: ask}); err != nil {
		return nil, err
	}
	return &Tokens{AccessToken: token, TokenType: "Bearer", ExpiresIn: lifetime, Scope: scope}, nil
}

// IsOwn reports whether a token claims to be one of the gateway's access tokens.
func (i *Issuer) IsOwn(t *jose.Token) bool {
	return t != nil && t.Header.String("alg") == "HS256" && (t.KeyID() == accessKeyID || t.Claims.String("iss") == i.cfg.PublicURL)
}

// Signed reports whether the gateway has signed the token.
func (i *Issuer) Signed(t *jose.Token) bool { return t.VerifyHS256(i.secrets...) == nil }

// Validate checks an access token against its active record, and returns the rights that its grant has now.
func (i *Issuer) Validate(ctx context.Context, text string, t *jose.Token) (*caller.Caller, error) {
	checked := time.Now()
	if err := t.VerifyHS256(i.secrets...); err != nil {
		return nil, refusal.New(refusal.InvalidToken, "JWT validation failed", err)
	}
	expires, ok := t.Claims.Time("exp")
	if !ok {
		return nil, refusal.New(refusal.InvalidToken, "JWT validation failed", errors.New("the token has no exp"))
	}
	if !checked.Before(expires) {
		return nil, refusal.Newf(refusal.Expired, "Token is expired")
	}
	jti := t.Claims.String("jti")
	record, err := i.active.Get(ctx, cmp.Or(jti, "-"))
	if err != nil {
		return nil, err
	}
	if record == nil || !secret.Equal(record.Hash, secret.Hash(text)) {
		return nil, inactive("it has no active record")
	}
	g, err := i.grants.Get(ctx, record.Grant)
	if err != nil {
		return nil, err
	}
	if g == nil {
		return nil, inactive("its grant has ended")
	}
	c, err := i.Resolve(ctx, g, record.Ask)
	if err != nil {
		return nil, err
	}
	c.Token, c.TokenID, c.Expires, c.Checked = text, revocation.JTI(revocation.OwnIssuer, jti), rights.Sooner(c.Expires, expires), checked
	c.Tags = append(c.Tags, c.TokenID)
	return c, i.revoked.Check(ctx, c.TokenID)
}

// RevokeAccessToken ends one access token, and reports whether it was active.
func (i *Issuer) RevokeAccessToken(ctx context.Context, jti string) (bool, error) {
	record, err := i.active.Get(ctx, jti)
	if err != nil {
		return false, err
	}
	// A token that has expired may still have a call in flight, so its jti is revoked either way.
	expires := time.Now()
	if record != nil {
		expires = record.Expires
	}
	if err := i.revoked.Revoke(ctx, revocation.JTI(revocation.OwnIssuer, jti), expires); err != nil {
		return false, err
	}
	return record != nil, i.active.Delete(ctx, jti)
}

// Owner returns the grant behind a genuine access or refresh token, whether or not that token still works, or nil.
// jti is set for an access token.
func (i *Issuer) Owner(ctx context.Context, text string) (g *Grant, jti string, err error) {
	t, _ := jose.Parse(text)
	if !i.IsOwn(t) {
		g, err = i.byRefreshToken(ctx, text)
		return g, "", err
	}
	jti = t.Claims.String("jti")
	record, err := i.active.Get(ctx, cmp.Or(jti, "-"))
	if err != nil || record == nil || !secret.Equal(record.Hash, secret.Hash(text)) {
		return nil, "", err
	}
	g, err = i.grants.Get(ctx, record.Grant)
	return g, jti, err
}
