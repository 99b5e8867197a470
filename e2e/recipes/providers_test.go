package recipes

import (
	"cmp"
	"net/url"
	"slices"
	"strings"
	"testing"
)

const oidcScopes = "openid profile email offline_access"

// okta follows "OpenID Connect & OAuth 2.0 API" in okta/okta-developer-docs. Its access policy admits entitled users
// alone to mcp.invoke. A custom scope is not published, and the two tokens may name the user differently.
func okta() *vendor {
	const issuer = "https://example.okta.com/oauth2/default"
	v := &vendor{
		discovery: issuer + "/.well-known/openid-configuration",
		metadata: object{
			"issuer": issuer, "authorization_endpoint": issuer + "/v1/authorize", "token_endpoint": issuer + "/v1/token",
			"jwks_uri": issuer + "/v1/keys", "userinfo_endpoint": issuer + "/v1/userinfo",
			"scopes_supported": strings.Fields(oidcScopes), "code_challenge_methods_supported": []string{"S256"},
			"token_endpoint_auth_methods_supported": []string{"client_secret_basic", "client_secret_post", "private_key_jwt", "none"},
		},
		refuse: func(g *grant) string {
			return cmp.Or(when(len(g.scopes) == 0 || !g.only(oidcScopes+" mcp.invoke other"), "invalid_scope"),
				when(g.has("mcp.invoke") && !g.entitled, "access_denied"))
		},
		refuseToken: func(g *grant, _ url.Values) string { return when(g.refreshes > 0 && !g.entitled, "invalid_grant") },
		offline:     withOfflineAccess, userinfo: plainUserinfo,
	}
	v.reply = func(g *grant) object {
		return object{"id_token": v.idToken(g, nil), "access_token": sign(object{
			"ver": 1, "iss": issuer, "aud": "api://default", "sub": g.user + "@example.com", "uid": "id-" + g.user, "cid": g.client, "scp": g.scopes,
		})}
	}
	return v
}

func testOkta(t *testing.T, r recipe) {
	provider{
		vendor: okta, scope: "mcp.invoke", otherScope: "other",
		strangers: []stranger{{object{"iss": "https://example.okta.com"}, 401}, {object{"aud": "api://other"}, 401}},
	}.test(t, r)
}

// auth0 follows "Get Access Tokens", "Enable Role-Based Access Control for APIs" and "Enable Resource Parameter
// Compatibility Profile" in Auth0's documentation. It has one API, with the settings that the recipe names.
func auth0() *vendor {
	const issuer, api = "https://example.us.auth0.com/", publicURL + "/wiki/mcp"
	audience := func(g *grant) string { return cmp.Or(g.asked.Get("audience"), g.asked.Get("resource")) }
	v := &vendor{
		discovery: issuer + ".well-known/openid-configuration",
		metadata: object{
			"issuer": issuer, "authorization_endpoint": issuer + "authorize", "token_endpoint": issuer + "oauth/token",
			"jwks_uri": issuer + ".well-known/jwks.json", "userinfo_endpoint": issuer + "userinfo",
			"scopes_supported": strings.Fields(oidcScopes), "code_challenge_methods_supported": []string{"S256", "plain"},
		},
		refuse:  func(g *grant) string { return when(audience(g) != "" && audience(g) != api, "access_denied") },
		offline: withOfflineAccess, rotates: true, userinfo: plainUserinfo,
	}
	v.reply = func(g *grant) object {
		g.scopes = slices.DeleteFunc(g.scopes, func(scope string) bool { return scope == "mcp.invoke" && !g.entitled })
		reply := object{"id_token": v.idToken(g, nil), "scope": g.scope(), "expires_in": 86400}
		if audience(g) != "" { // otherwise the access token is opaque
			token := object{"iss": issuer, "aud": api, "sub": "id-" + g.user, "azp": g.client, "scope": g.scope(), "permissions": g.ifEntitled("mcp.invoke")}
			if g.has("openid") {
				token["aud"] = []string{api, issuer + "userinfo"}
			}
			reply["access_token"] = sign(token)
		}
		return reply
	}
	return v
}

func testAuth0(t *testing.T, r recipe) {
	p := provider{
		vendor: auth0, scope: "mcp.invoke", signOn: r.quoted(t, "authorization_params"), audience: publicURL + "/wiki/mcp",
		strangers: []stranger{{object{"iss": "https://example.us.auth0.com"}, 401}, {object{"aud": "https://other.example.com"}, 401}},
	}
	p.test(t, r)
	run(t, "single sign-on without the audience", func(t *testing.T) {
		p := p
		p.signOn = ""
		p.startSignOn(t, r.yaml).refusesSignIn("ana")
	})
}

