package connect

import (
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

const toolsChanged = "notifications/tools/list_changed"

func eachEra(t *testing.T, test func(t *testing.T, revision string)) {
	t.Parallel()
	for _, revision := range []string{legacy, modern} {
		t.Run(revision, func(t *testing.T) {
			t.Parallel()
			test(t, revision)
		})
	}
}

func wantUnconnected(t *testing.T, g *gwtest.Gateway, credentials ...string) {
	t.Helper()
	for _, credential := range credentials {
		linkIn(t, g.Call("up", credential, "echo"))
	}
}

func TestRealToolsAppearAfterConsentWithoutARestart(t *testing.T) {
	eachEra(t, func(t *testing.T, revision string) {
		g, v := start(t, "")
		c := dial(t, &g.Client, anaKey, revision, `{"elicitation":{}}`) // as Claude's clients declare it: no URLs
		news := c.listen()
		c.wantTools("connect")
		c.send("prompts/list", `{}`).Want(200, `"prompts":[]`)
		v.WantSeen(0)
		gwtest.NewBrowser(t).Open(linkIn(t, c.call("connect"))).Approve("", anaKey).Shows(200, "up is connected")
		news.until(toolsChanged)
		c.wantTools("echo")
		c.call("echo").Want(200, "called echo")
		c.call("connect").Want(200, "is connected")
		wantUnconnected(t, g, boKey)
		wantNone(t, "what the server saw", fmt.Sprint(v.Seen()), anaKey, boKey)

		v.revokeAll()
		link := linkIn(t, c.call("echo"))
		news.until(toolsChanged)
		gwtest.NewBrowser(t).Open(link).Approve("", anaKey).Shows(200, "up is connected")
		c.call("echo").Want(200, "called echo")
	})
}

func TestLinkGoesByURLElicitationWhereTheClientDeclaresIt(t *testing.T) {
	for action, want := range map[string]string{"accept": "is connected", "decline": "/oauth/connect?link="} {
		t.Run(action, func(t *testing.T) {
			eachEra(t, func(t *testing.T, revision string) {
				g, _ := start(t, "")
				c := dial(t, &g.Client, anaKey, revision, `{"elicitation":{"url":{}}}`)
				answer, result := `{"action":"`+action+`"}`, make(chan string, 1)
				var question []byte
				var call *stream
				if revision == modern {
					first := c.call("connect").Want(200, "input_required")
					question = []byte(first.Field("result", "inputRequests", "connect"))
					go func() {
						result <- c.send(rpc.ToolsCall, fmt.Sprintf(`{"name":"connect","requestState":%q,"inputResponses":{"connect":%s}}`,
							first.Field("result", "requestState"), answer)).Body
					}()
				} else {
					call = c.stream(rpc.ToolsCall, `{"name":"connect"}`)
					if question = call.until("elicitation/create"); gwtest.Field(question, "params", "elicitationId") == "" {
						t.Errorf("there is no elicitationId in %s", question)
					}
					c.post(fmt.Sprintf(`{"jsonrpc":"2.0","id":%q,"result":%s}`, gwtest.Field(question, "id"), answer)).Want(202)
				}
				if gwtest.Field(question, "params", "mode") != "url" {
					t.Fatalf("the question is %s", question)
				}
				if action == "accept" {
					gwtest.NewBrowser(t).Open(gwtest.Field(question, "params", "url")).Approve("", anaKey).Shows(200, "up is connected")
				}
				if call != nil {
					result <- string(call.until(`"result"`))
				}
				if got := <-result; !strings.Contains(got, want) {
					t.Errorf("got %s, want %q", got, want)
				}
			})
		})
	}
}

func TestLapsedConnectionGivesALinkAndTheConversationGoesOn(t *testing.T) {
	eachEra(t, func(t *testing.T, revision string) {
		g, v := start(t, "")
		mustConnect(t, &g.Client, "ana")
		c := dial(t, &g.Client, anaKey, revision, `{}`)
		c.call("echo").Want(200, "called echo")
		v.revokeAll()
		lapsed := c.call("echo").Want(200, `"isError":true`)
		if header := lapsed.Header.Get("WWW-Authenticate"); header != "" {
			t.Errorf("the server's challenge came back: %s", header)
		}
		c.wantTools("connect")
		gwtest.NewBrowser(t).Open(linkIn(t, lapsed)).Approve("", anaKey).Shows(200, "up is connected")
		c.call("echo").Want(200, "called echo")
		if n := v.refreshes(); n != 1 {
			t.Errorf("the dead refresh token was sent %d times", n)
		}
	})
}

func TestSignInGoesOnToTheServersConsent(t *testing.T) {
	t.Parallel()
	t.Run("with a password", func(t *testing.T) {
		t.Parallel()
		g, v := start(t, "")
		app := g.RegisterApp()
		asking := gwtest.NewBrowser(t).Open(app.AuthorizeURL("up")).Submit("username", "ana", "password", password).Shows(200, "Test App")
		if v.asked() != nil {
			t.Fatal("the browser reached the server before the user had allowed the client")
		}
		g.Call("up", app.Redeem(asking.Submit("decision", "allow").Code()).Want(200).Field("access_token"), "echo").Want(200, "called echo")
		g.Call("up", anaKey, "echo").Want(200, "called echo")
		g.SignIn("up", "ana", password)
		if n := len(v.requests("/authorize", "")); n != 1 {
			t.Errorf("the user was sent to the server %d times", n)
		}
	})
	t.Run("by single sign-on", func(t *testing.T) {
		t.Parallel()
		provider := gwtest.StartOIDC(t, `{"registration":true,"accounts":{"cy":{}}}`)
		g, _ := start(t, fmt.Sprintf("auth_type: oauth_auto, external_auth_config: {issuer: %q}", provider.URL))
		g.Call("up", g.SignIn("up", "cy", "any"), "echo").Want(200, "called echo")
	})
	t.Run("and completes if that is refused", func(t *testing.T) {
		t.Parallel()
		g, v := start(t, "")
		v.route("/token", reply(500, ""))
		wantUnconnected(t, g, g.SignIn("up", "ana", password))
	})
}

func TestConnectToolIsOutsideToolRulesAndLimits(t *testing.T) {
	t.Parallel()
	v := newVendor(t)
	g := startGateway(t, "workspaces: {default: {usage_limits: [{id: once, type: requests, credit_limit: 1}]}}"+
		configFor(v.URL+"/mcp", "auth_type: oauth_auto, tools: {allow: [echo]}"))
	c := dial(t, &g.Client, anaKey, modern, `{}`)
	c.wantTools("connect")
	wantUnconnected(t, g, anaKey, anaKey)
	mustConnect(t, &g.Client, "ana")
	c.call("echo").Want(200, "called echo")
	c.call("echo").Want(412)

	// A tool of the server's own with that name is within the rules.
	v.route("/mcp", gwtest.Tools("echo", "connect"))
	c.wantTools("echo")
	c.call("connect").Want(200, "not allowed")
	if seen := v.requests("/mcp", `"name":"connect"`); len(seen) > 0 {
		t.Errorf("the server was called: %v", seen)
	}
}

func TestServiceKeyIsToldThatItNeedsAUser(t *testing.T) {
	t.Parallel()
	g, v := start(t, "")
	for _, body := range []string{gwtest.ListBody, gwtest.CallBody("echo"), gwtest.CallBody("connect")} {
		g.Post(path, serviceKey, body).Want(403, "use a key that has a user")
	}
	v.WantSeen(0)
}

func TestConnectionIsStoredOnlyForWhoAsked(t *testing.T) {
	t.Parallel()
	// away returns a browser that is signed in as ana and has been sent to the server, and where it was sent.
	away := func(t *testing.T, g *gwtest.Gateway, v *vendor, link string) (*gwtest.Browser, string) {
		b := gwtest.NewBrowser(t)
		b.StopAt = v.URL
		return b, b.Open(link).Approve("", anaKey).URL.String()
	}
	for name, attempt := range map[string]func(t *testing.T, g *gwtest.Gateway, v *vendor, link string){
		"another user opens the link": func(t *testing.T, g *gwtest.Gateway, _ *vendor, link string) {
			page := gwtest.NewBrowser(t).Open(link).Approve("", boKey).Shows(403, "for someone else")
			page.Forms[0].Action = link
			page.Submit("decision", "allow").Shows(403, "another user")
		},
		"another browser finishes at the server": func(t *testing.T, g *gwtest.Gateway, v *vendor, link string) {
			first, location := away(t, g, v, link)
			callback := gwtest.NewBrowser(t).Open(location).Shows(400, "another browser").URL.String()
			first.Open(callback).Shows(400, "nothing is connected")
		},
		"the browser changes user on the way": func(t *testing.T, g *gwtest.Gateway, v *vendor, link string) {
			b, location := away(t, g, v, link)
			b.Open(g.URL+"/oauth/sign-in").Submit("password", boKey)
			b.Open(location).Shows(403, "another user")
		},
		"another site posts the form": func(t *testing.T, _ *gwtest.Gateway, _ *vendor, link string) {
			b := gwtest.NewBrowser(t)
			page := b.Open(link).Submit("password", anaKey).Shows(200, "Connect your up account")
			b.Post("http://localhost:1", link, url.Values{"decision": {"allow"}, "csrf": page.Forms[0].Fields["csrf"]}).Shows(403)
			page.Submit("decision", "allow", "csrf", "").Shows(403)
		},
		"the link is altered": func(t *testing.T, _ *gwtest.Gateway, _ *vendor, link string) {
			gwtest.NewBrowser(t).Open(strings.Replace(link, "link=", "link=AAAA", 1)).Shows(400, "expired or is incomplete")
		},
		"the user cancels": func(t *testing.T, _ *gwtest.Gateway, _ *vendor, link string) {
			gwtest.NewBrowser(t).Open(link).Submit("password", anaKey).Submit("decision", "deny").Shows(200, "Nothing was connected")
		},
		"the user refuses at the server": func(t *testing.T, g *gwtest.Gateway, v *vendor, link string) {
			b, location := away(t, g, v, link)
			u, _ := url.Parse(location)
			b.Open(g.URL+callbackPath+"?error=access_denied&state="+u.Query().Get("state")).Shows(403, "nothing is connected")
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g, v := start(t, "")
			attempt(t, g, v, linkIn(t, g.Call("up", anaKey, "connect")))
			wantUnconnected(t, g, anaKey, boKey)
			if seen := v.requests("/token", ""); len(seen) > 0 {
				t.Errorf("a code was redeemed: %v", seen)
			}
		})
	}
}

