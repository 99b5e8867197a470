package connect

import (
	"context"
	"fmt"

	"github.com/mark3labs/mcp-go/mcp"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/catalog"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
)

// Tool returns the connect tool of a server.
func (*Service) Tool(server string) *catalog.Item {
	definition, _ := mcp.NewTool(rpc.ConnectTool, // a tool that is built this way always encodes
		mcp.WithDescription(fmt.Sprintf("Connects the user's %s account, after which the tools of %s appear. Returns a link for the user to open.", server, server)),
		mcp.WithString("code", mcp.Description("Only if the last page showed the user a code: that code.")),
		mcp.WithDestructiveHintAnnotation(false),
	).MarshalJSON()
	return catalog.NewItem(rpc.ToolsList, definition)
}

// IsOnlyTool reports whether a list is the one that stands in for a server's.
func (s *Service) IsOnlyTool(server string, tools []*catalog.Item) bool {
	return len(tools) == 1 && tools[0].Key == rpc.ConnectTool && s.Sources[server] != nil && tools[0].Digest() == s.Tool(server).Digest()
}

// account is a caller's account at one server, connected or not.
type account struct {
	*Service
	server string
	inner  bridge.Backend
}

// ToolBackend answers a call to a server's connect tool.
func (s *Service) ToolBackend(server string) bridge.Backend { return (&account{s, server, nil}).tool }

func missing(err error) bool { return refusal.Is(err, refusal.NotConnected) }

// connected returns nil if the caller has a connection that can be used now.
func (s *account) connected(ctx context.Context, r *bridge.Request) error {
	_, err := s.Sources[s.server].Credential(ctx, r.Caller)
	return err
}

func (s *account) leftToAdmins(c *caller.Caller) bool {
	return s.Sources[s.server].Book().Shared() && (!c.Can(rights.Administer) || c.Person.IsService())
}

func (s *account) instructions(r *bridge.Request, more bool) (string, error) {
	if s.leftToAdmins(r.Caller) {
		return fmt.Sprintf("Everyone shares one account at %s, and an admin of the gateway must connect it, at %s/console.", s.server, s.Config.PublicURL), nil
	}
	link, err := s.link(r.Caller, s.server, "")
	text := fmt.Sprintf("To use %s, the user must connect their account.", s.server)
	if more {
		text = fmt.Sprintf("For this, %s needs the user's consent to more permissions.", s.server)
	}
	text += " Ask the user to open this link in their browser:\n\n" + link + "\n\n"
	if s.OAuth(s.server) == nil {
		text += "They give their secret on that page. Never ask for it in the chat. "
	}
	if byCode(r.Caller) {
		return text + fmt.Sprintf("If the last page shows a code, call the tool %q with that code. Then try again.", rpc.ConnectTool), err
	}
	return text + "When they have finished, try again. If the tools do not appear, they must restart the client.", err
}

// announce tells a legacy client, which may have no stream open but this request's, that the tools have changed.
func announce(r *bridge.Request, out bridge.Sink) {
	if !r.Client.Modern {
		out(&rpc.Message{Method: bridge.ToolsChanged})
	}
}

func (s *account) tool(ctx context.Context, r *bridge.Request, out bridge.Sink) (rpc.Object, error) {
	if code := r.Params.Object("arguments").String("code"); code != "" {
		if found, err := s.confirm(ctx, r.Caller, s.server, code); found && refusal.Is(err, refusal.BadRequest) {
			return bridge.TextResult(refusal.From(err).Description+". Call this tool without a code to start again.", true), nil
		} else if err != nil {
			return nil, err
		} else if !found && s.Needed(ctx, r.Caller, s.server) {
			return bridge.TextResult("That code is wrong, has expired, or is for another user. Call this tool without a code to start again.", true), nil
		}
	}
	elicited := r.Params.String("requestState") == rpc.ConnectTool
	if elicited && !byCode(r.Caller) && r.Params.Object("inputResponses").Object(rpc.ConnectTool).String("action") == "accept" {
		s.awaitConsent(ctx, r)
	}
	if err := s.connected(ctx, r); err != nil && !missing(err) {
		return nil, err
	}
	if !s.Needed(ctx, r.Caller, s.server) {
		announce(r, out)
		return bridge.TextResult(fmt.Sprintf("The user's %s account is connected, and its tools are available. "+
			"If they do not appear, the user must restart the client.", s.server), false), nil
	}
	// A fault in discovery is better told now than after the user has signed in.
	if source := s.OAuth(s.server); source != nil {
		if _, err := source.Host(ctx); err != nil {
			return nil, err
		}
	}
	if elicited || s.leftToAdmins(r.Caller) || !r.Client.OpensLinks() {
		text, err := s.instructions(r, false)
		return bridge.TextResult(text, false), err
	}
	link, err := s.link(r.Caller, s.server, "")
	return bridge.LinkQuestion(rpc.ConnectTool, link, "Connect your "+s.server+" account."), err
}

func (s *account) awaitConsent(ctx context.Context, r *bridge.Request) {
	changed, stop := s.watch(r.Caller, s.server)
	defer stop()
	ctx, cancel := context.WithTimeout(ctx, bridge.LinkWait)
	defer cancel()
	for s.Needed(ctx, r.Caller, s.server) {
		select {
		case <-changed:
		case <-ctx.Done():
			return
		}
	}
}

// WantsCode reports whether a connected server's list needs the connect tool as well: a caller with no browser sign-in
// confirms a consent to more scopes through it.
func (s *Service) WantsCode(ctx context.Context, c *caller.Caller, server string) bool {
	if s.Sources[server] == nil || !byCode(c) {
		return false
	}
	credential, err := s.Sources[server].Credential(ctx, c)
	return err == nil && credential.WantsMore
}
