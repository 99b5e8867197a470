package config

import (
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/claims"
)

// JWTValidation says how to check tokens of an identity provider. Its keys are spelled as Portkey spells them.
type JWTValidation struct {
	JWKSURI            string         `json:"jwksUri"`
	JWKS               jsontext.Value `json:"jwks,omitzero"`
	Issuer             string         `json:"issuer"`
	IntrospectEndpoint string         `json:"introspectEndpoint"`
	Secret             string         `json:"secret"`

	HeaderKey          string       `json:"headerKey"`
	Algorithms         []string     `json:"algorithms"`
	ClockTolerance     Duration     `json:"clockTolerance"`
	MaxTokenAge        Duration     `json:"maxTokenAge"`
	CacheMaxAge        Duration     `json:"cacheMaxAge"`
	RequiredClaims     []string     `json:"requiredClaims"`
	ClaimValues        claims.Rules `json:"claimValues"`
	HeaderPayloadMatch []string     `json:"headerPayloadMatch"`
	Scope              Scope        `json:"scope"` // what clients are told to ask for
	TLS                *ServerTLS   `json:"tls"`

	IntrospectContentType  string   `json:"introspectContentType"`
	IntrospectClientID     string   `json:"introspectClientId"`
	IntrospectClientSecret string   `json:"introspectClientSecret"`
	IntrospectCacheMaxAge  Duration `json:"introspectCacheMaxAge"`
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
	AccessTokenTTL          Duration       `json:"access_token_ttl"`
	RefreshTokenTTL         Duration       `json:"refresh_token_ttl"`
	SignInTTL               Duration       `json:"sign_in_ttl"` // however often it is refreshed
	RefreshGrace            Duration       `json:"refresh_grace"`
	Clients                 []*OAuthClient `json:"clients"`
	DynamicRegistration     bool           `json:"dynamic_registration"`
	ClientMetadataDocuments bool           `json:"client_metadata_documents"`
	AdvertiseIss            bool           `json:"advertise_iss"`
	MaxClients              int            `json:"max_clients"` // registered dynamically
}

// OAuthClient is a client that the operator registers, or a pinned copy of a client's metadata document.
type OAuthClient struct {
	ClientID     string         `json:"client_id"`
	ClientSecret string         `json:"client_secret"`
	ClientName   string         `json:"client_name"`
	RedirectURIs []string       `json:"redirect_uris"`
	GrantTypes   []string       `json:"grant_types"`
	JWKS         jsontext.Value `json:"jwks,omitzero"`
	JWKSURI      string         `json:"jwks_uri"`

	// The rights of a machine client, which has the client_credentials grant.
	Workspace string     `json:"workspace"`
	Scopes    []string   `json:"scopes"`
	Servers   []string   `json:"servers"`
	Claims    claims.Set `json:"claims"`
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
	Issuer                        string   `json:"issuer"`
	AuthorizationEndpoint         string   `json:"authorization_endpoint"`
	TokenEndpoint                 string   `json:"token_endpoint"`
	RegistrationEndpoint          string   `json:"registration_endpoint"`
	RevocationEndpoint            string   `json:"revocation_endpoint"`
	ScopesSupported               []string `json:"scopes_supported"`
	CodeChallengeMethodsSupported []string `json:"code_challenge_methods_supported"`
	AuthMethodsSupported          []string `json:"token_endpoint_auth_methods_supported"`
}

// ClientAuth is how the gateway proves that it is a client of an authorization server.
type ClientAuth struct {
	ClientID                string `json:"client_id"`
	ClientSecret            string `json:"client_secret"`
	TokenEndpointAuthMethod string `json:"token_endpoint_auth_method"`
	PrivateKey              string `json:"private_key"` // PEM, for private_key_jwt
	PrivateKeyID            string `json:"private_key_id"`
	Certificate             string `json:"certificate,omitempty"` // PEM, whose thumbprint names the key
	AssertionAudience       string `json:"assertion_audience,omitempty"`
}

// AudienceTokenEndpoint makes the endpoint that is called the audience of a client assertion, in place of the issuer.
const AudienceTokenEndpoint = "token_endpoint"

// ExternalAuth is sign-in at the company's identity provider.
type ExternalAuth struct {
	Endpoints
	ClientAuth
	JWKSURI             string            `json:"jwks_uri"`
	UserinfoEndpoint    string            `json:"userinfo_endpoint"`
	ClientName          string            `json:"client_name"`
	Scope               Scope             `json:"scope"`
	AuthorizationParams map[string]string `json:"authorization_params"`
	ClaimValues         claims.Rules      `json:"claimValues"`
	Workspace           string            `json:"workspace"`
	Assign              []Assignment      `json:"assign"`
	AcceptIDJAG         bool              `json:"accept_id_jag"`
	TLS                 *ServerTLS        `json:"tls"`

	// AlsoAsked holds the scopes that the server's jwt_validation needs, and that Scope lacks.
	AlsoAsked []string `json:"also_asked" config:"-"`
}

// ignores accepts the rest of a pasted RFC 8414 or OpenID metadata document, which describes the provider and sets nothing.
func (*ExternalAuth) ignores(key string) (ok bool, warning string) {
	return slices.Contains([]string{
		"response_types_supported", "response_modes_supported", "grant_types_supported", "service_documentation",
		"token_endpoint_auth_signing_alg_values_supported", "ui_locales_supported", "op_policy_uri", "op_tos_uri",
		"revocation_endpoint_auth_methods_supported", "revocation_endpoint_auth_signing_alg_values_supported",
		"introspection_endpoint", "introspection_endpoint_auth_methods_supported",
		"introspection_endpoint_auth_signing_alg_values_supported", "signed_metadata", "subject_types_supported",
		"id_token_signing_alg_values_supported", "claims_supported", "end_session_endpoint",
		"authorization_response_iss_parameter_supported", "client_id_metadata_document_supported",
	}, key), ""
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
