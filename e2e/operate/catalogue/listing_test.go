package catalogue

import (
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func TestConsentPagesShowTheServerAndItsIconRunsNothing(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "logo.svg")
	gwtest.Must(t, os.WriteFile(file, []byte("\ufeff<?xml version=\"1.0\"?>\r\n"+logo), 0o600))
	listing := `title: "<b>Tickets</b>", description: "Finds and <i>files</i> tickets.", `
	g := gwtest.Start(t, callers+`
servers:
  wiki: {url: "builtin:demo", `+listing+`icon: "https://icons.example:8443/a.png"}
  hosted: {url: `+gwtest.NewHosted(t, true).URL+`/mcp, auth_type: oauth_auto, `+listing+`icon: `+file+`}
`)
	app, c := g.RegisterApp(), gwtest.StartChromium(t)
	page := gwtest.NewBrowser(t).Open(app.AuthorizeURL("wiki")).Submit("password", anaKey).Shows(200, "<b>Tickets</b>")
	if policy := page.Header.Get("Content-Security-Policy"); !strings.HasSuffix(policy, "img-src 'self' data: https://icons.example:8443") {
		t.Errorf("the policy is %s", policy)
	}
	c.Open(app.AuthorizeURL("hosted"))
	c.SignIn("ana", password)
	c.Shows("to use <b>Tickets</b>?", "Finds and <i>files</i> tickets.", "the server hosted")
	c.Inspect("consent-listing")
	text := g.Call("hosted", anaKey, "connect").Field("result", "content", "0", "text")
	c.Open(regexp.MustCompile(`http://\S+`).FindString(text))
	c.Shows("Connect your <b>Tickets</b> account?", "Finds and")
	c.Inspect("connect-listing")
	c.Open(c.Eval(`document.querySelector("img.icon").decode().then(() => document.querySelector("img.icon").src)`))
	if c.Eval("document.documentElement.tagName + document.title") != "svg" {
		t.Error("the icon's script ran, or it is no picture")
	}
	g.Get("/console/icons/hosted", "").Want(404)
}

func TestDisabledServerTakesNothingAndLosesNothing(t *testing.T) {
	t.Parallel()
	hosted, wiki := gwtest.NewHosted(t, true), gwtest.NewUpstream(t, nil)
	config := func(settings string) string {
		return callers + "servers:\n  hosted: {url: " + hosted.URL + "/mcp, auth_type: oauth_auto" + settings + "}\n  wiki: {url: " + wiki.URL + "}"
	}
	g := gwtest.Start(t, config(""))
	g.ConnectInConsole("hosted", anaKey)
	app := g.RegisterApp()
	tokens := app.SignIn("hosted", "ana", password).Want(200)
	g.Post("/mcp", anaKey, gwtest.ListBody).Want(200, "hosted__echo")
	stream := g.Open("GET", "/hosted/mcp", anaKey, "")

	g.ReloadWith(config(", disabled: true"))
	_, _ = io.Copy(io.Discard, stream.Body) // it returns once the stream has ended
	seen := len(hosted.Seen())
	g.Call("hosted", anaKey, "echo").Want(403, "is disabled")
	g.Post("/mcp", anaKey, gwtest.CallBody("hosted__echo")).Want(200, "Unknown tool")
	if list := g.Post("/mcp", anaKey, gwtest.ListBody).Want(200, "wiki__echo"); strings.Contains(list.Body, "hosted") {
		t.Errorf("the list is %s", list.Body)
	}
	gwtest.NewBrowser(t).Open(app.AuthorizeURL("hosted")).Submit("password", anaKey).Shows(403, "is disabled")
	g.Post("/admin/v1/doctor", rootKey, `{"server":"hosted"}`).Want(200, "the server is disabled")
	out, err := gwtest.Command(t, gwtest.Binary(t), "client-config", "cursor", "--config", g.ConfigPath()).Output()
	if gwtest.Must(t, err); strings.Contains(string(out), "hosted") || !strings.Contains(string(out), "wiki") {
		t.Errorf("the snippet is %s", out)
	}
	tokens = app.Refresh(tokens.Field("refresh_token")).Want(200)
	g.Restart(config(", disabled: true"))
	hosted.WantSeen(seen)

	g.ReloadWith(config(""))
	g.Call("hosted", tokens.Field("access_token"), "echo").Want(200, "called echo")
}

func TestANewTitleDisturbsNoSession(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, nil)
	g := gwtest.Start(t, "servers: {wiki: {url: "+up.URL+"}}")
	g.Post("/mcp", g.AdminKey, gwtest.CallBody("wiki__echo")).Want(200, "called echo")
	seen := len(up.Seen())
	g.ReloadWith("servers: {wiki: {url: " + up.URL + ", title: Wiki, description: Pages., icon: 'https://icons.example/w.png'}}")
	g.Post("/mcp", g.AdminKey, gwtest.CallBody("wiki__echo")).Want(200, "called echo")
	up.WantSeen(seen + 1) // a new session would begin with a handshake
}
