package config

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"maps"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/mcpgw/mcpgw/internal/secret"
)

func (l *loader) checkServer(path string, s *Server) {
	l.slug(path, "server", s.Slug)
	if l.failed[path] {
		return
	}
	l.checkListing(path, &s.Listing)
	l.checkAccess(path, s)
	l.checkUpstreamAuth(path, s)
	l.checkTransport(path, s)
	l.checkPersonal(path, s)
	l.checkIdentity(path+"/user_identity_forwarding", s)
	l.checkForwarding(path+"/forward_headers", s)
	s.Headers = l.staticHeaders(path+"/headers", s.Headers)
	s.PassthroughHeaders = l.staticHeaders(path+"/passthrough_headers", s.PassthroughHeaders)
	l.checkTools(path+"/tools", s.Tools)
	l.checkTools(path+"/prompts", s.Prompts)
	l.checkTools(path+"/resources", s.Resources)
	if !s.Bridge && (s.Prompts != nil || s.Resources != nil) {
		l.errorf(path+"/bridge", "a policy for prompts or resources is applied by the bridge, so it cannot be off")
	}
	l.keyword(path+"/pin_tools", &s.PinTools, pinModes)
	l.positive(path+"/timeout", s.Timeout)
	l.positive(path+"/idle_timeout", s.IdleTimeout)
	s.IdleByChoice = l.has(path + "/idle_timeout")
	l.checkServerTLS(path+"/tls", s.TLS)
}

func (l *loader) checkTransport(path string, s *Server) {
	s.Transport = transports.spell(s.Transport)
	if l.has(path + "/command") {
		l.required(path+"/command", s.Command)
		l.keyword(path+"/transport", &s.Transport, oneOf(TransportStdio).or(TransportStdio))
		l.onlyWith(path, "a server that is reached over HTTP, not with command", "url", "headers", "passthrough_headers", "forward_headers",
			"client_credentials", "oauth_metadata", "token_exchange", "tls", "bridge", "keep_http2")
		if s.AuthType != AuthNone {
			l.errorf(path+"/auth_type", "a server with command gets its credentials from env")
		}
		for name := range s.Env {
			if name == "" || strings.ContainsAny(name, "=\x00") {
				l.errorf(path+"/env/"+name, "%q cannot be set as an environment variable", name)
			}
		}
		s.Dir = l.abs(path+"/cwd", cmp.Or(s.Dir, "."))
		l.checkCommandLine(path, s)
		l.checkProcesses(path, s)
		l.checkSandbox(path+"/sandbox", s)
		return
	}
	l.onlyWith(path, "command", "args", "env", "cwd", "shared", "max_processes", "roots", "process_per", "sandbox")
	l.keyword(path+"/transport", &s.Transport, oneOf(TransportHTTP, TransportSSE).or(TransportHTTP))
	if s.Transport == TransportSSE {
		l.onlyWith(path, "transport: http", "bridge")
	}
	switch {
	case s.URL == "":
		l.errorf(path+"/url", "the server %q needs url or command", s.Slug)
	case strings.HasPrefix(s.URL, "builtin:"):
		l.keyword(path+"/url", &s.URL, oneOf(DemoURL))
		if s.Transport != TransportHTTP || s.AuthType != AuthNone && s.AuthType != AuthHeaders {
			l.errorf(path+"/url", "%s takes no transport and no OAuth", DemoURL)
		}
	default:
		l.url(path+"/url", s.URL, s.AuthType != AuthNone)
	}
}

func (l *loader) checkProcesses(path string, s *Server) {
	if l.keyword(path+"/roots", &s.Roots, rootSources); s.Roots == RootsClient {
		s.ProcessPer = cmp.Or(s.ProcessPer, PerClient)
	}
	l.keyword(path+"/process_per", &s.ProcessPer, processOwners)
	switch {
	case s.Shared && (s.Roots == RootsClient || l.has(path+"/process_per")):
		l.errorf(path+"/shared", "one shared process serves everyone, so it takes neither roots: client nor process_per")
	case s.Roots == RootsClient && s.ProcessPer == PerPerson:
		l.errorf(path+"/process_per", "roots: client needs a process for each client, since each has its own roots; remove process_per")
	}
}

