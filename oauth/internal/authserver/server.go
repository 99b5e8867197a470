// Package authserver is the gateway as an OAuth 2.1 authorization server, as the MCP authorization specification describes one.
// It has a file for each endpoint. The signin package finds out who the user is, and the grants package makes the tokens.
package authserver

import (
	"context"
	"net/http"
	"strings"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/mcpgw/mcpgw/internal/access/switches"
	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/egress"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/inbound/authn"
	"github.com/mcpgw/mcpgw/internal/inbound/signin"
	"github.com/mcpgw/mcpgw/internal/jose"
	"github.com/mcpgw/mcpgw/internal/pages"
	"github.com/mcpgw/mcpgw/internal/rights"
	"github.com/mcpgw/mcpgw/internal/store"
)

// Scope is the scope that a client gets if it names none that the gateway knows.
const Scope = "mcp"

// Upstreams lets a sign-in go on to the consent of the upstream server, in the same browser trip.
type Upstreams interface {
	// WantsConsent reports whether the server wants a consent that the caller has not given. c is nil if it is not known yet.
	WantsConsent(ctx context.Context, c *caller.Caller, server string) bool
	// Connect sends the browser to the server's consent and, however that ends, from there to next.
	Connect(w http.ResponseWriter, r *http.Request, c *caller.Caller, server, next string) error
}

// Server is the authorization server under one config.
type Server struct {
	cfg       *config.Config
	db        *store.DB
	auth      *authn.Authenticator
	signIn    *signin.Service
	upstreams Upstreams
	switches  *switches.Board
	audit     *audit.Trail

	strangers  *egress.Client // for URLs that clients supply
	documents  *lru.Cache[string, *document]
	clientKeys *lru.Cache[string, *jose.RemoteKeys]
	fresh      store.Table[client]
	used       store.Table[client]
	lastGood   store.Table[client]
	codes      store.Table[code]
}

// New returns the server.
func New(cfg *config.Config, auth *authn.Authenticator, signIn *signin.Service, upstreams Upstreams, board *switches.Board, trail *audit.Trail) *Server {
	db := auth.DB
	s := &Server{
		cfg: cfg, db: db, auth: auth, signIn: signIn, upstreams: upstreams, switches: board, audit: trail,
		strangers: egress.New(egress.Options{Hosts: cfg.TrustedHosts}),
		fresh:     store.NewTable[client](db, store.NewClients), used: store.NewTable[client](db, store.Clients),
		lastGood: store.NewTable[client](db, store.ClientDocs), codes: store.NewTable[code](db, store.Codes),
	}
	s.documents, _ = lru.New[string, *document](1000) // fails only for a size below 1
	s.clientKeys, _ = lru.New[string, *jose.RemoteKeys](100)
	signIn.Resume = s.resume
	return s
}

// Close drops idle connections.
func (s *Server) Close() { s.strangers.Close() }

// Register adds the routes. Those outside /oauth are the ones that clients guess when they skip discovery.
func (s *Server) Register(mux *httpapi.Mux) {
	for _, name := range []string{"oauth-authorization-server", "openid-configuration"} {
		mux.HandleFunc("GET /.well-known/"+name, s.metadata)
		mux.HandleFunc("GET /.well-known/"+name+"/", s.metadata)
	}
	mux.Handle("GET "+resourceMetadataPath, httpapi.Handler(s.serveResourceMetadata))
	mux.Handle("GET "+resourceMetadataPath+"/", httpapi.Handler(s.serveResourceMetadata))
	for _, prefix := range []string{"/oauth", ""} {
		mux.Handle("GET "+prefix+"/authorize", pages.Handler(s.authorize))
		mux.Handle("POST "+prefix+"/token", endpoint(s.token))
		mux.Handle("POST "+prefix+"/register", endpoint(s.register))
	}
	mux.Handle("POST /oauth/authorize", pages.Handler(s.decide))
	mux.Handle("POST /oauth/revoke", endpoint(s.revoke))
	mux.Handle("POST /oauth/introspect", endpoint(s.introspect))
}

// IsOpenToPages reports whether pages of any origin may call the path. These endpoints read no cookie, so a page
// can do nothing there that it could not do from a server.
func (*Server) IsOpenToPages(path string) bool {
	switch strings.TrimPrefix(path, "/oauth") {
	case "/token", "/register", "/revoke", "/client-metadata.json":
		return true
	}
	return strings.HasPrefix(path, "/.well-known/")
}

type metadata struct {
	egress.AuthServer
	IntrospectionEndpoint string   `json:"introspection_endpoint"`
	ResponseTypes         []string `json:"response_types_supported"`
	ResponseModes         []string `json:"response_modes_supported"`
	GrantTypes            []string `json:"grant_types_supported"`
	GrantProfiles         []string `json:"authorization_grant_profiles_supported,omitempty"`
	AssertionAlgorithms   []string `json:"token_endpoint_auth_signing_alg_values_supported"`
	RevocationAuthMethods []string `json:"revocation_endpoint_auth_methods_supported"`
	// Clients refuse a document at the OpenID URL that lacks these and jwks_uri. No ID token is ever issued.
	SubjectTypes      []string `json:"subject_types_supported,omitempty"`
	IDTokenAlgorithms []string `json:"id_token_signing_alg_values_supported,omitempty"`
}

func (s *Server) metadata(w http.ResponseWriter, r *http.Request) {
	base, settings := s.cfg.PublicURL, &s.cfg.OAuth
	m := metadata{
		AuthServer: egress.AuthServer{
			Issuer: base, AuthorizationEndpoint: base + "/oauth/authorize", TokenEndpoint: base + "/oauth/token", RevocationEndpoint: base + "/oauth/revoke",
			Scopes: []string{Scope, rights.ScopeRead, "mcp:write"}, ChallengeMethods: []string{"S256"}, AuthMethods: authMethods(),
			SendsIss: settings.AdvertiseIss, MetadataDocuments: settings.ClientMetadataDocuments,
		},
		IntrospectionEndpoint: base + "/oauth/introspect", ResponseTypes: []string{"code"}, ResponseModes: []string{"query"},
		GrantTypes:          []string{grantCode, grantRefresh, grantClient},
		AssertionAlgorithms: jose.PublicKeyAlgorithms(), RevocationAuthMethods: authMethods(),
	}
	if s.takesIDJAG() {
		m.GrantTypes, m.GrantProfiles = append(m.GrantTypes, config.GrantJWTBearer), []string{idJAGProfile}
	}
	if settings.DynamicRegistration {
		m.RegistrationEndpoint = base + "/oauth/register"
	}
	if strings.Contains(r.URL.Path, "openid-configuration") {
		m.JWKSURI, m.SubjectTypes, m.IDTokenAlgorithms = base+"/.well-known/jwks.json", []string{"public"}, []string{"RS256"}
	}
	httpapi.WriteJSON(w, http.StatusOK, m)
}
