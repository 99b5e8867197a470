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

// What signs an identity JWT.
const (
	RS256 = "RS256"
	ES256 = "ES256"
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
	Disabled bool `json:"disabled"` // take no requests and leave the lists, but keep people's connections

	Slug      string `json:"-"`
	URL       string `json:"url" config:"url"`       // the server's MCP endpoint, or builtin:demo
	Transport string `json:"transport" alias:"type"` // how the server is reached; absent: as url or command implies
	Bridge    bool   `json:"bridge"`                 // translate for a client of the other protocol era

	Command      string            `json:"command"`       // a local program to run without a shell, in place of url
	Args         []string          `json:"args"`          // the command's arguments
	Env          map[string]string `json:"env"`           // the command's environment, beside PATH and HOME
	Dir          string            `json:"cwd"`           // where the command runs; absent: beside this file
	Shared       bool              `json:"shared"`        // let one process serve everyone
	IdleTimeout  Duration          `json:"idle_timeout"`  // how long a process lasts without a request
	IdleByChoice bool              `json:"-"`             // idle_timeout is in the file
	MaxProcesses int               `json:"max_processes"` // the most processes of this server on each replica
	Roots        string            `json:"roots"`         // whether the client's roots reach the process
	ProcessPer   string            `json:"process_per"`   // who gets a process; roots: client implies client
	Sandbox      *Sandbox          `json:"sandbox"`       // what the command may touch

	Workspaces    []string       `json:"workspaces"`           // the workspaces that may use the server, or "*"
	Accept        []string       `json:"accept"`               // the credentials that callers may present
	Access        *Access        `json:"access"`               // which people in those workspaces may use it
	JWTValidation *JWTValidation `json:"jwt_validation"`       // how to check tokens of its own identity provider
	ExternalAuth  *ExternalAuth  `json:"external_auth_config"` // the server's own single sign-on

	AuthType          string                 `json:"auth_type"`          // the kind of credential; absent: as its block implies
	Headers           map[string]string      `json:"headers"`            // headers that hold the gateway's credential
	ClientCredentials *ClientCredentials     `json:"client_credentials"` // get one OAuth token that all callers share
	OAuthMetadata     *OAuthMetadata         `json:"oauth_metadata"`     // the client and the endpoints for oauth_auto
	TokenExchange     *TokenExchange         `json:"token_exchange"`     // trade each caller's token for the server's
	Connection        string                 `json:"connection"`         // whose account oauth_auto uses
	UserSecrets       map[string]*UserSecret `json:"user_secrets"`       // how to ask a person for each ${user:NAME}
	Secrets           []string               `json:"-"`                  // the values that With has filled in

	PassthroughHeaders map[string]string   `json:"passthrough_headers"`      // fixed headers that go with every request
	ForwardHeaders     ForwardHeaders      `json:"forward_headers"`          // the caller's headers that go to the server
	Identity           *IdentityForwarding `json:"user_identity_forwarding"` // tell the server who is calling

	Tools     *ToolPolicy        `json:"tools"`      // which tools callers may list and call
	Prompts   *ToolPolicy        `json:"prompts"`    // which prompts callers may list and get
	Resources *ToolPolicy        `json:"resources"`  // which resources callers may list and read
	PinTools  string             `json:"pin_tools"`  // what to do when a tool's definition changes
	ToolCosts map[string]float64 `json:"tool_costs"` // what a call counts against a limit, by tool or pattern
	Timeout   Duration           `json:"timeout"`    // the longest silence while a request is unanswered
	TLS       *ServerTLS         `json:"tls"`        // what to trust, and present, on connections to the server

	Redact      bool `json:"redact"`       // take the gateway's own secrets out of what the server sends
	KeepHTTP2   bool `json:"keep_http2"`   // send calls over HTTP/2, if the server offers it, even when it is busy
	LogPayloads bool `json:"log_payloads"` // keep arguments and results in the call log
}

func (s *Server) setDefaults() {
	s.Bridge, s.Redact = true, true
	s.PinTools = PinOff
	s.Timeout = Duration(10 * time.Minute)
	s.IdleTimeout = Duration(10 * time.Minute)
	s.MaxProcesses = 50
}

// serverWrappers are the keys in which Portkey wraps a server's settings.
var serverWrappers = []string{"mcp_integration_details", "configurations"}

// Accepts reports whether the server lets callers in this way.
func (s *Server) Accepts(way string) bool { return slices.Contains(s.Accept, way) }

// Serves reports whether the server is open to a workspace.
func (s *Server) Serves(workspace string) bool {
	return slices.Contains(s.Workspaces, workspace) || slices.Contains(s.Workspaces, "*")
}

