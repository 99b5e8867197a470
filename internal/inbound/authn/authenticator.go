package authn

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/accounts"
	"github.com/mcpgw/mcpgw/internal/inbound/grants"
	"github.com/mcpgw/mcpgw/internal/inbound/idp"
	"github.com/mcpgw/mcpgw/internal/inbound/revocation"
	"github.com/mcpgw/mcpgw/internal/jose"
	"github.com/mcpgw/mcpgw/internal/memory"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

// Shared is what the authenticators of successive configs have in common.
type Shared struct {
	DB       *store.DB
	Revoked  *revocation.List
	Throttle *Throttle
	Stats    *CacheStats
	// IsIdentityJWT reports whether the gateway signed the token to tell an upstream who is calling.
	IsIdentityJWT func(*jose.Token) bool
}

// Authenticator checks credentials under one config.
type Authenticator struct {
	Shared
	Accounts *accounts.Directory
	Grants   *grants.Issuer

	cfg            *config.Config
	cache          *memory.Cache[cacheKey, cacheEntry]
	foundAt        *memory.Cache[[sha256.Size]byte, string] // the server whose provider vouched for a token on /mcp
	validators     map[string]*idp.Validator                // by fingerprint
	servers        map[string]*idp.Validator
	serverIssuers  map[string]bool
	forwardsTenant map[string]bool // by route
	organisations  map[string]*idp.Validator
	tokenHeaders   []string // other than Authorization, in which organisations expect their tokens

	credentialHeaders []string // all in which the gateway or a server takes a credential
}

// New returns an authenticator with an empty cache. It takes over the fetched keys of previous, which may be nil.
func New(cfg *config.Config, shared Shared, previous *Authenticator) (*Authenticator, error) {
	a := &Authenticator{
		Shared: shared, cfg: cfg, cache: memory.NewCache[cacheKey, cacheEntry](cfg.Limits.CachedCallers), Accounts: accounts.New(cfg, shared.DB, shared.Revoked),
		validators: map[string]*idp.Validator{}, servers: map[string]*idp.Validator{}, organisations: map[string]*idp.Validator{},
		serverIssuers: map[string]bool{}, forwardsTenant: map[string]bool{},
	}
	a.foundAt = memory.NewCache[[sha256.Size]byte, string](cfg.Limits.CachedCallers)
	a.Grants = grants.NewIssuer(cfg, shared.DB, a.Accounts, shared.Revoked)
	var errs []error
	validator := func(settings *config.JWTValidation, owner string) *idp.Validator {
		id := idp.Fingerprint(settings, owner, cfg.TrustedHosts)
		if a.validators[id] == nil && previous != nil {
			a.validators[id] = previous.validators[id]
		}
		if a.validators[id] == nil {
			v, err := idp.New(settings, owner, cfg.TrustedHosts, shared.DB)
			a.validators[id], errs = v, append(errs, err)
		}
		return a.validators[id]
	}
	for slug, s := range cfg.Servers {
		if s.ForwardHeaders.Forwards(tenantHeader) {
			a.forwardsTenant[slug], a.forwardsTenant[config.AllServers] = true, true
		}
		if s.JWTValidation != nil {
			a.servers[slug] = validator(s.JWTValidation, "server "+slug)
			for _, issuer := range s.JWTValidation.Issuers() {
				a.serverIssuers[issuer] = true
			}
		}
	}
	for name, o := range cfg.Organisations {
		if o.JWTValidation != nil {
			a.organisations[name] = validator(o.JWTValidation, "organisation "+name)
			if header := o.JWTValidation.HeaderKey; !isAuthorization(header) {
				a.tokenHeaders = append(a.tokenHeaders, header)
			}
		}
	}
	slices.Sort(a.tokenHeaders)
	a.credentialHeaders = []string{"Authorization", keyHeader}
	for _, v := range a.validators {
		if name := http.CanonicalHeaderKey(v.Settings.HeaderKey); !slices.Contains(a.credentialHeaders, name) {
			a.credentialHeaders = append(a.credentialHeaders, name)
		}
	}
	return a, errors.Join(errs...)
}

// Close drops idle connections to identity providers.
func (a *Authenticator) Close() {
	for _, v := range a.validators {
		v.Close()
	}
}

// ServerValidator returns the validator of a server's own jwt_validation, or nil.
func (a *Authenticator) ServerValidator(slug string) *idp.Validator { return a.servers[slug] }

// OrganisationValidator returns the validator of an organisation, or nil.
func (a *Authenticator) OrganisationValidator(name string) *idp.Validator {
	return a.organisations[name]
}

// Attempt is a request to be authenticated.
type Attempt struct {
	Header http.Header
	// Server is the server that is asked for, or nil on other routes.
	Server *config.Server
	// Route is the server in the URL, or config.AllServers. It is empty on other routes.
	Route string
	// Address is the client's. If it is empty, a failure is not counted against anyone.
	Address string
}

// Authenticate returns the caller. Whether the server takes that kind of caller is for its rights to say.
func (a *Authenticator) Authenticate(ctx context.Context, at Attempt) (*caller.Caller, error) {
	c, err := a.identify(ctx, at)
	if err != nil {
		return nil, a.Throttle.Failed(ctx, at.Address, err)
	}
	return c, a.checkTenant(c, at)
}