func (l *loader) checkAccess(path string, s *Server) {
	c := l.cfg
	if s.Workspaces == nil {
		s.Workspaces = []string{cmp.Or(c.DefaultWorkspace(), DefaultName)}
	}
	for i, name := range s.Workspaces {
		if name == DefaultName && c.Workspaces[name] == nil {
			l.warnf(path+"/workspaces", `the server %q is for the workspace "default", which does not exist; list its workspaces, or "*" for all`, s.Slug)
		} else if name != "*" {
			refers(l, index(path+"/workspaces", i), "workspace", name, c.Workspaces)
		}
	}
	l.checkWhoMayUse(path+"/access", s.Access)
	l.checkJWTValidation(path+"/jwt_validation", s.JWTValidation)
	l.checkExternalAuth(path+"/external_auth_config", s.ExternalAuth, c.HomeWorkspace(s), s.JWTValidation)
	switch {
	case s.Accept != nil:
	case s.JWTValidation == nil:
		s.Accept = []string{AcceptAPIKey, AcceptJWT, AcceptOAuth}
	case s.ExternalAuth == nil:
		s.Accept = []string{AcceptJWT}
	default:
		s.Accept = []string{AcceptJWT, AcceptOAuth}
	}
	if len(s.Accept) == 0 || len(s.Workspaces) == 0 {
		l.errorf(path, "accept and workspaces must not be empty")
	}
	for i := range s.Accept {
		l.keyword(index(path+"/accept", i), &s.Accept[i], waysIn)
	}
	if s.JWTValidation != nil && !s.Accepts(AcceptJWT) && !s.Accepts(AcceptOAuth) {
		l.errorf(path+"/accept", "jwt_validation has no effect unless accept lists jwt")
	}
	if s.ExternalAuth != nil && !s.Accepts(AcceptOAuth) {
		l.errorf(path+"/accept", "external_auth_config has no effect unless accept lists oauth")
	}
	l.checkSignInScopes(path, s)
}

// checkSignInScopes sees to it that a sign-in asks the provider for the scopes that the server's rules need.
func (l *loader) checkSignInScopes(path string, s *Server) {
	e, v := l.cfg.SignIn(s.Slug), s.JWTValidation
	if e == nil || v == nil || !s.Accepts(AcceptOAuth) || e.Issuer != "" && v.Issuers() != nil && !slices.Contains(append(v.AuthorizationServers(), v.Issuers()...), e.Issuer) {
		return
	}
	missing := slices.DeleteFunc(slices.Clone(v.ScopesToAsk()), func(scope string) bool { return slices.Contains(e.Scope, scope) })
	if e == s.ExternalAuth {
		e.AlsoAsked = missing
	} else if len(missing) > 0 && v.ClaimValues["scp"] != nil {
		l.warnf(path+"/jwt_validation", "single sign-on does not ask for the scope that this needs; add %s to external_auth_config.scope", strings.Join(missing, " "))
	}
}

// HomeWorkspace returns the workspace of callers who bring none to the server: the first that it lists.
func (c *Config) HomeWorkspace(s *Server) string {
	if len(s.Workspaces) > 0 && s.Workspaces[0] != "*" {
		return s.Workspaces[0]
	}
	return c.FirstWorkspace()
}

// FirstWorkspace returns the default workspace or, if there is none, the first by name.
func (c *Config) FirstWorkspace() string {
	if name := c.DefaultWorkspace(); name != "" {
		return name
	}
	return slices.Min(slices.Collect(maps.Keys(c.Workspaces)))
}

