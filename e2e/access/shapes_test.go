package access

import (
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// recipe returns the config under a heading of the manual, with the test's upstream and keys in place of the real ones.
func recipe(t *testing.T, heading string) string {
	page, err := os.ReadFile(filepath.Join(gwtest.Root(t), "docs", "gateway-auth.md"))
	gwtest.Must(t, err)
	found := regexp.MustCompile("(?s)\n### " + heading + "\n.*?```yaml\n(.*?)```").FindSubmatch(page)
	if found == nil {
		t.Fatalf("the manual has no recipe for %s", heading)
	}
	yaml := regexp.MustCompile(`jwksUri: .*`).ReplaceAllLiteralString(string(found[1]), "jwksUri: ${IDP}/jwks")
	return regexp.MustCompile(`url: .*`).ReplaceAllLiteralString(yaml, "url: ${UP}")
}

func TestTheRecipesFitTheirProvidersTokens(t *testing.T) {
	t.Parallel()
	const entra = `"tid":"TENANT_ID","oid":"5f1c","sub":"pairwise","scp":"mcp.invoke User.Read","uti":"u1","jti":null`
	entraRows := []outcome{
		{"another tenant, signed with the same keys", `{"iss":"https://sts.windows.net/OTHER/"}`, 401, "JWT validation failed"},
		{"a token for Microsoft Graph", `{"aud":"00000003-0000-0000-c000-000000000000"}`, 401, "JWT validation failed"},
		{"an ID token", `{"scp":null}`, 403, "scp"},
	}
	for _, provider := range []struct {
		heading, typ, claims string
		rows                 []outcome // changes to the claims
	}{
		{"Okta", "",
			`{"ver":1,"iss":"https://example.okta.com/oauth2/default","aud":"api://default","cid":"0oa1","uid":"00u1","sub":"ana@example.com","scp":["openid","mcp.invoke"]}`,
			[]outcome{
				{"the org authorization server", `{"iss":"https://example.okta.com"}`, 401, "JWT validation failed"},
				{"an ID token", `{"aud":"0oa1"}`, 401, "JWT validation failed"},
				{"without the scope", `{"scp":["openid"]}`, 403, "scp"},
			}},
		{"Auth0", "at+jwt",
			`{"iss":"https://example.us.auth0.com/","sub":"auth0|1","aud":["https://mcp.example.com","https://example.us.auth0.com/userinfo"],"azp":"c1","scope":"openid","permissions":["mcp.invoke"]}`,
			[]outcome{
				{"a machine", `{"sub":"c1@clients","gty":"client-credentials","aud":"https://mcp.example.com"}`, 200, ""},
				{"no trailing slash", `{"iss":"https://example.us.auth0.com"}`, 401, "JWT validation failed"},
				{"without the permission", `{"permissions":[]}`, 403, "permissions"},
			}},
		{"Microsoft Entra ID", "JWT", `{"ver":"1.0","iss":"https://sts.windows.net/TENANT_ID/","aud":"api://APP_ID","appid":"c1","upn":"ana@example.com",` + entra + `}`, entraRows},
		{"Microsoft Entra ID", "JWT", `{"ver":"2.0","iss":"https://login.microsoftonline.com/TENANT_ID/v2.0","aud":"APP_ID","azp":"c1",` + entra + `}`, entraRows},
		{"Amazon Cognito", "",
			`{"iss":"https://cognito-idp.us-east-1.amazonaws.com/POOL_ID","aud":null,"client_id":"CLIENT_ID","token_use":"access","username":"ana","cognito:groups":["mcp-users"],"scope":"aws.cognito.signin.user.admin"}`,
			[]outcome{
				{"another app client", `{"client_id":"other"}`, 403, "client_id"},
				{"an ID token", `{"token_use":"id"}`, 403, "token_use"},
				{"outside the group", `{"cognito:groups":null}`, 403, "cognito:groups"},
			}},
		{"Keycloak", "JWT",
			`{"iss":"https://sso.example.com/realms/acme","aud":["mcpgw","account"],"typ":"Bearer","azp":"c1","realm_access":{"roles":["offline_access","mcp-user"]},"preferred_username":"ana"}`,
			[]outcome{
				{"no audience mapper", `{"aud":"account"}`, 401, "JWT validation failed"},
				{"no basic scope", `{"sub":null}`, 401, "Missing required claims: sub"},
				{"without the role", `{"realm_access":{"roles":[]}}`, 403, "realm_access.roles"},
			}},
	} {
		t.Run(provider.heading, func(t *testing.T) {
			t.Parallel()
			f := start(t, recipe(t, provider.heading))
			for _, warning := range f.Config().Warnings {
				if strings.Contains(warning.Message, "not checked") {
					t.Errorf("the recipe draws a warning: %s", warning.Message)
				}
			}
			f.admits("wiki", f.typed(provider.typ, provider.claims))
			for _, row := range provider.rows {
				set := rpc.As[claims.Set]([]byte(provider.claims))
				maps.Copy(set, rpc.As[claims.Set]([]byte(row.claims)))
				row.claims = string(rpc.Raw(set))
				f.check("wiki", []outcome{row})
			}
		})
	}
}

func TestEachTypOfAnAccessTokenPasses(t *testing.T) {
	t.Parallel()
	f := start(t, `
organisations: {acme: {jwt_validation: {issuer: "${IDP}"}, default_scopes: [mcp.invoke]}}
servers: {org: {url: "${UP}"}, own: {url: "${UP}", jwt_validation: {issuer: "${IDP}"}}}`)
	for _, typ := range []string{"", "JWT", "at+jwt", "application/at+jwt"} {
		f.admits("org", f.typed(typ, `{}`))
		f.admits("own", f.typed(typ, `{}`))
	}
}
