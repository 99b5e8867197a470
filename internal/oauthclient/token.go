package oauthclient

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"

	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/egress"
)

// Client is a registration at one authorization server.
type Client struct {
	HTTP   *egress.Client
	Server *egress.AuthServer
	Auth   config.ClientAuth
	DPoP   *Prover // nil: bearer tokens
}

// Token is a token response.
type Token struct {
	Access  string    `json:"access"`
	Refresh string    `json:"refresh,omitempty"`
	ID      string    `json:"id,omitempty"`
	DPoP    bool      `json:"dpop,omitzero"`
	Scope   []string  `json:"scope,omitempty"` // nil: the server did not say
	Issued  time.Time `json:"issued"`
	Expires time.Time `json:"expires,omitzero"` // zero: the server did not say
}

// Error is a refusal by the authorization server.
type Error struct {
	Status      int
	Code        string
	Description string
}

func (e *Error) Error() string {
	return strings.TrimSpace(fmt.Sprintf("status %d %s %s", e.Status, e.Code, e.Description))
}

// Code returns the OAuth error code in err, or "". GitHub and Slack have words of their own for two of them.
func Code(err error) string {
	e, ok := errors.AsType[*Error](err)
	if !ok {
		return ""
	}
	switch e.Code {
	case "bad_refresh_token", "bad_verification_code", "invalid_refresh_token", "invalid_code":
		return "invalid_grant"
	case "incorrect_client_credentials", "invalid_client_id", "bad_client_secret":
		return "invalid_client"
	}
	return e.Code
}

// newError keeps what a server says short, and free of the secrets that it was sent, since some servers echo them.
func newError(status int, code, description string, sent ...string) *Error {
	for _, secret := range sent {
		if len(secret) >= 6 {
			code, description = strings.ReplaceAll(code, secret, "…"), strings.ReplaceAll(description, secret, "…")
		}
	}
	if len(code) > 40 || strings.Trim(code, "abcdefghijklmnopqrstuvwxyz_") != "" {
		code = ""
	}
	if description != "" {
		description = fmt.Sprintf("%.200q", description)
	}
	return &Error{status, code, description}
}

// ErrMalformed means that a reply is not a token response.
var ErrMalformed = errors.New("the reply is not a usable token response")

// method returns how the client authenticates. RFC 8414 makes Basic the default.
func (c *Client) method() string {
	switch supported := c.Server.AuthMethods; {
	case c.Auth.TokenEndpointAuthMethod != "":
		return c.Auth.TokenEndpointAuthMethod
	case c.Auth.PrivateKey != "":
		return "private_key_jwt"
	case c.Auth.ClientSecret == "":
		return "none"
	case slices.Contains(supported, "client_secret_post") && !slices.Contains(supported, "client_secret_basic"):
		return "client_secret_post"
	case slices.Equal(supported, []string{"none"}):
		return "none"
	}
	return "client_secret_basic"
}

// Token makes a token request. form holds grant_type and the grant's parameters.
func (c *Client) Token(ctx context.Context, form url.Values) (*Token, error) {
	method := c.method()
	token, err := c.requestWithNonce(ctx, method, form)
	// Where nobody has said which way the secret goes, and the first is refused before the grant is looked at, try the other.
	if mayBeClientAuth(err) && method == "client_secret_basic" && c.Auth.TokenEndpointAuthMethod == "" && len(c.Server.AuthMethods) == 0 {
		// Any other failure of the second way is the one that counts: an outage must not pass for a dead registration.
		if token, postErr := c.requestWithNonce(ctx, "client_secret_post", form); !mayBeClientAuth(postErr) {
			return token, postErr
		}
	}
	return token, err
}

// RefreshForm returns the request for a new token. scopes are those that were first asked for.
func (c *Client) RefreshForm(refreshToken string, scopes []string) url.Values {
	form := url.Values{"grant_type": {"refresh_token"}, "refresh_token": {refreshToken}}
	// Entra's refresh tokens are not for one API, and without scope it refuses a client that is also the API.
	if c.isEntra() && len(scopes) > 0 {
		form.Set("scope", strings.Join(scopes, " "))
	}
	return form
}

// NeedsUser reports whether a refusal can be mended only by the user, in a browser.
func NeedsUser(err error) bool {
	return slices.Contains([]string{"invalid_grant", "access_denied", "interaction_required", "consent_required", "login_required"}, Code(err))
}

func mayBeClientAuth(err error) bool {
	e, ok := errors.AsType[*Error](err)
	return ok && Code(e) != "invalid_grant" && (e.Status == http.StatusUnauthorized || Code(e) == "invalid_client" || e.Code == "invalid_request")
}

func (c *Client) requestWithNonce(ctx context.Context, method string, form url.Values) (*Token, error) {
	token, err := c.request(ctx, method, form)
	if Code(err) == "use_dpop_nonce" && c.DPoP != nil {
		return c.request(ctx, method, form)
	}
	return token, err
}

