package all

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

const pageURI = "ui://get-time/mcp-app.html"

// host is the least that a host of MCP Apps does: it shows a page in a sandbox, and passes the page's calls to the gateway.
// The script that it adds presses the page's button.
const host = `<!doctype html><p id="result"></p><script type="module">
const given = new URLSearchParams(location.search), frame = document.createElement("iframe");
const send = async (method, params) => (await fetch(given.get("gateway"), {method: "POST", body: JSON.stringify({jsonrpc: "2.0", id: 1, method, params}),
  headers: {"Content-Type": "application/json", Authorization: "Bearer " + given.get("key")}})).json();
const tool = (await send("tools/list")).result.tools.find(t => t.name === given.get("tool"));
const page = (await send("resources/read", {uri: tool._meta.ui.resourceUri})).result.contents[0].text;
addEventListener("message", async ({data: m}) => {
  const reply = answer => frame.contentWindow.postMessage({...answer, jsonrpc: "2.0", id: m.id}, "*");
  if (m.method === "ui/initialize") reply({result: {protocolVersion: m.params.protocolVersion, hostInfo: {name: "test", version: "1"}, hostCapabilities: {serverTools: {}}, hostContext: {}}});
  if (m.method === "tools/call") reply(await send(m.method, m.params));
  if (m.shown) document.querySelector("#result").textContent = "The page shows " + m.shown;
});
frame.sandbox = "allow-scripts";
frame.srcdoc = page + '<script>const clicks = setInterval(() => { const shown = document.querySelector("#server-time").textContent;' +
  'if (/^20/.test(shown)) { clearInterval(clicks); top.postMessage({shown}, "*"); } else document.querySelector("#get-time-btn").click(); }, 500)</' + 'script>';
document.body.append(frame);
</script>`

func startApps(t *testing.T) *gwtest.Gateway {
	app := fmt.Sprintf("{command: %q, args: [%q, --stdio]}", gwtest.Tool(t, "node"), gwtest.Tool(t, "mcp-server-basic-vanillajs"))
	return gwtest.Start(t, remembering+people+fmt.Sprintf(`servers: {prod: %s, staging: %[1]s, demo: {url: "builtin:demo"}}`, app))
}

// ran reports whether the log has a call of the app's tool at a server.
func ran(g *gwtest.Gateway, server string) bool {
	return strings.Contains(g.Log.String(), `"server":"`+server+`","rpc":"tools/call","tool":"get-time"`)
}

func TestAppThatIsInstalledTwiceCallsItsOwnServer(t *testing.T) {
	t.Parallel()
	g, browser := startApps(t), gwtest.StartChromium(t)
	site := gwtest.NewUpstream(t, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, host) })
	for _, server := range []string{"staging", "prod"} {
		equal(t, "whether "+server+" was called before its page was open", ran(g, server), false)
		browser.Open(site.URL + "?" + url.Values{"gateway": {g.URL + "/mcp"}, "key": {anaKey}, "tool": {server + "__get-time"}}.Encode())
		browser.Do(chromedp.WaitVisible(chromedp.CSS("#result:not(:empty)")))
		g.WaitForLog(`"server":"` + server + `","rpc":"resources/read"`)
		gwtest.Eventually(t, "the call at "+server, func() bool { return ran(g, server) })
	}
}

func TestBareNameIsTakenOnlyIfItFitsOneServer(t *testing.T) {
	inBothEras(t, func(t *testing.T, era string) {
		g := startApps(t)
		both := connect(&g.Client, era, "/mcp", anaKey)
		both.call("get-time").Want(http.StatusOK, "-32602", "Several servers")
		both.read(pageURI).Want(http.StatusOK, "-32602", "Several servers")
		both.call("whoami").Want(http.StatusOK, unknownTool) // that server has no app
		g.Post("/admin/v1/kill-switches", adminKey, `{"scope":"server","name":"prod"}`).Want(http.StatusCreated)
		both.call("get-time").Want(http.StatusOK, "-32602", "Several servers")
		equal(t, "whether a server was called", ran(g, "prod") || ran(g, "staging"), false)

		one := connect(&g.Client, era, "/mcp?servers=staging,demo", anaKey)
		one.call("get-time").Want(http.StatusOK, "structuredContent")
		page := connect(&g.Client, era, "/staging/mcp", anaKey).read(pageURI).Want(http.StatusOK, "get-time-btn").Field("result", "contents", "0", "text")
		equal(t, "whether the page is unchanged", one.read("ui://mcpgw/staging/get-time/mcp-app.html").Field("result", "contents", "0", "text") == page, true)
	})
}
