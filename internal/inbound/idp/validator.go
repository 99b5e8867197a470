// Package idp checks the tokens of an identity provider, as one jwt_validation block says to.
package idp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/egress"
	"github.com/mcpgw/mcpgw/internal/inbound/revocation"
	"github.com/mcpgw/mcpgw/internal/jose"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

// Validator checks tokens against one block of settings.
type Validator struct {
	Settings *config.JWTValidation

	fingerprint string
	source      string // names the keys or the endpoint that vouch for a token
	client      *egress.Client
	remote      *jose.RemoteKeys
	inline      *jose.KeySet
	shared      *store.Table[proof] // nil with the embedded store
}

// proof is a token's claims, once its signature or its provider has vouched for them. Replicas share it through the store.
type proof struct {
	Claims claims.Set `json:"claims"`
	Until  time.Time  `json:"until"`
}

func (p *proof) Expiry() time.Time { return p.Until }

// Token is a token that has passed.
type Token struct {
	Claims  claims.Set
	Person  caller.Person // without a subject if the token names no user
	ID      string        // the tag of its jti, if it has one
	Tags    []string      // the first stands for this very token
	Expires time.Time     // zero if the provider did not say
	Until   time.Time     // how long the result may be cached
}

// Fingerprint identifies a validator's settings. owner names the organisation or server that they belong to.
func Fingerprint(settings *config.JWTValidation, owner string, trustedHosts []string) string {
	if settings.Secret == "" && settings.JWKS == nil {
		owner = "" // blocks that say the same share one validator, and so one copy of the keys
	}
	return config.Fingerprint([]string{config.Fingerprint(settings), owner, strings.Join(trustedHosts, " ")})
}

// New returns a validator. It fetches nothing until a token arrives.
func New(settings *config.JWTValidation, owner string, trustedHosts []string, db *store.DB) (*Validator, error) {
	url := cmp.Or(settings.JWKSURI, settings.Issuer, settings.IntrospectEndpoint)
	v := &Validator{
		Settings: settings, fingerprint: Fingerprint(settings, owner, trustedHosts), source: cmp.Or(url, owner),
		client: egress.New(egress.Options{Hosts: trustedHosts, Server: url, TLS: settings.TLS}),
	}
	if db.Shared() {
		v.shared = new(store.NewTable[proof](db, store.Validations))
	}
	var err error
	if settings.JWKS != nil {
		v.inline, err = jose.ParseKeys(settings.JWKS)
	} else if settings.JWKSURI+settings.Issuer != "" {
		v.remote = jose.NewRemoteKeys(v.fetchKeys, settings.CacheMaxAge.Std())
	}
	return v, err
}

// Source names the keys or the endpoint that the validator relies on.
func (v *Validator) Source() string { return v.source }

// Close drops idle connections.
func (v *Validator) Close() { v.client.Close() }

func (v *Validator) fetchKeys(ctx context.Context) ([]byte, error) {
	if v.Settings.JWKSURI != "" {
		return v.client.Get(ctx, v.Settings.JWKSURI)
	}
	provider, err := v.client.DiscoverProvider(ctx, v.Settings.Issuer)
	if err != nil {
		return nil, err
	}
	return v.client.Get(ctx, provider.JWKSURI)
}

// Probe tries the provider and describes what it found.
func (v *Validator) Probe(ctx context.Context) (string, error) {
	set := v.inline
	switch {
	case v.Settings.Secret != "":
		return "a shared secret", nil
	case v.Settings.IntrospectEndpoint != "":
		if _, err := v.introspect(ctx, secret.Random()); !refusal.Is(err, refusal.Revoked) {
			return "", cmp.Or(err, errors.New("the endpoint calls a made-up token active"))
		}
		return "introspection answers at " + v.source, nil
	case v.remote != nil:
		var err error
		if set, err = v.remote.Load(); err != nil {
			return "", err
		}
	}
	if len(set.Keys) == 0 {
		return "", set.Skipped
	}
	return fmt.Sprintf("%d signing key(s) from %s", len(set.Keys), v.source), nil
}

func invalid(cause error) error {
	return refusal.New(refusal.InvalidToken, "JWT validation failed", cause)
}

func unavailable(cause error) error {
	return refusal.New(refusal.IdPUnavailable, "The identity provider is unavailable, so the token cannot be checked", cause).After(5 * time.Second)
}

// Validate checks a token. parsed is the same token as a JWT, or nil if it is not one.
func (v *Validator) Validate(ctx context.Context, text string, parsed *jose.Token) (*Token, error) {
	p, err := v.prove(ctx, text, parsed)
	if err != nil {
		return nil, err
	}
	t := &Token{Claims: p.Claims, Until: p.Until, Tags: Tags(text, parsed, p.Claims)}
	if err := v.checkTimes(t, time.Now()); err != nil {
		return nil, err
	}
	// email_id stands in for email, in the claim rules too.
	if !t.Claims.Has("email") {
		t.Claims.Put("email", t.Claims.String("email_id"))
	}
	if err := v.checkClaims(t.Claims); err != nil {
		return nil, err
	}
	// The gateway checks no proof of possession, and must not turn a bound token into one that any holder can use.
	if t.Claims.Has("cnf.jkt") || t.Claims.Has("cnf.x5t#S256") {
		return nil, invalid(errors.New("the token is bound to a key or certificate by cnf, and only bearer tokens are accepted"))
	}
	t.Person = caller.Person{Issuer: t.Claims.String("iss"), Subject: t.Claims.String("sub", "uid", "email_id")}
	if t.Person.Subject == "" && v.Settings.IntrospectEndpoint != "" {
		t.Person.Subject = t.Claims.String("username", "client_id") // RFC 7662 makes sub optional
	}
	posing := poses(t.Person.Issuer)
	if jti := t.Claims.String("jti"); jti != "" && !posing {
		t.ID = revocation.JTI(t.Person.Issuer, jti)
	}
	// Any provider can write any iss. Unless the operator tied these keys to it, they vouch only for people of their own.
	if v.Settings.Issuers() == nil || t.Person.Issuer == "" || posing {
		t.Person.Issuer = fmt.Sprintf("%q by %s", t.Person.Issuer, v.source)
	}
	return t, nil
}

