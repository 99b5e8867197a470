package all

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

func TestServerThatWouldRefuseTheCallerIsNeverOpened(t *testing.T) {
	inBothEras(t, func(t *testing.T, era string) {
		open, closed, idp := newMember(t, "open", modern, "echo"), newMember(t, "closed", modern, "echo"), gwtest.NewIdP(t)
		const key = "pk_narrow-0123456789abcdef0"
		g := gwtest.Start(t, patient+people+`
  - {name: narrow, key: `+key+`, user: ana, workspace: default, servers: [open, accept, token, workspace, stopped]}
workspaces: {default: {}, other: {}}
servers:
  open: {url: "${OPEN}"}
  accept: {url: "${CLOSED}", accept: [oauth]}
  token: {url: "${CLOSED}", jwt_validation: {issuer: "${IDP}"}}
  workspace: {url: "${CLOSED}", workspaces: [other]}
  ungranted: {url: "${CLOSED}"}
  stopped: {url: "${CLOSED}"}
`, gwtest.Env{"OPEN": open.URL, "CLOSED": closed.URL, "IDP": idp.URL})
		g.Post("/admin/v1/kill-switches", adminKey, `{"scope":"server","name":"stopped"}`).Want(http.StatusCreated)
		c := connect(&g.Client, era, "/mcp", key)
		c.wantTools("open__echo")
		equal(t, "the prompts", c.list("prompts/list", "prompts", "name"), "open__greet")
		equal(t, "the resources", c.list("resources/list", "resources", "uri"), "file:///readme own://open")
		uris := []string{"own://open"}
		for server, status := range map[string]int{"accept": 200, "token": 200, "workspace": 200, "ungranted": 200, "absent": 200, "stopped": 403} {
			uri := "mcpgw:" + server + ":file:///readme"
			if era == modern {
				uris = append(uris, uri)
			} else {
				c.send(rpc.Subscribe, `{"uri":%q}`, uri).Want(status, `"error"`)
			}
			c.call(server+"__echo").Want(status, `"error"`)
			c.send(rpc.PromptsGet, `{"name":"%s__greet"}`, server).Want(status, `"error"`)
			c.send("completion/complete", `{"ref":{"type":"ref/prompt","name":"%s__greet"}}`, server).Want(status, `"error"`)
			c.read(uri).Want(status, `"error"`)
		}
		s := c.listen(uris...)
		open.waitForListeners(t, 1)
		open.notify("notifications/tools/list_changed", "{}")
		s.waitFor("tools/list_changed")
		closed.WantSeen(0)
		idp.WantSeen(0)
	})
}

func TestToolPoliciesAndLimitsApplyOncePerCall(t *testing.T) {
	inBothEras(t, func(t *testing.T, era string) {
		long := "wipe_" + strings.Repeat("x", 70)
		up := newMember(t, "up", legacy, "echo", "secret", "stopped", "wipe_all", long)
		const key = "pk_narrow-0123456789abcdef0"
		g := gwtest.Start(t, patient+people+`
  - {name: narrow, key: `+key+`, user: ana, tools: {deny: [secret]}, usage_limits: [{type: requests, credit_limit: 2}]}
replay_protection: true
servers: {up: {url: "`+up.URL+`", tools: {deny: ["wipe_*"]}}}`)
		c := connect(&g.Client, era, "/mcp", key)
		c.wantTools("up__echo up__stopped")
		g.Post("/admin/v1/kill-switches", adminKey, `{"scope":"tool","name":"`+map[string]string{legacy: "stopped", modern: "up__stopped"}[era]+`"}`).Want(http.StatusCreated)
		c.call("up__stopped").Want(http.StatusForbidden)
		for _, tool := range []string{"up__secret", "up__wipe_all", "up__" + long, "echo", "up__", "mcp__up__echo"} {
			c.call(tool).Want(http.StatusOK, "-32602", unknownTool)
		}
		equal(t, "the number of calls", up.count(rpc.ToolsCall), 0)
		c.call("up__echo").Want(http.StatusOK, "up ran echo")
		c.call("up__echo").Want(http.StatusOK, "up ran echo")
		c.call("up__echo").Want(http.StatusPreconditionFailed)
		g.Call("up", key, "echo").Want(http.StatusPreconditionFailed)
		equal(t, "the number of calls", up.count(rpc.ToolsCall), 2)
	})
}

