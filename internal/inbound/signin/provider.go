package signin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/egress"
	"github.com/mcpgw/mcpgw/internal/inbound/grants"
	"github.com/mcpgw/mcpgw/internal/jose"
	"github.com/mcpgw/mcpgw/internal/oauthclient"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// provider is the gateway as an OpenID Connect client of one external_auth_config.
type provider struct {
	block       string
	settings    *config.ExternalAuth
	redirectURI string
	http        *egress.Client
	registry    oauthclient.Registry
	keys        *jose.RemoteKeys
	discovered  atomic.Pointer[discovered]
}

type discovered struct {
	server *egress.AuthServer
	at     time.Time
}

func (s *Service) newProvider(block string, settings *config.ExternalAuth) *provider {
	p := &provider{block: block, settings: settings, redirectURI: s.cfg.PublicURL + callbackPath}
	p.http = egress.New(egress.Options{
		Hosts: s.cfg.TrustedHosts, URLs: append(oauthclient.URLs(&settings.Endpoints), settings.JWKSURI, settings.UserinfoEndpoint),
		Server: cmp.Or(settings.TokenEndpoint, settings.Issuer), TLS: settings.TLS,
	})
	p.registry = oauthclient.Registry{DB: s.db, HTTP: p.http, Owner: "sign-in/" + block}
	p.keys = jose.NewRemoteKeys(func(ctx context.Context) ([]byte, error) {
		server, err := p.metadata(ctx)
		if err != nil {
			return nil, err
		}
		return p.http.Get(ctx, server.JWKSURI)
	}, time.Hour)
	return p
}

// Probe tries the discovery of a block of single sign-on settings, and reports what is missing.
func (s *Service) Probe(ctx context.Context, block string) (string, error) {
	p := s.providers[block]
	server, err := p.metadata(ctx)
	if err != nil {
		return "", err
	}
	if p.settings.ClientID == "" && server.RegistrationEndpoint == "" {
		return "", errNoRegistration
	}
	if server.JWKSURI != "" {
		if _, err := p.keys.Load(); err != nil {
			return "", err
		}
	}
	return "signs in at " + server.AuthorizationEndpoint + ", and returns to " + p.redirectURI, nil
}

// ResetClient drops the dynamic registration of a block of single sign-on settings, and reports whether there is such a block.
func (s *Service) ResetClient(ctx context.Context, block string) (bool, error) {
	if p := s.providers[block]; p != nil {
		return true, p.registry.Forget(ctx, "")
	}
	return false, nil
}

var errNoRegistration = errors.New("the provider has no dynamic registration; set external_auth_config.client_id")

func unavailable(step string, cause error) error {
	if _, worded := errors.AsType[*refusal.Refusal](cause); worded {
		return cause
	}
	return refusal.New(refusal.IdPUnavailable, "Signing in at the identity provider failed at "+step, cause).After(5 * time.Second)
}

func signedOut(cause error) error {
	return refusal.New(refusal.Revoked, "The sign-in at the identity provider has ended", cause)
}

func (p *provider) metadata(ctx context.Context) (*egress.AuthServer, error) {
	last, e := p.discovered.Load(), p.settings
	if last != nil && time.Since(last.at) < time.Hour {
		return last.server, nil
	}
	server := &egress.AuthServer{}
	if e.AuthorizationEndpoint == "" || e.TokenEndpoint == "" || e.JWKSURI+e.UserinfoEndpoint == "" || e.ClientID+e.RegistrationEndpoint == "" {
		var err error
		if server, err = p.http.DiscoverProvider(ctx, e.Issuer); err != nil && last != nil {
			return last.server, nil
		} else if err != nil {
			return nil, err
		}
	}
	oauthclient.Override(server, &e.Endpoints)
	server.JWKSURI, server.UserinfoEndpoint = cmp.Or(e.JWKSURI, server.JWKSURI), cmp.Or(e.UserinfoEndpoint, server.UserinfoEndpoint)
	p.discovered.Store(&discovered{server, time.Now()})
	return server, nil
}

func (p *provider) client(ctx context.Context) (*oauthclient.Client, error) {
	server, err := p.metadata(ctx)
	if err != nil {
		return nil, unavailable("discovery", err)
	}
	auth := p.settings.ClientAuth
	if auth.ClientID == "" && server.RegistrationEndpoint == "" {
		err = errNoRegistration
	} else if auth.ClientID == "" {
		description := oauthclient.Describe(p.settings.ClientName, p.redirectURI)
		description.AuthMethod = auth.TokenEndpointAuthMethod
		auth, err = p.registry.Client(ctx, server, description)
	}
	if err != nil {
		return nil, unavailable("registration", err)
	}
	return &oauthclient.Client{HTTP: p.http, Server: server, Auth: auth}, nil
}

