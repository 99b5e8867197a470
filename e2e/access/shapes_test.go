package access

import "testing"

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
