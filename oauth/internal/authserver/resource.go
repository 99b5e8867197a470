package authserver

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

const resourceMetadataPath = "/.well-known/oauth-protected-resource"

// resourceMetadata is the RFC 9728 document, which tells a client where to get a token.
type resourceMetadata struct {
	Resource             string   `json:"resource"`
	AuthorizationServers []string `json:"authorization_servers"`
	Scopes               []string `json:"scopes_supported,omitempty"`
	BearerMethods        []string `json:"bearer_methods_supported"`
}

// issuers returns where a client can get a token for the server, and the scopes to ask for there.
func (s *Server) issuers(slug string) (issuers, scopes []string) {
	srv := s.cfg.Servers[slug]
	if slug == config.AllServers {
		// One sign-in must do for all, so /mcp offers only the ways that are not one server's own.
		srv = &config.Server{Workspaces: []string{"*"}}
		for _, member := range s.cfg.Servers {
			if member.JWTValidation == nil && member.ExternalAuth == nil {
				srv.Accept = append(srv.Accept, member.Accept...)
			}
		}
	}
	switch {
	case srv != nil && srv.Accepts(config.AcceptOAuth):
		return []string{s.cfg.PublicURL}, []string{Scope}
	case srv == nil || !srv.Accepts(config.AcceptJWT):
		return nil, nil
	case srv.JWTValidation != nil:
		return srv.JWTValidation.AuthorizationServers(), srv.JWTValidation.ScopesToAsk()
	}
	for name, w := range s.cfg.Workspaces {
		if v := s.cfg.Organisations[w.Organisation].JWTValidation; v != nil && srv.Serves(name) && s.cfg.Env.OrganisationJWTs {
			issuers, scopes = append(issuers, v.AuthorizationServers()...), append(scopes, v.ScopesToAsk()...)
		}
	}
	slices.Sort(issuers)
	slices.Sort(scopes)
	if issuers = slices.Compact(issuers); len(issuers) > 1 { // one provider would refuse another's scopes
		return issuers, nil
	}
	return issuers, slices.Compact(scopes)
}

// serveResourceMetadata has no document for a server without an OAuth way in, since one would draw API-key clients into OAuth.
func (s *Server) serveResourceMetadata(w http.ResponseWriter, r *http.Request) error {
	path := strings.TrimSuffix(strings.TrimPrefix(r.URL.Path, resourceMetadataPath), "/")
	_, slug, _ := config.ParseServerPath(path)
	issuers, scopes := s.issuers(slug)
	if len(issuers) == 0 {
		return refusal.Newf(refusal.NotFound, "There is no OAuth sign-in for this resource")
	}
	httpapi.WriteJSON(w, http.StatusOK, resourceMetadata{s.cfg.PublicURL + path, issuers, scopes, []string{"header"}})
	return nil
}

// Challenge returns the WWW-Authenticate header of a 401 on an MCP route, or of a 403 for want of a scope.
func (s *Server) Challenge(request *http.Request, slug string, r *refusal.Refusal) string {
	text := `Bearer realm="mcpgw"`
	issuers, scopes := s.issuers(slug)
	if slug != config.AllServers && s.cfg.Servers[slug] == nil { // a server that does not exist looks like one with the defaults
		issuers, scopes = []string{s.cfg.PublicURL}, []string{Scope}
	}
	switch r.Reason {
	case refusal.MissingCredential:
	case refusal.MissingScope:
		if text += `, error="insufficient_scope"`; scopes == nil {
			scopes = []string{config.ScopeInvoke}
		}
	default:
		text += `, error="invalid_token"`
	}
	if len(issuers) > 0 {
		text += fmt.Sprintf(`, resource_metadata="%s%s%s"`, s.cfg.PublicURL, resourceMetadataPath, strings.TrimSuffix(request.URL.EscapedPath(), "/"))
	}
	if len(scopes) > 0 {
		text += fmt.Sprintf(`, scope=%+q`, strings.Join(scopes, " "))
	}
	return text
}
