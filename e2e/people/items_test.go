package people

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

// library has a public and a secret item of each kind, and reports both as changed to whoever listens.
func library(w http.ResponseWriter, r *http.Request) {
	const both = `[{"uri":"report://public/a","name":"a","text":"open"},{"uri":"report://secret/a","name":"b","text":"secret"}]`
	if r.Method == http.MethodGet {
		w.Header().Set("Content-Type", "text/event-stream")
		for range 20 {
			for _, part := range []string{"secret", "public"} {
				fmt.Fprintf(w, "data: {\"jsonrpc\":\"2.0\",\"method\":\"notifications/resources/updated\",\"params\":{\"uri\":\"report://%s/a\"}}\n\n", part)
			}
		}
		return
	}
	body, _ := io.ReadAll(r.Body)
	result := map[string]string{
		"initialize":               `{"protocolVersion":"2025-11-25","capabilities":{"prompts":{},"resources":{"subscribe":true},"completions":{}},"serverInfo":{"name":"l","version":"1"}}`,
		"prompts/list":             `{"prompts":[{"name":"greet"},{"name":"internal_secret"},{"name":"hr_secret"}]}`,
		"resources/list":           `{"resources":` + both + `}`,
		"resources/templates/list": `{"resourceTemplates":[{"name":"p","uriTemplate":"report://public/{id}"},{"name":"s","uriTemplate":"report://secret/{id}"}]}`,
		"resources/read":           `{"contents":` + both + `}`,
		"completion/complete":      `{"completion":{"values":["a","../secret/a"],"total":2}}`,
	}[gwtest.Field(body, "method")]
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Mcp-Session-Id", "one")
	fmt.Fprintf(w, `{"jsonrpc":"2.0","id":%s,"result":%s}`, cmp.Or(gwtest.Field(body, "id"), "0"), cmp.Or(result, "{}"))
}

func TestPromptsAndResourcesFollowTheirPolicyOnEveryRoute(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, library)
	g := gwtest.Start(t, team+"servers:\n  s:\n    url: "+up.URL)
	before := g.Post("/s/mcp", anaKey, initialize).Header.Get("Mcp-Session-Id")
	g.Restart(team + "servers:\n  s:\n    url: " + up.URL + `
    resources: {allow: ["report://public/*"]}
    prompts: {deny: ["internal_*"], rules: [{names: ["hr_*"], claimValues: {groups: {values: [hr], matchType: contains}}}]}`)
	g.Post("/s/mcp", anaKey, `{"jsonrpc":"2.0","id":1,"method":"resources/list"}`, "Mcp-Session-Id", before).Want(404)

	for route, prefix := range map[string]string{"/s/mcp": "", "/mcp": "s__"} {
		session := g.Post(route, anaKey, initialize).Header.Get("Mcp-Session-Id")
		ask := func(method, params string) *gwtest.Reply {
			body := fmt.Sprintf(`{"jsonrpc":"2.0","id":1,"method":%q,"params":%s}`, method, strings.ReplaceAll(params, "S_", prefix))
			return g.Post(route, anaKey, body, "Mcp-Session-Id", session)
		}
		for _, c := range [][3]string{
			{"prompts/list", `{}`, "greet"}, {"resources/list", `{}`, "public/a"}, {"resources/templates/list", `{}`, "public/{id}"},
			{"prompts/get", `{"name":"S_greet"}`, `"result"`}, {"resources/read", `{"uri":"report://public/a"}`, "open"},
			{"resources/subscribe", `{"uri":"report://public/a"}`, `"result"`},
			{"completion/complete", `{"ref":{"type":"ref/resource","uri":"report://public/{id}","URI":"report://secret/{id}"},"argument":{"name":"id","value":""}}`, `["a"]`},
		} {
			wantNone(t, route+" "+c[0], ask(c[0], c[1]).Want(200, c[2]).Body, "secret")
		}
		for _, c := range [][2]string{
			{"prompts/get", `{"name":"S_internal_secret"}`}, {"prompts/get", `{"name":"S_INTERNAL_secret"}`}, {"prompts/get", `{"name":"S_hr_secret"}`},
			{"Prompts/Get", `{"name":"S_internal_secret"}`}, {"resources/read", `{"uri":"report://secret/a"}`}, {"resources/read", `{"uri":["report://secret/a"]}`},
			{"resources/read", `{"uri":"report://public/%2e%2e/secret/a"}`}, {"resources/read", `{"uri":"mcpgw:s:report://secret/a"}`},
			{"resources/subscribe", `{"uri":"report://secret/a"}`}, {"completion/complete", `{"ref":{"type":"ref/prompt","name":"S_internal_secret"}}`},
			{"completion/complete", `{"ref":{"type":"ref/resource","uri":"report://secret/{id}"}}`},
		} {
			ask(c[0], c[1]).Want(200, `"error"`)
		}
		for lines := bufio.NewScanner(g.Open("GET", route, anaKey, "", "Mcp-Session-Id", session).Body); !strings.Contains(lines.Text(), "public/a"); {
			if !lines.Scan() {
				t.Fatalf("the stream of %s ended with no news", route)
			}
			wantNone(t, "the stream", lines.Text(), "secret")
		}
	}
	for _, seen := range up.Seen() {
		wantNone(t, "a request to the server", seen.Body, "secret")
	}
	g.Post("/s/mcp", boKey, `{"jsonrpc":"2.0","id":1,"method":"prompts/list"}`).Want(200, "hr_secret")
	explain(&g.Client, `{"server":"s","credential":"`+anaKey+`","prompt":"greet","resource":"report://secret/a"}`).Want(200, "greet is allowed", "forbidden_resource")
}

func TestADeniedResourceShowsInNoCompletionErrorOrOldStream(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, library)
	const hr = `, resources: {rules: [{names: ["report://secret/*"], claimValues: {groups: {values: [hr], matchType: contains}}}]}}`
	servers := "servers:\n  s: {url: " + up.URL + hr + "\n  t: {url: " + up.URL + hr
	g := gwtest.Start(t, team+servers)
	const complete = `{"jsonrpc":"2.0","id":1,"method":"completion/complete","params":{"ref":{"type":"ref/resource","uri":"report://{part}/{id}"},"argument":{"name":"id","value":""},"context":{"arguments":{"part":"%s"}}}}`
	g.Post("/s/mcp", anaKey, fmt.Sprintf(complete, "secret")).Want(200, "not found")
	up.WantSeen(0)
	g.Post("/s/mcp", anaKey, fmt.Sprintf(complete, "public")).Want(200, `["a"]`)

	const read = `{"jsonrpc":"2.0","id":1,"method":"resources/read","params":{"uri":"report://secret/a"}}`
	g.Post("/mcp", boKey, read).Want(200, "Several servers")
	g.Post("/mcp", anaKey, read).Want(200, "not found")

	session := g.Post("/s/mcp", boKey, initialize).Header.Get("Mcp-Session-Id")
	stream := g.Open("GET", "/s/mcp", boKey, "", "Mcp-Session-Id", session)
	g.ReloadWith(strings.Replace(team, "[hr]", "[sales]", 1) + servers)
	_, err := io.ReadAll(stream.Body) // which returns when the stream ends
	gwtest.Must(t, err)
}
