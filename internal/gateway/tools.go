package gateway

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/mcpgw/mcpgw/internal/access/pins"
	"github.com/mcpgw/mcpgw/internal/access/policy"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// strayListBytes is how much of a reply to another method is searched for a tool list.
const strayListBytes = 1 << 20

// allowTool refuses a call to a tool that the caller may not use. It says no more than that the tool is not there.
func (g *Gateway) allowTool(ctx context.Context, c *call) error {
	tool := c.tool()
	if c.envelope.Method == rpc.ToolsList && c.pinned() {
		return c.unlessOnlyWarning(g.beginPins(ctx, c))
	}
	if tool == "" || c.slug == allServers {
		return nil
	}
	if err := g.switches.Check(c.caller, c.slug, tool); err != nil || c.forConnect {
		return err
	}
	if err := c.tools.Check(tool); err != nil {
		return forbiddenTool(tool, err)
	}
	if !c.caller.ReadOnly() && c.server.PinTools != config.PinBlock {
		return nil
	}
	err := g.allowDefinition(ctx, c, tool)
	if c.unconnected = refusal.Is(err, refusal.NotConnected); c.unconnected {
		return nil
	}
	return err
}

// allowDefinition makes the checks that depend on what the server says of the tool.
func (g *Gateway) allowDefinition(ctx context.Context, c *call, tool string) error {
	definition, err := g.definition(ctx, c, tool)
	if err != nil {
		return err
	}
	if c.caller.ReadOnly() && !definition.ReadOnly {
		return forbiddenTool(tool, errors.New("the scope mcp:read calls only tools that are annotated readOnlyHint"))
	}
	if c.server.PinTools != config.PinBlock {
		return nil
	}
	if err := g.beginPins(ctx, c); err != nil {
		return err
	}
	record, err := g.pins.Get(ctx, c.slug)
	if err == nil && record != nil && record.Approved[tool] != nil && record.Pending[tool] == nil && !record.Approves(definition) {
		c.server.catalogs.Remove(c.caller.PersonID) // it may be older than an approval
		definition, err = g.definition(ctx, c, tool)
	}
	if err == nil && (!record.Approves(definition) || record.Pending[tool] != nil) {
		err = forbiddenTool(tool, errors.New("pin_tools: the tool is not listed as it was approved; see mcpgw tools diff"))
	}
	return err
}

func forbiddenTool(tool string, cause error) error {
	return refusal.New(refusal.ForbiddenTool, fmt.Sprintf("Unknown tool, or not allowed for this caller: %.128s", tool), cause)
}

func (c *call) pinned() bool { return c.server.PinTools != config.PinOff }

// beginPins reads the server's whole list if nothing is pinned yet, since the caller may be asking for one page of it.
func (g *Gateway) beginPins(ctx context.Context, c *call) error {
	record, err := g.pins.Get(ctx, c.slug)
	if record == nil && err == nil {
		_, err = g.fetchCatalog(ctx, c)
	}
	return err
}

// unlessOnlyWarning drops an error of the pins where nothing depends on them: they only warn, or there is no tool to show.
func (c *call) unlessOnlyWarning(err error) error {
	if c.server.PinTools == config.PinWarn || refusal.Is(err, refusal.NotConnected) {
		return nil
	}
	return err
}

// filterLists removes the forbidden tools from every tool list in a response. A list can also arrive on a GET that resumes
// a stream, and, within a session, in answer to another request that reused the id of a pending tools/list.
// With pin_tools: block the server itself is not trusted, so every message is read, however it is spelled.
func (g *Gateway) filterLists(ctx context.Context, c *call, resp *http.Response) error {
	expected, resumed := c.envelope.Method == rpc.ToolsList, c.request.Method == http.MethodGet
	offerConnect, wary := expected && c.wantsMore(ctx), c.server.PinTools == config.PinBlock
	if !c.restricted() && !offerConnect || resp.StatusCode >= 300 || !expected && !resumed && !wary && c.session.ID == "" {
		return nil
	}
	rewriter := relay.Rewriter{Limit: int64(c.snap.cfg.Limits.MessageBytes), Change: func(message []byte) ([]byte, error) {
		if !expected && !wary && !policy.MayBeList(message) {
			return nil, nil
		}
		filtered, err := policy.FilterList(message, func(tools []policy.Tool) ([]policy.Tool, error) {
			tools, err := g.visible(ctx, c, tools)
			if offerConnect && !slices.ContainsFunc(tools, func(t policy.Tool) bool { return t.Name == rpc.ConnectTool }) {
				tools = append(tools, policy.Tool{Definition: c.snap.connect.Tool(c.slug)})
			}
			return tools, err
		})
		if !wary || err != nil && !errors.Is(err, policy.ErrUnreadable) {
			return filtered, err
		} else if filtered != nil {
			message = filtered
		}
		return policy.Unambiguous(message)
	}}
	if !expected && !resumed && !wary {
		rewriter.Limit, rewriter.Lenient = strayListBytes, true
	}
	return rewriter.Apply(resp)
}

// wantsMore reports whether a first page of tools needs the connect tool, through which a caller with no browser sign-in
// confirms a consent to more scopes.
func (c *call) wantsMore(ctx context.Context) bool {
	if c.server.AuthType != config.AuthOAuthAuto || c.caller.Way != config.AcceptJWT || bytes.Contains(c.body, []byte(`"cursor"`)) {
		return false
	}
	credential, err := c.server.client.Source.Credential(ctx, c.caller)
	return err == nil && credential.WantsMore
}

// isConnectTool reports whether a listed tool is the gateway's own.
func isConnectTool(c *call, t policy.Tool) bool {
	return t.Name == rpc.ConnectTool && c.translated && bytes.Equal(rpc.Raw(t.Definition), rpc.Raw(c.snap.connect.Tool(c.slug)))
}

// restricted reports whether tool lists must be read, because some tool may be hidden from the caller or pinned.
func (c *call) restricted() bool {
	return c.slug != allServers && (c.tools.Restricts() || c.caller.ReadOnly() || c.pinned())
}

// visible returns the tools of a list that the caller may see.
func (g *Gateway) visible(ctx context.Context, c *call, tools []policy.Tool) ([]policy.Tool, error) {
	if len(tools) == 1 && isConnectTool(c, tools[0]) {
		return tools, nil
	}
	var record *pins.Pins
	if c.pinned() {
		var err error
		if record, err = g.pins.Observe(ctx, c.slug, tools); c.unlessOnlyWarning(err) != nil {
			return nil, err
		}
	}
	return slices.DeleteFunc(tools, func(t policy.Tool) bool {
		return c.tools.Check(t.Name) != nil || c.caller.ReadOnly() && !t.ReadOnly || c.server.PinTools == config.PinBlock && !record.Approves(t)
	}), nil
}
