package bridge

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"strings"
	"sync"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/mcp/stdio"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// processLink is a local command. It has no headers, so the caller's identity travels in each message's _meta.
// A root is a path on the gateway's host, so with roots: none, no root of a caller's gets through here.
type processLink struct {
	Options
	process    *stdio.Process
	stamp      string // of the person's secrets that it was started with
	askedRoots func()
}

func (b *Bridge) processDialer(o Options) func(context.Context, *Request) (link, error) {
	s := o.Settings
	askedRoots := sync.OnceFunc(func() {
		o.Log.Warn("a server's process asked for the client's roots, and gets none; roots: client lets callers choose its folders", "server", s.Slug)
	})
	return func(ctx context.Context, r *Request) (link, error) {
		log, owner := o.Log.With("server", s.Slug), ""
		if !s.Shared {
			if _, err := o.Identity(r.Caller); err != nil { // the process would be of no use to this caller
				return nil, err
			}
			log, owner = log.With("user", r.Caller.Name), r.Caller.PersonID
		}
		own, stamp, err := o.Own(ctx, r.Caller)
		if err != nil {
			return nil, err
		}
		p, err := b.processes.Start(own, owner, o.MessageBytes, log)
		if err != nil {
			return nil, refusal.New(refusal.UpstreamUnreachable, fmt.Sprintf("The server %q is unreachable: its command could not be started", s.Slug), err)
		}
		return &processLink{o, p, stamp, askedRoots}, nil
	}
}

func (l *processLink) send(ctx context.Context, r *Request, m *rpc.Message, _ Sink) (*rpc.Message, error) {
	m = &rpc.Message{ID: m.ID, Method: m.Method, Params: l.vet(m.Params), Result: l.vet(m.Result), Error: m.Error}
	greeting := m.Method == rpc.Initialize || m.Method == rpc.Discover
	if m.ID != nil && m.Method != "" && (!l.Settings.Shared || !greeting) { // a shared process is nobody's
		if _, stamp, err := l.Own(ctx, r.Caller); err != nil || stamp != l.stamp { // the news of a change may have been missed
			return nil, cmp.Or(err, errSessionLost)
		}
		who, err := l.Identity(r.Caller)
		if err != nil {
			return nil, err
		} else if who != "" {
			m.Params = m.Params.WithMeta(rpc.MetaOfHeader(l.Settings.Identity.HeaderName), rpc.Raw(who))
		}
	}
	if err := l.process.Send(ctx, m); err != nil && ctx.Err() == nil {
		return nil, refusal.New(refusal.UpstreamProtocol, fmt.Sprintf("The process of the server %q has ended", l.Settings.Slug), err)
	}
	return nil, context.Cause(ctx)
}

// vet removes what a client may not tell a process, in any spelling that the process might read.
func (l *processLink) vet(o rpc.Object) rpc.Object {
	meta, answers := o.Object("_meta"), o.Object("inputResponses")
	maps.DeleteFunc(meta, func(key string, _ jsontext.Value) bool { return strings.HasPrefix(strings.ToLower(key), rpc.MetaOwn) })
	if o = o.Without("_meta"); l.Settings.Roots == config.RootsNone {
		if capabilities := meta.Object(rpc.MetaCapabilities); capabilities != nil {
			meta[rpc.MetaCapabilities] = capabilities.Without("roots").Raw()
		}
		for key := range answers {
			answers[key] = answers.Object(key).Without("roots").Raw()
		}
		if o = o.Without("inputResponses"); answers != nil {
			o["inputResponses"] = answers.Raw()
		}
	}
	if len(meta) > 0 {
		o["_meta"] = meta.Raw()
	}
	return o
}

func (l *processLink) listen(ctx context.Context, _ func() *Request, ready func(), receive Sink) error {
	for ready(); ; {
		m, err := l.process.Receive(ctx)
		switch {
		case err != nil:
			return err
		case l.Settings.Roots != config.RootsNone || !asksRoots(m):
			receive(m)
		case m.Method == "":
			l.askedRoots()
			receive(&rpc.Message{ID: m.ID, Error: rpc.Errorf(rpc.CodeInternal, "The server %q wants the client's roots, which its settings do not allow", l.Settings.Slug)})
		default:
			l.askedRoots()
			_ = l.process.Send(ctx, &rpc.Message{ID: m.ID, Error: rpc.Errorf(rpc.CodeMethodNotFound, "Roots are not supported")}) // Receive reports its end
		}
	}
}

func asksRoots(m *rpc.Message) bool {
	questions := m.Result.Object("inputRequests")
	for key := range questions {
		if questions.Object(key).String("method") == listRoots {
			return true
		}
	}
	return m.Method == listRoots
}

func (l *processLink) close(*Request) { l.process.Close() }