func (l *loader) checkUpstreamAuth(path string, s *Server) {
	blocks := []struct {
		key, authType string
		present       bool
	}{
		{"client_credentials", AuthClientCredentials, s.ClientCredentials != nil},
		{"token_exchange", AuthTokenExchange, s.TokenExchange != nil},
		{"oauth_metadata", AuthOAuthAuto, s.OAuthMetadata != nil},
		{"headers", AuthHeaders, len(s.Headers) > 0},
	}
	for _, b := range blocks {
		if b.present {
			s.AuthType = cmp.Or(s.AuthType, b.authType)
		}
	}
	l.keyword(path+"/auth_type", &s.AuthType, authTypes.or(AuthNone))
	for _, b := range blocks {
		if b.present && s.AuthType != b.authType {
			l.errorf(path+"/"+b.key, "%s is not used when auth_type is %s; headers that always go along belong in passthrough_headers", b.key, s.AuthType)
		} else if !b.present && s.AuthType == b.authType && b.authType != AuthOAuthAuto {
			l.errorf(path+"/"+b.key, "auth_type %s needs a %s block", s.AuthType, b.key)
		}
	}
	if s.AuthType == AuthOAuthAuto && s.OAuthMetadata == nil {
		s.OAuthMetadata = &OAuthMetadata{}
	}
	l.checkClientCredentials(path+"/client_credentials", s.ClientCredentials)
	l.checkTokenExchange(path+"/token_exchange", s.TokenExchange)
	if m := s.OAuthMetadata; m != nil {
		at := path + "/oauth_metadata"
		l.checkEndpoints(at, &m.Endpoints)
		l.checkClientAuth(at, &m.ClientAuth)
		if m.ClientMetadataURL = Keyword(m.ClientMetadataURL, "false"); m.ClientMetadataURL != "false" {
			l.url(at+"/client_metadata_url", m.ClientMetadataURL, true)
		}
		l.dropOwnedParams(at, m.AuthorizationParams)
	}
	if s.Accepts(AcceptAnonymous) && s.AuthType != AuthNone {
		l.warnf(path+"/accept", "anyone who can reach the gateway can use this server's credential")
	}
}

func (l *loader) checkTokenRequest(path string, r *TokenRequest) {
	l.checkClientAuth(path, &r.ClientAuth)
	l.url(path+"/issuer", r.Issuer, true)
	l.url(path+"/token_endpoint", r.TokenEndpoint, true)
}

func (l *loader) checkClientCredentials(path string, c *ClientCredentials) {
	if c == nil {
		return
	}
	l.checkTokenRequest(path, &c.TokenRequest)
	if c.AssertionFile = l.abs(path+"/assertion_file", c.AssertionFile); c.AssertionFile != "" {
		return
	}
	l.required(path+"/client_id", c.ClientID)
	if c.ClientSecret+c.PrivateKey == "" && c.TokenEndpointAuthMethod != "none" && !l.failed[path+"/private_key"] {
		l.errorf(path+"/client_secret", "client_credentials needs client_secret, private_key or assertion_file")
	}
}

func (l *loader) checkTokenExchange(path string, x *TokenExchange) {
	if x == nil {
		return
	}
	l.checkTokenRequest(path, &x.TokenRequest)
	l.required(path+"/client_id", x.ClientID)
	l.keyword(path+"/mode", &x.Mode, exchangeModes)
	if x.Mode == ModeOnBehalfOf {
		l.onlyWith(path, "another mode; on_behalf_of names the API in scope", "audience", "resource", "subject_token_type")
		l.required(path+"/scope", strings.Join(x.Scope, " "))
	}
	switch {
	case x.Mode != ModeIDJAG:
		l.onlyWith(path, "mode: id_jag", "idp")
		if x.Issuer+x.TokenEndpoint == "" {
			// Discovery would let the server choose who receives the callers' tokens.
			l.errorf(path+"/token_endpoint", "token_exchange needs token_endpoint or issuer")
		}
	case x.IdP == nil || x.IdP.Issuer+x.IdP.TokenEndpoint == "":
		l.errorf(path+"/idp", "mode id_jag needs an idp block with issuer or token_endpoint")
	default:
		l.checkClientAuth(path+"/idp", &x.IdP.ClientAuth)
		l.url(path+"/idp/issuer", x.IdP.Issuer, true)
		l.url(path+"/idp/token_endpoint", x.IdP.TokenEndpoint, true)
	}
}

func (l *loader) checkIdentity(path string, s *Server) {
	f := s.Identity
	if f == nil {
		return
	}
	l.keyword(path+"/method", &f.Method, identityMethods)
	usual := map[string]string{IdentityClaims: "X-User-Claims", IdentityBearer: "Authorization"}[f.Method]
	f.HeaderName = http.CanonicalHeaderKey(cmp.Or(f.HeaderName, usual, "X-User-JWT"))
	l.settableHeader(path+"/header_name", f.HeaderName)
	if f.JWTExpirySeconds < 1e9 {
		l.errorf(path+"/jwt_expiry_seconds", "jwt_expiry_seconds must be 1 or more")
	}
	l.keyword(path+"/algorithm", &f.Algorithm, identityAlgorithms)
	for _, key := range []string{"audience", "algorithm"} {
		if f.Method != IdentityJWT && l.has(path+"/"+key) {
			l.warnf(path+"/"+key, "%s has no effect unless method is jwt_header", key)
		}
	}
	if f.HeaderName == "Authorization" && s.AuthType != AuthNone && s.AuthType != AuthHeaders {
		l.warnf(path, "the forwarded identity replaces the %s token in Authorization; give it another header_name", s.AuthType)
	}
}

