package config

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/jose"
)

func (l *loader) checkJWTValidation(path string, v *JWTValidation) {
	if v == nil {
		return
	}
	var sources []string
	for _, key := range []string{"jwksUri", "jwks", "issuer", "introspectEndpoint", "secret"} {
		if l.has(path + "/" + key) {
			sources = append(sources, key)
		}
	}
	if len(sources) > 1 {
		l.errorf(path, "jwt_validation has %s, but takes exactly one source; to check iss beside another source, use claimValues.iss", strings.Join(sources, " and "))
	} else if v.JWKSURI+v.Issuer+v.IntrospectEndpoint+v.Secret+string(v.JWKS) == "" {
		l.errorf(strings.Join(append([]string{path}, sources...), "/"), "jwt_validation needs one of jwksUri, jwks, issuer, introspectEndpoint or secret")
	}
	l.url(path+"/jwksUri", v.JWKSURI, true)
	l.url(path+"/issuer", v.Issuer, true)
	l.url(path+"/introspectEndpoint", v.IntrospectEndpoint, true)
	v.JWKS = l.inlineKeys(path+"/jwks", v.JWKS)
	if v.Secret != "" && len(v.Secret) < minSecretLength {
		l.errorf(path+"/secret", "secret must be at least %d bytes long", minSecretLength)
	}
	l.checkAlgorithms(path+"/algorithms", v)
	l.headerName(path+"/headerKey", v.HeaderKey)
	l.keyword(path+"/introspectContentType", &v.IntrospectContentType, introspectionTypes)
	unused, source := []string{"introspectContentType", "introspectClientId", "introspectClientSecret", "introspectCacheMaxAge"}, "without"
	if l.has(path + "/introspectEndpoint") {
		unused, source = []string{"algorithms", "cacheMaxAge", "headerPayloadMatch"}, "with"
	}
	for _, key := range unused {
		if l.has(path + "/" + key) {
			l.warnf(path+"/"+key, "%s has no effect %s introspectEndpoint", key, source)
		}
	}
	l.checkRules(path+"/claimValues", v.ClaimValues)
	l.checkServerTLS(path+"/tls", v.TLS)
	if v.Issuer == "" && v.ClaimValues["iss"] == nil {
		l.warnf(path, "iss is not checked; add claimValues.iss")
	}
	if v.ClaimValues["aud"] == nil && v.ClaimValues["client_id"] == nil {
		l.warnf(path, "aud is not checked, so a token issued for any other application passes; add claimValues.aud (or client_id for Cognito)")
	}
}

func (l *loader) checkAlgorithms(path string, v *JWTValidation) {
	allowed := jose.PublicKeyAlgorithms()
	if l.has(parent(path) + "/secret") {
		allowed = []string{"HS256"}
	}
	if len(v.Algorithms) == 0 {
		v.Algorithms = allowed[:1]
	}
	for i, alg := range v.Algorithms {
		if strings.EqualFold(alg, "HS256") && !slices.Contains(allowed, "HS256") {
			l.errorf(index(path, i), "HS256 is allowed only with secret")
		} else {
			l.keyword(index(path, i), &v.Algorithms[i], oneOf(allowed...))
		}
	}
}

// inlineKeys checks a key set given as an object or as JSON text, and returns it as an object.
func (l *loader) inlineKeys(path string, set jsontext.Value) jsontext.Value {
	if len(set) == 0 {
		return nil
	}
	if set.Kind() == '"' {
		set, _ = jsontext.AppendUnquote(nil, set)
	}
	keys, err := jose.ParseKeys(set)
	if err == nil {
		err = keys.Skipped
	}
	if err != nil {
		l.errorf(path, "jwks: %v", err)
		return nil
	}
	return set
}

func (l *loader) checkRules(path string, rules claims.Rules) {
	for name, rule := range rules {
		rule.MatchType = matchTypes.spell(rule.MatchType)
		if err := rule.Compile(); err != nil {
			l.errorf(path+"/"+name, "the rule for %q: %v", name, err)
		} else if doubt := rule.Doubt(); doubt != "" {
			l.warnf(path+"/"+name, "%s", doubt)
		}
	}
}

