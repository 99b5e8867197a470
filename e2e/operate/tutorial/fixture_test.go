package tutorial

import (
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

// At the provider, ana, lee and sam are of the team, lee leads it, and oz is an outsider.
const accounts = `{"accounts":{
	"ana":{"claims":{"email":"ana@example.com","groups":["staff"]}},
	"lee":{"claims":{"email":"lee@example.com","groups":["staff","leads"]}},
	"sam":{"claims":{"email":"sam@example.com","groups":["staff"]}},
	"oz":{"claims":{"email":"oz@example.com","groups":["guests"]}}}}`

// newLinear returns a server behind an authorization server of its own, and a function that says whose a token is.
func newLinear(t *testing.T) (*gwtest.Upstream, func(authorization string) string) {
	provider := gwtest.StartOIDC(t, `{"registration":true,"format":"opaque","accounts":{"ana-at-linear":{},"lee-at-linear":{}}}`)
	owner := func(authorization string) string {
		return provider.Form("/token/introspection", url.Values{"token": {strings.TrimPrefix(authorization, "Bearer ")}}).Field("sub")
	}
	return gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.URL.Path == "/.well-known/oauth-protected-resource/mcp":
			w.Header().Set("Content-Type", "application/json")
			fmt.Fprintf(w, `{"resource":"http://%s/mcp","authorization_servers":[%q],"scopes_supported":["mcp"]}`, r.Host, provider.URL)
		case owner(r.Header.Get("Authorization")) == "":
			w.WriteHeader(http.StatusUnauthorized)
		default:
			gwtest.Tools("list_issues")(w, r)
		}
	}), owner
}

// newGitHub returns a server that takes the personal tokens "token-of-NAME".
func newGitHub(t *testing.T) *gwtest.Upstream {
	return gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		if !strings.HasPrefix(r.Header.Get("Authorization"), "Bearer token-of-") {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		gwtest.Tools("get_me", "merge_pull_request")(w, r)
	})
}

// callsOf returns the Authorization header of each call of a tool that a server got.
func callsOf(server *gwtest.Upstream, tool string) (authorizations []string) {
	for _, seen := range server.Seen() {
		if gwtest.Field([]byte(seen.Body), "params", "name") == tool {
			authorizations = append(authorizations, seen.Header.Get("Authorization"))
		}
	}
	return authorizations
}

// person has a browser, and an agent that is signed in at /mcp.
type person struct {
	t       *testing.T
	name    string
	browser *gwtest.Browser
	gateway *gwtest.Client
	app     *gwtest.App
	token   string
}

func newPerson(t *testing.T, gateway *gwtest.Client, name string) *person {
	return &person{t: t, name: name, browser: gwtest.NewBrowser(t), gateway: gateway, app: gateway.RegisterApp()}
}

// authorize allows the agent, signs in at the provider, and returns where the browser ends.
func (p *person) authorize(step *gwtest.Step) *gwtest.Page {
	p.t.Helper()
	consent := p.browser.Open(p.app.AuthorizeURL("", "resource", p.gateway.URL+"/mcp"))
	return choose(step, consent, "Allow").Approve(p.name, "any")
}

// choose presses the button that allows something, which must have the label that the step gives in bold.
func choose(step *gwtest.Step, page *gwtest.Page, label string) *gwtest.Page {
	step.Says("**" + label + "**")
	page.Want(http.StatusOK, ">"+label+"</button>")
	return page.Submit("decision", "allow")
}

// signInAt opens a link in a new browser, and takes the sign-in page's way to the provider.
func signInAt(t *testing.T, link, name string) *gwtest.Page {
	t.Helper()
	page := gwtest.NewBrowser(t).Open(link).Shows(http.StatusOK, "Continue at").Submit("sso", "1")
	// Page.Approve would go on to allow the call.
	return page.Submit("username", name, "password", "any").Submit("decision", "allow")
}

func (p *person) call(tool string) *gwtest.Reply {
	p.t.Helper()
	return p.gateway.Post("/mcp", p.token, gwtest.CallBody(tool)).Want(http.StatusOK)
}

func (p *person) wantTool(tool string) {
	p.t.Helper()
	p.gateway.Post("/mcp", p.token, gwtest.ListBody).Want(http.StatusOK, `"`+tool+`"`)
}

// link calls a tool, and returns the link in its answer.
func (p *person) link(tool string) string {
	p.t.Helper()
	answer := p.call(tool)
	link := regexp.MustCompile(regexp.QuoteMeta(p.gateway.URL) + `\S*[\w-]`).FindString(answer.Field("result", "content", "0", "text"))
	if link == "" {
		p.t.Fatalf("%s gave no link: %s", tool, answer.Body)
	}
	return link
}