var codePattern = regexp.MustCompile(`\b[A-Z2-7]{5}-[A-Z2-7]{5}\b`)

func earnCode(t *testing.T, link string) string {
	t.Helper()
	return codePattern.FindString(gwtest.NewBrowser(t).Open(link).Submit("decision", "allow").Shows(200, "One more step").Text)
}

func startWithIdP(t *testing.T) (*gwtest.Gateway, *vendor, *gwtest.IdP) {
	idp := gwtest.NewIdP(t)
	g, v := start(t, fmt.Sprintf("auth_type: oauth_auto, jwt_validation: {issuer: %q}", idp.URL))
	return g, v, idp
}

func TestCallerWithAnIdPTokenCarriesACodeBack(t *testing.T) {
	eachEra(t, func(t *testing.T, revision string) {
		g, v, idp := startWithIdP(t)
		c, other := dial(t, &g.Client, idp.Token(`{}`), revision, `{}`), dial(t, &g.Client, idp.Token(`{"sub":"user-2"}`), revision, `{}`)
		code := earnCode(t, linkIn(t, c.call("connect")))
		c.wantTools("connect")
		other.giveCode(code).Want(200, "is for another user")
		c.giveCode("AAAAA-AAAAA").Want(200, "That code is wrong")
		if seen := v.requests("/mcp", "tools/call"); len(seen) > 0 {
			t.Fatalf("the server was called: %v", seen)
		}
		c.giveCode(" "+strings.ToLower(code)).Want(200, "is connected")
		c.wantTools("echo")
		other.wantTools("connect")

		// More scopes take a code too, so the tool that takes it is listed again.
		code = earnCode(t, linkIn(t, c.call("needs-write")))
		c.wantTools("echo", "connect")
		c.giveCode(code).Want(200, "is connected")
		c.call("needs-write").Want(200, "called needs-write")
		c.wantTools("echo")
		wantNone(t, "the log", g.Log.String(), code)
	})
}

