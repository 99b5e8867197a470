package authtype

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/oauthclient"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
)

// The gateway's own URLs, under public_url, as a client of upstream servers.
const (
	CallbackPath = "/oauth/upstream-callback"
	DocumentPath = "/oauth/client-metadata.json"
)

// ErrRegistrationDied is an error of Finish.
var ErrRegistrationDied = errors.New("the gateway's registration is gone, and the next attempt makes a new one")

// Pending is a consent that is away at the authorization server. Its connection has no token yet.
type Pending struct {
	Connection Connection `json:"connection"`
	Verifier   string     `json:"verifier"`
}

func (o *OAuth) registry() oauthclient.Registry {
	return oauthclient.Registry{DB: o.env.DB, HTTP: o.http, Owner: "server/" + o.server.Slug}
}

// ResetClient drops the gateway's dynamic registration, so that the next consent makes a new one.
func (o *OAuth) ResetClient(ctx context.Context) error { return o.registry().Forget(ctx, "") }

// Description returns what the gateway says of itself to this server's authorization server.
func (o *OAuth) Description() oauthclient.Description {
	m := o.settings
	d := oauthclient.Describe(m.ClientName, o.env.PublicURL+CallbackPath)
	d.ClientURI, d.LogoURI, d.Contacts, d.TOSURI, d.PolicyURI = m.ClientURI, m.LogoURI, m.Contacts, m.TOSURI, m.PolicyURI
	d.SoftwareID, d.SoftwareVersion, d.AuthMethod, d.Scope = m.SoftwareID, m.SoftwareVersion, m.TokenEndpointAuthMethod, strings.Join(m.Scope, " ")
	if len(m.GrantTypes) > 0 {
		d.GrantTypes = m.GrantTypes
	}
	if len(m.ResponseTypes) > 0 {
		d.ResponseTypes = m.ResponseTypes
	}
	return d
}

// DocumentURL returns the URL of the gateway's client metadata document for this server.
func (o *OAuth) DocumentURL() string {
	if config.Fingerprint(o.Description()) == config.Fingerprint(oauthclient.Describe("", o.env.PublicURL+CallbackPath)) {
		return o.env.PublicURL + DocumentPath
	}
	return o.env.PublicURL + "/oauth/client-metadata/" + o.server.Slug + ".json"
}

// clientFor chooses, in the specification's order, a configured client, a metadata document, or dynamic registration.
// Unless register is set, it returns no id where it would have to register.
func (o *OAuth) clientFor(ctx context.Context, a *authority, register bool) (auth config.ClientAuth, how string, err error) {
	m, slug := o.settings, o.server.Slug
	public, _ := url.Parse(o.env.PublicURL) // the config has checked it
	switch reachable := public.Scheme == "https" && !config.IsLoopback(public.Hostname()); {
	case m.ClientID != "":
		return config.ClientAuth{ClientID: m.ClientID}, "the configured client_id", o.pin(ctx, a, m.ClientID)
	case a.server.MetadataDocuments && (m.ClientMetadataURL != "" || reachable) && m.ClientMetadataURL != "false":
		return config.ClientAuth{ClientID: cmp.Or(m.ClientMetadataURL, o.DocumentURL())}, "a client metadata document", nil
	case a.server.RegistrationEndpoint == "":
		return auth, "", o.noRegistration(nil)
	case !register:
		return auth, "dynamic registration", nil
	}
	auth, err = o.registry().Client(ctx, a.server, o.Description())
	refusedBy, answered := errors.AsType[*oauthclient.Error](err)
	switch {
	case answered && a.guessed && (refusedBy.Status == http.StatusNotFound || refusedBy.Status == http.StatusMethodNotAllowed):
		err = misconfigured(slug, "discovery found no OAuth metadata; check its url and auth_type, or set the endpoints and client_id in oauth_metadata", err)
	case answered && (refusedBy.Status == http.StatusForbidden || refusedBy.Status == http.StatusUnauthorized):
		err = misconfigured(slug, "it refused the registration, so its vendor must approve the client; ask for a client and set oauth_metadata.client_id", err)
	case answered && refusedBy.Status == http.StatusNotFound:
		err = o.noRegistration(err)
	case err != nil:
		err = failed(slug, "dynamic registration", err)
	}
	return auth, "dynamic registration", err
}

func (o *OAuth) noRegistration(cause error) error {
	return misconfigured(o.server.Slug, "it has no dynamic registration; register an app with the redirect URI "+o.env.PublicURL+CallbackPath+
		", and set oauth_metadata.client_id and client_secret", cause)
}

// usable returns the server's authority, if a user could consent there.
func (o *OAuth) usable(ctx context.Context) (*authority, error) {
	a, err := o.get(ctx, time.Minute)
	if err != nil {
		return nil, err
	}
	// Where there is no metadata, nothing could have been advertised.
	advertises := !a.guessed && (o.overrides.AuthorizationEndpoint == "" || o.overrides.TokenEndpoint == "") || o.overrides.CodeChallengeMethodsSupported != nil
	if advertises && !slices.Contains(a.server.ChallengeMethods, "S256") {
		return nil, misconfigured(o.server.Slug, "its authorization server does not advertise PKCE; if it does support it, as Entra and Cognito do, "+
			"set oauth_metadata.code_challenge_methods_supported to [S256]", nil)
	}
	return a, nil
}

