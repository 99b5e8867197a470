package gwtest

import (
	"cmp"
	"io"
	"maps"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/go-json-experiment/json/jsontext"
	"golang.org/x/oauth2"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// Every OIDC provider has this confidential client, which gets, introspects and revokes tokens for tests.
const (
	OIDCClientID     = "test"
	OIDCClientSecret = "test-client-secret"

	oidcRedirect = "http://127.0.0.1/test-callback" // never requested
)

// OIDC is npm's oidc-provider in a process of its own. Its URL is its issuer, under which are /auth, /token, /jwks, /me,
// /reg, /token/introspection and /token/revocation. Its sign-in form has the fields username and password, and its
// consent form a decision button of allow or deny.
type OIDC struct {
	Client
	Process *Process
}

// StartOIDC runs a provider until the test ends. settings is a JSON object, in which everything is optional:
//
//	clients                RFC 7591 metadata; grant types and the auth method follow from redirect_uris, client_secret and jwks
//	accounts               {"ana": {"password": "…", "claims": {"groups": ["eng"]}, "disabled": false}}; without a password, any will do
//	claims                 names of claims that only SetAccount will bring; an account's claims are in ID tokens, userinfo and access tokens
//	scopes                 beyond openid, offline_access, email, profile, groups, mcp, mcp.invoke, mcp:read and mcp:write
//	format                 "jwt" (the default) or "opaque", for tokens with a resource; any resource is known, and is the audience
//	resources              {"https://api.example": {"format": "opaque", "audience": "api"}}
//	ttl                    seconds by kind: AccessToken, ClientCredentials, IdToken, RefreshToken, Grant, Session
//	registration           true allows dynamic registration
//	skip_consent           true shows no consent page
//	no_refresh_tokens      true issues none; otherwise they do not need offline_access
//	rotate_refresh_tokens  true makes each good once, and reuse ends the grant
//	dpop_nonce             true asks for a nonce in DPoP proofs
func StartOIDC(t testing.TB, settings string) *OIDC {
	t.Helper()
	all := rpc.As[rpc.Object]([]byte(cmp.Or(settings, "{}")))
	if all == nil {
		t.Fatalf("the settings are not a JSON object: %s", settings)
	}
	own := rpc.Object{"client_id": rpc.Raw(OIDCClientID), "client_secret": rpc.Raw(OIDCClientSecret), "redirect_uris": rpc.Raw([]string{oidcRedirect})}
	all["clients"] = rpc.Raw(append(rpc.As[[]jsontext.Value](all["clients"]), rpc.Raw(own)))
	process := Spawn(t, Command(t, "node", filepath.Join(NodeDir(t), "oidc-provider.ts"), string(rpc.Raw(all))))
	process.WaitFor(t, " is ready")
	issuer := regexp.MustCompile(`issuer (\S+) is ready`).FindStringSubmatch(process.Output.String())[1]
	return &OIDC{Client: Client{T: t, URL: issuer}, Process: process}
}

// SetAccount adds or replaces an account, given as JSON. A disabled one cannot sign in or refresh, and its tokens introspect as inactive.
func (p *OIDC) SetAccount(id, account string) {
	p.T.Helper()
	p.Post("/control/account", "", `{"id":`+string(rpc.Raw(id))+`,"account":`+account+`}`).Want(http.StatusOK)
}

// AddClient registers a client, given as JSON, whose redirect URI was not known at the start.
func (p *OIDC) AddClient(client string) {
	p.T.Helper()
	p.Post("/control/client", "", client).Want(http.StatusOK)
}

// ForgetClient deletes a client that AddClient or dynamic registration made.
func (p *OIDC) ForgetClient(id string) {
	p.T.Helper()
	p.Post("/control/forget-client", "", string(rpc.Raw(id))).Want(http.StatusOK)
}

// Count returns the number of requests to a path, of successes of a grant type, or of the events grant.error,
// grant.revoked and registration_create.success.
func (p *OIDC) Count(what string) int {
	p.T.Helper()
	return rpc.As[map[string]int](p.Get("/control/counts", "").Want(http.StatusOK).JSON())[what]
}

// Form posts to an endpoint as the provider's own test client.
func (p *OIDC) Form(path string, form url.Values, headers ...string) *Reply {
	basic := &http.Request{Header: http.Header{}}
	basic.SetBasicAuth(OIDCClientID, OIDCClientSecret)
	own := []string{"Content-Type", "application/x-www-form-urlencoded", "Accept", "application/json", "Authorization", basic.Header.Get("Authorization")}
	return p.Post(path, "", form.Encode(), append(own, headers...)...)
}

// Tokens signs a user in through the test client and returns the token response. resource may be empty.
func (p *OIDC) Tokens(user, password, scope, resource string) *Reply {
	p.T.Helper()
	verifier, both := oauth2.GenerateVerifier(), url.Values{"redirect_uri": {oidcRedirect}}
	if resource != "" {
		both.Set("resource", resource)
	}
	query := url.Values{
		"client_id": {OIDCClientID}, "response_type": {"code"}, "scope": {scope},
		"code_challenge": {oauth2.S256ChallengeFromVerifier(verifier)}, "code_challenge_method": {"S256"},
	}
	maps.Copy(query, both)
	back := p.SignIn(p.URL+"/auth?"+query.Encode(), user, password)
	if !back.Query().Has("code") {
		p.T.Fatalf("the provider gave no code: %s", back)
	}
	form := url.Values{"grant_type": {"authorization_code"}, "code": {back.Query().Get("code")}, "code_verifier": {verifier}}
	maps.Copy(form, both)
	return p.Form("/token", form).Want(http.StatusOK)
}

// SignIn opens an authorization URL as a new browser would, signs in and consents.
// It returns the URL outside the provider to which the browser is then sent, without going there.
func (p *OIDC) SignIn(authorizationURL, user, password string) *url.URL {
	p.T.Helper()
	jar, err := cookiejar.New(nil)
	Must(p.T, err)
	browser := &http.Client{Jar: jar, Transport: p.HTTP().Transport, CheckRedirect: func(r *http.Request, _ []*http.Request) error {
		if !strings.HasPrefix(r.URL.String(), p.URL+"/") {
			return http.ErrUseLastResponse
		}
		return nil
	}}
	resp, err := browser.Get(authorizationURL)
	for pages := 0; ; pages++ {
		Must(p.T, err)
		body, _ := io.ReadAll(resp.Body)
		_ = resp.Body.Close()
		if back, err := resp.Location(); err == nil {
			return back
		}
		if resp.StatusCode != http.StatusOK || pages == 3 {
			p.T.Fatalf("the provider answered %d %.1000s", resp.StatusCode, body)
		}
		resp, err = browser.PostForm(resp.Request.URL.String(), url.Values{"username": {user}, "password": {password}, "decision": {"allow"}})
	}
}