// entra follows the identity platform's pages in MicrosoftDocs/entra-docs: OpenID Connect, the authorization code flow,
// the access token claims, and unexpected consent prompts. Its tenant lets no user consent, and requires assignment.
// Two refusals are from users' reports: of resource (AADSTS9010010), and of a refresh that names no scope when the
// client is itself the API (AADSTS90009).
func entra(version int, api, scope string) *vendor {
	const tenant, graph = "https://login.microsoftonline.com/TENANT_ID", "00000003-0000-0000-c000-000000000000"
	uri := "api://" + api
	forAPI := func(g *grant) bool { return !g.only(oidcScopes) }
	v := &vendor{
		discovery: tenant + "/v2.0/.well-known/openid-configuration",
		metadata: object{
			"issuer": tenant + "/v2.0", "authorization_endpoint": tenant + "/oauth2/v2.0/authorize", "token_endpoint": tenant + "/oauth2/v2.0/token",
			"jwks_uri": tenant + "/discovery/v2.0/keys", "userinfo_endpoint": "https://graph.microsoft.com/oidc/userinfo",
			"scopes_supported": strings.Fields(oidcScopes), "token_endpoint_auth_methods_supported": []string{"client_secret_post", "private_key_jwt"},
		},
		refuse: func(g *grant) string {
			return cmp.Or(when(g.asked.Has("resource"), "invalid_target"),
				when(len(g.scopes) == 0 || !g.only(oidcScopes+" "+uri+"/"+scope+" "+uri+"/other"), "invalid_scope"),
				when(!g.entitled || g.asked.Get("prompt") == "consent", "access_denied"))
		},
		refuseToken: func(g *grant, form url.Values) string {
			return cmp.Or(when(form.Has("resource"), "invalid_target"),
				when(g.user == "" && g.scope() != uri+"/.default", "invalid_scope"),
				when(g.refreshes > 0 && !g.entitled, "interaction_required"),
				when(g.refreshes > 0 && g.client == api && !form.Has("scope"), "invalid_request"))
		},
		offline: withOfflineAccess, rotates: true,
		userinfo: func(g *grant) object {
			if forAPI(g) {
				return nil
			}
			return plainUserinfo(g)
		},
	}
	v.reply = func(g *grant) object {
		var granted, short []string
		for _, asked := range g.scopes {
			if name, ok := strings.CutPrefix(asked, uri+"/"); ok {
				granted, short = append(granted, asked), append(short, name)
			}
		}
		token := object{"ver": "1.0", "iss": "https://sts.windows.net/TENANT_ID/", "aud": uri, "appid": g.client}
		if !forAPI(g) {
			token["aud"], granted, short = graph, g.scopes, g.scopes
		} else if version == 2 {
			token = object{"ver": "2.0", "iss": tenant + "/v2.0", "aud": api, "azp": g.client}
		}
		both := object{"tid": "TENANT_ID", "oid": "object-" + g.user, "jti": nil}
		token = with(token, object{"sub": api + "-" + g.user, "scp": when(g.user != "", strings.Join(short, " "))})
		return object{
			"access_token": sign(with(token, both)), "id_token": v.idToken(g, with(both, object{"sub": g.client + "-" + g.user})),
			"scope": strings.Join(granted, " "), "expires_in": 3599,
		}
	}
	return v
}

func testEntraID(t *testing.T, r recipe) {
	for version, name := range map[int]string{1: "v1", 2: "v2"} {
		p := provider{
			vendor: func() *vendor { return entra(version, "APP_ID", "mcp.invoke") }, refusesResource: true,
			scope: "api://APP_ID/mcp.invoke", otherScope: "api://APP_ID/other",
			strangers: []stranger{
				{object{"iss": "https://sts.windows.net/OTHER_TENANT/"}, 401}, {object{"aud": "api://other"}, 401},
				{object{"scp": nil, "roles": []string{"mcp.invoke"}}, 403},
			},
		}
		run(t, name, func(t *testing.T) {
			p.test(t, r)
			run(t, "single sign-on as the application that exposes the scope", func(t *testing.T) {
				p := p
				p.client = "APP_ID"
				p.startSignOn(t, r.yaml).signsInAndRefreshes()
			})
		})
	}
}

