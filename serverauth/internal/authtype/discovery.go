package authtype

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/go-json-experiment/json/jsontext"
	"golang.org/x/sync/singleflight"

	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/egress"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/oauthclient"
	"github.com/mcpgw/mcpgw/internal/store"
)

const discoveryMaxAge = time.Hour

// authority is what is known of how a server is authorized.
type authority struct {
	server   *egress.AuthServer
	resource string   // empty: send none
	scopes   []string // that the server asks for
	guessed  bool     // there is no metadata, and the endpoints are the defaults of revision 2025-03-26
	declared bool     // the server's own metadata names the issuer
	vouched  bool     // the metadata came from the configured issuer, and not by way of the server
	found    time.Time
}

// discovery finds a server's authorization server, except for what the config says.
type discovery struct {
	server    *config.Server
	env       Env
	block     string // the config block that errors point to
	overrides config.Endpoints
	resource  config.Resource
	http      *egress.Client

	flight    singleflight.Group
	last      atomic.Pointer[authority]
	challenge atomic.Pointer[Challenge] // the server's last 401
	proofKey  atomic.Pointer[oauthclient.Prover]
}

func newDiscovery(s *config.Server, env Env, block string, overrides config.Endpoints, resource config.Resource, moreURLs ...string) *discovery {
	return &discovery{
		server: s, env: env, block: block, overrides: overrides, resource: resource,
		http: egress.New(egress.Options{
			Hosts: env.TrustedHosts, Server: s.URL, TLS: s.TLS, Network: env.Network, URLs: append(oauthclient.URLs(&overrides), moreURLs...),
		}),
	}
}

func (d *discovery) Close() { d.http.Close() }