func TestAccessTokenIsGoodForItsResourceAlone(t *testing.T) {
	t.Parallel()
	a, b, closed := newMember(t, "a", modern, "echo"), newMember(t, "b", legacy, "echo"), newMember(t, "closed", modern, "echo")
	g := gwtest.Start(t, patient+people+`
servers:
  a: {url: "${A}"}
  b: {url: "${B}"}
  bearer: {url: "${CLOSED}", user_identity_forwarding: {method: bearer}}
  keys: {url: "${CLOSED}", accept: [api_key]}
`, gwtest.Env{"A": a.URL, "B": b.URL, "CLOSED": closed.URL})
	forA := g.SignIn("a", "ana", password)
	for _, path := range []string{"/mcp", "/mcp?servers=a"} {
		g.Post(path, forA, gwtest.CallBody("a__echo")).Want(http.StatusUnauthorized, "another resource")
	}
	a.WantSeen(0)

	challenge := g.Post("/mcp", "", gwtest.ListBody).Want(http.StatusUnauthorized).Header.Get("WWW-Authenticate")
	const metadata = "/.well-known/oauth-protected-resource/mcp"
	equal(t, "whether the challenge names the metadata", strings.Contains(challenge, g.URL+metadata+`"`), true)
	resource := g.Get(metadata, "").Want(http.StatusOK).Field("resource")
	forAll := g.RegisterApp().SignIn("", "ana", password, "resource", resource).Field("access_token")
	g.Call("a", forAll, "echo").Want(http.StatusUnauthorized, "another resource")
	a.WantSeen(0)
	c := connect(&g.Client, legacy, "/mcp", forAll)
	c.wantTools("a__echo b__echo")
	c.call("a__echo").Want(http.StatusOK, "a ran echo")
	c.call("b__echo").Want(http.StatusOK, "b ran echo")
	c.call("bearer__echo").Want(http.StatusForbidden) // the token would open every other server to this one
	closed.WantSeen(0)
}

func TestServersOwnTokenOpensNoOtherServer(t *testing.T) {
	t.Parallel()
	own, closed, idp, other := newMember(t, "own", modern, "echo"), newMember(t, "closed", modern, "echo"), gwtest.NewIdP(t), gwtest.NewIdP(t)
	g := gwtest.Start(t, patient+people+`
servers:
  own: {url: "${OWN}", jwt_validation: {issuer: "${IDP}"}}
  audience: {url: "${CLOSED}", jwt_validation: {issuer: "${IDP}", claimValues: {aud: {values: [other]}}}}
  group: {url: "${CLOSED}", jwt_validation: {issuer: "${IDP}", claimValues: {groups: {values: [ops], matchType: contains}}}}
  introspected: {url: "${CLOSED}", jwt_validation: {introspectEndpoint: "${OTHER}/introspect"}}
  issuer: {url: "${CLOSED}", jwt_validation: {issuer: "${OTHER}"}}
  plain: {url: "${CLOSED}"}
  public: {url: "${CLOSED}", accept: [anonymous]}
`, gwtest.Env{"OWN": own.URL, "CLOSED": closed.URL, "IDP": idp.URL, "OTHER": other.URL})
	c := connect(&g.Client, modern, "/mcp", idp.Token("{}"))
	c.wantTools("own__echo")
	c.call("own__echo").Want(http.StatusOK, "own ran echo")
	c.call("plain__echo").Want(http.StatusOK, unknownTool)
	connect(&g.Client, modern, "/mcp?servers=own,introspected,issuer", idp.Token("{}"), "X-Portkey-Api-Key", anaKey).wantTools("own__echo")
	g.Post("/mcp?servers=plain", idp.Token("{}"), gwtest.ListBody).Want(http.StatusUnauthorized)
	closed.WantSeen(0)
	other.WantSeen(0)
}