func TestGuessesAtACodeAreLimited(t *testing.T) {
	t.Parallel()
	g, _, idp := startWithIdP(t)
	c := dial(t, &g.Client, idp.Token(`{}`), modern, `{}`)
	for guesses := 0; c.giveCode("AAAAA-AAAAA").Status != 429; guesses++ {
		if guesses > 20 { // two windows' worth
			t.Fatal("guessing is not limited")
		}
	}
}

func TestSameSubjectAtAnotherIssuerIsAnotherPerson(t *testing.T) {
	t.Parallel()
	idp := gwtest.NewIdP(t)
	g, _ := start(t, fmt.Sprintf("auth_type: oauth_auto, jwt_validation: {jwksUri: %q}", idp.URL+"/jwks"))
	c := dial(t, &g.Client, idp.Token(`{"iss":"https://one.example"}`), modern, `{}`)
	c.giveCode(earnCode(t, linkIn(t, c.call("connect")))).Want(200, "is connected")
	wantUnconnected(t, g, idp.Token(`{"iss":"https://two.example"}`))
}

func TestStepUpKeepsEarlierScopesAndIsBounded(t *testing.T) {
	t.Parallel()
	g, v := start(t, "")
	mustConnect(t, &g.Client, "ana")
	for _, scope := range []string{"write", "admin"} {
		link := linkIn(t, g.Call("up", anaKey, "needs-"+scope).Want(200, "more permissions"))
		if sent := slices.DeleteFunc(v.Seen(), func(s gwtest.Seen) bool { return !strings.Contains(s.Body, "needs-"+scope) }); len(sent) != 1 {
			t.Errorf("the call was sent %d times", len(sent))
		}
		g.Call("up", anaKey, "echo").Want(200, "called echo")
		gwtest.NewBrowser(t).Open(link).Approve("", anaKey).Shows(200)
		g.Call("up", anaKey, "needs-"+scope).Want(200, "called")
	}
	if got := v.asked().Get("scope"); got != "read write admin" {
		t.Errorf("the last consent was for %q", got)
	}
	g.Call("up", anaKey, "needs-more").Want(502, "scope is insufficient")
}

