package config

import (
	"cmp"
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/jose"
)

// vocabulary is the words that a key takes. The checks and the schema both read it.
type vocabulary struct {
	words    []string
	aliases  map[string]string // other words, as fold spells them, and the word that each means
	fallback string            // what no value means
	prefix   string            // if it is set, any name after it passes too
}

var (
	transports = oneOf(TransportHTTP, TransportSSE, TransportStdio).with(map[string]string{ // as clients' files have them
		"streamablehttp": TransportHTTP, "httpstreamable": TransportHTTP, "streamable": TransportHTTP,
		"remote": TransportHTTP, "local": TransportStdio,
	})
	authTypes = oneOf(AuthNone, AuthHeaders, AuthClientCredentials, AuthOAuthAuto, AuthTokenExchange).with(map[string]string{
		"custom": AuthHeaders, "oauth": AuthOAuthAuto, "oauthclientcredentials": AuthClientCredentials, // as Portkey has them
	})
	grantTypes = oneOf("authorization_code", "refresh_token", "client_credentials", GrantJWTBearer).with(map[string]string{
		"jwtbearer": GrantJWTBearer,
	})

	assertionAudiences = oneOf("issuer", AudienceTokenEndpoint)
	attributes         = vocabulary{words: []string{"api_key", "user", "workspace_id", "mcp_server", "mcp_tool"}, prefix: "metadata."}
	clientAuthMethods  = oneOf("client_secret_basic", "client_secret_post", "private_key_jwt", "none")
	connections        = oneOf(ConnectionPersonal, ConnectionShared).or(ConnectionPersonal)
	events             = oneOf(EventTypes()...)
	exchangeModes      = oneOf("rfc8693", ModeIDJAG, ModeOnBehalfOf).or("rfc8693")
	forwardModes       = oneOf("allowlist", ModeAllExcept).or("allowlist")
	identityAlgorithms = oneOf(RS256, ES256).or(RS256)
	identityMethods    = oneOf(IdentityClaims, IdentityBearer, IdentityJWT)
	introspectionTypes = oneOf("application/json", "application/x-www-form-urlencoded")
	limitTargets       = oneOf(targetTools, targetLLM)
	limitTypes         = oneOf(LimitRequests, LimitCost, LimitTokens)
	matchTypes         = oneOf(claims.Exact, claims.Contains, claims.ContainsAll, claims.Regex).or(claims.Exact)
	pinModes           = oneOf(PinOff, PinWarn, PinBlock)
	processOwners      = oneOf(PerPerson, PerClient).or(PerPerson)
	resets             = oneOf("daily", "weekly", "monthly")
	roles              = oneOf(Roles()...)
	rootSources        = oneOf(RootsNone, RootsClient).or(RootsNone)
	tenantBindings     = oneOf("optional", "required")
	units              = oneOf("rps", "rpm", "rph", "rpd", "rpw", "tps", "tpm", "tph", "tpd", "tpw")
	userRoles          = roles.or(RoleAgent)
	verdicts           = oneOf(ThenDeny, ThenAsk, ThenLog).or(ThenDeny)
	waysIn             = oneOf(AcceptAPIKey, AcceptJWT, AcceptOAuth, AcceptAnonymous)
)

// vocabularies has the words of each field that takes keywords.
var vocabularies = map[string]vocabulary{
	"APIKey.Role":                         roles,
	"Assignment.Role":                     roles,
	"ClientAuth.AssertionAudience":        assertionAudiences,
	"ClientAuth.TokenEndpointAuthMethod":  clientAuthMethods,
	"Condition.Key":                       attributes,
	"Config.TenantBinding":                tenantBindings,
	"ForwardHeaders.Mode":                 forwardModes,
	"GroupKey.Key":                        attributes,
	"IdentityForwarding.Algorithm":        identityAlgorithms,
	"IdentityForwarding.Method":           identityMethods,
	"JWTValidation.Algorithms":            oneOf(append(jose.PublicKeyAlgorithms(), "HS256")...),
	"JWTValidation.IntrospectContentType": introspectionTypes,
	"Limit.PeriodicReset":                 resets,
	"Limit.Target":                        limitTargets,
	"Limit.Type":                          limitTypes,
	"Limit.Unit":                          units,
	"OAuthClient.GrantTypes":              grantTypes,
	"Rule.MatchType":                      matchTypes,
	"Server.Accept":                       waysIn,
	"Server.AuthType":                     authTypes,
	"Server.Connection":                   connections,
	"Server.PinTools":                     pinModes,
	"Server.ProcessPer":                   processOwners,
	"Server.Roots":                        rootSources,
	"Server.Transport":                    transports,
	"TokenExchange.Mode":                  exchangeModes,
	"ToolRule.Then":                       verdicts,
	"User.Role":                           userRoles,
	"Webhook.Events":                      events,
}

func oneOf(words ...string) vocabulary { return vocabulary{words: words} }

func (v vocabulary) or(fallback string) vocabulary {
	v.fallback = fallback
	return v
}

func (v vocabulary) with(aliases map[string]string) vocabulary {
	v.aliases = aliases
	return v
}

// spell returns the word that is meant. If there is none, it returns word.
func (v vocabulary) spell(word string) string {
	return cmp.Or(v.aliases[fold(word)], Keyword(word, v.words...))
}

func (v vocabulary) has(word string) bool {
	return slices.Contains(v.words, word) || v.prefix != "" && strings.HasPrefix(word, v.prefix) && word != v.prefix
}

// keyword gives a value the spelling that it has in v, or reports that it is none of v's words.
func (l *loader) keyword(path string, value *string, v vocabulary) {
	if *value = v.spell(cmp.Or(*value, v.fallback)); !v.has(*value) {
		l.errorf(path, "%s is %q, but must be one of %s%s", keyName(path), *value, strings.Join(v.words, ", "), suggest(*value, v.words))
	}
}