func (l *loader) checkOAuth() {
	o := &l.cfg.OAuth
	l.positive("oauth/access_token_ttl", o.AccessTokenTTL)
	l.positive("oauth/refresh_token_ttl", o.RefreshTokenTTL)
	if !l.has("oauth/sign_in_ttl") {
		o.SignInTTL = max(Duration(90*24*time.Hour), o.RefreshTokenTTL)
	}
	l.positive("oauth/sign_in_ttl", o.SignInTTL)
	for i, c := range o.Clients {
		path := index("oauth/clients", i)
		l.required(path+"/client_id", c.ClientID)
		if o.Client(c.ClientID) != c {
			l.errorf(path+"/client_id", "another client has the id %q", c.ClientID)
		}
		if c.GrantTypes == nil && len(c.RedirectURIs) == 0 {
			c.GrantTypes = []string{"client_credentials"}
			if c.Servers == nil && !l.has(path+"/scopes") { // an ID-JAG is for a person, whom these do not bind
				c.GrantTypes = append(c.GrantTypes, GrantJWTBearer)
			}
		} else if c.GrantTypes == nil {
			c.GrantTypes = []string{"authorization_code", "refresh_token", GrantJWTBearer}
		}
		for j := range c.GrantTypes {
			l.keyword(index(path+"/grant_types", j), &c.GrantTypes[j], grantTypes)
		}
		if slices.Contains(c.GrantTypes, "authorization_code") && len(c.RedirectURIs) == 0 {
			l.errorf(path, "a client with the authorization_code grant needs redirect_uris")
		}
		for j, uri := range c.RedirectURIs {
			if err := CheckRedirectURI(uri); err != nil {
				l.errorf(index(path+"/redirect_uris", j), "%v", err)
			}
		}
		c.JWKS = l.inlineKeys(path+"/jwks", c.JWKS)
		l.url(path+"/jwks_uri", c.JWKSURI, true)
		l.checkMachineClient(path, c)
	}
}

func (l *loader) checkMachineClient(path string, c *OAuthClient) {
	if !c.IsMachine() {
		l.onlyWith(path, "the client_credentials grant", "workspace", "scopes", "servers", "claims")
		return
	}
	if c.ClientSecret == "" && c.JWKSURI == "" && c.JWKS == nil {
		l.errorf(path+"/client_secret", "a client needs redirect_uris or, as a machine client, one of client_secret, jwks and jwks_uri")
	}
	c.Workspace = l.workspace(path, c.Workspace)
	if c.Scopes == nil {
		c.Scopes = []string{ScopeInvoke}
	}
	l.servers(path+"/servers", c.Servers)
}

// onlyWith reports each of the keys that the block at path sets, although they need something that it lacks.
func (l *loader) onlyWith(path, need string, keys ...string) {
	for _, key := range keys {
		if at := childPath(path, key); l.has(at) {
			l.errorf(at, "%s works only with %s", key, need)
		}
	}
}