func TestScopeThatTheUserLeftOutCanBeAskedForAgain(t *testing.T) {
	t.Parallel()
	g, v := start(t, "oauth_metadata: {scope: read write}")
	b := gwtest.NewBrowser(t)
	b.StopAt = v.URL
	location := b.Open(linkIn(t, g.Call("up", anaKey, "connect"))).Approve("", anaKey).URL.String()
	b.Open(strings.Replace(location, "scope=read+write", "scope=read", 1)).Shows(200, "up is connected")
	gwtest.NewBrowser(t).Open(linkIn(t, g.Call("up", anaKey, "needs-write"))).Approve("", anaKey).Shows(200)
	g.Call("up", anaKey, "needs-write").Want(200, "called")
}

func TestGatewayConnectsToAnotherGateway(t *testing.T) {
	t.Parallel()
	inner := startGateway(t, people+`servers: {demo: {url: "builtin:demo", user_identity_forwarding: {method: jwt_header}}}`)
	outer := startGateway(t, configFor(inner.URL+"/demo/mcp", ""))
	// The outer gateway's ana is the inner one's bo.
	gwtest.NewBrowser(t).Open(linkIn(t, outer.Call("up", anaKey, "connect"))).Submit("password", anaKey).Approve("bo", password).Shows(200, "up is connected")
	for _, revision := range []string{legacy, modern} {
		dial(t, &outer.Client, anaKey, revision, `{}`).call("whoami").Want(200, "bo@example.com")
	}
	wantUnconnected(t, outer, boKey)
}