func (a *Authenticator) identify(ctx context.Context, at Attempt) (*caller.Caller, error) {
	s := at.Server
	if s != nil && s.JWTValidation != nil {
		if c, err := a.byServerToken(ctx, at); c != nil || err != nil {
			return c, err
		}
	}
	credential, err := Credential(at.Header)
	for _, header := range a.tokenHeaders {
		if credential == "" && err == nil {
			credential, err = headerCredential(at.Header, header)
		}
	}
	switch {
	case err != nil:
		return nil, err
	case grants.IsPass(credential):
		return a.Grants.ByPass(ctx, credential, at.Route)
	case credential != "":
		return a.cached(ctx, cacheKey{credential: digest(credential)}, at.Address, func() (*caller.Caller, time.Time, error) {
			return a.resolve(ctx, credential)
		})
	case s != nil && s.Accepts(config.AcceptAnonymous):
		return a.anonymous(s)
	case s != nil && s.JWTValidation != nil:
		return nil, refusal.Newf(refusal.MissingCredential, "Missing %s header", s.JWTValidation.Header())
	}
	return nil, refusal.Newf(refusal.MissingCredential, "Missing Authorization header")
}

// resolve checks a gateway credential. until is how long the result may be cached, or zero for as long as any.
func (a *Authenticator) resolve(ctx context.Context, credential string) (c *caller.Caller, until time.Time, err error) {
	parsed, _ := jose.Parse(credential)
	switch {
	case a.Accounts.LooksLikeKey(credential):
		c, err = a.ByKey(ctx, credential)
	case a.Grants.IsOwn(parsed):
		c, err = a.Grants.Validate(ctx, credential, parsed)
	case grants.IsRefreshToken(credential):
		err = refusal.Newf(refusal.InvalidToken, "A refresh token is not a credential; trade it for an access token")
	default:
		return a.byOrganisationToken(ctx, credential, parsed)
	}
	if err != nil {
		return nil, until, err
	}
	return c, c.Expires, nil
}

func unknownKey() error { return refusal.Newf(refusal.UnknownKey, "Invalid API key") }

// ByKey checks an API key.
func (a *Authenticator) ByKey(ctx context.Context, plain string) (*caller.Caller, error) {
	checked := time.Now()
	c, err := a.Accounts.ForKey(ctx, secret.Hash(plain))
	if c == nil {
		return nil, cmp.Or(err, unknownKey())
	}
	if !c.Expires.IsZero() && !checked.Before(c.Expires) {
		return nil, refusal.Newf(refusal.Expired, "Token is expired")
	}
	if err := a.Revoked.Check(ctx, revocation.Key(c.Key.KeySHA256)); err != nil {
		return nil, err
	}
	return c, a.Accounts.Complete(c, checked)
}

func (a *Authenticator) anonymous(s *config.Server) (*caller.Caller, error) {
	c := &caller.Caller{Person: caller.Person{Issuer: caller.Anonymous, Subject: "anonymous"}, Name: "anonymous", Rights: rights.Rights{
		Way: config.AcceptAnonymous, Workspace: a.cfg.HomeWorkspace(s), Role: config.RoleAgent, Scopes: []string{config.ScopeInvoke}, Claims: claims.Set{},
	}}
	return c, a.Accounts.Complete(c, time.Now())
}

const tenantHeader = "X-Tenant-Id"

func (a *Authenticator) checkTenant(c *caller.Caller, at Attempt) error {
	sent, required := at.Header[tenantHeader], a.cfg.TenantBinding == "required"
	switch {
	case c.Way == config.AcceptAnonymous, !required && (len(sent) == 0 || c.Tenant == ""):
		return nil
	case !required && a.forwardsTenant[at.Route] && !c.Claims.Has("tenant_id") && (c.Beside == nil || !c.Beside.Claims.Has("tenant_id")):
		return nil // the header is the server's, and the tenant only the gateway's default
	case len(sent) == 0:
		return refusal.Newf(refusal.TenantMismatch, "Missing X-Tenant-ID header")
	case len(sent) > 1 || sent[0] != cmp.Or(c.Tenant, c.Organisation):
		return refusal.Newf(refusal.TenantMismatch, "X-Tenant-ID does not match the caller's tenant")
	}
	return nil
}

// Standing checks that nothing behind a caller was revoked, whether or not its credential has expired since.
func (a *Authenticator) Standing(ctx context.Context, c *caller.Caller) (*caller.Caller, error) {
	again := *c
	again.Checked = time.Now()
	if err := a.Revoked.Check(ctx, c.Tags...); err != nil {
		return nil, err
	}
	if c.Key != nil {
		if holder, err := a.Accounts.ForKey(ctx, c.Key.KeySHA256); holder == nil {
			return nil, cmp.Or(err, unknownKey())
		}
	}
	if c.Person.Issuer == caller.LocalUsers {
		if _, err := a.Accounts.Active(ctx, c.Person); err != nil {
			return nil, err
		}
	}
	return &again, nil
}