// request uses the client credentials flow of x/oauth2 for every grant, as that one alone takes arbitrary parameters.
// The library reads errors that come with status 200.
func (c *Client) request(ctx context.Context, method string, form url.Values) (*Token, error) {
	flow := clientcredentials.Config{
		ClientID: c.Auth.ClientID, TokenURL: c.Server.TokenEndpoint, EndpointParams: maps.Clone(form), AuthStyle: oauth2.AuthStyleInParams,
	}
	switch method {
	case "client_secret_basic":
		flow.ClientSecret, flow.AuthStyle = c.Auth.ClientSecret, oauth2.AuthStyleInHeader
	case "client_secret_post":
		flow.ClientSecret = c.Auth.ClientSecret
	case "private_key_jwt":
		if err := c.addAssertion(flow.EndpointParams, c.Server.TokenEndpoint); err != nil {
			return nil, err
		}
	}
	issued, sender := time.Now(), &sender{client: c}
	reply, err := flow.Token(context.WithValue(ctx, oauth2.HTTPClient, &http.Client{Transport: sender}))
	if refused, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
		return nil, newError(refused.Response.StatusCode, refused.ErrorCode, refused.ErrorDescription, c.Auth.ClientSecret,
			form.Get("refresh_token"), form.Get("code"), form.Get("assertion"), form.Get("subject_token"), flow.EndpointParams.Get("client_assertion"))
	}
	// The library's errors for a malformed reply can quote it, so they are not passed on.
	if err != nil || strings.ContainsFunc(reply.AccessToken, func(r rune) bool { return r < ' ' || r > '~' }) {
		return nil, cmp.Or(sender.err, ErrMalformed)
	}
	var scope []string
	if sender.reply.Has("scope") {
		scope = strings.Fields(sender.reply.Get("scope"))
	}
	return &Token{
		Access: reply.AccessToken, Refresh: cmp.Or(reply.RefreshToken, form.Get("refresh_token")), ID: sender.reply.Get("id_token"),
		DPoP: c.DPoP != nil && strings.EqualFold(reply.TokenType, "DPoP"), Scope: scope, Issued: issued, Expires: reply.Expiry,
	}, nil
}

// sender takes the library's request through egress, which bounds it and follows no redirect.
type sender struct {
	client *Client
	reply  url.Values
	err    error
}

func (s *sender) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	if s.err = s.client.DPoP.Prove(r.Header, r.Method, r.URL, ""); s.err != nil {
		return nil, s.err
	}
	var reply *egress.Reply
	if reply, s.err = s.client.HTTP.Do(r); s.err != nil {
		return nil, s.err
	}
	s.client.DPoP.Remember(r.URL, reply.Header)
	s.reply = asForm(reply.Body)
	header := http.Header{"Content-Type": {"application/x-www-form-urlencoded"}}
	return &http.Response{StatusCode: reply.Status, Header: header, Body: io.NopCloser(strings.NewReader(s.reply.Encode())), Request: r}, nil
}

// asForm reads a reply by what it holds, whatever it calls itself, and gives each member the one type that the library takes.
func asForm(body []byte) url.Values {
	body = bytes.TrimSpace(bytes.TrimPrefix(body, []byte("\ufeff")))
	form, set := url.Values{}, claims.Set{}
	if !bytes.HasPrefix(body, []byte("{")) {
		form, _ = url.ParseQuery(string(body)) // what cannot be read has no access_token
	} else if json.Unmarshal(body, &set, jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true)) == nil {
		for name, value := range set {
			if name == "scope" && value.Kind() != 'n' || name == "expires_in" || value.Kind() == '"' {
				form.Set(name, strings.Join(set.Strings(name), " "))
			}
		}
	}
	if seconds, err := strconv.ParseFloat(form.Get("expires_in"), 64); err == nil && seconds > 0 {
		form.Set("expires_in", strconv.Itoa(int(min(max(seconds, 1), math.MaxInt32))))
	}
	return form
}

// Revoke asks the server to forget a token (RFC 7009). It does nothing if the server has no such endpoint.
func (c *Client) Revoke(ctx context.Context, token, hint string) error {
	if c.Server.RevocationEndpoint == "" || token == "" {
		return nil
	}
	form, method := url.Values{"token": {token}, "token_type_hint": {hint}}, c.method()
	if method != "client_secret_basic" {
		form.Set("client_id", c.Auth.ClientID)
	}
	switch method {
	case "client_secret_post":
		form.Set("client_secret", c.Auth.ClientSecret)
	case "private_key_jwt":
		if err := c.addAssertion(form, c.Server.RevocationEndpoint); err != nil {
			return err
		}
	}
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, c.Server.RevocationEndpoint, strings.NewReader(form.Encode()))
	if err != nil {
		return err
	}
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	if method == "client_secret_basic" {
		r.SetBasicAuth(url.QueryEscape(c.Auth.ClientID), url.QueryEscape(c.Auth.ClientSecret))
	}
	reply, err := c.HTTP.Do(r)
	if err == nil && reply.Status >= 300 {
		err = &Error{Status: reply.Status}
	}
	return err
}
