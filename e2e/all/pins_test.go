package all

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

func pinned(up *member, mode string) string {
	return patient + people + fmt.Sprintf("servers: {up: {url: %q, pin_tools: %s}}", up.URL, mode)
}

// audited returns the targets of the audit events of a type, newest first.
func audited(g *gwtest.Gateway, kind string) string {
	gwtest.Must(g.T, g.Audit().Flush(g.T.Context()))
	var targets []string
	for _, e := range rpc.As[[]rpc.Object]([]byte(g.Get("/admin/v1/audit?type="+kind, adminKey).Want(http.StatusOK).Field("items"))) {
		targets = append(targets, e.String("target"))
	}
	return strings.Join(targets, " ")
}

func approve(g *gwtest.Gateway, key, tool, digest string) *gwtest.Reply {
	return g.Post("/admin/v1/tools/approve", key, fmt.Sprintf(`{"server":"up","name":%q,"digest":%q}`, tool, digest))
}

func TestWarnAuditsEachDifferenceOnceAndHidesNothing(t *testing.T) {
	t.Parallel()
	up := newMember(t, "up", legacy, "a", "b", "c", "d old")
	g := gwtest.Start(t, pinned(up, "warn"))
	c := connect(&g.Client, legacy, "/up/mcp", anaKey)
	c.send(rpc.ToolsList, "{}").Want(http.StatusOK, "nextCursor") // the second page is pinned too
	up.setTools("a", "b", "c", "d new", "e")
	for range 2 {
		c.wantTools("a b c d e")
		connect(&g.Client, modern, "/mcp", benKey).wantTools("up__a up__b up__c up__d up__e")
	}
	c.call("d").Want(http.StatusOK, "up ran d")
	equal(t, "what changed", audited(g, "tool_changed"), "d")
	equal(t, "what was added", audited(g, "tool_added"), "e")
	g.Get("/admin/v1/tools?pending=true", adminKey).Want(http.StatusOK, `"changed"`, `"added"`, `"hidden":false`)
}

func TestBlockHidesAndRefusesUntilApproval(t *testing.T) {
	t.Parallel()
	for _, row := range []struct{ client, server, path, prefix string }{
		{legacy, legacy, "/up/mcp", ""}, {modern, modern, "/up/mcp", ""}, {modern, legacy, "/up/mcp", ""},
		{legacy, modern, "/mcp", "up__"}, {modern, legacy, "/mcp", "up__"},
	} {
		t.Run(fmt.Sprint(row.client, " to ", row.server, " at ", row.path), func(t *testing.T) {
			t.Parallel()
			up, p := newMember(t, "up", row.server, "a", "b", "c", "d old"), row.prefix
			g := gwtest.Start(t, pinned(up, "block"))
			c := connect(&g.Client, row.client, row.path, anaKey)
			c.call(p+"d").Want(http.StatusOK, "up ran d")
			up.setTools("a", "b", "c", "d new", "e")
			g.Restart("")
			c = connect(&g.Client, row.client, row.path, anaKey)
			for range 2 { // before a list, and after one
				for _, tool := range []string{"d", "e", "unlisted"} {
					c.call(p+tool).Want(http.StatusOK, "-32602", unknownTool)
				}
				c.wantTools(fmt.Sprintf("%sa %[1]sb %[1]sc", p))
			}
			equal(t, "the number of calls", up.count(rpc.ToolsCall), 1)
			equal(t, "what is audited", audited(g, "tool_changed")+" "+audited(g, "tool_added"), "d e")

			digest := g.Get("/admin/v1/tools?pending=true", adminKey).Want(http.StatusOK, `"hidden":true`).Field("items", "0", "digest")
			approve(g, anaKey, "d", digest).Want(http.StatusForbidden)
			approve(g, adminKey, "d", "another").Want(http.StatusConflict)
			approve(g, adminKey, "a", "").Want(http.StatusNotFound)
			approve(g, adminKey, "d", digest).Want(http.StatusOK)
			c.call(p+"d").Want(http.StatusOK, "up ran d")
			c.call(p+"e").Want(http.StatusOK, unknownTool)

			up.setTools("d new", "f")
			c.wantTools(p + "d")
			approve(g, adminKey, "f", "").Want(http.StatusOK)
			c.call(p+"f").Want(http.StatusOK, "up ran f")
			equal(t, "what is approved", audited(g, "tool_approved"), "up/f up/d")

			up.setTools("d newer")
			c.wantTools("")
			c.call(p+"d").Want(http.StatusOK, unknownTool)
			up.setTools("d new")
			c.wantTools(p + "d")
			c.call(p+"d").Want(http.StatusOK, "up ran d")
		})
	}
}

func TestApprovalReachesEveryReplicaAndItsClients(t *testing.T) {
	t.Parallel()
	up := newMember(t, "up", modern, "echo old")
	f := gwtest.StartFleet(t, gwtest.NewRedis(t).URL, pinned(up, "block"))
	c := connect(&f.Replicas[0].Client, modern, "/mcp", anaKey)
	s := c.listen()
	up.waitForListeners(t, 1)
	c.wantTools("up__echo")
	up.setTools("echo new")
	for _, g := range f.Replicas {
		c.at(g).wantTools("")
	}
	s.waitFor("tools/list_changed")
	gwtest.Must(t, s.body.Close())
	s = c.listen()
	approve(f.Replicas[1], adminKey, "echo", "").Want(http.StatusOK)
	s.waitFor("tools/list_changed")
	c.call("up__echo").Want(http.StatusOK, "up ran echo")
}
