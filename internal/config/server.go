package config

import (
	"crypto/tls"
	"slices"
	"strings"
	"time"
)

// The ways in which a caller can get in.
const (
	AcceptAPIKey    = "api_key"
	AcceptJWT       = "jwt"
	AcceptOAuth     = "oauth"
	AcceptAnonymous = "anonymous"
)

// The ways in which the gateway authenticates to a server.
const (
	AuthNone              = "none"
	AuthHeaders           = "headers"
	AuthClientCredentials = "client_credentials"
	AuthOAuthAuto         = "oauth_auto"
	AuthTokenExchange     = "token_exchange"
)

// The ways in which a server learns who is calling.
const (
	IdentityClaims = "claims_header"
	IdentityBearer = "bearer"
	IdentityJWT    = "jwt_header"
)

// The transports to a server.
const (
	TransportHTTP  = "http"
	TransportSSE   = "sse"
	TransportStdio = "stdio"
)

// The values of pin_tools.
const (
	PinOff   = "off"
	PinWarn  = "warn"
	PinBlock = "block"
)

// The values of roots and process_per.
const (
	RootsNone   = "none"
	RootsClient = "client"
	PerPerson   = "person"
	PerClient   = "client"
)

// DemoURL is the url of the server that is built into the gateway.
const DemoURL = "builtin:demo"

// Server is one upstream MCP server.
type Server struct {
	Listing
	Disabled bool `json:"disabled"` // it takes no requests and is not listed, but keeps its people's connections

	Slug      string `json:"-"`
	URL       string `json:"url"`
	Transport string `json:"transport" alias:"type"`
	Bridge    bool   `json:"bridge"` // translate for a client of the other protocol era

	Command      string            `json:"command"`
	Args         []string          `json:"args"`
	Env          map[string]string `json:"env"`
	Dir          string            `json:"cwd"`
	Shared       bool              `json:"shared"`
	IdleTimeout  Duration          `json:"idle_timeout"`
	IdleByChoice bool              `json:"-"` // idle_timeout is in the file
	MaxProcesses int               `json:"max_processes"`
	Roots        string            `json:"roots"`
	ProcessPer   string            `json:"process_per"`
	Sandbox      *Sandbox          `json:"sandbox"`

	Workspaces    []string       `json:"workspaces"`
	Accept        []string       `json:"accept"`
	Access        *Access        `json:"access"`
	JWTValidation *JWTValidation `json:"jwt_validation"`
	ExternalAuth  *ExternalAuth  `json:"external_auth_config"`

	AuthType          string                 `json:"auth_type"`
	Headers           map[string]string      `json:"headers"`
	ClientCredentials *ClientCredentials     `json:"client_credentials"`
	OAuthMetadata     *OAuthMetadata         `json:"oauth_metadata"`
	TokenExchange     *TokenExchange         `json:"token_exchange"`
	Connection        string                 `json:"connection"`
	UserSecrets       map[string]*UserSecret `json:"user_secrets"`
	Secrets           []string               `json:"-"` // the values that With has filled in

	PassthroughHeaders map[string]string   `json:"passthrough_headers"`
	ForwardHeaders     ForwardHeaders      `json:"forward_headers"`
	Identity           *IdentityForwarding `json:"user_identity_forwarding"`

	Tools     *ToolPolicy        `json:"tools"`
	Prompts   *ToolPolicy        `json:"prompts"`
	Resources *ToolPolicy        `json:"resources"`
	PinTools  string             `json:"pin_tools"`
	ToolCosts map[string]float64 `json:"tool_costs"`
	Timeout   Duration           `json:"timeout"` // the longest silence while a request is unanswered
	TLS       *ServerTLS         `json:"tls"`

	Redact      bool `json:"redact"`       // take the gateway's own secrets out of what the server sends
	LogPayloads bool `json:"log_payloads"` // keep arguments and results in the call log
}

func (s *Server) setDefaults() {
	s.Bridge, s.Redact = true, true
	s.PinTools = PinOff
	s.Timeout = Duration(10 * time.Minute)
	s.IdleTimeout = Duration(10 * time.Minute)
	s.MaxProcesses = 50
}

// Accepts reports whether the server lets callers in this way.
func (s *Server) Accepts(way string) bool { return slices.Contains(s.Accept, way) }

// Serves reports whether the server is open to a workspace.
func (s *Server) Serves(workspace string) bool {
	return slices.Contains(s.Workspaces, workspace) || slices.Contains(s.Workspaces, "*")
}

// ServerTLS is what the gateway trusts, and presents, on connections to one server.
type ServerTLS struct {
	CAFile   string `json:"ca_file"`
	CertFile string `json:"cert_file"`
	KeyFile  string `json:"key_file"`

	Digest      string      `json:"digest" config:"-"` // of the files, so that a reload notices new ones
	Client      *tls.Config `json:"-"`
	Authorities []byte      `json:"-"` // the contents of CAFile
}