func (p *provider) authorizationURL(ctx context.Context, state string, f *flow) (string, error) {
	client, err := p.client(ctx)
	if err != nil {
		return "", err
	}
	params := map[string]string{"nonce": f.Nonce}
	maps.Copy(params, p.settings.AuthorizationParams)
	location, err := client.AuthorizationURL(oauthclient.Authorization{
		RedirectURI: p.redirectURI, State: state, Verifier: f.Verifier, Scopes: p.scopes(client.Server), Params: params,
	})
	if err != nil {
		return "", unavailable("discovery", err)
	}
	return location, nil
}

// scopes returns what the provider is asked for.
// Without a configured scope, that is openid and whichever of email, profile and offline_access it lists. One that lists no
// scopes is asked for the first three.
func (p *provider) scopes(server *egress.AuthServer) []string {
	scopes, supported := []string(p.settings.Scope), server.Scopes
	if len(scopes) == 0 {
		scopes = slices.DeleteFunc([]string{"openid", "email", "profile", "offline_access"}, func(scope string) bool {
			return scope != "openid" && !slices.Contains(supported, scope) && (len(supported) > 0 || scope == "offline_access")
		})
	}
	return append(slices.Clone(scopes), slices.DeleteFunc(slices.Clone(p.settings.AlsoAsked), func(s string) bool { return slices.Contains(scopes, s) })...)
}

// token makes a token request, and drops a dynamic registration that the provider no longer knows.
func (p *provider) token(ctx context.Context, client *oauthclient.Client, form url.Values) (*oauthclient.Token, error) {
	token, err := client.Token(ctx, form)
	if oauthclient.Code(err) == "invalid_client" && p.settings.ClientID == "" {
		return nil, signedOut(errors.Join(err, p.registry.Forget(ctx, client.Auth.ClientID)))
	}
	return token, err
}

// finish trades the code in an authorization response for the user's identity.
func (p *provider) finish(ctx context.Context, f *flow, response url.Values) (*grants.Identity, error) {
	client, err := p.client(ctx)
	if err != nil {
		return nil, err
	}
	form, err := oauthclient.CodeForm(client.Server, response, p.redirectURI, f.Verifier)
	if oauthclient.Code(err) == "access_denied" {
		return nil, refusal.New(refusal.UserNotAllowed, "The sign-in was cancelled or denied at the identity provider", ErrDenied)
	} else if err != nil {
		return nil, refusal.New(refusal.BadRequest, "The identity provider did not complete the sign-in", err)
	}
	token, err := p.token(ctx, client, form)
	if err != nil {
		return nil, unavailable("the token request", err)
	}
	sso := &grants.SSO{Block: p.block, Provider: p.settings.ID(), RefreshToken: token.Refresh, Scopes: p.scopes(client.Server)}
	if err := p.learn(ctx, client, sso, token, f.Nonce); err != nil {
		return nil, err
	}
	return &grants.Identity{Person: caller.Person{Issuer: p.settings.ID(), Subject: sso.Claims.String("sub")}, SSO: sso}, nil
}

// renew updates sso. Without a refresh token it can ask only for as long as the provider's own tokens last.
func (p *provider) renew(ctx context.Context, person caller.Person, sso *grants.SSO) error {
	client, err := p.client(ctx)
	if err != nil {
		return err
	}
	token := &oauthclient.Token{Access: sso.Tokens.Access}
	if sso.RefreshToken != "" {
		token, err = p.token(ctx, client, client.RefreshForm(sso.RefreshToken, p.scopes(client.Server)))
		if oauthclient.NeedsUser(err) {
			return signedOut(err)
		} else if err != nil {
			return unavailable("the token request", err)
		}
		sso.RefreshToken = token.Refresh
	} else if client.Server.UserinfoEndpoint == "" {
		return signedOut(errors.New("the provider gave no refresh token and has no userinfo endpoint; add offline_access to its scope"))
	}
	renewed := *sso
	if err := p.learn(ctx, client, &renewed, token, ""); err != nil {
		return err
	}
	if renewed.Claims.String("sub") != person.Subject {
		return signedOut(errors.New("the provider now names another user"))
	}
	if stale := p.staleClaim(&renewed); token.ID == "" && stale != "" {
		return signedOut(fmt.Errorf("assign reads the claim %s, and the provider has renewed it neither by an ID token nor by userinfo", stale))
	}
	*sso = renewed
	return nil
}

