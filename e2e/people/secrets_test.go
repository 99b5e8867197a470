package people

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/secret"
)

func trackerConfig(up *gwtest.Upstream) string {
	return team + `servers:
  s:
    url: ` + up.URL + `
    headers: {Authorization: "Bearer ${user:token}"}
    user_secrets: {token: {label: Tracker API token, help_url: "https://tracker.example/tokens"}}
`
}

func TestTwoPeopleGiveTheirOwnTokensInChromium(t *testing.T) {
	t.Parallel()
	up := newTracker(t, &gwtest.Buffer{})
	g := gwtest.Start(t, trackerConfig(up))
	ana, bo, pages := gwtest.StartChromium(t), gwtest.StartChromium(t), ""
	submit := func(c *gwtest.Chromium, value string, status int, text string) {
		c.Fill(`input[type=password][name=token]`, value)
		equal(t, "the status", c.Click("button.primary"), status)
		c.Shows(text)
		pages += c.Eval("document.documentElement.outerHTML")
	}
	ana.Open(linkIn(t, g.Call("s", anaKey, "echo")))
	ana.SignIn("", anaKey)
	ana.Shows("Tracker API token", "Where to get it")
	ana.Inspect("give-secret")
	submit(ana, "mistyped", 400, "did not accept")
	submit(ana, "quoted", 400, "did not accept")
	submit(ana, " "+anaSecret+" ", 200, "s is connected")

	bo.Open(g.URL + "/console")
	bo.SignIn("", boKey)
	bo.Click("button[value=connect]")
	submit(bo, boSecret, 200, "Replace")
	bo.Inspect("servers-with-secret")

	for range 2 {
		for key, secret := range map[string]string{anaKey: anaSecret, boKey: boSecret} {
			for route, tool := range map[string]string{"/s/mcp": "echo", "/mcp": "s__echo"} {
				g.Post(route, key, gwtest.CallBody(tool)).Want(200, "called echo")
				equal(t, "the header", up.Last().Header.Get("Authorization"), "Bearer "+secret)
			}
		}
	}
	seen := len(up.Seen())
	g.Call("s", ciKey, "echo").Want(403, "acts for a user")
	linkIn(t, g.Call("s", rootKey, "echo"))
	up.WantSeen(seen)

	backup := operator(g, "GET", "/control/backup", "")
	for where, text := range map[string]string{
		"a page": pages, "the log": g.Log.String(), "the backup": backup, "the audit trail": operator(g, "GET", "/admin/v1/audit", ""),
		"the connections": operator(g, "GET", "/admin/v1/connections", ""), "the calls": operator(g, "GET", "/admin/v1/calls", ""),
		"explain": explain(&g.Client, `{"server":"s","credential":"`+anaKey+`"}`).Want(200, "the caller's own secret").Body,
	} {
		wantNone(t, where, text, anaSecret, boSecret, "mistyped", "quoted")
	}

	t.Log("they come back from a backup, and are sealed again under a new master secret")
	old, err := os.ReadFile(filepath.Join(g.Config().DataDir, "secret.key"))
	gwtest.Must(t, err)
	moved := gwtest.Start(t, trackerConfig(up), gwtest.Env{"MCPGW_SECRET_KEY": strings.Repeat("new", 12), "MCPGW_SECRET_KEY_PREVIOUS": string(old)})
	operator(moved, "POST", "/control/restore?replace", backup)
	moved.Call("s", boKey, "echo").Want(200, "called echo")
	equal(t, "the header", up.Last().Header.Get("Authorization"), "Bearer "+boSecret)
}

func TestASecretIsTakenOnlyFromItsOwnPersonAndSentOnlyWhereItWasGivenFor(t *testing.T) {
	t.Parallel()
	refused := &gwtest.Buffer{}
	up, other := newTracker(t, refused), newTracker(t, refused)
	g := gwtest.Start(t, trackerConfig(up))
	link, b := linkIn(t, g.Call("s", anaKey, "connect")), gwtest.NewBrowser(t)
	page := b.Open(link).Submit("password", boKey).Shows(403, "someone else")
	b.Post(g.URL, link, map[string][]string{"csrf": page.Forms[0].Fields["csrf"], "token": {boSecret}}).Shows(403, "another user")
	for _, bad := range []string{"", "valid\r\nX-Injected: 1", "valid\x00", "valid\u200b", "valid" + strings.Repeat("x", 9000)} {
		give(t, &g.Client, anaKey, bad).Shows(400, "must be one line")
	}
	up.WantSeen(0)

	t.Log("a later 401 asks again")
	give(t, &g.Client, anaKey, anaSecret).Shows(200, "connected")
	give(t, &g.Client, boKey, boSecret).Shows(200, "connected")
	fmt.Fprint(refused, anaSecret)
	linkIn(t, g.Call("s", anaKey, "echo"))
	seen := len(up.Seen())
	linkIn(t, g.Post("/mcp", anaKey, gwtest.CallBody("s__echo")))
	up.WantSeen(seen)
	g.Get("/admin/v1/connections?user=ana", rootKey).Want(200, "lapsed")

	g.Restart(trackerConfig(other))
	linkIn(t, g.Call("s", boKey, "echo"))
	other.WantSeen(0)
}

