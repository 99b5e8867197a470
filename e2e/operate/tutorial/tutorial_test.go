package tutorial

import (
	"fmt"
	"net/http"
	"slices"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func TestTheTutorialWorksAsWritten(t *testing.T) {
	t.Run("behind a proxy", func(t *testing.T) {
		t.Parallel()
		page, proxy := gwtest.FirstSteps(t, gwtest.Binary(t)), gwtest.NewBalancer(t)
		proxy.Add(page.URL)
		followTheRest(t, page, &proxy.Client)
	})
	t.Run("without one", func(t *testing.T) {
		t.Parallel()
		page := gwtest.FirstSteps(t, gwtest.Binary(t))
		followTheRest(t, page, &gwtest.Client{T: t, URL: page.URL})
	})
}

func followTheRest(t *testing.T, page *gwtest.Tutorial, gateway *gwtest.Client) {
	idp, github := gwtest.StartOIDC(t, accounts), newGitHub(t)
	linear, linearAccount := newLinear(t)
	page.Replace("https://mcp.example.com", gateway.URL)
	page.Replace("https://idp.example.com", idp.URL)
	page.Replace("https://mcp.linear.app", linear.URL)
	page.Replace("https://api.githubcopilot.com", github.URL)

	page.Input = "the-client-secret\n"
	callback := gateway.URL + "/oauth/callback"
	idp.AddClient(fmt.Sprintf(`{"client_id":"mcpgw","client_secret":"the-client-secret","redirect_uris":[%q]}`, callback))
	step := page.Follow("Add single sign-on")
	step.Says("the redirect URI `" + callback + "`")
	page.Gateway.WaitFor(t, step.Says("the config was reloaded"))

	step = page.Follow("Sign in")
	ana, lee := newPerson(t, gateway, "ana"), newPerson(t, gateway, "lee")
	team := []*person{ana, lee}
	for _, p := range team {
		p.token = p.app.Redeem(p.authorize(step).Code()).Want(http.StatusOK).Field("access_token")
		p.call(step.Says("demo__whoami")).Want(http.StatusOK, p.name+"@example.com")
	}
	newPerson(t, gateway, "oz").authorize(step).Shows(http.StatusForbidden, "not allowed")
	gateway.Post("/mcp", "", gwtest.ListBody).Want(http.StatusUnauthorized)

	step = page.Follow("Add a server that uses OAuth")
	for _, p := range team {
		p.wantTool(step.Says("linear__connect"))
		p.browser.Open(p.link("linear__connect")).Approve(p.name+"-at-linear", "any").Shows(http.StatusOK, step.Says("linear is connected"))
		p.wantTool("linear__list_issues")
	}
	for _, p := range team {
		p.call("linear__list_issues").Want(http.StatusOK, "called list_issues")
	}
	var owners []string
	for _, authorization := range callsOf(linear, "list_issues") {
		owners = append(owners, linearAccount(authorization))
	}
	equal(t, "the accounts at Linear", owners, "ana-at-linear", "lee-at-linear")

	step = page.Follow("Add a server that takes a personal token")
	for _, p := range team {
		form := p.browser.Open(p.link(step.Says("github__connect"))).Shows(http.StatusOK, step.Says("GitHub personal access token"))
		form.Submit("token", "token-of-"+p.name).Shows(http.StatusOK, step.Says("github is connected"))
	}
	for _, p := range team {
		p.call("github__get_me").Want(http.StatusOK, "called get_me")
	}
	equal(t, "the tokens at GitHub", callsOf(github, "get_me"), "Bearer token-of-ana", "Bearer token-of-lee")

	step = page.Follow("Have a lead approve merges")
	const merge = "merge_pull_request"
	link := ana.link("github__" + merge)
	signInAt(t, link, "oz").Shows(http.StatusForbidden, "not allowed")
	signInAt(t, link, "sam").Shows(http.StatusForbidden, "does not wait for you")
	signInAt(t, link, "ana").Shows(http.StatusOK, "waits for someone else").Submit("decision", "allow").Shows(http.StatusForbidden)
	equal(t, "the link before the approval", []string{ana.link("github__" + merge)}, link)
	approval := signInAt(t, link, "lee").Shows(http.StatusOK, "ana@example.com", merge)
	equal(t, "the merges before the approval", callsOf(github, merge))
	choose(step, approval, "Allow once").Shows(http.StatusOK, "The call is allowed")
	ana.call("github__"+merge).Want(http.StatusOK, "called "+merge)
	equal(t, "the merges after it", callsOf(github, merge), "Bearer token-of-ana")

	page.Follow("See what happened")
	page.End()

	t.Log("the approval is spent, and a lead's own call waits too")
	ana.link("github__" + merge)
	signInAt(t, lee.link("github__"+merge), "lee").Shows(http.StatusOK, "waits for someone else")
	equal(t, "the merges in the end", callsOf(github, merge), "Bearer token-of-ana")
}

func equal(t *testing.T, what string, got []string, want ...string) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Fatalf("%s: got %q, want %q", what, got, want)
	}
}
