package signin

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

const allow, deny = "button[value=allow]", "button[value=deny]"

// listeningApp registers an app that listens for its callback, as a desktop client does.
func listeningApp(f *fixture, name string) *gwtest.App {
	listener := gwtest.NewUpstream(f.T, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "Back in the app") })
	app := f.App(register(f, name, gwtest.Callback).Want(http.StatusCreated).Field("client_id"))
	app.RedirectURI = listener.URL + "/callback"
	return app
}

func TestChromiumSignsInLocally(t *testing.T) {
	t.Parallel()
	tab := gwtest.StartChromium(t)
	f := start(t, "  payroll: {url: \"${UPSTREAM}\", workspaces: [finance]}\nworkspaces: {default: {}, finance: {}}\n")
	app := listeningApp(f, "Claude Desktop")

	tab.Open(app.AuthorizeURL("notes"))
	tab.Shows("Sign in", "Claude Desktop")
	tab.Inspect("sign-in")
	equal(t, "the status after a wrong password", tab.SignIn("ana", "wrong"), http.StatusUnauthorized)
	tab.Inspect("wrong-password")
	tab.SignIn("ana", password)
	tab.Shows("Allow “Claude Desktop” to use notes?", "Signed in as ana", "return to 127.0.0.1:")
	tab.Inspect("consent")
	tab.Click(allow)
	tab.Shows("Back in the app")
	f.works(app.Redeem(tab.URL().Query().Get("code")))

	tab.Open(app.AuthorizeURL(""))
	tab.Shows("every server", "demo, notes")
	tab.Inspect("consent-to-all")
	tab.Click(deny)
	equal(t, "the error", tab.URL().Query().Get("error"), "access_denied")
	equal(t, "the code", tab.URL().Query().Get("code"), "")

	tab.Open(app.AuthorizeURL("payroll"))
	tab.Shows("Not allowed", "payroll")
	tab.Inspect("refused")
	tab.Open(app.AuthorizeURL("notes", "redirect_uri", "https://elsewhere.example/callback"))
	tab.Shows("has not registered")
	tab.Inspect("error")

	markup := `<img src=x onerror=alert(1)><b>Bold</b>` + strings.Repeat("W", 60)
	tab.Open(listeningApp(f, markup).AuthorizeURL("notes"))
	tab.Shows(markup[:60])
	equal(t, "the number of elements that the name made", tab.Eval(`document.querySelectorAll("img, b").length`), "0")
	tab.Inspect("hostile-name")
	tab.Click("button.link")
	tab.Shows("Sign in", markup[:60])
	equal(t, "the number of elements that the name made", tab.Eval(`document.querySelectorAll("img, b").length`), "0")
}

func TestChromiumSignsInAtTheProvider(t *testing.T) {
	t.Parallel()
	tab := gwtest.StartChromium(t)
	f, idp := startSSO(t, "", globalSSO)
	app := listeningApp(f, "Cursor")

	tab.Open(app.AuthorizeURL("notes"))
	tab.Shows("Allow “Cursor” to use notes?", "sign in at "+strings.TrimPrefix(idp.URL, "http://"))
	tab.Inspect("consent-before-sso")
	tab.Click("a")
	tab.Inspect("sign-in-with-sso")
	tab.Open(app.AuthorizeURL("notes"))
	tab.Click(allow)
	tab.SignIn("cy", password)
	tab.Click(deny)
	tab.Shows("Back in the app")
	equal(t, "the error after a denial at the provider", tab.URL().Query().Get("error"), "access_denied")

	tab.Open(app.AuthorizeURL("notes"))
	tab.Click(allow)
	tab.Shows("Provider consent")
	tab.Click(allow)
	tab.Shows("Back in the app")
	f.works(app.Redeem(tab.URL().Query().Get("code")))
	equal(t, "the user", f.forwarded("email"), "cy@example.com")

	idp.SetAccount("cy", `{"claims":{"groups":["guests"]}}`)
	tab.Open(app.AuthorizeURL("notes"))
	equal(t, "the status for a user who may not sign in", tab.Click(allow), http.StatusForbidden)
	tab.Inspect("sso-not-allowed")
}
