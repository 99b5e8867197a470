package authserver

import (
	"cmp"
	"context"
	"encoding/base64"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/egress"
	"github.com/mcpgw/mcpgw/internal/pages"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
)

const maxQueryBytes = 8 << 10

// request is an authorization request. It is kept nowhere: each step reads it from the query again.
type request struct {
	query       string
	client      *client
	redirectURI string
	state       string
	challenge   string
	scopes      []string
	target
}

// target is what a resource indicator names.
type target struct {
	resource  string // a server, config.AllServers or rights.AnyRoute
	workspace string // in its URL, if any
}

// place returns the target as a place to call. A token for every route is judged as one for /mcp.
func (s *Server) place(t target) rights.Place {
	return rights.Place{Server: s.cfg.Servers[t.resource], Workspace: t.workspace}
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
		advice := pinAdvice(params.Get("client_id"), callbacksToPin(params)...)
		return nil, refusal.New(refusal.BadRequest, "The app's client metadata document is missing, invalid or not allowed here. "+advice, err)
	case refusal.Is(err, refusal.IdPUnavailable):
		return nil, unreachable(params.Get("client_id"), callbacksToPin(params), refusal.From(err).Cause)
	case unknown:
		return nil, refusal.New(refusal.BadRequest, "The gateway does not know this app. Remove the server from the app and add it again, so that it registers anew", err)
	case err != nil:
		return nil, err
	}
	req := &request{
		query: query, client: c, redirectURI: params.Get("redirect_uri"), state: params.Get("state"),
		challenge: params.Get("code_challenge"), scopes: scopesOr(params.Get("scope"), Scope),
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
	req.target, err = s.parseResource(params["resource"])
	return req, err
}

// knownScopes drops what clients send out of habit, such as openid.
func knownScopes(text string) (scopes []string) {
	for scope := range strings.FieldsSeq(text) {
		if slices.Contains([]string{Scope, rights.ScopeRead, "mcp:write", config.ScopeInvoke}, scope) && !slices.Contains(scopes, scope) {
			scopes = append(scopes, scope)
		}
	}
	return scopes
}

func scopesOr(text, fallback string) []string {
	if scopes := knownScopes(text); scopes != nil {
		return scopes
	}
	return []string{fallback}
}

// parseResource reads resource indicators (RFC 8707), which clients send with an extra slash or query, or not at all.
func (s *Server) parseResource(values []string) (target, error) {
	found := target{resource: rights.AnyRoute}
	for _, value := range values {
		if value == "" {
			continue
		}
		u, err := url.Parse(value)
		if err != nil || !s.isOwnOrigin(u) {
			return found, fail("invalid_target", "The resource is not at this gateway, whose URL is %s", s.cfg.PublicURL)
		}
		parts := strings.Split(strings.Trim(u.Path, "/"), "/")
		named, last := target{resource: config.AllServers}, len(parts)-1
		if last > 0 {
			named = target{parts[last-1], strings.Join(parts[:last-1], "/")}
		}
		switch server := s.cfg.Servers[named.resource]; {
		case parts[0] == "":
			continue
		case parts[last] != "mcp" || last > 2 || last > 0 && (server == nil || !server.Accepts(config.AcceptOAuth)):
			return found, fail("invalid_target", "The resource is not a server that accepts OAuth sign-in")
		case found.resource != rights.AnyRoute && found.resource != named.resource:
			return found, fail("invalid_target", "A token is for one resource")
		}
		found = target{named.resource, cmp.Or(named.workspace, found.workspace)}
	}
	return found, nil
}

func (s *Server) isOwnOrigin(u *url.URL) bool {
	public, _ := url.Parse(s.cfg.PublicURL) // the config has checked it
	host := strings.ToLower(u.Hostname())
	sameHost := host == public.Hostname() || config.IsLoopback(host) && config.IsLoopback(public.Hostname())
	return sameHost && u.Scheme == public.Scheme && egress.Port(u) == egress.Port(public) || slices.Contains(s.cfg.AllowedHosts, host)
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