func TestACallerWithAProvidersTokenConfirmsASecretByCode(t *testing.T) {
	t.Parallel()
	idp, up := gwtest.NewIdP(t), newTracker(t, &gwtest.Buffer{})
	g := gwtest.Start(t, trackerConfig(up)+"    jwt_validation: {issuer: "+idp.URL+"}")
	token := idp.Token(`{}`)
	confirm := func(value, as string) *gwtest.Reply {
		page := gwtest.NewBrowser(t).Open(linkIn(t, g.Call("s", token, "connect"))).Submit("token", value)
		code := regexp.MustCompile(`\w{5}-\w{5}`).FindString(page.Shows(200, "One more step").Text)
		return g.Post("/s/mcp", as, `{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"connect","arguments":{"code":"`+code+`"}}}`)
	}
	confirm(anaSecret, idp.Token(`{"sub":"someone-else"}`)).Want(200, "That code is wrong")
	up.WantSeen(0)
	confirm("mistyped", token).Want(200, "did not accept")
	confirm(anaSecret, token).Want(200, "is connected")
	g.Call("s", token, "echo").Want(200, "called echo")
}

func TestANewSecretEndsTheSessionsOfTheOldOnEveryReplica(t *testing.T) {
	t.Parallel()
	up := newTracker(t, &gwtest.Buffer{})
	f := gwtest.StartFleet(t, gwtest.NewRedis(t).URL, trackerConfig(up))
	give(t, &f.Client, anaKey, anaSecret).Shows(200, "connected")
	own, all := f.Post("/s/mcp", anaKey, initialize).Header.Get("Mcp-Session-Id"), f.Post("/mcp", anaKey, initialize).Header.Get("Mcp-Session-Id")
	for _, g := range f.Replicas {
		g.Call("s", anaKey, "echo", "Mcp-Session-Id", own).Want(200, "called echo")
		g.Post("/mcp", anaKey, gwtest.CallBody("s__echo"), "Mcp-Session-Id", all).Want(200, "called echo")
	}
	stream := f.Replicas[2].Open("GET", "/s/mcp", anaKey, "", "Mcp-Session-Id", own)

	console(t, &f.Client, anaKey, "connect").Submit("token", "valid-second").Shows(200, "My servers")
	_, err := io.ReadAll(stream.Body)
	gwtest.Must(t, err)
	for _, g := range f.Replicas {
		gwtest.Eventually(t, "the old session to end", func() bool { return g.Call("s", anaKey, "echo", "Mcp-Session-Id", own).Status == 404 })
		gwtest.Eventually(t, "the new secret to be used", func() bool {
			return strings.Contains(g.Post("/mcp", anaKey, gwtest.CallBody("s__echo"), "Mcp-Session-Id", all).Body, "called echo")
		})
	}
	for _, seen := range up.Seen() {
		if opener, _, inSession := strings.Cut(seen.Header.Get("Mcp-Session-Id"), "/"); inSession && opener != secret.Hash(strings.TrimPrefix(seen.Header.Get("Authorization"), "Bearer ")) {
			t.Errorf("the session of %s was sent with %s", opener, seen.Header.Get("Authorization"))
		}
	}
	console(t, &f.Client, anaKey, "disconnect").Shows(200, "The secret is removed")
	for _, g := range f.Replicas {
		gwtest.Eventually(t, "the link", func() bool { return strings.Contains(g.Call("s", anaKey, "echo").Body, "/oauth/connect") })
	}
}

// toy ends unless its token is valid, tells its pid and its token's length, and writes its token to stderr.
const toy = `
const token = process.env.DSN.split(":")[1];
console.error("starting with " + token);
if (!token.startsWith("valid")) process.exit(1);
require("readline").createInterface({ input: process.stdin }).on("line", (line) => {
  const m = JSON.parse(line), text = process.pid + " " + token.length;
  const result = { protocolVersion: "2025-11-25", capabilities: { tools: {} }, tools: [], content: [{ type: "text", text }] };
  if (m.id !== undefined) console.log(JSON.stringify({ jsonrpc: "2.0", id: m.id, result }));
});`

func TestANewSecretEndsTheProcessOfTheOldOnEveryReplica(t *testing.T) {
	t.Parallel()
	f := gwtest.StartFleet(t, gwtest.NewRedis(t).URL, team+fmt.Sprintf(
		`servers: {s: {command: %q, args: [-e, %q], env: {DSN: "db:${user:token}:5432"}}}`, gwtest.Tool(t, "node"), toy))
	process := func(key, secret string) int {
		pid, length, _ := strings.Cut(f.Call("s", key, "who").Want(200).Field("result", "content", "0", "text"), " ")
		equal(t, "the length of the process's token", length, strconv.Itoa(len(secret)))
		n, _ := strconv.Atoi(pid)
		return n
	}
	ends := func(pid int) {
		gwtest.Eventually(t, "the process to end", func() bool { return syscall.Kill(pid, 0) != nil })
	}
	give(t, &f.Client, anaKey, "wrong").Shows(400, "did not accept")
	give(t, &f.Client, anaKey, anaSecret).Shows(200, "connected")
	give(t, &f.Client, boKey, boSecret).Shows(200, "connected")
	first, bos := process(anaKey, anaSecret), process(boKey, boSecret)

	console(t, &f.Client, anaKey, "connect").Submit("token", "valid-2").Shows(200, "My servers")
	ends(first)
	second := process(anaKey, "valid-2")
	console(t, &f.Client, anaKey, "disconnect").Shows(200, "removed")
	ends(second)
	equal(t, "bo's process", process(boKey, boSecret), bos)
	for _, g := range f.Replicas {
		wantNone(t, "the log", g.Log.String(), anaSecret, boSecret, "valid-2", "with wrong")
	}
}
