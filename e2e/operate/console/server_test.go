package console

import (
	"crypto/rand"
	"encoding/base64"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func TestUserBrowsesAServerAndTriesItsTools(t *testing.T) {
	t.Parallel()
	up := newShop(t)
	g := gwtest.Start(t, shopConfig(up))
	c := signIn(t, g, "ana")
	c.Shows("Web shop", "Orders, refunds and stock.", "Old shop disabled")
	inspect(c, "home")
	if c.Eval(`document.querySelector("#server-shop img").decode().then(() => "shown")`) != "shown" {
		t.Error("the icon is not shown")
	}

	c.Click(`#server-odd a`)
	inspect(c, "server-hostile")
	c.Click(`a[href*="onerror"]`)
	c.Fill("#field-0", markup)
	c.Eval(`document.querySelector("#field-1").selectedIndex = 1`)
	c.Eval(`document.querySelector("#fields").addEventListener("submit", () => setTimeout(() => document.querySelector("#fields button").click(), 5), {once: true})`)
	c.Click("#fields button") // twice
	c.Shows("Result done")
	inspect(c, "tool-hostile")
	if got := calls(up); len(got) != 1 || gwtest.Field([]byte(got[0]), hostile) != markup || gwtest.Field([]byte(got[0]), "csrf") != hostile {
		t.Errorf("the upstream got %q", got)
	}

	c.Open(g.URL + "/console/servers/shop")
	c.Shows("Tools 4", "Refund an order can destroy data", "find read-only", "Prompts 1", "Resources 2", "shop://orders/{id}")
	wantNone(t, "the page", c.Eval("document.documentElement.outerHTML"), "delete_all", "secret_plan", "shop://private", "upstream-secret", up.URL)
	inspect(c, "server")

	t.Log("the form is filled and sent by keyboard")
	c.Click(`a[href$="name=refund"]`)
	c.Do(chromedp.Focus(chromedp.CSS("#field-0")), chromedp.KeyEvent("A-1\t12.50\tb\tf\tone\rtwo\t[1, 2]\t"))
	_, err := chromedp.RunResponse(c.Context, chromedp.KeyEvent(kb.Enter))
	gwtest.Must(t, err)
	const want = `{"amount":12.50,"lines":[1,2],"note":"one\ntwo","notify":false,"order":"A-1","why":"broken"}`
	if c.Shows("Result done", "got "+want); calls(up)[1] != want || !strings.Contains(up.Last().Header.Get("X-User-Claims"), "ana@example.com") {
		t.Errorf("the upstream got %+v", up.Last())
	}
	if got := c.Eval(`[...document.querySelectorAll("#outcome img")].map(i => i.naturalWidth)`); got != "1" {
		t.Errorf("the pictures have the widths %s", got)
	}
	inspect(c, "tool")
}

func TestMenuWorksByKeyboardOnAPhone(t *testing.T) {
	t.Parallel()
	c := signIn(t, gwtest.Start(t, shopConfig(newShop(t))), "root")
	c.Shows("MINE My servers My access Approvals WATCH Overview", "DIAGNOSE Doctor")
	if c.Do(chromedp.KeyEvent("\t\r")); c.Eval("document.activeElement.id") != "main" {
		t.Error("the first link does not skip the menu")
	}
	c.Do(chromedp.EmulateViewport(360, 640))
	c.Open(c.URL().Scheme + "://" + c.URL().Host + "/console")
	wantNone(t, "the page with its menu shut", c.Eval("document.body.innerText"), "Doctor")
	c.Do(chromedp.KeyEvent("\t\t\t\r\t\t"))
	c.Shows("Doctor")
	_, err := chromedp.RunResponse(c.Context, chromedp.KeyEvent(kb.Enter))
	gwtest.Must(t, err)
	c.Shows("Authorized apps")
}

// try posts a tool's form.
func (s *session) try(server, tool, form string) *gwtest.Page {
	return s.post("/servers/"+server+"/tool?name="+url.QueryEscape(tool), "once="+rand.Text()+"&"+form)
}

func TestATriedCallMeetsEveryCheck(t *testing.T) {
	t.Parallel()
	up := newShop(t)
	g := gwtest.Start(t, shopConfig(up)+"tenant_binding: required\n")
	ana, viewer, as := open(t, g, "ana", password), open(t, g, "viewer", password), []string{"X-Tenant-ID", "default"}
	reader := open(t, g, "", g.Post("/admin/v1/keys", rootKey, `{"name":"reader","user":"ana","scopes":["mcp:read"],"servers":["shop"],
		"usage_limits":[{"type":"requests","credit_limit":1}]}`, as...).Want(201).Field("key"))

	ana.try("shop", "refund", "arg.order=A&arg.amount=5000").Shows(200, "refused by the gateway", "That is too much.")
	ana.try("shop", "refund", `json={"amount":5,"amount":5000}`).Shows(400, "each name once")
	ana.try("shop", "refund", "arg.order=A&arg.amount=5,0").Shows(400, "amount must be a number")
	ana.try("shop", "refund", "arg.order=A&arg.amount=5&arg.lines=1],[").Shows(400, "lines must be JSON")
	ana.try("shop", "delete_all", "").Shows(404, "no tool")
	ana.try("payroll", "find", "").Shows(404, "no server")
	ana.try("old", "find", "").Shows(403, "is disabled")
	ana.try("keyed", "find", "").Shows(401, "sign in here with a key")
	viewer.try("shop", "find", "").Want(404)
	reader.try("shop", "refund", "arg.order=A&arg.amount=5").Want(404)
	reader.try("odd", "find", "").Want(404)
	ana.Post("https://evil.example", g.URL+"/console/servers/shop/tool?name=find", url.Values{"csrf": {ana.csrf}}).Want(403)
	ana.Post(g.URL, g.URL+"/console/servers/shop/tool?name=find", url.Values{}).Want(403)
	ana.Open(g.URL + "/console/servers/shop/tool?name=find&json={}&csrf=" + ana.csrf).Want(200)
	g.Post("/admin/v1/kill-switches", rootKey, `{"scope":"tool","name":"odd/find"}`, as...).Want(201)
	ana.try("odd", "find", "").Shows(200, "refused by the gateway", "kill switch")
	held := ana.try("shop", "refund", "arg.order=A&arg.amount=500").Shows(200, "waits for approval")
	if got := calls(up); got != nil {
		t.Fatalf("the upstream got %q", got)
	}

	command := gwtest.Command(t, gwtest.Binary(t), "approvals", "--config", g.ConfigPath())
	if out, err := command.CombinedOutput(); err != nil || !regexp.MustCompile(`ana +shop +refund +caller +`+held.Links["Open the request in a new tab"]).Match(out) {
		t.Errorf("mcpgw approvals: %v\n%s", err, out)
	}
	ana.Open(held.Links["Open the request in a new tab"]).Shows(200, "The console").Submit("decision", "allow").Shows(200, "allowed")
	ana.try("shop", "refund", "arg.order=A&arg.amount=500").Shows(200, "Result done")
	ana.try("shop", "refund", "arg.order=A&arg.amount=500").Shows(200, "waits for approval")
	reader.try("shop", "find", "").Shows(200, "Result done")
	reader.try("shop", "find", "").Shows(200, "refused by the gateway", "limit")
	open(t, g, "", anaKey).try("keyed", "find", `json={"a": 1}`).Shows(200, "Result done")
	form := ana.Open(g.URL + "/console/servers/shop/tool?name=find")
	form.SubmitForm(1).Shows(200, "Result done")
	form.SubmitForm(1).Shows(409, "sent before")
	if got := calls(up); !slices.Equal(got, []string{`{"amount":500,"order":"A"}`, "{}", `{"a":1}`, "{}"}) {
		t.Errorf("the upstream got %q", got)
	}
	g.Get("/admin/v1/calls?user=ana&outcome=ok&tool=refund", rootKey, as...).Want(200, `"server":"shop"`)
	if page := ana.try("shop", "huge", "").Shows(200, "more than 1 MiB"); len(page.Body) > 200<<10 {
		t.Errorf("the page has %d bytes", len(page.Body))
	}
}

func TestTheBrowsersCredentialsReachNoServer(t *testing.T) {
	t.Parallel()
	up, idp := newShop(t), gwtest.NewUpstream(t, nil)
	g := gwtest.Start(t, strings.NewReplacer("UP", up.URL, "IDP", idp.URL).Replace(`
users: {ana: {password: `+password+`}}
servers:
  all: {url: UP, forward_headers: {mode: all-except}}
  bearer: {url: UP, user_identity_forwarding: {method: bearer}}
  own: {url: UP, accept: [jwt, oauth], jwt_validation: {introspectEndpoint: IDP/introspect}}
  open: {url: UP, accept: [anonymous]}
`))
	ana := open(t, g, "ana", password)
	for _, server := range []string{"all", "own", "open"} {
		ana.try(server, "find", "").Shows(200, "Result done")
	}
	ana.try("bearer", "find", "").Want(403)
	for _, seen := range up.Seen() {
		if seen.Header.Get("Authorization")+seen.Header.Get("Cookie") != "" {
			t.Errorf("the upstream got %v", seen.Header)
		}
	}
	idp.WantSeen(0)
	g.Call("all", "mcpgw-pass."+strings.Repeat("A", 120), "find").Want(401)
}

func TestRealServersOfEachKindAreTriedOnAnyReplica(t *testing.T) {
	t.Parallel()
	f := gwtest.StartFleet(t, gwtest.NewRedis(t).URL, `
users: {ana: {password: `+password+`}}
servers:
  demo: {url: "builtin:demo", user_identity_forwarding: {method: jwt_header}}
  modern: {url: "http://`+gwtest.GoEverything(t, "2026-07-28")+`/mcp"}
  legacy: {url: "http://`+gwtest.GoEverything(t, "2025-11-25")+`/mcp", bridge: false}
  local: {command: `+gwtest.Tool(t, "node")+`, args: [`+gwtest.Tool(t, "mcp-server-everything")+`]}
limits: {list_timeout: 1m}
`)
	b := gwtest.NewBrowser(t)
	home := b.Open(f.URL+"/console").Submit("username", "ana", "password", password).Shows(200, "My servers")
	ana := &session{b, home, f.URL, home.Forms[0].Fields.Get("csrf")}
	for range f.Replicas {
		ana.try("local", "get-sum", "arg.a=2&arg.b=40").Shows(200, "Result done", "42")
	}
	ana.Open(f.URL+"/console/servers/local").Shows(200, "Prompts", "Resources")
	ana.try("demo", "whoami", "").Shows(200, "Result done", `"sub":"ana"`)
	ana.try("legacy", "test_error_handling", "").Shows(200, "the tool reports an error")
	ana.try("legacy", "test_image_content", "").Shows(200, "Result done")
	ana.try("modern", "test_x_mcp_header", "arg.region=eu&arg.level=3").Shows(200, "Result done")
}

func TestServerPageSaysWhyItHasNoTools(t *testing.T) {
	t.Parallel()
	g, _ := start(t)
	ana := open(t, g, "", anaKey)
	ana.Open(g.URL+"/console/servers/warehouse").Shows(200, "is unreachable")
	ana.Open(g.URL+"/console/servers/linear").Shows(200, "once an account is connected")
	ana.post("/servers/linear", "action=connect&server=linear").Approve("", anaKey).Shows(200, "Tools 1", "echo")
	gwtest.NewBrowser(t).Open(g.URL+"/console/servers/linear/tool?name=echo").Submit("password", anaKey).Shows(200, "Try it")
}

func TestSnippetsStandOnceWithInstallLinks(t *testing.T) {
	t.Parallel()
	g := gwtest.Start(t, shopConfig(newShop(t)))
	ana := open(t, g, "ana", password)
	if n := strings.Count(ana.home.Text, "claude mcp add"); n != 1 {
		t.Errorf("the snippet stands %d times", n)
	}
	for query, want := range map[string][3]string{
		"":             {"gw", `{"url":"URL/mcp","headers":{"Authorization":"Bearer ${env:MCPGW_KEY}"}}`, "mcpgw-key"},
		"?server=shop": {"shop", `{"url":"URL/shop/mcp"}`, ""},
	} {
		links := ana.Open(g.URL + "/console" + query).Links
		cursor, err := url.Parse(links["Add to Cursor"])
		gwtest.Must(t, err)
		settings, err := base64.StdEncoding.DecodeString(cursor.Query().Get("config"))
		gwtest.Must(t, err)
		if cursor.Scheme != "cursor" || cursor.Query().Get("name") != want[0] || string(settings) != strings.Replace(want[1], "URL", g.URL, 1) {
			t.Errorf("Cursor's link is %s, with %s", cursor, settings)
		}
		code, err := url.PathUnescape(strings.TrimPrefix(links["Add to VS Code"], "vscode:mcp/install?"))
		gwtest.Must(t, err)
		field := func(path ...string) string { return gwtest.Field([]byte(code), path...) }
		if field("name") != want[0] || field("type") != "http" || field("url") != gwtest.Field(settings, "url") || field("inputs", "0", "id") != want[2] || strings.Contains(code, "+") {
			t.Errorf("VS Code's link holds %s", code)
		}
	}
}

func TestACallThatIsStoppedUnderWaySaysThatItMayHaveRun(t *testing.T) {
	t.Parallel()
	up := newShop(t)
	g := gwtest.Start(t, shopConfig(up))
	ana, answer := open(t, g, "ana", password), make(chan *gwtest.Page, 1)
	go func() { answer <- ana.try("shop", "find", `json={"wait":1}`) }()
	gwtest.Eventually(t, "the call", func() bool { return calls(up) != nil })
	g.Post("/admin/v1/revocations", rootKey, `{"user":"ana"}`).Want(200)
	(<-answer).Shows(200, "may have run")
}

func TestABrowserLosesAServerWhenTheProviderTakesItAway(t *testing.T) {
	t.Parallel()
	idp, up := gwtest.StartOIDC(t, `{"accounts":{"eve":{"claims":{"groups":["hr"]}}}}`), newShop(t)
	g := gwtest.Start(t, `
oauth: {access_token_ttl: 2s}
servers: {hr: {url: `+up.URL+`, access: {claimValues: {groups: {values: [hr], matchType: contains}}}}}
external_auth_config: {issuer: `+idp.URL+`, client_id: gateway, client_secret: gateway-secret}`)
	idp.AddClient(`{"client_id":"gateway","client_secret":"gateway-secret","redirect_uris":["` + g.URL + `/oauth/callback"]}`)
	b := gwtest.NewBrowser(t)
	home := b.Open(g.URL+"/console").SubmitForm(1, "sso", "1").Approve("eve", "any")
	eve := &session{b, home, g.URL, home.Forms[0].Fields.Get("csrf")}
	eve.try("hr", "find", "").Shows(200, "Result done")
	idp.SetAccount("eve", `{"claims":{"groups":[]}}`)
	gwtest.Eventually(t, "the server to go", func() bool { return eve.Open(g.URL+"/console/servers/hr").Status == 404 })
	if eve.try("hr", "find", "").Want(404); len(calls(up)) != 1 {
		t.Errorf("the upstream got %q", calls(up))
	}
}
