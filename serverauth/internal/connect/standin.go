package connect

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/mark3labs/mcp-go/mcp"

	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/store"
	"github.com/mcpgw/mcpgw/serverauth/internal/authtype"
)

const (
	elicitState = "mcpgw-connect"
	// elicitWait is how long the tool waits for the consent after the client has opened the link. Clients give up at a minute.
	elicitWait = 45 * time.Second
)

// Tool returns the definition of the connect tool.
func (*Service) Tool(server string) jsontext.Value {
	definition, _ := mcp.NewTool(rpc.ConnectTool, // a tool that is built this way always encodes
		mcp.WithDescription(fmt.Sprintf("Connects the user's %s account, after which the tools of %s appear. Returns a link for the user to open.", server, server)),
		mcp.WithString("code", mcp.Description("Only if the last page showed the user a code: that code.")),
		mcp.WithDestructiveHintAnnotation(false),
	).MarshalJSON()
	return definition
}

// standIn is a server's backend with the gateway answering wherever the user's consent is missing.
type standIn struct {
	*Service
	server string
	inner  bridge.Backend
	// forTool is set if the request calls the gateway's connect tool, and not a tool of the server's own of that name.
	forTool bool
}

// StandIn wraps the backend of an oauth_auto server.
func (s *Service) StandIn(server string, inner bridge.Backend, forTool bool) bridge.Backend {
	return &standIn{s, server, inner, forTool}
}

func missing(err error) bool { return refusal.Is(err, refusal.NotConnected) }

// connected returns nil if the caller has a connection that can be used now.
func (s *standIn) connected(ctx context.Context, r *bridge.Request) error {
	_, err := s.Sources[s.server].Credential(ctx, r.Caller)
	return err
}

func (s *standIn) Describe(ctx context.Context, r *bridge.Request) (*bridge.Description, error) {
	var d *bridge.Description
	err := s.connected(ctx, r)
	if err == nil {
		d, err = s.inner.Describe(ctx, r)
	}
	if !missing(err) {
		return d, err
	}
	return &bridge.Description{
		Info: bridge.GatewayInfo().With("name", rpc.Raw(s.server)), Capabilities: bridge.Changeable(),
		Instructions: fmt.Sprintf("If the only tool is %q, call it: the user must connect their %s account first.", rpc.ConnectTool, s.server),
	}, nil
}

func (s *standIn) Call(ctx context.Context, r *bridge.Request, peer bridge.Peer) (rpc.Object, error) {
	if s.forTool {
		return s.tool(ctx, r, peer)
	}
	var result rpc.Object
	err := s.connected(ctx, r)
	if err == nil {
		result, err = s.inner.Call(ctx, r, peer)
	}
	// The client was promised prompts and resources before anyone knew whether the server has them.
	serverErr, _ := errors.AsType[*rpc.Error](err)
	field := bridge.ListField(r.Method)
	switch {
	case r.Method == rpc.ToolsList && missing(err):
		return rpc.Object{field: rpc.Raw([]jsontext.Value{s.Tool(s.server)})}, nil
	case field != "" && (missing(err) || serverErr != nil && serverErr.Code == rpc.CodeMethodNotFound):
		return rpc.Object{field: jsontext.Value("[]")}, nil
	case !missing(err):
		return result, err
	}
	text, linkErr := s.instructions(r, errors.Is(err, authtype.ErrMoreScope))
	if linkErr != nil {
		return nil, linkErr
	}
	if r.Method != rpc.ToolsCall {
		return nil, rpc.Errorf(rpc.CodeInternal, "%s", text)
	}
	if byCode(r.Caller) {
		announce(r, peer) // so that the client learns of the tool that takes the code
	}
	return bridge.TextResult(text, true), nil
}

func (s *standIn) instructions(r *bridge.Request, more bool) (string, error) {
	link, err := s.Link(r.Caller, s.server)
	text := fmt.Sprintf("To use %s, the user must connect their account.", s.server)
	if more {
		text = fmt.Sprintf("For this, %s needs the user's consent to more permissions.", s.server)
	}
	text += " Ask the user to open this link in their browser:\n\n" + link + "\n\n"
	if byCode(r.Caller) {
		return text + fmt.Sprintf("If the last page shows a code, call the tool %q with that code. Then try again.", rpc.ConnectTool), err
	}
	return text + "When they have finished, try again.", err
}

// announce tells a legacy client, which may have no stream open but this request's, that the tools have changed.
func announce(r *bridge.Request, peer bridge.Peer) {
	if !r.Client.Modern {
		peer.Notify(&rpc.Message{Method: bridge.ToolsChanged})
	}
}