func (l *loader) checkExternalAuth(path string, e *ExternalAuth, workspace string, beside *JWTValidation) {
	if e == nil {
		return
	}
	l.checkEndpoints(path, &e.Endpoints)
	l.checkClientAuth(path, &e.ClientAuth)
	l.url(path+"/jwks_uri", e.JWKSURI, true)
	l.url(path+"/userinfo_endpoint", e.UserinfoEndpoint, true)
	if e.Issuer == "" && (e.AuthorizationEndpoint == "" || e.TokenEndpoint == "" || e.JWKSURI+e.UserinfoEndpoint == "") {
		l.errorf(path+"/issuer", "external_auth_config needs issuer, or authorization_endpoint and token_endpoint with jwks_uri or userinfo_endpoint")
	}
	if e.Issuer == "" && e.ClientID == "" && e.RegistrationEndpoint == "" {
		l.errorf(path+"/client_id", "external_auth_config needs client_id, or a registration_endpoint at which to get one")
	}
	l.dropOwnedParams(path, e.AuthorizationParams)
	l.checkServerTLS(path+"/tls", e.TLS)
	l.checkRules(path+"/claimValues", e.ClaimValues)
	l.checkAssign(path+"/assign", e.Assign, "workspace", l.cfg.Workspaces)
	for i, a := range e.Assign {
		if a.Role != "" && a.Role != RoleAgent && parent(path) != "" {
			l.errorf(index(path+"/assign", i)+"/role", "a server's own provider counts for that server alone, and gives no role")
		} else if a.Workspace+e.Workspace+workspace == "" {
			l.errorf(index(path+"/assign", i), "this entry needs a workspace, since there is no default one")
		}
	}
	if e.Workspace = cmp.Or(e.Workspace, workspace); e.Workspace != "" || len(e.Assign) == 0 { // otherwise only those who are assigned one get in
		e.Workspace = l.workspace(path, e.Workspace)
	}
	if e.AcceptIDJAG && e.Issuer == "" {
		l.errorf(path+"/accept_id_jag", "accept_id_jag needs issuer")
	}
	limited := beside != nil && slices.ContainsFunc(slices.Collect(maps.Keys(beside.ClaimValues)), func(name string) bool { return name != "iss" && !claims.NamesAudience(name) })
	if len(e.ClaimValues) == 0 && !limited && e.Workspace != "" {
		l.warnf(path, "anyone with an account at this provider can sign in; add claimValues, unless the provider itself limits who may")
	}
}

func (l *loader) checkEndpoints(path string, e *Endpoints) {
	l.url(path+"/issuer", e.Issuer, true)
	l.url(path+"/authorization_endpoint", e.AuthorizationEndpoint, true)
	l.url(path+"/token_endpoint", e.TokenEndpoint, true)
	l.url(path+"/registration_endpoint", e.RegistrationEndpoint, true)
	l.url(path+"/revocation_endpoint", e.RevocationEndpoint, true)
}

func (l *loader) checkClientAuth(path string, a *ClientAuth) {
	if a.PrivateKey != "" {
		if key, err := jose.ParsePrivateKey(a.PrivateKey); err != nil {
			l.errorf(path+"/private_key", "private_key %v; write ${file:key.pem} to read it from a file", err)
		} else if a.Certificate != "" && jose.CertificateOf(key, a.Certificate) == nil {
			l.errorf(path+"/certificate", "certificate is not a PEM certificate for private_key; write ${file:cert.pem} to read it from a file")
		}
	} else if !l.has(path + "/private_key") {
		l.onlyWith(path, "private_key", "certificate", "assertion_audience")
	}
	if a.AssertionAudience != "" {
		l.keyword(path+"/assertion_audience", &a.AssertionAudience, assertionAudiences)
	}
	if a.ClientSecret+a.PrivateKey != "" {
		l.required(path+"/client_id", a.ClientID)
	}
	if a.TokenEndpointAuthMethod != "" {
		l.keyword(path+"/token_endpoint_auth_method", &a.TokenEndpointAuthMethod, clientAuthMethods)
	}
	if method := a.TokenEndpointAuthMethod; method == "private_key_jwt" {
		l.required(path+"/private_key", a.PrivateKey)
	} else if strings.HasPrefix(method, "client_secret_") && a.ClientID != "" {
		l.required(path+"/client_secret", a.ClientSecret)
	}
}

func (l *loader) dropOwnedParams(path string, params map[string]string) {
	for _, name := range []string{
		"client_id", "client_secret", "redirect_uri", "response_type", "response_mode", "state", "nonce", "scope", "resource",
		"code_challenge", "code_challenge_method", "request", "request_uri", "dpop_jkt",
	} {
		if _, ok := params[name]; ok {
			l.warnf(path+"/authorization_params/"+name, "%s is ignored here: the gateway sets it", name)
			delete(params, name)
		}
	}
}