// staleClaim returns a claim that assign reads, that can change, and that came only in the ID token. It returns "" if there is none.
func (p *provider) staleClaim(sso *grants.SSO) string {
	for _, a := range p.settings.Assign {
		for name := range a.ClaimValues {
			top, _, _ := strings.Cut(name, ".")
			if name != "sub" && name != "iss" && sso.Claims.Has(name) && !slices.Contains(sso.Userinfo, name) && !slices.Contains(sso.Userinfo, top) {
				return name
			}
		}
	}
	return ""
}

// learn sets the claims and tokens of sso from a token response: those of the ID token, and over them those of userinfo.
func (p *provider) learn(ctx context.Context, client *oauthclient.Client, sso *grants.SSO, token *oauthclient.Token, nonce string) error {
	set, vouched := claims.Set{}, token.ID != "" && client.Server.JWKSURI != ""
	if vouched {
		var err error
		if set, err = p.verifyIDToken(ctx, client, token.ID, nonce); err != nil {
			return err
		}
		sso.Tokens.ID, sso.Userinfo = token.ID, nil
	} else if earlier, err := jose.Parse(sso.Tokens.ID); err == nil {
		// Providers leave out a claim that has become empty, and the old ID token must not bring it back.
		set = earlier.Claims
		maps.DeleteFunc(set, func(name string, _ jsontext.Value) bool { return name != "sub" && slices.Contains(sso.Userinfo, name) })
	}
	if client.Server.UserinfoEndpoint != "" {
		info, err := p.userinfo(ctx, client.Server.UserinfoEndpoint, token.Access)
		// Entra's userinfo refuses a token that is for another API. A fresh ID token is proof enough.
		if err != nil && (!vouched || !refusal.Is(err, refusal.Revoked)) {
			return err
		}
		if err == nil && set.Has("sub") && info.String("sub") != set.String("sub") {
			return signedOut(errors.New("userinfo names another user than the ID token"))
		}
		delete(info, "iss")
		maps.Copy(set, info)
		sso.Userinfo = slices.Compact(slices.Sorted(slices.Values(slices.Concat(sso.Userinfo, slices.Collect(maps.Keys(info))))))
	}
	if set.String("sub") == "" {
		return refusal.New(refusal.MissingClaims, "The identity provider did not say who signed in", errors.New("there is no sub in an ID token or in userinfo"))
	}
	for _, name := range []string{"nonce", "at_hash", "c_hash", "s_hash"} {
		delete(set, name)
	}
	if token.Scope != nil { // a reply without scope grants what was asked for (RFC 6749)
		sso.Scopes = token.Scope
	}
	sso.Claims, sso.Tokens.Access, sso.Renewed = set, token.Access, time.Now()
	return nil
}

func (p *provider) verifyIDToken(ctx context.Context, client *oauthclient.Client, text, nonce string) (claims.Set, error) {
	t, err := jose.Parse(text)
	if err == nil {
		err = p.keys.Verify(ctx, t, jose.PublicKeyAlgorithms())
	}
	if errors.Is(err, jose.ErrUnavailable) {
		return nil, unavailable("fetching its keys", err)
	}
	if err == nil {
		set, id := t.Claims, client.Auth.ClientID
		switch expires, _ := set.Time("exp"); {
		case time.Since(expires) > time.Minute:
			err = errors.New("it has expired")
		case p.settings.Issuer != "" && set.String("iss") != p.settings.Issuer:
			err = fmt.Errorf("its issuer is %.200q", set.String("iss"))
		case !slices.Contains(set.Strings("aud"), id) || set.Has("azp") && set.String("azp") != id:
			err = errors.New("it is for another client")
		case nonce != "" && set.String("nonce") != nonce:
			err = errors.New("its nonce is not the one that was sent")
		default:
			return set, nil
		}
	}
	return nil, refusal.New(refusal.InvalidToken, "The identity provider's ID token is not valid", err)
}

func (p *provider) userinfo(ctx context.Context, endpoint, accessToken string) (claims.Set, error) {
	r, err := http.NewRequestWithContext(ctx, http.MethodGet, endpoint, nil)
	if err != nil {
		return nil, unavailable("userinfo", err)
	}
	r.Header.Set("Authorization", "Bearer "+accessToken)
	reply, err := p.http.Do(r)
	if err != nil {
		return nil, unavailable("userinfo", err)
	}
	if status := (&egress.StatusError{URL: endpoint, Status: reply.Status}); reply.Status >= 500 || reply.Status == http.StatusTooManyRequests {
		return nil, unavailable("userinfo", status)
	} else if reply.Status != http.StatusOK {
		return nil, signedOut(status)
	}
	info, err := claims.Parse(reply.Body)
	if err != nil {
		return nil, unavailable("userinfo", egress.ErrMalformed)
	}
	info.Put("sub", info.String("sub", "id")) // GitHub is not OpenID, and says id
	return info, nil
}