// Scope is written as one string with spaces, or as a list.
type Scope []string

// Resource is an RFC 8707 resource indicator. Empty means the discovered one; "false" means to send none.
type Resource string

// Omitted reports whether no resource parameter is to be sent.
func (r Resource) Omitted() bool { return strings.EqualFold(string(r), "false") }

// TokenRequest holds what the grants that need no browser have in common.
type TokenRequest struct {
	ClientAuth
	Issuer        string   `json:"issuer"`
	TokenEndpoint string   `json:"token_endpoint"`
	Scope         Scope    `json:"scope"`
	Audience      string   `json:"audience"`
	Resource      Resource `json:"resource"`
	DPoP          bool     `json:"dpop"`
}

// ClientCredentials gets one token that all callers share.
type ClientCredentials struct {
	TokenRequest
	AssertionFile string `json:"assertion_file"`
}

// TokenExchange trades each caller's IdP token for a token of the server's.
type TokenExchange struct {
	TokenRequest
	Mode             string `json:"mode"` // rfc8693, id_jag or on_behalf_of
	SubjectTokenType string `json:"subject_token_type"`
	IdP              *IdP   `json:"idp"` // where id_jag gets its grant
}

// The modes of token_exchange beside RFC 8693: MCP's enterprise-managed authorization, and Microsoft Entra's flow.
const (
	ModeIDJAG      = "id_jag"
	ModeOnBehalfOf = "on_behalf_of"
)

// GrantJWTBearer is the grant type of RFC 7523.
const GrantJWTBearer = "urn:ietf:params:oauth:grant-type:jwt-bearer"

// IdP is the gateway's registration at the provider that issues identity assertion grants.
type IdP struct {
	ClientAuth
	Issuer        string `json:"issuer"`
	TokenEndpoint string `json:"token_endpoint"`
}

// OAuthMetadata overrides discovery for oauth_auto and describes the gateway as a client.
type OAuthMetadata struct {
	Endpoints
	ClientAuth
	Resource            Resource          `json:"resource"`
	ClientMetadataURL   string            `json:"client_metadata_url"`
	ClientName          string            `json:"client_name"`
	ClientURI           string            `json:"client_uri"`
	LogoURI             string            `json:"logo_uri"`
	Scope               Scope             `json:"scope"`
	SoftwareID          string            `json:"software_id"`
	SoftwareVersion     string            `json:"software_version"`
	GrantTypes          []string          `json:"grant_types"`
	ResponseTypes       []string          `json:"response_types"`
	Contacts            []string          `json:"contacts"`
	TOSURI              string            `json:"tos_uri"`
	PolicyURI           string            `json:"policy_uri"`
	AuthorizationParams map[string]string `json:"authorization_params"`
	DPoP                bool              `json:"dpop"`
}

func (*OAuthMetadata) ignores(key string) (ok bool, warning string) {
	switch key {
	case "redirect_uri", "redirect_uris":
		return true, "the gateway always uses /oauth/upstream-callback under public_url"
	case "jwks", "jwks_uri", "software_statement":
		return true, "the gateway does not send it when it registers"
	}
	return false, ""
}

// ForwardHeaders names the caller's headers that go upstream.
type ForwardHeaders struct {
	Mode    string        `json:"mode"`
	Headers []HeaderEntry `json:"headers"`

	// Protected holds the names, as HeaderKey gives them, that carry credentials or identity in this config.
	Protected []string `json:"protected" config:"-"`
}

// ModeAllExcept forwards every header but those listed.
const ModeAllExcept = "all-except"

// Forwards reports whether the caller's header of this name goes upstream, under any name.
func (f *ForwardHeaders) Forwards(name string) bool {
	i := slices.IndexFunc(f.Headers, func(e HeaderEntry) bool { return HeaderKey(e.From) == HeaderKey(name) })
	if f.Mode == ModeAllExcept {
		return i < 0 || f.Headers[i].To != ""
	}
	return i >= 0
}

// HeaderEntry is a header's name and, if it is renamed, its name upstream.
type HeaderEntry struct {
	From string `json:"from"`
	To   string `json:"to"`
}

// IdentityForwarding tells the server who is calling.
type IdentityForwarding struct {
	Method           string   `json:"method"`
	HeaderName       string   `json:"header_name"`
	IncludeClaims    []string `json:"include_claims"`
	JWTExpirySeconds Duration `json:"jwt_expiry_seconds"`
	Audience         string   `json:"audience"`
}

func (f *IdentityForwarding) setDefaults() {
	f.IncludeClaims = []string{"sub", "email", "username", "user_id", "workspace_id", "organisation_id", "scope", "client_id"}
	f.JWTExpirySeconds = Duration(5 * time.Minute)
}
