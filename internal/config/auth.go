package config

import (
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/claims"
)

// JWTValidation says how to check tokens of an identity provider. Its keys are spelled as Portkey spells them.
type JWTValidation struct {
	JWKSURI            string         `json:"jwksUri" config:"url"`            // the URL of the provider's keys
	JWKS               jsontext.Value `json:"jwks,omitzero"`                   // the provider's keys, as an object or as JSON text
	Issuer             string         `json:"issuer" config:"url"`             // the iss to require, whose keys discovery finds
	IntrospectEndpoint string         `json:"introspectEndpoint" config:"url"` // where to ask the provider about a token (RFC 7662)
	Secret             string         `json:"secret"`                          // a shared secret for HS256

	HeaderKey          string       `json:"headerKey"`          // the header that carries the token
	Algorithms         []string     `json:"algorithms"`         // the signature algorithms that pass
	ClockTolerance     Duration     `json:"clockTolerance"`     // the leeway for exp and nbf
	MaxTokenAge        Duration     `json:"maxTokenAge"`        // the longest time since iat
	CacheMaxAge        Duration     `json:"cacheMaxAge"`        // how long fetched keys are kept
	RequiredClaims     []string     `json:"requiredClaims"`     // claims that must be present
	ClaimValues        claims.Rules `json:"claimValues"`        // a rule for each claim that is checked
	HeaderPayloadMatch []string     `json:"headerPayloadMatch"` // names that must be equal in a token's header and payload
	Scope              Scope        `json:"scope"`              // the scopes that clients are told to ask for
	TLS                *ServerTLS   `json:"tls"`                // what to trust, and present, on connections to the provider

	IntrospectContentType  string   `json:"introspectContentType"`  // the form of an introspection request
	IntrospectClientID     string   `json:"introspectClientId"`     // the gateway's client id for introspection
	IntrospectClientSecret string   `json:"introspectClientSecret"` // that client's secret
	IntrospectCacheMaxAge  Duration `json:"introspectCacheMaxAge"`  // how long an answer is reused; absent: never
}

func (v *JWTValidation) setDefaults() {
	v.HeaderKey = "Authorization"
	v.ClockTolerance = 5e9
	v.CacheMaxAge = 86400e9
	v.IntrospectContentType = "application/json"
}

// Issuers returns the issuers that the block insists on, or nil if it does not name them.
func (v *JWTValidation) Issuers() []string {
	if v.Issuer != "" {
		return []string{v.Issuer}
	}
	if rule := v.ClaimValues["iss"]; rule != nil && rule.MatchType != claims.Regex {
		return rule.Values
	}
	return nil
}

// ScopesToAsk returns the scopes for which the provider must be asked, if its token is to pass.
func (v *JWTValidation) ScopesToAsk() (scopes []string) {
	if v.Scope != nil {
		return v.Scope
	}
	for _, name := range claims.ScopeNames() {
		if rule := v.ClaimValues[name]; rule != nil && rule.MatchType != claims.Regex {
			scopes = append(scopes, strings.Fields(strings.Join(rule.Values, " "))...)
		}
	}
	// Entra is asked for API/SCOPE, and writes SCOPE in the token.
	if audience := v.ClaimValues["aud"]; audience != nil && len(audience.Values) > 0 && audience.MatchType != claims.Regex && slices.ContainsFunc(v.Issuers(), isEntra) {
		api := "api://" + audience.Values[0]
		if i := slices.IndexFunc(audience.Values, func(aud string) bool { return strings.Contains(aud, "://") }); i >= 0 {
			api = strings.TrimSuffix(audience.Values[i], "/")
		}
		for i, scope := range scopes {
			scopes[i] = api + "/" + scope
		}
	}
	return scopes
}

func isEntra(issuer string) bool {
	return strings.HasSuffix(issuer, "/v2.0") || entraV2(issuer) != issuer
}