// Disowns reports whether the keys have been searched in vain for a token that was known to be good at the given time.
func (v *Validator) Disowns(text string, since time.Time) bool {
	parsed, _ := jose.Parse(text)
	return parsed != nil && v.remote != nil && v.remote.Disowns(parsed, v.Settings.Algorithms, since)
}

// Tag returns the revocation tag of a token, valid or not.
func Tag(text string, parsed *jose.Token) string {
	if parsed != nil {
		text = parsed.Signed
	}
	return revocation.Token(text)
}

// Tags returns the tags that end a valid token: its own first, and then those of its jti. proven is what the provider says
// of it. Introspection may leave out what a JWT itself has, so either one's issuer counts.
func Tags(text string, parsed *jose.Token, proven claims.Set) []string {
	tags, issuers, jti := []string{Tag(text, parsed)}, []string{proven.String("iss")}, proven.String("jti")
	if parsed != nil {
		issuers, jti = append(issuers, parsed.Claims.String("iss")), cmp.Or(jti, parsed.Claims.String("jti"))
	}
	if issuers = slices.DeleteFunc(slices.Compact(issuers), poses); jti == "" || len(issuers) == 0 {
		return tags
	}
	for _, issuer := range append(issuers, revocation.AnyProvider) {
		tags = append(tags, revocation.JTI(issuer, jti))
	}
	return tags
}

// poses reports whether a provider's iss is one of the names that the gateway keeps for itself.
func poses(issuer string) bool { return strings.HasPrefix(issuer, revocation.OwnIssuer) }

// prove finds the token's proof in the shared cache, or else makes it.
func (v *Validator) prove(ctx context.Context, text string, parsed *jose.Token) (*proof, error) {
	id, introspected := v.fingerprint+"/"+secret.Hash(text), v.Settings.IntrospectEndpoint != ""
	if !introspected && parsed == nil {
		_, err := jose.Parse(text)
		return nil, invalid(err)
	}
	p, maxAge := &proof{}, min(v.Settings.CacheMaxAge, config.Duration(store.Trust)) // the provider may withdraw the key
	if introspected {
		maxAge = v.Settings.IntrospectCacheMaxAge
	}
	share := v.shared != nil && maxAge > 0
	if share {
		if cached, err := v.shared.Get(ctx, id); cached != nil || err != nil {
			return cached, err
		}
	}
	var err error
	if introspected {
		p.Claims, err = v.introspect(ctx, text)
	} else {
		p.Claims, err = maps.Clone(parsed.Claims), v.verify(ctx, parsed)
	}
	if err != nil {
		return nil, err
	}
	p.Until = time.Now().Add(maxAge.Std())
	if expires, ok := p.Claims.Time("exp"); ok && expires.Before(p.Until) {
		p.Until = expires
	}
	if share && time.Until(p.Until) > time.Second {
		// A signature is cheap to check again, so a full store keeps nobody out whom it proves.
		if err := v.shared.Put(ctx, id, p); err != nil && introspected {
			return nil, err
		}
	}
	return p, nil
}

// verify checks a JWT's signature and form. Its typ may be absent, JWT or at+jwt, with or without "application/".
func (v *Validator) verify(ctx context.Context, t *jose.Token) error {
	if typ := t.Header.String("typ"); !slices.Contains([]string{"", "jwt", "at+jwt"}, strings.TrimPrefix(strings.ToLower(typ), "application/")) {
		return invalid(fmt.Errorf("the token's typ is %.40q, which is not that of an access token", typ))
	}
	var err error
	switch {
	case v.remote != nil:
		err = v.remote.Verify(ctx, t, v.Settings.Algorithms)
	case v.inline != nil:
		err = t.Verify(v.inline, v.Settings.Algorithms)
	default:
		err = t.VerifyHS256([]byte(v.Settings.Secret))
	}
	if errors.Is(err, jose.ErrUnavailable) {
		return unavailable(err)
	} else if err != nil {
		return invalid(fmt.Errorf("with the keys of %s: %w", v.source, err))
	}
	if _, ok := t.Claims.Time("exp"); !ok {
		return refusal.Newf(refusal.MissingClaims, "Missing required claims: exp")
	}
	for _, name := range v.Settings.HeaderPayloadMatch {
		if t.Header.Has(name) && t.Claims.Has(name) && !sameJSON(t.Header, t.Claims, name) {
			return invalid(fmt.Errorf("%s differs between the header and the payload", name))
		}
	}
	return nil
}

func sameJSON(a, b claims.Set, name string) bool {
	x, y := a[name].Clone(), b[name].Clone()
	return x.Canonicalize() == nil && y.Canonicalize() == nil && string(x) == string(y)
}