// ServerTLS is what the gateway trusts, and presents, on connections to one server.
type ServerTLS struct {
	CAFile   string `json:"ca_file"`   // a PEM file with the authorities to trust
	CertFile string `json:"cert_file"` // a PEM file with a client certificate to present
	KeyFile  string `json:"key_file"`  // a PEM file with that certificate's private key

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
	Issuer        string   `json:"issuer" config:"url"`         // the authorization server; absent: discovered
	TokenEndpoint string   `json:"token_endpoint" config:"url"` // where tokens are requested; absent: discovered
	Scope         Scope    `json:"scope"`                       // the scopes to ask for
	Audience      string   `json:"audience"`                    // the audience parameter
	Resource      Resource `json:"resource"`                    // the RFC 8707 resource parameter, or false to send none
	DPoP          bool     `json:"dpop"`                        // bind tokens to a key of the gateway's (RFC 9449)
}

// ClientCredentials gets one token that all callers share.
type ClientCredentials struct {
	TokenRequest
	AssertionFile string `json:"assertion_file"` // a file with a workload's JWT, sent as an RFC 7523 grant
}

// TokenExchange trades each caller's IdP token for a token of the server's.
type TokenExchange struct {
	TokenRequest
	Mode             string `json:"mode"`               // the kind of exchange
	SubjectTokenType string `json:"subject_token_type"` // the type of the caller's token, as a short name or a URN
	IdP              *IdP   `json:"idp"`                // the gateway's client at the provider where id_jag gets its grant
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
	Issuer        string `json:"issuer" config:"url"`         // the identity provider, found by discovery
	TokenEndpoint string `json:"token_endpoint" config:"url"` // where the grant is requested
}

// OAuthMetadata overrides discovery for oauth_auto and describes the gateway as a client.
type OAuthMetadata struct {
	Endpoints
	ClientAuth
	Resource            Resource          `json:"resource"`             // the RFC 8707 parameter, or false to send none
	ClientMetadataURL   string            `json:"client_metadata_url"`  // a client document hosted elsewhere, or false
	ClientName          string            `json:"client_name"`          // the name on the server's consent page
	ClientURI           string            `json:"client_uri"`           // the home page that the registration gives
	LogoURI             string            `json:"logo_uri"`             // the logo that the registration gives
	Scope               Scope             `json:"scope"`                // the scopes to ask for
	SoftwareID          string            `json:"software_id"`          // the software_id that the registration gives
	SoftwareVersion     string            `json:"software_version"`     // the version that the registration gives
	GrantTypes          []string          `json:"grant_types"`          // the grants that the registration asks for
	ResponseTypes       []string          `json:"response_types"`       // the response types that it asks for
	Contacts            []string          `json:"contacts"`             // the addresses that the registration gives
	TOSURI              string            `json:"tos_uri"`              // the terms that the registration gives
	PolicyURI           string            `json:"policy_uri"`           // the privacy policy that the registration gives
	AuthorizationParams map[string]string `json:"authorization_params"` // more parameters for the consent URL
	DPoP                bool              `json:"dpop"`                 // bind tokens to a key of the gateway's (RFC 9449)
}

func (*OAuthMetadata) ignoredKeys() map[string]string {
	const fixed = "the gateway always uses /oauth/upstream-callback under public_url"
	const unsent = "the gateway does not send it when it registers"
	return map[string]string{
		"redirect_uri": fixed, "redirect_uris": fixed, "jwks": unsent, "jwks_uri": unsent, "software_statement": unsent,
	}
}

// ForwardHeaders names the caller's headers that go upstream.
type ForwardHeaders struct {
	Mode    string        `json:"mode"`    // whether the listed headers go, or all the others
	Headers []HeaderEntry `json:"headers"` // names of headers, or {from, to} to rename one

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
	From string `json:"from"` // the header that the caller sends
	To   string `json:"to"`   // its name at the server
}

// IdentityForwarding tells the server who is calling.
type IdentityForwarding struct {
	Method           string   `json:"method"`             // the form in which the server is told
	HeaderName       string   `json:"header_name"`        // the header that carries it; absent: the method's usual one
	IncludeClaims    []string `json:"include_claims"`     // the claims to send
	JWTExpirySeconds Duration `json:"jwt_expiry_seconds"` // the life of the JWT
	Audience         string   `json:"audience"`           // the aud of the JWT
	Algorithm        string   `json:"algorithm"`          // what signs the JWT
}

func (f *IdentityForwarding) setDefaults() {
	f.IncludeClaims = []string{"sub", "email", "username", "user_id", "workspace_id", "organisation_id", "scope", "client_id"}
	f.JWTExpirySeconds, f.Algorithm = Duration(5*time.Minute), RS256
}