func TestOpaqueTokenGoesOnlyToTheProviderThatItMustBeFor(t *testing.T) {
	t.Parallel()
	up := newMember(t, "up", modern, "echo")
	active := func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, `{"active":true,"sub":"user-1"}`) }
	first, second := gwtest.NewUpstream(t, active), gwtest.NewUpstream(t, active)
	g := gwtest.Start(t, patient+people+`
servers:
  first: {url: "${UP}", jwt_validation: {introspectEndpoint: "${FIRST}"}}
  second: {url: "${UP}", jwt_validation: {introspectEndpoint: "${SECOND}"}}
`, gwtest.Env{"UP": up.URL, "FIRST": first.URL, "SECOND": second.URL})
	g.Post("/mcp", "opaque", gwtest.ListBody).Want(http.StatusUnauthorized)
	connect(&g.Client, modern, "/mcp", "opaque", "X-Portkey-Api-Key", anaKey).wantTools("")
	first.WantSeen(0)
	connect(&g.Client, modern, "/mcp?servers=first", "opaque").wantTools("first__echo")
	connect(&g.Client, modern, "/mcp?servers=first", "opaque", "X-Portkey-Api-Key", anaKey).wantTools("first__echo")
	second.WantSeen(0)
}

func TestOneServersTokenIsNotForwardedToAnother(t *testing.T) {
	t.Parallel()
	up, idp := newMember(t, "up", modern, "echo"), gwtest.NewIdP(t)
	g := gwtest.Start(t, patient+people+`
servers:
  own: {url: "${UP}", jwt_validation: {issuer: "${IDP}", headerKey: X-Own-Token}}
  wide: {url: "${UP}", forward_headers: {mode: all-except, headers: [X-Private]}}
`, gwtest.Env{"UP": up.URL, "IDP": idp.URL})
	connect(&g.Client, modern, "/mcp", anaKey, "X-Own-Token", idp.Token("{}"), "X-Trace", "1").wantTools("own__echo wide__echo")
	seen := fmt.Sprint(up.Seen())
	equal(t, "whether other headers are forwarded", strings.Contains(seen, "X-Trace"), true)
	equal(t, "whether a credential is forwarded", strings.Contains(seen, "X-Own-Token") || strings.Contains(seen, anaKey), false)
}

func TestBadTokenInAServersOwnHeaderIsNotTakenForNone(t *testing.T) {
	t.Parallel()
	up, idp := newMember(t, "up", modern, "echo"), gwtest.NewIdP(t)
	g := gwtest.Start(t, fmt.Sprintf("servers: {up: {url: %q, accept: [jwt, anonymous], jwt_validation: {issuer: %q, headerKey: X-Token}}}", up.URL, idp.URL))
	g.Post("/mcp", "", `{"jsonrpc":"2.0","id":1,"method":"tools/list"}`, "X-Token", idp.Token(`{}`)+"x").Want(http.StatusUnauthorized, "JWT validation failed")
	up.WantSeen(0)
}

func TestServersParameterNarrowsTheRoute(t *testing.T) {
	t.Parallel()
	up, closed := newMember(t, "up", modern, "echo"), newMember(t, "closed", modern, "echo")
	g := gwtest.Start(t, patient+people+`
servers:
  a: {url: "${UP}"}
  public: {url: "${UP}", accept: [anonymous, api_key]}
  z: {url: "${CLOSED}"}
`, gwtest.Env{"UP": up.URL, "CLOSED": closed.URL})
	for _, path := range []string{"/mcp", "/mcp?servers=public,a", "/mcp?servers=absent", "/mcp?servers="} {
		g.Post(path, "", gwtest.ListBody).Want(http.StatusUnauthorized)
	}
	g.Post("/mcp?servers=public", "pk_wrong", gwtest.ListBody).Want(http.StatusUnauthorized)
	g.Post("/mcp?servers=a,absent", anaKey, gwtest.ListBody).Want(http.StatusNotFound, "absent")
	g.Post("/mcp?servers=mcp", anaKey, gwtest.ListBody).Want(http.StatusNotFound)
	up.WantSeen(0)
	connect(&g.Client, legacy, "/mcp?servers=public", "").wantTools("public__echo")
	c := connect(&g.Client, legacy, "/mcp/?servers=public,a&servers=a", anaKey)
	c.wantTools("a__echo public__echo")
	c.call("z__echo").Want(http.StatusOK, unknownTool)
	c.read("mcpgw:z:file:///readme").Want(http.StatusOK, "Resource not found")
	closed.WantSeen(0)
}

