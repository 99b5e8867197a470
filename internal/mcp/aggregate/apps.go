package aggregate

import (
	"bytes"
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/catalog"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// The page of an MCP App calls its server's tools by the server's own names, and nothing in such a call says which page made it.

const pageType = "text/html;profile=mcp-app"

// renamer runs first in a page whose names fit several servers. It has the page say the names that /mcp lists, by standing
// between the page and its host's window, whose postMessage cannot be replaced.
const renamer = `<script>(names => {
  const host = window.parent, source = Object.getOwnPropertyDescriptor(MessageEvent.prototype, "source").get;
  const standIn = window.parent = {postMessage(m, ...rest) {
    const rename = m?.method === "tools/call" && Object.hasOwn(names, m.params?.name);
    host.postMessage(rename ? {...m, params: {...m.params, name: names[m.params.name]}} : m, ...rest);
  }};
  Object.defineProperty(MessageEvent.prototype, "source", {get() { return source.call(this) === host ? standIn : source.call(this); }});
})(%s)</script>`

// pageStart matches what must stay in front of a script, if a page has it.
var pageStart = regexp.MustCompile(`(?is)^(\x{feff}|\s|<!--.*?-->|<!doctype[^>]*>|<html\b[^>]*>|<head\b[^>]*>|<meta\s+charset[^>]*>)*`)

// withPublicPage points a tool of an MCP App at its own server's page.
func withPublicPage(tool rpc.Object, server string, uris *uris) rpc.Object {
	meta := tool.Object("_meta")
	for _, field := range catalog.PageFields() {
		meta = uris.publish(meta, field, server)
	}
	if ui := meta.Object("ui"); ui != nil {
		meta["ui"] = uris.publish(ui, "resourceUri", server).Raw()
	}
	return tool.With("_meta", meta.Raw())
}

// findAppTool finds the server of a name without a prefix, which is how the page of an MCP App calls its server's tools.
// A tool that is denied or switched off still counts, so that one server's page never reaches another server instead.
func (v *View) findAppTool(ctx context.Context, r *bridge.Request, name string) (server string, err error) {
	servers := 0
	for _, m := range v.gather(ctx, r, rpc.ToolsList, v.known()) {
		if m.List == nil || m.Find(name) == nil {
			continue
		}
		if servers++; slices.ContainsFunc(m.Items, func(tool *catalog.Item) bool { return tool.Page != "" }) {
			server = m.Server
		}
	}
	if server != "" && servers > 1 {
		return "", rpc.Errorf(rpc.CodeInvalidParams,
			"Several servers have a tool named %s; call it as SERVER__%[1]s, or connect to /mcp?servers=SERVER", clip(name))
	}
	return server, nil
}

// namesOfItsOwn returns the result of a read with the renamer in each page, if the server shares a tool's name with another.
// Otherwise findAppTool can tell, and the page stays as it is. So does one that is sent as a blob.
func (v *View) namesOfItsOwn(ctx context.Context, r *bridge.Request, server string, result rpc.Object) rpc.Object {
	if !bytes.Contains(result["contents"], []byte("mcp-app")) {
		return result
	}
	members, names, shared := v.gather(ctx, r, rpc.ToolsList, v.known()), map[string]string{}, false
	for _, m := range members {
		if m.Server != server {
			continue
		}
		for _, tool := range v.shown(ctx, m, rpc.ToolsList) {
			names[tool.Key] = Name(server, tool.Key)
			shared = shared || slices.ContainsFunc(members, func(other listed) bool {
				return other.Server != server && other.List != nil && other.Find(tool.Key) != nil
			})
		}
	}
	table, err := json.Marshal(names, jsontext.EscapeForHTML(true), json.Deterministic(true))
	if !shared || err != nil {
		return result
	}
	return result.With("contents", rpc.MapItems(result["contents"], func(raw jsontext.Value) jsontext.Value {
		content := rpc.ParseObject(raw)
		if strings.ReplaceAll(content.String("mimeType"), " ", "") != pageType || !content.Has("text") || len(raw) > maxPage {
			return raw
		}
		page := rpc.As[string](content["text"])
		at := len(pageStart.FindString(page))
		return content.With("text", rpc.Quote(page[:at]+fmt.Sprintf(renamer, table)+page[at:])).Raw()
	}))
}

// maxPage is the size of the largest page that is taken apart to add the script.
const maxPage = 16 << 20