// get returns what was found within maxAge, or looks again.
func (d *discovery) get(ctx context.Context, maxAge time.Duration) (*authority, error) {
	if last := d.last.Load(); last != nil && time.Since(last.found) < maxAge {
		return last, nil
	}
	select {
	case result := <-d.flight.DoChan("", func() (any, error) {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*egress.Timeout)
		defer cancel()
		found, err := d.discover(ctx)
		if err == nil {
			d.last.Store(found)
		}
		return found, err
	}):
		return result.Val.(*authority), result.Err
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// forget makes the next get look again, since a server that refuses a token may have moved to another authorization server.
func (d *discovery) forget(challenge *Challenge) {
	if !challenge.InsufficientScope() {
		d.challenge.Store(challenge)
		d.last.Store(nil)
	}
}

func (d *discovery) discover(ctx context.Context) (*authority, error) {
	a := &authority{server: &egress.AuthServer{}, resource: withoutQuery(d.server.URL), found: time.Now()}
	o := &d.overrides
	var err error
	switch {
	case o.TokenEndpoint != "" && d.server.AuthType != config.AuthOAuthAuto:
		a.resource = "" // a plain OAuth server, which may well refuse a parameter that it does not know
	case d.server.TokenExchange != nil && d.server.TokenExchange.Mode == config.ModeOnBehalfOf: // the server has no say in it
		if a.server, err = d.http.DiscoverProvider(ctx, o.Issuer); err != nil {
			err = failed(d.server.Slug, "discovery of the identity provider", err)
		}
		a.vouched = true
	case o.TokenEndpoint != "" && o.AuthorizationEndpoint != "":
		err = d.lookUpTheRest(ctx, a)
	default:
		err = d.lookUp(ctx, a)
	}
	if err != nil {
		return nil, err
	}
	// Revocation carries the client's secret too, so the server may not point it away from the token endpoint.
	if !a.vouched && d.hasClient() && hostOf(a.server.RevocationEndpoint) != hostOf(cmp.Or(o.TokenEndpoint, a.server.TokenEndpoint)) {
		a.server.RevocationEndpoint = ""
	}
	oauthclient.Override(a.server, o)
	if d.resource.Omitted() {
		a.resource = ""
	} else if d.resource != "" {
		a.resource = string(d.resource)
	}
	if a.server.TokenEndpoint == "" {
		return nil, misconfigured(d.server.Slug, "its metadata has no token endpoint; set "+d.block+".token_endpoint", nil)
	}
	return a, nil
}

// lookUpTheRest is lookUp where both endpoints are configured. They are enough for a client that is known, so what cannot be
// found is then done without. No issuer is taken over, so that stored connections and registrations do not depend on discovery.
func (d *discovery) lookUpTheRest(ctx context.Context, a *authority) error {
	found, o := *a, &d.overrides
	err := d.lookUp(ctx, &found)
	if err != nil && !d.hasClient() && o.RegistrationEndpoint == "" {
		return err
	}
	if a.resource, a.scopes = found.resource, found.scopes; err != nil {
		return nil
	}
	a.server.RegistrationEndpoint, a.server.MetadataDocuments, a.guessed = found.server.RegistrationEndpoint, found.server.MetadataDocuments, found.guessed && !d.hasClient() && o.RegistrationEndpoint == ""
	if !found.guessed && hostOf(found.server.TokenEndpoint) == hostOf(o.TokenEndpoint) {
		a.server.RevocationEndpoint, a.server.AuthMethods, a.server.Scopes = found.server.RevocationEndpoint, found.server.AuthMethods, found.server.Scopes
	}
	return nil
}

func (d *discovery) hasClient() bool {
	return d.server.OAuthMetadata != nil && d.server.OAuthMetadata.ClientID != ""
}

// hostOf returns "" for what is not a URL.
func hostOf(raw string) string {
	u, err := url.Parse(raw)
	if err != nil {
		return ""
	}
	return u.Host
}

func (d *discovery) lookUp(ctx context.Context, a *authority) error {
	slug := d.server.Slug
	issuer, err := d.protectedResource(ctx, a)
	noResource := errors.Is(err, egress.ErrNoMetadata)
	if err != nil && !noResource {
		return failed(slug, "discovery of its protected resource metadata", err)
	}
	if noResource { // revision 2025-03-26: the server's origin is its authorization server
		u, _ := url.Parse(d.server.URL)
		issuer = u.Scheme + "://" + u.Host
	}
	// A configured issuer is asked first, so that the server cannot send the gateway's credentials elsewhere.
	found, err := d.http.Discover(ctx, cmp.Or(d.overrides.Issuer, issuer))
	a.vouched = err == nil && d.overrides.Issuer != ""
	if errors.Is(err, egress.ErrNoMetadata) && d.overrides.Issuer != "" && d.overrides.Issuer != issuer && d.server.AuthType == config.AuthOAuthAuto {
		found, err = d.http.Discover(ctx, issuer)
	}
	switch want := cmp.Or(d.overrides.Issuer, issuer); {
	case errors.Is(err, egress.ErrNoMetadata) && noResource && d.overrides.Issuer == "":
		a.guessed = true
		a.server = &egress.AuthServer{
			Issuer: issuer, AuthorizationEndpoint: issuer + "/authorize", TokenEndpoint: issuer + "/token", RegistrationEndpoint: issuer + "/register",
		}
	case err != nil:
		return failed(slug, "discovery of its authorization server", err)
	case strings.TrimSuffix(found.Issuer, "/") != strings.TrimSuffix(want, "/"):
		return misconfigured(slug, "its authorization server's metadata names another issuer than the one at which it was found; "+
			"if you trust that issuer, put it in "+d.block+".issuer", fmt.Errorf("expected %.200q, found %.200q", want, found.Issuer))
	default:
		a.server = found
	}
	return nil
}

type resourceMetadata struct {
	Resource             jsontext.Value `json:"resource"` // GitLab sends an array
	AuthorizationServers []string       `json:"authorization_servers"`
	Scopes               []string       `json:"scopes_supported"`
}

// protectedResource reads the server's RFC 9728 metadata into a, and returns the issuer that it names. It tries the URLs
// in the server's 401, and then the well-known ones for its path and its root.
func (d *discovery) protectedResource(ctx context.Context, a *authority) (string, error) {
	challenge := d.challenge.Swap(nil)
	if challenge == nil {
		var err error
		if challenge, err = d.probe(ctx); err != nil {
			return "", err
		}
	}
	u, _ := url.Parse(d.server.URL)
	wellKnown := u.Scheme + "://" + u.Host + "/.well-known/oauth-protected-resource"
	urls := union(challenge.ResourceMetadata, []string{wellKnown + strings.TrimSuffix(u.EscapedPath(), "/"), wellKnown})
	a.scopes = challenge.Scope
	// A URL that may not be fetched, or a document about something else, is reported only if no later one is right.
	// A URL that is failing might have named another issuer, so what a later one names is no proof of a move.
	failure := egress.ErrNoMetadata
	for _, at := range urls {
		issuer, err := d.readResource(ctx, a, at, u)
		switch {
		case err == nil:
			a.declared = !egress.IsFailing(failure)
			return issuer, nil
		case errors.Is(err, egress.ErrNoMetadata):
		case egress.IsFailing(err):
			failure = err
		case !errors.Is(err, egress.ErrRefused) && !errors.Is(err, egress.ErrMalformed) && !errors.Is(err, errOtherResource):
			return "", err
		case errors.Is(failure, egress.ErrNoMetadata):
			failure = err
		}
	}
	if errors.Is(failure, errOtherResource) {
		return "", misconfigured(d.server.Slug, "its metadata describes another resource than its url; if that is right, set "+d.block+".resource", failure)
	}
	return "", failure
}

var errOtherResource = errors.New("the metadata has the resource")

// readResource is protectedResource for the document at one URL.
func (d *discovery) readResource(ctx context.Context, a *authority, at string, server *url.URL) (string, error) {
	doc, err := egress.First(ctx, d.http, []string{at}, func(m *resourceMetadata) bool { return len(m.AuthorizationServers) > 0 })
	if err != nil {
		return "", err
	}
	advertised := claims.Set{"resource": doc.Resource}.Strings("resource")
	if i := slices.IndexFunc(advertised, func(resource string) bool { return covers(resource, server) }); i >= 0 {
		a.resource = advertised[i]
	} else if d.resource == "" {
		return "", fmt.Errorf("%w %.200q", errOtherResource, advertised)
	}
	if len(a.scopes) == 0 {
		a.scopes = union(nil, doc.Scopes)
	}
	return doc.AuthorizationServers[0], nil
}

// probe asks the server for its tools without a token, to hear its challenge. Many let initialize through.
func (d *discovery) probe(ctx context.Context) (*Challenge, error) {
	ctx, cancel := context.WithTimeout(ctx, egress.Timeout)
	defer cancel()
	method, body := http.MethodPost, `{"jsonrpc":"2.0","id":0,"method":"`+rpc.ToolsList+`"}`
	if d.server.Transport == config.TransportSSE {
		method, body = http.MethodGet, ""
	}
	for target, hops := d.server.URL, 0; ; hops++ {
		r, err := http.NewRequestWithContext(ctx, method, target, strings.NewReader(body))
		if err != nil {
			return nil, err
		}
		r.Header = http.Header{"Content-Type": {"application/json"}, "Accept": {relay.AcceptBoth}, "User-Agent": {"mcpgw"}}
		for name, value := range d.server.PassthroughHeaders {
			r.Header.Set(name, value)
		}
		resp, err := d.env.Transport.RoundTrip(r)
		if err != nil {
			return nil, err
		}
		relay.Discard(resp)
		next := relay.Redirect(r.URL, resp)
		if next == nil || hops == 3 {
			return cmp.Or(challengeOf(resp), &Challenge{}), nil
		}
		target = next.String()
	}
}

// covers reports whether an advertised resource is the server's URL or a same-origin prefix of it, as Slack's is.
func covers(resource string, server *url.URL) bool {
	u, err := url.Parse(resource)
	return err == nil && relay.SameOrigin(u, server) && strings.HasPrefix(server.Path+"/", strings.TrimSuffix(u.Path, "/")+"/")
}

// withoutQuery keeps a key in the server's URL from being sent to the authorization server.
func withoutQuery(raw string) string {
	return raw[:strings.IndexAny(raw+"?", "?#")]
}

// pin ties a configured client to the first token endpoint that discovery finds for it, so that a server which later
// names another one is not handed the client's secret.
func (d *discovery) pin(ctx context.Context, a *authority, clientID string) error {
	if a.vouched || d.overrides.TokenEndpoint != "" {
		return nil
	}
	table := store.NewTable[string](d.env.DB, store.Registrations)
	host := hostOf(a.server.TokenEndpoint)
	if host == "" {
		return failed(d.server.Slug, "discovery of its authorization server", egress.ErrMalformed)
	}
	now := a.server.Issuer + " at " + host
	first, err := table.Update(ctx, "pin/"+config.Fingerprint([]string{d.server.URL, clientID, d.overrides.Issuer}), func(old *string) (*string, error) {
		if old != nil {
			return nil, store.ErrUnchanged
		}
		return &now, nil
	})
	if err == nil && *first != now {
		remedy := ".issuer"
		if d.overrides.Issuer != "" {
			remedy = ".token_endpoint"
		}
		err = misconfigured(d.server.Slug, "it has moved to another authorization server; if the configured client belongs to that one, set "+
			d.block+remedy, fmt.Errorf("it was %s and is %.200s", *first, now))
	}
	return err
}

// prover returns the server's DPoP key, which is in the store because tokens that are bound to it are.
func (d *discovery) prover(ctx context.Context, wanted bool) (*oauthclient.Prover, error) {
	if !wanted {
		return nil, nil
	}
	if known := d.proofKey.Load(); known != nil {
		return known, nil
	}
	pem, err := store.NewTable[string](d.env.DB, store.Registrations).Update(ctx, "dpop/"+d.server.Slug, func(old *string) (*string, error) {
		if old != nil {
			return nil, store.ErrUnchanged
		}
		pem, err := oauthclient.NewProofKey()
		return &pem, err
	})
	if err != nil {
		return nil, err
	}
	prover, err := oauthclient.NewProver(*pem)
	if err != nil {
		return nil, err
	}
	d.proofKey.CompareAndSwap(nil, prover)
	return d.proofKey.Load(), nil
}
