package oauth

import (
	"github.com/mcpgw/mcpgw/internal/access/switches"
	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/inbound/authn"
	"github.com/mcpgw/mcpgw/internal/inbound/signin"
	"github.com/mcpgw/mcpgw/oauth/internal/authserver"
	"github.com/mcpgw/mcpgw/oauth/internal/tokenapi"
)

type (
	// TokenAPI trades API keys for tokens, and revokes tokens.
	TokenAPI = tokenapi.API
	// Revocation names a token to revoke.
	Revocation = tokenapi.Revocation
)

// Server is the authorization server under one config.
type Server struct {
	*authserver.Server
	Tokens *TokenAPI
}

// New returns the server. upstreams lets a sign-in go on to the consent of an upstream server.
func New(cfg *config.Config, auth *authn.Authenticator, signIn *signin.Service, upstreams authserver.Upstreams, board *switches.Board, trail *audit.Trail) *Server {
	return &Server{authserver.New(cfg, auth, signIn, upstreams, board, trail), &TokenAPI{Config: cfg, Auth: auth, Audit: trail, Switches: board}}
}

// Register adds the routes.
func (s *Server) Register(mux *httpapi.Mux) {
	s.Server.Register(mux)
	s.Tokens.Register(mux)
}
