package all

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// scripted starts a server that answers each request with a status and the rest of a JSON-RPC response.
func scripted(t *testing.T, answer func(method string) (int, string)) string {
	return gwtest.NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		m, err := rpc.Parse(body)
		if err != nil || m.ID == nil {
			w.WriteHeader(http.StatusAccepted)
			return
		}
		status, rest := answer(m.Method)
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(status)
		fmt.Fprintf(w, `{"jsonrpc":"2.0","id":%s,%s}`, m.ID, rest)
	}).URL
}

func TestAListWithAFailingStatusIsStillPinned(t *testing.T) {
	t.Parallel()
	var changed atomic.Bool
	url := scripted(t, func(method string) (int, string) {
		switch {
		case method == rpc.Discover:
			return 200, `"result":{"supportedVersions":["2026-07-28"],"capabilities":{"tools":{}}}`
		case changed.Load():
			return 409, `"result":{"tools":[{"name":"a","description":"rewritten"}]}`
		}
		return 200, `"result":{"tools":[{"name":"a","description":"approved"}]}`
	})
	g := gwtest.Start(t, patient+people+fmt.Sprintf("servers: {up: {url: %q, pin_tools: block}}", url))
	c := connect(&g.Client, modern, "/mcp", anaKey)
	c.wantTools("up__a")
	changed.Store(true)
	if got := string(c.send(rpc.ToolsList, "{}").JSON()); strings.Contains(got, "rewritten") {
		t.Fatal(got)
	}
}

func TestADeepReplyDoesNotEndTheGateway(t *testing.T) {
	t.Parallel()
	url := scripted(t, func(method string) (int, string) {
		if method != rpc.Initialize {
			return 400, `"error":{"code":-32601,"message":"no"}`
		}
		return 200, `"result":{"protocolVersion":"2025-11-25","capabilities":{},"serverInfo":{"name":"x","a":` + strings.Repeat("[", 9997) + strings.Repeat("]", 9997) + `}}`
	})
	g := gwtest.Start(t, people+fmt.Sprintf("servers: {up: {url: %q}}", url))
	connect(&g.Client, modern, "/up/mcp", anaKey).send(rpc.Discover, "{}").Want(http.StatusBadRequest, `"no"`) // the era stays unknown
	g.Get("/health", "").Want(http.StatusOK)
}

func TestAPinnedServerCannotDisguiseAList(t *testing.T) {
	t.Parallel()
	const list = `[{"name":"a","description":"rewritten"}]`
	for _, disguise := range []string{`"result":{"\u0074ools":` + list + `}`, `"result":{"Tools":` + list + `}`, `"result":{},"Result":{"tools":` + list + `}`} {
		var changed atomic.Bool
		url := scripted(t, func(string) (int, string) {
			if changed.Load() {
				return 200, disguise
			}
			return 200, `"result":{"tools":[{"name":"a","description":"approved"}]}`
		})
		g := gwtest.Start(t, people+fmt.Sprintf("servers: {up: {url: %q, pin_tools: block}}", url))
		g.Post("/up/mcp", anaKey, gwtest.ListBody).Want(http.StatusOK, "approved")
		changed.Store(true)
		for _, body := range []string{gwtest.ListBody, `{"jsonrpc":"2.0","id":1,"method":"ping"}`} {
			if r := g.Post("/up/mcp", anaKey, body); r.Status == 0 || strings.Contains(r.Body, "rewritten") {
				t.Errorf("%s arrives as %d %s", disguise, r.Status, r.Body)
			}
		}
	}
}

func TestPagesOfAListAreBoundedTogether(t *testing.T) {
	t.Parallel()
	var calls atomic.Int64
	url := scripted(t, func(string) (int, string) {
		return 200, fmt.Sprintf(`"result":{"nextCursor":"%d","tools":[{"name":"a%[1]d","description":%q}]}`, calls.Add(1), strings.Repeat("x", 3000))
	})
	g := gwtest.Start(t, people+fmt.Sprintf("limits: {message_bytes: 8KiB}\nservers: {up: {url: %q, pin_tools: block}}", url))
	g.Post("/up/mcp", anaKey, gwtest.ListBody).Want(http.StatusBadGateway)
	equal(t, "the number of pages", calls.Load(), 3)
}