// cognito follows the authorize, token and access token pages of awsdocs/amazon-cognito-developer-guide. That resource
// becomes aud, and must own each custom scope, is newer than those pages and comes from users' reports.
func cognito() *vendor {
	const issuer, domain = "https://cognito-idp.us-east-1.amazonaws.com/POOL_ID", "https://example.auth.us-east-1.amazoncognito.com/oauth2"
	const reserved = "openid email phone profile"
	v := &vendor{
		discovery: issuer + "/.well-known/openid-configuration",
		metadata: object{
			"issuer": issuer, "authorization_endpoint": domain + "/authorize", "token_endpoint": domain + "/token",
			"jwks_uri": issuer + "/.well-known/jwks.json", "userinfo_endpoint": domain + "/userInfo", "scopes_supported": strings.Fields(reserved),
			"token_endpoint_auth_methods_supported": []string{"client_secret_basic", "client_secret_post"},
		},
		refuse: func(g *grant) string {
			return cmp.Or(when(!g.only(reserved+" gateway/mcp.invoke"), "invalid_scope"), when(g.asked.Has("resource") && !g.only(reserved), "invalid_request"))
		},
		offline: always, userinfo: plainUserinfo,
	}
	v.reply = func(g *grant) object {
		var groups any
		if g.entitled {
			groups = []string{"mcp-users"}
		}
		return object{
			"scope":    nil,
			"id_token": v.idToken(g, object{"token_use": "id", "cognito:username": g.user, "cognito:groups": groups}),
			"access_token": sign(object{
				"iss": issuer, "sub": "id-" + g.user, "aud": g.asked.Get("resource"), "client_id": g.client, "token_use": "access",
				"username": g.user, "scope": cmp.Or(g.scope(), reserved), "cognito:groups": groups,
			}),
		}
	}
	return v
}

func testCognito(t *testing.T, r recipe) {
	p := provider{
		vendor: cognito, scope: "gateway/mcp.invoke",
		strangers: []stranger{
			{object{"iss": "https://cognito-idp.us-east-1.amazonaws.com/OTHER_POOL"}, 401}, {object{"client_id": "other"}, 403}, {object{"token_use": "id"}, 403},
		},
	}
	p.test(t, r)
	run(t, "single sign-on with an app client of its own", func(t *testing.T) {
		p := p
		p.client = "GATEWAY_CLIENT"
		p.startSignOn(t, r.yaml).signsInAndRefreshes()
	})
}

// keycloak follows "Audience support", "Role mappings in the token", "Offline access" and the MCP guide in keycloak/keycloak.
// Roles and the mapper's audience are in the access token alone, and resource is ignored.
func keycloak() *vendor {
	const issuer = "https://sso.example.com/realms/acme"
	const endpoints, scopes = issuer + "/protocol/openid-connect", oidcScopes + " roles basic mcp.invoke"
	v := &vendor{
		discovery: issuer + "/.well-known/openid-configuration",
		metadata: object{
			"issuer": issuer, "authorization_endpoint": endpoints + "/auth", "token_endpoint": endpoints + "/token",
			"jwks_uri": endpoints + "/certs", "userinfo_endpoint": endpoints + "/userinfo", "scopes_supported": strings.Fields(scopes),
			"code_challenge_methods_supported": []string{"plain", "S256"}, "authorization_response_iss_parameter_supported": true,
		},
		refuse:  func(g *grant) string { return when(!g.only(scopes), "invalid_scope") },
		offline: always, rotates: true, userinfo: plainUserinfo,
	}
	v.reply = func(g *grant) object {
		return object{"expires_in": 300, "id_token": v.idToken(g, object{"typ": "ID", "azp": g.client}), "access_token": sign(object{
			"iss": issuer, "aud": []string{"mcpgw", "account"}, "sub": "id-" + g.user, "typ": "Bearer", "azp": g.client,
			"scope": cmp.Or(g.scope(), "profile email"), "realm_access": object{"roles": append(g.ifEntitled("mcp-user"), "offline_access")},
		})}
	}
	return v
}

func testKeycloak(t *testing.T, r recipe) {
	provider{
		vendor: keycloak, scope: "mcp.invoke",
		strangers: []stranger{{object{"iss": "https://sso.example.com/realms/other"}, 401}, {object{"aud": "account"}, 401}, {object{"sub": nil}, 401}},
	}.test(t, r)
}