func TestUsersShareNoSessionProcessOrList(t *testing.T) {
	t.Parallel()
	up := newMember(t, "up", legacy, "echo")
	personal := gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		gwtest.Tools("for_"+gwtest.Field([]byte(r.Header.Get("X-User-Claims")), "sub"))(w, r)
	})
	g := gwtest.Start(t, patient+people+`
servers:
  local: {`+process(t)+`}
  personal: {url: "${PERSONAL}", user_identity_forwarding: {method: claims_header}}
  up: {url: "${UP}"}
`, gwtest.Env{"UP": up.URL, "PERSONAL": personal.URL})
	ana, ben := connect(&g.Client, legacy, "/mcp", anaKey), connect(&g.Client, legacy, "/mcp", benKey)
	ana.wantTools("local__ask local__echo personal__for_ana up__echo")
	ben.wantTools("local__ask local__echo personal__for_ben up__echo")
	equal(t, "the cacheScope", connect(&g.Client, modern, "/mcp", anaKey).send(rpc.ToolsList, "{}").Field("result", "cacheScope"), "private")
	distinct := map[string]bool{}
	for _, c := range []*client{ana, ben, ana, ben} {
		distinct[pid(c, "local__echo")] = true
		c.call("up__echo").Want(http.StatusOK, "up ran echo")
		distinct[up.Last().Header.Get(rpc.HeaderSession)] = true
	}
	equal(t, "the number of processes and sessions", len(distinct), 4)
	ben.headers = ana.headers
	ben.call("up__echo").Want(http.StatusNotFound)
}

// pid returns the id of the process that answers a call.
func pid(c *client, tool string) string {
	c.T.Helper()
	id, _, _ := strings.Cut(c.call(tool).Want(http.StatusOK, "ran echo").Field("result", "content", "0", "text"), " ")
	return id
}

func TestStreamsFollowSwitchesAndEndWithTheirCredential(t *testing.T) {
	inBothEras(t, func(t *testing.T, era string) {
		a, b := newMember(t, "a", modern, "echo"), newMember(t, "b", modern, "echo")
		g := gwtest.Start(t, patient+people+fmt.Sprintf("servers: {a: {url: %q}, b: {url: %q}}", a.URL, b.URL))
		token := g.Post("/auth/token", anaKey, "").Want(http.StatusOK).Field("access_token")
		c := connect(&g.Client, era, "/mcp", token)
		s := c.listen()
		b.waitForListeners(t, 1)
		g.Post("/admin/v1/kill-switches", adminKey, `{"scope":"server","name":"b"}`).Want(http.StatusCreated)
		s.waitFor("tools/list_changed")
		b.waitForListeners(t, 0)
		a.waitForListeners(t, 1)
		c.wantTools("a__echo")

		g.Post("/auth/revoke", token, fmt.Sprintf(`{"token":%q}`, token)).Want(http.StatusOK)
		s.waitForEnd()
		a.waitForListeners(t, 0)
		c.call("a__echo").Want(http.StatusUnauthorized)
	})
}

func TestServersOwnTokenDoesNotHaveOtherProvidersAskedAgainAndAgain(t *testing.T) {
	t.Parallel()
	up, own, organisation, other := newMember(t, "up", modern, "echo"), gwtest.NewIdP(t), gwtest.NewIdP(t), gwtest.NewIdP(t)
	g := gwtest.Start(t, remembering+people+`
organisations: {default: {jwt_validation: {issuer: "${ORGANISATION}", claimValues: {aud: {values: [mcp]}}}}}
servers:
  a: {url: "${UP}", jwt_validation: {jwksUri: "${OTHER}/jwks"}}
  b: {url: "${UP}", jwt_validation: {issuer: "${OWN}"}}
`, gwtest.Env{"UP": up.URL, "OWN": own.URL, "ORGANISATION": organisation.URL, "OTHER": other.URL})
	c := connect(&g.Client, modern, "/mcp", own.Token("{}"))
	c.call("b__echo").Want(http.StatusOK, "up ran echo")
	asked := len(other.Seen())
	for range 5 {
		c.call("b__echo").Want(http.StatusOK, "up ran echo")
	}
	organisation.WantSeen(0)
	other.WantSeen(asked)
}