// Probe runs discovery and describes what a consent would use. It registers nothing.
func (o *OAuth) Probe(ctx context.Context) (string, error) {
	a, err := o.usable(ctx)
	if err != nil {
		return "", err
	}
	if a.guessed {
		return "", misconfigured(o.server.Slug, "discovery found no OAuth metadata, so the gateway would have to guess the endpoints; check its url and auth_type", nil)
	}
	_, how, err := o.clientFor(ctx, a, false)
	return "users consent at " + a.server.AuthorizationEndpoint + ", with " + how, err
}

// Host returns where a consent would send the browser.
func (o *OAuth) Host(ctx context.Context) (string, error) {
	a, err := o.usable(ctx)
	if err != nil {
		return "", err
	}
	u, err := url.Parse(a.server.AuthorizationEndpoint)
	if err == nil {
		err = o.http.CheckScheme(u)
	}
	if err != nil {
		return "", failed(o.server.Slug, "discovery of its authorization server", err)
	}
	return u.Host, nil
}

// Begin returns the URL at which a person consents, and what Finish will need.
func (o *OAuth) Begin(ctx context.Context, person caller.Person, state string) (string, *Pending, error) {
	a, err := o.usable(ctx)
	if err != nil {
		return "", nil, err
	}
	auth, _, err := o.clientFor(ctx, a, true)
	if err != nil {
		return "", nil, err
	}
	earlier, err := o.Connection(ctx, o.Owner(&caller.Caller{PersonID: person.ID()}))
	if err != nil {
		return "", nil, err
	}
	p := &Pending{Verifier: secret.Random(), Connection: Connection{
		Person: person, Server: o.server.Slug, Binding: o.binding, Authority: *a.server, Client: auth, Resource: a.resource, Requested: o.scopes(a, earlier),
	}}
	p.Connection.Authority.Scopes = nil
	client, err := o.client(ctx, &p.Connection)
	if err != nil {
		return "", nil, err
	}
	params := map[string]string{"resource": a.resource}
	if slices.Contains(p.Connection.Requested, "offline_access") {
		params["prompt"] = "consent" // OpenID providers drop offline_access without it
	}
	maps.Copy(params, o.settings.AuthorizationParams)
	location, err := client.AuthorizationURL(oauthclient.Authorization{
		RedirectURI: o.env.PublicURL + CallbackPath, State: state, Verifier: p.Verifier, Scopes: p.Connection.Requested, Params: params,
	})
	if err != nil {
		return "", nil, failed(o.server.Slug, "discovery of its authorization server", err)
	}
	return location, p, nil
}

// scopes returns the configured scopes, else those that the server asks for, with all that were asked for before.
func (o *OAuth) scopes(a *authority, earlier *Connection) []string {
	scopes := []string(o.settings.Scope)
	if len(scopes) == 0 {
		if scopes = o.overrides.ScopesSupported; len(scopes) == 0 {
			scopes = a.scopes
		}
		if len(scopes) > 0 && slices.Contains(a.server.Scopes, "offline_access") && slices.Contains(o.Description().GrantTypes, "refresh_token") {
			scopes = union(scopes, []string{"offline_access"})
		}
	}
	if earlier != nil && earlier.Authority.Issuer == a.server.Issuer {
		return union(union(scopes, earlier.Requested), earlier.Wanted)
	}
	return union(nil, scopes)
}

// Finish trades the code in an authorization response for tokens. The connection is not stored until Save.
func (o *OAuth) Finish(ctx context.Context, p *Pending, response url.Values) (*Connection, error) {
	conn, slug := p.Connection, o.server.Slug
	if conn.Binding != o.binding {
		return nil, refusal.Newf(refusal.BadRequest, "The settings of the server %q have changed since this began", slug)
	}
	form, err := oauthclient.CodeForm(&conn.Authority, response, o.env.PublicURL+CallbackPath, p.Verifier)
	switch {
	case errors.Is(err, oauthclient.ErrWrongIssuer):
		return nil, misconfigured(slug, "the answer did not come from the authorization server that was asked (its iss is missing or wrong)", err)
	case oauthclient.Code(err) == "access_denied":
		return nil, refusal.New(refusal.UserNotAllowed, "Access was denied at the server \""+slug+"\", so nothing is connected", nil)
	case err == nil:
		if conn.Resource != "" {
			form.Set("resource", conn.Resource)
		}
		var client *oauthclient.Client
		if client, err = o.client(ctx, &conn); err == nil {
			conn.Token, err = client.Token(ctx, form)
			o.env.Fetched(err)
		}
	}
	if oauthclient.Code(err) == "invalid_client" && o.settings.ClientID == "" {
		err = errors.Join(err, cmp.Or(o.registry().Forget(ctx, conn.Client.ClientID), ErrRegistrationDied))
	}
	if err != nil && form == nil {
		return nil, failed(slug, "the authorization request", err)
	} else if err != nil {
		return nil, failed(slug, "the token request", err)
	}
	conn.Token.ID = ""
	return &conn, nil
}