func (s *standIn) tool(ctx context.Context, r *bridge.Request, peer bridge.Peer) (rpc.Object, error) {
	if code := r.Params.Object("arguments").String("code"); code != "" {
		if found, err := s.confirm(ctx, r.Caller, s.server, code); err != nil {
			return nil, err
		} else if !found && s.Needed(ctx, r.Caller, s.server) {
			return bridge.TextResult("That code is wrong, has expired, or is for another user. Call this tool without a code to start again.", true), nil
		}
	}
	elicited := r.Params.String("requestState") == elicitState
	if elicited && !byCode(r.Caller) && r.Params.Object("inputResponses").Object(rpc.ConnectTool).String("action") == "accept" {
		s.awaitConsent(ctx, r)
	}
	if err := s.connected(ctx, r); err != nil && !missing(err) {
		return nil, err
	}
	if !s.Needed(ctx, r.Caller, s.server) {
		announce(r, peer)
		return bridge.TextResult(fmt.Sprintf("The user's %s account is connected, and its tools are available.", s.server), false), nil
	}
	// A fault in discovery is better told now than after the user has signed in.
	if _, err := s.Sources[s.server].Host(ctx); err != nil {
		return nil, err
	}
	if elicited || r.Client.Capabilities.Object("elicitation")["url"] == nil {
		text, err := s.instructions(r, false)
		return bridge.TextResult(text, false), err
	}
	link, err := s.Link(r.Caller, s.server)
	question := rpc.Object{"method": rpc.Raw("elicitation/create"), "params": rpc.Raw(map[string]string{
		"mode": "url", "url": link, "message": "Connect your " + s.server + " account.",
	})}
	return rpc.Object{
		"resultType": rpc.Raw("input_required"), "requestState": rpc.Raw(elicitState), "inputRequests": rpc.Raw(rpc.Object{rpc.ConnectTool: rpc.Raw(question)}),
	}, err
}

func (s *standIn) awaitConsent(ctx context.Context, r *bridge.Request) {
	changed, stop := s.Watcher.watch(store.ConnectionID(r.Caller.PersonID, s.server))
	defer stop()
	ctx, cancel := context.WithTimeout(ctx, elicitWait)
	defer cancel()
	for s.Needed(ctx, r.Caller, s.server) {
		select {
		case <-changed:
		case <-ctx.Done():
			return
		}
	}
}

// Listen announces new lists whenever the user connects or disconnects, and in between passes on the server's own changes.
func (s *standIn) Listen(ctx context.Context, r *bridge.Request, filter bridge.Filter, ready func(), peer bridge.Peer) error {
	changed, stop := s.Watcher.watch(store.ConnectionID(r.Caller.PersonID, s.server))
	defer stop()
	for {
		if err := s.listenUntil(ctx, changed, r, filter, ready, peer); err != nil {
			return err
		}
		for _, method := range []string{bridge.ToolsChanged, bridge.PromptsChanged, bridge.ResourcesChanged} {
			if m := (&rpc.Message{Method: method}); filter.Wants(m) {
				peer.Notify(m)
			}
		}
		if r.Borrowed { // the client opens its stream again, and that one is relayed
			return nil
		}
	}
}

// listenUntil returns nil when the connection changes. If the server fails meanwhile, it keeps waiting for that, and tries the server again.
func (s *standIn) listenUntil(ctx context.Context, changed <-chan struct{}, r *bridge.Request, filter bridge.Filter, ready func(), peer bridge.Peer) error {
	listening, stop := context.WithCancel(ctx)
	done := make(chan struct{})
	defer func() {
		stop()
		<-done
	}()
	go func() {
		defer close(done)
		for wait := time.Second; listening.Err() == nil; wait = min(2*wait, time.Minute) {
			err := s.connected(listening, r)
			if err == nil {
				err = s.inner.Listen(listening, r, filter, ready, peer)
			}
			if ready(); missing(err) {
				return
			}
			select {
			case <-listening.Done():
			case <-time.After(wait):
			}
		}
	}()
	select {
	case <-changed:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Unconnected is a Backend to which nobody is connected.
type Unconnected struct {
	Cause error // the server's own refusal, if there was one
}

func (u Unconnected) refusal() error {
	if u.Cause != nil {
		return u.Cause
	}
	return refusal.Newf(refusal.NotConnected, "The user has not connected an account")
}

// Describe implements bridge.Backend.
func (u Unconnected) Describe(context.Context, *bridge.Request) (*bridge.Description, error) {
	return nil, u.refusal()
}

// Call implements bridge.Backend.
func (u Unconnected) Call(context.Context, *bridge.Request, bridge.Peer) (rpc.Object, error) {
	return nil, u.refusal()
}

// Listen implements bridge.Backend.
func (u Unconnected) Listen(context.Context, *bridge.Request, bridge.Filter, func(), bridge.Peer) error {
	return u.refusal()
}
