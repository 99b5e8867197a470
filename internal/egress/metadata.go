package egress

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
)

// AuthServer is an authorization server's metadata (RFC 8414 and OpenID Connect Discovery).
type AuthServer struct {
	Issuer                string   `json:"issuer"`
	AuthorizationEndpoint string   `json:"authorization_endpoint,omitempty"`
	TokenEndpoint         string   `json:"token_endpoint,omitempty"`
	RegistrationEndpoint  string   `json:"registration_endpoint,omitempty"`
	RevocationEndpoint    string   `json:"revocation_endpoint,omitempty"`
	UserinfoEndpoint      string   `json:"userinfo_endpoint,omitempty"`
	JWKSURI               string   `json:"jwks_uri,omitempty"`
	Scopes                []string `json:"scopes_supported,omitempty"`
	ChallengeMethods      []string `json:"code_challenge_methods_supported,omitempty"`
	AuthMethods           []string `json:"token_endpoint_auth_methods_supported,omitempty"`
	SendsIss              bool     `json:"authorization_response_iss_parameter_supported,omitzero"`
	MetadataDocuments     bool     `json:"client_id_metadata_document_supported,omitzero"`
}

// ErrNoMetadata means that none of the well-known URLs has a document.
var ErrNoMetadata = errors.New("no metadata found")

// Discover fetches the metadata of an issuer from the well-known URLs, in the order that MCP prescribes.
// The caller compares the document's issuer with the one that it expects.
func (c *Client) Discover(ctx context.Context, issuer string) (*AuthServer, error) {
	u, err := url.Parse(issuer)
	if err != nil {
		return nil, fmt.Errorf("%w: the issuer is not a URL", ErrRefused)
	}
	origin, path := u.Scheme+"://"+u.Host, strings.TrimSuffix(u.EscapedPath(), "/")
	urls := []string{origin + "/.well-known/oauth-authorization-server" + path, origin + "/.well-known/openid-configuration" + path}
	if path != "" {
		urls = append(urls, origin+path+"/.well-known/openid-configuration")
	}
	return First(ctx, c, urls, func(m *AuthServer) bool { return m.TokenEndpoint+m.JWKSURI != "" })
}

// DiscoverProvider is Discover for an OpenID provider, whose OpenID document says more than its OAuth one.
// It insists on the issuer, letter for letter.
func (c *Client) DiscoverProvider(ctx context.Context, issuer string) (*AuthServer, error) {
	m, err := First(ctx, c, []string{strings.TrimSuffix(issuer, "/") + "/.well-known/openid-configuration"},
		func(m *AuthServer) bool { return m.Issuer != "" })
	if errors.Is(err, ErrNoMetadata) || errors.Is(err, ErrMalformed) || IsFailing(err) {
		m, err = c.Discover(ctx, issuer)
	}
	if err == nil && m.Issuer != issuer {
		err = fmt.Errorf("the provider calls itself %q, but issuer is %q; they must be equal, with any trailing slash", m.Issuer, issuer)
	}
	return m, err
}

// IsFailing reports whether err is the answer of a server that might have had the document.
func IsFailing(err error) bool {
	status, answered := errors.AsType[*StatusError](err)
	return answered && (status.Status >= 500 || status.Status == http.StatusTooManyRequests)
}

// First returns the first usable document at any of the URLs. It moves on from one that is absent, is something else, such as
// a site's catch-all page, or is failing. If none is usable and one was failing, that is the error: an outage is no proof of absence.
func First[T any](ctx context.Context, c *Client, urls []string, usable func(*T) bool) (*T, error) {
	failure := fmt.Errorf("%w at %s", ErrNoMetadata, strings.Join(urls, " or "))
	for _, url := range urls {
		doc, err := GetJSON[T](ctx, c, url)
		if err == nil && usable(doc) {
			return doc, nil
		} else if err == nil {
			err = fmt.Errorf("%s: %w", url, ErrMalformed)
		}
		switch _, answered := errors.AsType[*StatusError](err); {
		case !answered && !errors.Is(err, ErrMalformed):
			return nil, err
		case !IsFailing(failure) && (IsFailing(err) || !answered):
			failure = err
		}
	}
	return nil, failure
}