// tokenHeaders returns every header in which some server or organisation expects a token. A request to /mcp carries
// those of all its servers, so none of them may be forwarded to any.
func (l *loader) tokenHeaders() []string {
	if l.tokenKeys != nil {
		return l.tokenKeys
	}
	keys := map[string]bool{"authorization": true}
	for _, s := range l.cfg.Servers {
		if s.JWTValidation != nil {
			keys[HeaderKey(s.JWTValidation.HeaderKey)] = true
		}
	}
	for _, o := range l.cfg.Organisations {
		if o.JWTValidation != nil {
			keys[HeaderKey(o.JWTValidation.HeaderKey)] = true
		}
	}
	l.tokenKeys = slices.Sorted(maps.Keys(keys))
	return l.tokenKeys
}

func (l *loader) checkForwarding(path string, s *Server) {
	f := &s.ForwardHeaders
	l.keyword(path+"/mode", &f.Mode, forwardModes)
	if s.Identity != nil {
		f.Protected = append(f.Protected, HeaderKey(s.Identity.HeaderName))
	}
	f.Protected = append(f.Protected, l.tokenHeaders()...)
	var kept []HeaderEntry
	for i, entry := range f.Headers {
		at := index(path+"/headers", i)
		l.headerName(at, entry.From)
		if entry.To != "" {
			l.headerName(at, entry.To)
		}
		names := []string{entry.From, cmp.Or(entry.To, entry.From)}
		bad := slices.IndexFunc(names, func(name string) bool { return !f.Forwardable(HeaderKey(name)) })
		switch {
		case bad < 0 || f.Mode == ModeAllExcept && entry.To == "":
			kept = append(kept, entry)
		case isProtocolHeader(HeaderKey(names[bad])):
			l.warnf(at, "%s is part of the protocol and always travels as it is; this entry is dropped", names[bad])
		default:
			l.warnf(at, "%s is protected and never forwarded; this entry is dropped", names[bad])
		}
	}
	f.Headers = kept
}

func (l *loader) headerName(path, name string) {
	if !httpguts.ValidHeaderFieldName(name) {
		l.errorf(path, "%q is not a valid header name", name)
	}
}

func (l *loader) settableHeader(path, name string) {
	l.headerName(path, name)
	if key := HeaderKey(name); isTransportHeader(key) || isProtocolHeader(key) {
		l.errorf(path, "the header %s is set by the gateway and cannot be configured", name)
	}
}

// staticHeaders checks the headers and returns them under their canonical names.
func (l *loader) staticHeaders(path string, headers map[string]string) map[string]string {
	canonical := map[string]string{}
	for name, value := range headers {
		l.settableHeader(path+"/"+name, name)
		if !httpguts.ValidHeaderFieldValue(withoutHoles(value)) {
			l.errorf(path+"/"+name, "the value of %s holds a line break or control character", name)
		}
		if _, twice := canonical[http.CanonicalHeaderKey(name)]; twice {
			l.errorf(path, "the header %s is set twice, in different letter case", http.CanonicalHeaderKey(name))
		}
		canonical[http.CanonicalHeaderKey(name)] = value
	}
	return canonical
}

func (l *loader) checkServerTLS(path string, t *ServerTLS) {
	if t == nil {
		return
	}
	t.Client = &tls.Config{MinVersion: tls.VersionTLS12}
	var certificate []byte
	if t.CAFile != "" {
		var err error
		t.Client.RootCAs = x509.NewCertPool()
		if t.Authorities, err = l.readFile(t.CAFile); err != nil {
			l.errorf(path+"/ca_file", "%v", err)
		} else if !t.Client.RootCAs.AppendCertsFromPEM(t.Authorities) {
			l.errorf(path+"/ca_file", "ca_file holds no PEM certificate")
		}
	}
	if t.CertFile+t.KeyFile != "" {
		var pair tls.Certificate
		pair, certificate = l.keyPair(path, t.CertFile, t.KeyFile)
		t.Client.Certificates = []tls.Certificate{pair}
	}
	t.Digest = secret.Hash(string(t.Authorities) + string(certificate))
}
