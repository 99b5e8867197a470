package authserver

import (
	"context"
	"encoding/base64"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/grants"
	"github.com/mcpgw/mcpgw/internal/pages"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

const maxQueryBytes = 8 << 10

// request is an authorization request. It is kept nowhere: each step reads it from the query again.
type request struct {
	query       string
	client      *client
	redirectURI string
	state       string
	challenge   string
	resource    string
	scopes      []string
}

// parseRequest returns a request along with an error only if that error may be sent to the request's redirect URI.
func (s *Server) parseRequest(ctx context.Context, query string) (*request, error) {
	params, err := url.ParseQuery(query)
	if err != nil || len(query) > maxQueryBytes {
		return nil, fail("invalid_request", "The app's request is malformed or longer than 8 KiB")
	}
	if err := checkRepeats(params); err != nil {
		return nil, err
	}
	c, err := s.client(ctx, params.Get("client_id"))
	switch unknown := refusal.Is(err, refusal.BadClient); {
	case unknown && strings.HasPrefix(params.Get("client_id"), "https://"):
		return nil, refusal.New(refusal.BadRequest, "The app's client metadata document is missing, invalid or not allowed here; the operator can pin the app in oauth.clients", err)
	case unknown:
		return nil, refusal.New(refusal.BadRequest, "The gateway does not know this app. Remove the server from the app and add it again, so that it registers anew", err)
	case err != nil:
		return nil, err
	}
	req := &request{
		query: query, client: c, redirectURI: params.Get("redirect_uri"), state: params.Get("state"),
		challenge: params.Get("code_challenge"), scopes: knownScopes(params.Get("scope"), Scope),
	}
	if req.redirectURI == "" && len(c.RedirectURIs) == 1 {
		req.redirectURI = c.RedirectURIs[0]
	}
	if !c.may(grantCode) || !c.redirectsTo(req.redirectURI) {
		return nil, fail("invalid_request", "The app asks to return to an address that it has not registered")
	}
	if params.Get("response_type") != "code" {
		return req, fail("unsupported_response_type", "response_type must be code")
	}
	if digest, err := base64.RawURLEncoding.DecodeString(req.challenge); err != nil || len(digest) != 32 || params.Get("code_challenge_method") != "S256" {
		return req, fail("invalid_request", "PKCE is required: send code_challenge, with code_challenge_method S256")
	}
	req.resource, err = s.parseResource(params["resource"])
	return req, err
}

// knownScopes drops what clients send out of habit, such as openid, and returns fallback if nothing is left.
func knownScopes(text, fallback string) []string {
	var scopes []string
	for scope := range strings.FieldsSeq(text) {
		if slices.Contains([]string{Scope, caller.ScopeRead, "mcp:write", config.ScopeInvoke}, scope) && !slices.Contains(scopes, scope) {
			scopes = append(scopes, scope)
		}
	}
	if scopes == nil {
		return []string{fallback}
	}
	return scopes
}

// parseResource reads resource indicators (RFC 8707), which clients send with an extra slash or query, or not at all.
func (s *Server) parseResource(values []string) (string, error) {
	resource := grants.AnyRoute
	for _, value := range values {
		if value == "" {
			continue
		}
		u, err := url.Parse(value)
		if err != nil || !s.isOwnOrigin(u) {
			return "", fail("invalid_target", "The resource is not at this gateway, whose URL is %s", s.cfg.PublicURL)
		}
		parts := strings.Split(strings.Trim(u.Path, "/"), "/")
		named, last := config.AllServers, len(parts)-1
		if last > 0 {
			named = parts[last-1]
		}
		switch server := s.cfg.Servers[named]; {
		case parts[0] == "":
			continue
		case parts[last] != "mcp" || last > 2 || last > 0 && (server == nil || !server.Accepts(config.AcceptOAuth)):
			return "", fail("invalid_target", "The resource is not a server that accepts OAuth sign-in")
		case resource != grants.AnyRoute && resource != named:
			return "", fail("invalid_target", "A token is for one resource")
		}
		resource = named
	}
	return resource, nil
}

func (s *Server) isOwnOrigin(u *url.URL) bool {
	public, _ := url.Parse(s.cfg.PublicURL) // the config has checked it
	host := strings.ToLower(u.Hostname())
	port := func(u *url.URL) string {
		if u.Port() == "443" && u.Scheme == "https" || u.Port() == "80" && u.Scheme == "http" {
			return ""
		}
		return u.Port()
	}
	sameHost := host == public.Hostname() || config.IsLoopback(host) && config.IsLoopback(public.Hostname())
	return sameHost && u.Scheme == public.Scheme && port(u) == port(public) || slices.Contains(s.cfg.AllowedHosts, host)
}

// response returns the URL that takes params back to the client. iss is always there, whether or not it is advertised.
func (s *Server) response(req *request, params url.Values) string {
	params.Set("iss", s.cfg.PublicURL)
	if req.state != "" {
		params.Set("state", req.state)
	}
	if strings.Contains(req.redirectURI, "?") {
		return req.redirectURI + "&" + params.Encode()
	}
	return req.redirectURI + "?" + params.Encode()
}

func (s *Server) redirectError(w http.ResponseWriter, req *request, code string, err error) error {
	refused := refusal.From(err)
	refusal.Record(w, refused)
	return pages.Redirect(w, s.response(req, url.Values{"error": {code}, "error_description": {description(refused)}}))
}

// reject answers a faulty request. Anyone can register a web address, or a scheme that opens one, such as microsoft-edge.
// So the browser is sent only to loopback before the user has seen the address, or the gateway would be an open redirector.
func (s *Server) reject(w http.ResponseWriter, req *request, err error) error {
	if req == nil || req.client.Origin != configured && !strings.HasPrefix(req.redirectURI, "http:") {
		return err
	}
	return s.redirectError(w, req, errorCode(err), err)
}
