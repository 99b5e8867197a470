package access

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func TestARevocationEndsItsTokenOrIsAnError(t *testing.T) {
	t.Parallel()
	f := start(t, acme)
	for i, c := range []struct{ iss, issuer string }{{"null", "acme"}, {`"https://a.example"`, "acme"}, {"null", "https://a.example"}, {`"https://a.example/"`, "https://a.example"}, {`"b"`, "Acme"}} {
		token := f.idp.Token(fmt.Sprintf(`{"iss":%s,"jti":"%d"}`, c.iss, i))
		f.Post("/auth/revoke", "pk_admin", fmt.Sprintf(`{"jti":"%d"}`, i)).Want(404, "the name of its organisation")
		f.admits("s", token)
		f.Post("/auth/revoke", "pk_admin", fmt.Sprintf(`{"jti":"%d","issuer":%q}`, i, c.issuer)).Want(200)
		f.refuses(401, "Token is not active", "s", token)
	}
	own, pasted := f.idp.Token(`{"iss":null,"jti":"own"}`), f.idp.Token(`{}`)
	f.Post("/auth/revoke", pasted, `{"jti":"own","issuer":"acme"}`).Want(403)
	f.Post("/auth/revoke", own, `{"jti":"own"}`).Want(200)
	f.refuses(401, "Token is not active", "s", own)
	f.Post("/auth/revoke", "pk_admin", `{"token":"`+pasted[:100]+`"}`).Want(404, "nothing was revoked")
	f.Post("/auth/revoke", "pk_admin", `{"token":"Bearer `+pasted+`\n"}`).Want(200)
	f.refuses(401, "Token is not active", "s", pasted)

	f.Restart(strings.Replace(acme, "claimValues: {", `claimValues: {iss: {values: ["${IDP}"]}, `, 1))
	f.refuses(401, "Token is not active", "s", f.idp.Token(`{"jti":"0"}`))
	access, _ := f.buy("pk_ana", "")
	f.Post("/auth/revoke", "pk_admin", `{"token":"`+access[:len(access)-3]+`"}`).Want(404, "nothing was revoked")
	f.Post("/auth/revoke", "pk_admin", `{"token":"\"bearer  `+access+`\""}`).Want(200)
	f.refuses(401, "Token is not active", "s", access)
	f.Post("/auth/revoke", "pk_admin", `{"jti":"x","issuer":"`+f.idp.URL+`/"}`).Want(404, "nothing was revoked")
	f.Post("/auth/revoke", "pk_admin", `{"jti":"x","issuer":"acme"}`).Want(200)
	f.refuses(401, "Token is not active", "s", f.idp.Token(`{"jti":"x"}`))
}

func TestARevocationWaitsForAProviderThatIsOutOfTheConfig(t *testing.T) {
	t.Parallel()
	f := start(t, acme)
	stolen, pasted, other := f.idp.Token(`{"jti":"stolen"}`), f.idp.Token(`{"jti":"pasted"}`), f.idp.Token(`{"jti":"other"}`)
	_, noProvider, _ := strings.Cut(acme, "workspaces: {eng: {}}")
	f.Restart(noProvider)
	f.Post("/auth/revoke", "pk_admin", `{"token":"`+pasted+`"}`).Want(200)
	f.Post("/auth/revoke", "pk_admin", `{"jti":"stolen","issuer":"acme"}`).Want(404, "nothing was revoked")
	f.Post("/auth/revoke", "pk_admin", `{"jti":"stolen","issuer":"`+f.idp.URL+`/keys"}`).Want(200)

	f.Restart(acme)
	f.refuses(401, "Token is not active", "s", stolen)
	f.refuses(401, "Token is not active", "s", pasted)
	f.admits("s", other)
}

func TestAnOwnTokenEndsByItsJTIWhateverIssuerIsNamed(t *testing.T) {
	t.Parallel()
	f := start(t, acme)
	for _, issuer := range []string{"http://gateway.internal", f.URL + "/s/mcp", "acme", "s", " " + f.URL + " "} {
		access, _ := f.buy("pk_ana", "")
		body := fmt.Sprintf(`{"jti":%q,"issuer":%q}`, parse(t, access).Claims.String("jti"), issuer)
		f.Post("/auth/revoke", "pk_bound", body).Want(403)
		f.admits("s", access)
		f.Post("/auth/revoke", "pk_admin", body).Want(200)
		f.refuses(401, "Token is not active", "s", access)
	}
}

// startIntrospecting adds the server "asks", whose provider gives this reply for every token.
func startIntrospecting(t *testing.T, reply string) *fixture {
	endpoint := gwtest.NewUpstream(t, func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, reply) })
	return start(t, acme+`  asks: {url: "${UP}", jwt_validation: {introspectEndpoint: "${AT}"}}`, gwtest.Env{"AT": endpoint.URL})
}

func TestAJWTEndsByAJTIThatIntrospectionLeavesOut(t *testing.T) {
	t.Parallel()
	f := startIntrospecting(t, `{"active":true,"sub":"u"}`)
	for _, issuer := range []string{f.idp.URL, "asks"} {
		token := f.idp.Token(`{}`)
		f.admits("asks", token)
		f.Post("/auth/revoke", "pk_admin", fmt.Sprintf(`{"jti":%q,"issuer":%q}`, parse(t, token).Claims.String("jti"), issuer)).Want(200)
		f.refuses(401, "Token is not active", "asks", token)
	}
}

func TestAJTIThatIntrospectionGivesWithoutAnIssuerEndsUnderAnyURL(t *testing.T) {
	t.Parallel()
	f := startIntrospecting(t, `{"active":true,"sub":"u","jti":"7"}`)
	token := f.idp.Token(`{"iss":"https://a.example/oauth2","jti":"7"}`)
	f.admits("asks", token)
	f.Post("/auth/revoke", "pk_admin", `{"jti":"7","issuer":"https://a.example"}`).Want(200)
	f.refuses(401, "Token is not active", "asks", token)
}

func TestAMisPastedTokenIsMendedOrRefused(t *testing.T) {
	t.Parallel()
	f := startIntrospecting(t, `{"active":true,"sub":"u"}`)
	for i, form := range []string{"x-portkey-api-key: %s", "Authorization:Bearer %s", "`%s`", "\ufeff%s\r\n", `"%s",`, `  "access_token": "%s",`} {
		access, _ := f.buy("pk_ana", "")
		for server, token := range map[string]string{"s": access, "asks": fmt.Sprint("opaque:", i)} {
			f.admits(server, token)
			f.revoke("pk_admin", fmt.Sprintf(form, token)).Want(200)
			f.refuses(401, "Token is not active", server, token)
		}
	}
	access, refresh := f.buy("pk_ana", "")
	for _, damaged := range []string{access + ".", "two words", "“quoted”", refresh[:60], refresh[:70] + "\n" + refresh[70:], refresh[:20] + refresh[21:]} {
		f.revoke("pk_admin", damaged).Want(404, "check that it is whole")
	}
	f.revoke("pk_admin", "x-portkey-api-key: pk_ana").Want(400, "API key")
	f.admits("s", access)
	f.revoke("pk_admin", refresh).Want(200)
	f.revoke("pk_admin", refresh).Want(200)
	f.refuses(401, "Token is not active", "s", access)
}
