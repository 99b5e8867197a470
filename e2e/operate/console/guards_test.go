package console

import (
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

type session struct {
	*gwtest.Browser
	home      *gwtest.Page
	url, csrf string
}

func open(t *testing.T, g *gwtest.Gateway, user, password string) *session {
	b := gwtest.NewBrowser(t)
	home := b.Open(g.URL+"/console").Submit("username", user, "password", password).Shows(200, "My servers")
	return &session{b, home, g.URL, home.Forms[0].Fields.Get("csrf")}
}

func (s *session) post(path, form string) *gwtest.Page {
	values, err := url.ParseQuery("csrf=" + s.csrf + "&" + form)
	gwtest.Must(s.T, err)
	return s.Post(s.url, s.url+"/console"+path, values)
}

func TestEachPageAgainstEachRole(t *testing.T) {
	t.Parallel()
	g, _ := start(t)
	const everyone, watchers = "root security auditor viewer ana", "root security auditor viewer"
	pages := map[string]string{
		"": everyone, "/access": everyone, "/approvals": everyone, "/overview": watchers, "/usage": watchers, "/switches": watchers, "/tools": watchers,
		"/activity": "root auditor", "/audit": "root auditor", "/audit.csv": "root auditor", "/calls.csv": "root auditor", "/keys": "root",
		"/people": "root", "/doctor": "root", "/explain": "root",
	}
	bo := open(t, g, "root", password).Open(g.URL + "/console/people").Links["bo"]
	for user := range strings.FieldsSeq(everyone) {
		s := open(t, g, user, password)
		for _, link := range s.home.Links {
			path, _, _ := strings.Cut(strings.TrimPrefix(link, g.URL+"/console"), "#")
			if strings.HasPrefix(path, "/servers/") {
				s.Open(link).Want(200)
			} else if strings.HasPrefix(link, g.URL) && !slices.Contains(strings.Fields(pages[path]), user) {
				t.Errorf("%s is shown a link to %s", user, link)
			}
		}
		for path, may := range pages {
			want := map[bool]int{true: 200, false: 403}[slices.Contains(strings.Fields(may), user)]
			if p := s.Open(g.URL + "/console" + path); p.Status != want || p.Header.Get("Cache-Control") != "no-store" {
				t.Errorf("%s at %q: got %d, cached as %q; want %d", user, path, p.Status, p.Header.Get("Cache-Control"), want)
			}
		}
		if user != "root" && user != "security" {
			s.post("/switches", "action=on&scope=all").Want(403)
		}
		if user != "root" {
			s.post("/keys", "action=create&name=mine&role=ADMIN").Want(403)
			s.post("/tools", "action=approve&server=search&name=echo&digest=x").Want(403)
			s.post(strings.TrimPrefix(bo, g.URL+"/console"), "action=cut-off").Want(403)
			s.Open(bo).Want(403)
			s.post("/doctor", "").Want(403)
			s.post("/explain", "server=search&credential="+anaKey).Want(403)
		}
		s.Open(g.URL + "/admin/v1/servers").Want(401) // a cookie is no credential there
	}
	for path := range pages {
		gwtest.NewBrowser(t).Open(g.URL+"/console"+path).Shows(200, "Password")
	}
	g.Call("search", anaKey, "echo").Want(200)
	wantNone(t, "the keys", g.Get("/admin/v1/keys", rootKey).Body, "mine")
}

func TestFormsFromElsewhereAreRefused(t *testing.T) {
	t.Parallel()
	g, _ := start(t)
	root, other := open(t, g, "", rootKey), open(t, g, "", anaKey)
	for _, c := range [][2]string{{g.URL, ""}, {g.URL, other.csrf}, {"https://evil.example", root.csrf}, {"http://127.0.0.1:1", root.csrf}} {
		root.Post(c[0], g.URL+"/console/switches", url.Values{"csrf": {c[1]}, "action": {"on"}, "scope": {"all"}}).Want(403)
	}
	root.Open(g.URL + "/console/switches?action=on&scope=all&csrf=" + root.csrf).Want(200)
	g.Call("search", anaKey, "echo").Want(200)
	if policy := root.home.Header.Get("Content-Security-Policy"); !strings.Contains(policy, "frame-ancestors 'none'") {
		t.Errorf("the page can be framed: %s", policy)
	}
}

func TestUserReachesOnlyWhatIsOwn(t *testing.T) {
	t.Parallel()
	g, hosted := start(t)
	g.ConnectInConsole("linear", anaKey)
	token := g.SignIn("search", "", anaKey)
	grant := g.Get("/admin/v1/grants?user=ana", rootKey).Field("items", "0", "id")
	seen := len(hosted.Seen())

	bo := open(t, g, "bo", password)
	bo.Open(g.URL+"/console").Shows(200, "All your servers", g.URL+"/mcp")
	wantNone(t, "another's page", bo.Open(g.URL+"/console/access").Body, "ana-laptop", "Test App")
	bo.post("/access", "action=revoke&name=ana-laptop").Want(404)
	bo.post("/access", "action=revoke&name=ci").Want(404)
	bo.post("/access", "action=revoke-app&name="+grant).Want(404)
	bo.post("", "action=disconnect&server=linear").Want(404)
	bo.post("", "action=connect&server=payroll").Want(403)
	hosted.WantSeen(seen)
	g.Call("search", token, "echo").Want(200)

	bo.post("/access", "action=create&name=x&user=root&role=ADMIN&workspace=finance").Shows(200, "bo:x")
	g.Get("/admin/v1/keys?after=bo&limit=1", rootKey).Want(200, `"user":"bo"`, `"role":"agent"`, `"workspace":"default"`)
	bo.post("/access", "action=rotate&name=bo:x").Want(400)
}

func TestRestrictedKeyBuysNoFreeOne(t *testing.T) {
	t.Parallel()
	g, _ := start(t)
	for name, restriction := range map[string]string{
		"servers": `"servers":["search"]`, "tools": `"tools":{"deny":["echo"]}`, "expiry": `"expires_at":"2090-01-01"`, "scopes": `"scopes":["mcp:read"]`,
		"limits": `"rate_limits":[{"type":"requests","unit":"rpm","value":1}]`,
	} {
		key := g.Post("/admin/v1/keys", rootKey, `{"name":"`+name+`","user":"root",`+restriction+`}`).Want(201).Field("key")
		s := open(t, g, "", key)
		s.post("/access", "action=create&name=free").Want(403)
		s.post("/access", "action=revoke&name=root").Want(403) // a key of the same user with a higher role
		s.Open(g.URL + "/console/keys").Want(403)
	}
	open(t, g, "", anaKey).post("/access", "action=create&name=spare").Shows(403, "Sign in with your password")
}

func TestSessionEndsWithItsKey(t *testing.T) {
	t.Parallel()
	g, _ := start(t)
	s := open(t, g, "", anaKey)
	g.Do("DELETE", "/admin/v1/keys/ana-laptop", rootKey, "").Want(200)
	s.post("/access", "action=create&name=late").Shows(200, "Password")
	wantNone(t, "the keys", g.Get("/admin/v1/keys", rootKey).Body, "late")
}