// entraV2 returns the issuer whose endpoints take scopes, for that of Entra's v1 tokens. Any other stays as it is.
func entraV2(issuer string) string {
	if tenant, ok := strings.CutPrefix(issuer, "https://sts.windows.net/"); ok {
		return "https://login.microsoftonline.com/" + strings.TrimSuffix(tenant, "/") + "/v2.0"
	}
	return issuer
}

// AuthorizationServers returns where an OAuth client can get a token that passes. It sends one in Authorization alone.
func (v *JWTValidation) AuthorizationServers() (servers []string) {
	for _, issuer := range v.Issuers() {
		if issuer = entraV2(issuer); strings.HasPrefix(issuer, "http") && strings.EqualFold(v.HeaderKey, "Authorization") && !slices.Contains(servers, issuer) {
			servers = append(servers, issuer)
		}
	}
	return servers
}

// Header returns the name of the token's header, for a message.
func (v *JWTValidation) Header() string { return Keyword(v.HeaderKey, "Authorization") }

// OAuth configures the gateway's own authorization server.
type OAuth struct {
	AccessTokenTTL          Duration       `json:"access_token_ttl"`          // the life of an access token
	RefreshTokenTTL         Duration       `json:"refresh_token_ttl"`         // the life of a refresh token
	SignInTTL               Duration       `json:"sign_in_ttl"`               // the life of a sign-in, however often it is refreshed
	RefreshGrace            Duration       `json:"refresh_grace"`             // how long a refresh token still works once used
	Clients                 []*OAuthClient `json:"clients"`                   // clients that are registered in advance
	DynamicRegistration     bool           `json:"dynamic_registration"`      // let clients register themselves (RFC 7591)
	ClientMetadataDocuments bool           `json:"client_metadata_documents"` // take a metadata document's URL as a client id
	AdvertiseIss            bool           `json:"advertise_iss"`             // announce the iss parameter of RFC 9207
	MaxClients              int            `json:"max_clients"`               // the most registrations that are kept while no user has allowed them
}

// OAuthClient is a client that the operator registers, or a pinned copy of a client's metadata document.
type OAuthClient struct {
	ClientID     string         `json:"client_id"`             // the client's id, or the URL of its metadata document
	ClientSecret string         `json:"client_secret"`         // the secret with which it authenticates
	ClientName   string         `json:"client_name"`           // its name on the consent page
	RedirectURIs []string       `json:"redirect_uris"`         // where a sign-in may return to
	GrantTypes   []string       `json:"grant_types"`           // the grants that it may use
	JWKS         jsontext.Value `json:"jwks,omitzero"`         // its keys for private_key_jwt, as an object or as JSON text
	JWKSURI      string         `json:"jwks_uri" config:"url"` // the URL of those keys

	// The rights of a machine client, which has the client_credentials grant.
	Workspace string     `json:"workspace"` // a machine client's workspace
	Scopes    []string   `json:"scopes"`    // a machine client's scopes
	Servers   []string   `json:"servers"`   // the only servers that a machine client may use
	Claims    claims.Set `json:"claims"`    // a machine client's claims, for rules and identity forwarding
}

// IsMachine reports whether the client gets tokens in its own name.
func (c *OAuthClient) IsMachine() bool { return slices.Contains(c.GrantTypes, "client_credentials") }

// Client returns the configured client with this id, or nil.
func (o *OAuth) Client(id string) *OAuthClient {
	for _, c := range o.Clients {
		if c.ClientID == id {
			return c
		}
	}
	return nil
}

// Endpoints override what discovery would find out about an authorization server.
type Endpoints struct {
	Issuer                        string   `json:"issuer" config:"url"`                   // the authorization server
	AuthorizationEndpoint         string   `json:"authorization_endpoint" config:"url"`   // where people sign in
	TokenEndpoint                 string   `json:"token_endpoint" config:"url"`           // where tokens are requested
	RegistrationEndpoint          string   `json:"registration_endpoint" config:"url"`    // where clients register
	RevocationEndpoint            string   `json:"revocation_endpoint" config:"url"`      // where tokens are revoked
	ScopesSupported               []string `json:"scopes_supported"`                      // the scopes that it has
	CodeChallengeMethodsSupported []string `json:"code_challenge_methods_supported"`      // its PKCE methods
	AuthMethodsSupported          []string `json:"token_endpoint_auth_methods_supported"` // how clients may authenticate
}

