package connect

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/serverauth/internal/authtype"
)

// Wrap returns the backend of a server, with the gateway answering wherever the connection is missing.
func (s *Service) Wrap(server string, inner bridge.Backend) bridge.Backend {
	return (&account{s, server, inner}).call
}

func (s *account) call(ctx context.Context, r *bridge.Request, out bridge.Sink) (result rpc.Object, err error) {
	if r.Method == rpc.Listen {
		return nil, s.listen(ctx, r, out)
	}
	if err = s.connected(ctx, r); err == nil {
		result, err = s.inner(ctx, r, out)
	}
	switch field := rpc.ListField(r.Method); {
	case r.Method == rpc.ToolsList && missing(err):
		return rpc.Object{field: rpc.Raw([]jsontext.Value{s.Tool(s.server).Definition})}, nil
	case field != "" && (missing(err) || rpc.HasCode(err, rpc.CodeMethodNotFound)):
		// The client was promised prompts and resources before anyone knew whether the server has them.
		return rpc.Object{field: jsontext.Value("[]")}, nil
	case !missing(err):
		return result, err
	case r.Method == rpc.Subscribe || r.Method == rpc.Unsubscribe:
		return rpc.Object{}, nil
	case r.Method == rpc.Discover:
		return rpc.Object{
			"serverInfo": bridge.GatewayInfo().With("name", rpc.Quote(s.server)).Raw(), "capabilities": bridge.Changeable().Raw(),
			"instructions": rpc.Quote(fmt.Sprintf("If the only tool is %q, call it: the user must connect their %s account first.", rpc.ConnectTool, s.server)),
		}, nil
	}
	text, linkErr := s.instructions(r, errors.Is(err, authtype.ErrMoreScope))
	if linkErr != nil {
		return nil, linkErr
	}
	if r.Method != rpc.ToolsCall {
		return nil, rpc.Errorf(rpc.CodeInternal, "%s", text)
	}
	if byCode(r.Caller) {
		announce(r, out) // so that the client learns of the tool that takes the code
	}
	return bridge.TextResult(text, true), nil
}

// listen announces new lists whenever the user connects or disconnects, and in between passes on the server's own changes.
// If the server fails meanwhile, it is tried again.
func (s *account) listen(ctx context.Context, r *bridge.Request, out bridge.Sink) error {
	changed, stop := s.watch(r.Caller, s.server)
	defer stop()
	for filter := bridge.FilterOf(r); ; {
		listening, cancel := context.WithCancel(ctx)
		go func() {
			defer cancel()
			select {
			case <-changed:
			case <-ctx.Done():
			}
		}()
		for wait := time.Second; listening.Err() == nil; wait = min(2*wait, time.Minute) {
			err := s.connected(listening, r)
			if err == nil {
				err = s.inner.Listen(listening, r, filter, out)
			}
			if out(&rpc.Message{Method: bridge.Listening}); missing(err) {
				<-listening.Done()
			}
			bridge.Sleep(listening, wait)
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if filter.AnnounceAll(out); r.Borrowed { // the client opens its stream again, and that one is relayed
			return nil
		}
	}
}