// ClientAuth is how the gateway proves that it is a client of an authorization server.
type ClientAuth struct {
	ClientID                string `json:"client_id"`                    // the client that is registered for the gateway
	ClientSecret            string `json:"client_secret"`                // that client's secret
	TokenEndpointAuthMethod string `json:"token_endpoint_auth_method"`   // how the client authenticates
	PrivateKey              string `json:"private_key"`                  // a PEM key for private_key_jwt
	PrivateKeyID            string `json:"private_key_id"`               // the kid of the client's assertion
	Certificate             string `json:"certificate,omitempty"`        // a PEM certificate, whose thumbprint names the key
	AssertionAudience       string `json:"assertion_audience,omitempty"` // the aud of the client's assertion
}

// AudienceTokenEndpoint makes the endpoint that is called the audience of a client assertion, in place of the issuer.
const AudienceTokenEndpoint = "token_endpoint"

// ExternalAuth is sign-in at the company's identity provider.
type ExternalAuth struct {
	Endpoints
	ClientAuth
	JWKSURI             string            `json:"jwks_uri" config:"url"`          // the URL of the provider's keys
	UserinfoEndpoint    string            `json:"userinfo_endpoint" config:"url"` // where to ask for a person's claims
	ClientName          string            `json:"client_name"`                    // the name under which the gateway registers
	Scope               Scope             `json:"scope"`                          // the scopes to ask for
	AuthorizationParams map[string]string `json:"authorization_params"`           // more parameters for the sign-in URL
	ClaimValues         claims.Rules      `json:"claimValues"`                    // who may sign in; absent: everyone at the provider
	Workspace           string            `json:"workspace"`                      // the workspace of those who sign in
	Assign              []Assignment      `json:"assign"`                         // workspaces and roles by claims; the first fit counts
	AcceptIDJAG         bool              `json:"accept_id_jag"`                  // take the provider's ID-JAGs, with no consent page
	TLS                 *ServerTLS        `json:"tls"`                            // what to trust, and present, at the provider

	// AlsoAsked holds the scopes that the server's jwt_validation needs, and that Scope lacks.
	AlsoAsked []string `json:"also_asked" config:"-"`
}

// ignoredKeys accepts the rest of a pasted RFC 8414 or OpenID metadata document, which describes the provider and sets nothing.
func (*ExternalAuth) ignoredKeys() map[string]string {
	ignored := map[string]string{}
	for _, key := range []string{
		"response_types_supported", "response_modes_supported", "grant_types_supported", "service_documentation",
		"token_endpoint_auth_signing_alg_values_supported", "ui_locales_supported", "op_policy_uri", "op_tos_uri",
		"revocation_endpoint_auth_methods_supported", "revocation_endpoint_auth_signing_alg_values_supported",
		"introspection_endpoint", "introspection_endpoint_auth_methods_supported",
		"introspection_endpoint_auth_signing_alg_values_supported", "signed_metadata", "subject_types_supported",
		"id_token_signing_alg_values_supported", "claims_supported", "end_session_endpoint",
		"authorization_response_iss_parameter_supported", "client_id_metadata_document_supported",
	} {
		ignored[key] = ""
	}
	return ignored
}

// ID names the provider. Grants remember it, so that a sign-in at one provider never counts at another.
func (e *ExternalAuth) ID() string {
	if e.Issuer != "" {
		return e.Issuer
	}
	return e.AuthorizationEndpoint
}

// SignIn returns the single sign-on settings for a server, or the global ones if there is no such server. It may be nil.
func (c *Config) SignIn(server string) *ExternalAuth {
	if s := c.Servers[server]; s != nil && s.ExternalAuth != nil {
		return s.ExternalAuth
	}
	return c.ExternalAuth
}
