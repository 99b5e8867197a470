package bridge

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
)

const maxRounds = 16

func legacyVersions() []string {
	return []string{rpc.LegacyVersion, "2025-06-18", "2025-03-26", "2024-11-05"}
}

// notifiable is a Backend that takes a client's notifications.
type notifiable interface {
	Notify(ctx context.Context, r *Request)
}

func (f *Front) serveLegacy(ctx context.Context, in *Incoming, m *rpc.Message, backend Backend) (*http.Response, error) {
	if m != nil && m.Method == rpc.Initialize && m.ID != nil {
		return f.initialize(ctx, in, m, backend)
	}
	if version := in.Header.Get(rpc.HeaderVersion); version != "" && !slices.Contains(legacyVersions(), version) {
		return nil, refusal.Newf(refusal.BadRequest, "The protocol version %.20q is not supported", version)
	}
	r, _, err := f.legacyRequest(ctx, in)
	switch {
	case err != nil:
		return nil, err
	case in.Method == http.MethodGet:
		return respond(ctx, nil, func(ctx context.Context, out *reply) { out.end(nil, f.listenLegacy(ctx, in, backend, out), alwaysOK) })
	case in.Method == http.MethodDelete:
		return emptyResponse(http.StatusNoContent), f.changeState(ctx, in, func(s *sessionState) error {
			*s = sessionState{Ended: true, Until: time.Now().Add(24 * time.Hour)}
			return nil
		})
	case m.Method == "":
		err = f.passAnswer(ctx, in, m)
	case m.Method == cancelled:
		// Without a session, the caller's other clients may be using the same id.
		if in.Session.ID != "" {
			err = f.signalOne(ctx, signalName(in, "cancel", in.Session.ID, string(m.Params["requestId"])), "")
		}
	case m.ID == nil:
		if b, ok := backend.(notifiable); ok && m.Method == "notifications/roots/list_changed" {
			b.Notify(ctx, r.For(m.Method, nil))
		}
	default:
		return respond(ctx, m.ID, func(ctx context.Context, out *reply) {
			result, err := f.callLegacy(ctx, in, r.For(m.Method, withoutClientMeta(m.Params)), m, backend, out)
			out.end(result, err, alwaysOK)
		})
	}
	return emptyResponse(http.StatusAccepted), err
}

func (f *Front) initialize(ctx context.Context, in *Incoming, m *rpc.Message, backend Backend) (*http.Response, error) {
	client := Client{Info: m.Params.Object("clientInfo"), Capabilities: m.Params.Object("capabilities")}
	d, err := backend.Describe(ctx, &Request{Caller: in.Caller, Header: in.Header, Client: client})
	if serverErr, ok := errors.AsType[*rpc.Error](err); ok {
		return messageResponse(http.StatusOK, &rpc.Message{ID: m.ID, Error: serverErr}), nil
	} else if err != nil {
		return nil, err
	}
	version := m.Params.String("protocolVersion")
	if !slices.Contains(legacyVersions(), version) {
		version = rpc.LegacyVersion
	}
	result := rpc.Object{"protocolVersion": rpc.Raw(version), "capabilities": rpc.Raw(d.Capabilities.With("extensions", nil)), "serverInfo": rpc.Raw(d.info())}
	if d.Instructions != "" {
		result["instructions"] = rpc.Raw(d.Instructions)
	}
	resp := messageResponse(http.StatusOK, &rpc.Message{ID: m.ID, Result: result})
	resp.Header.Set(rpc.HeaderSession, newSessionID(client))
	return resp, nil
}

func (d *Description) info() rpc.Object {
	if d.Info.String("name") == "" {
		return GatewayInfo()
	}
	return d.Info
}

func (f *Front) callLegacy(ctx context.Context, in *Incoming, r *Request, m *rpc.Message, backend Backend, out *reply) (rpc.Object, error) {
	if change := stateChange(m); change != nil {
		return rpc.Object{}, f.changeState(ctx, in, change)
	}
	switch m.Method {
	case "ping":
		return rpc.Object{}, nil
	case rpc.Discover, rpc.Listen:
		return nil, rpc.Errorf(rpc.CodeMethodNotFound, "Method not found")
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	errCancelled := rpc.Errorf(rpc.CodeInternal, "The request was cancelled")
	defer f.await(signalName(in, "cancel", in.Session.ID, string(m.ID)), func(string) { cancel(errCancelled) })()
	defer f.await(sessionName(in), func(what string) {
		if what == "ended" {
			cancel(relay.UnknownSession())
		}
	})()
	result, err := converse(ctx, r, backend, &legacyPeer{f, in, r.Client, out})
	if errors.Is(context.Cause(ctx), errCancelled) {
		out.open() // a cancelled request gets no answer, and only a stream can end without one
		return nil, nil
	}
	return result, err
}

// converse makes a call, and again with the client's answers for as long as the server says input_required.
func converse(ctx context.Context, r *Request, backend Backend, peer Peer) (rpc.Object, error) {
	for range maxRounds {
		result, err := backend.Call(ctx, r, peer)
		if err != nil {
			return nil, err
		}
		if result.String("resultType") != inputRequired {
			for _, modern := range []string{"resultType", "ttlMs", "cacheScope"} {
				delete(result, modern)
			}
			return result.WithMeta(rpc.MetaServerInfo, nil), nil
		}
		questions, answers := result.Object("inputRequests"), rpc.Object{}
		for _, key := range slices.Sorted(maps.Keys(questions)) {
			question := questions.Object(key)
			answer, err := peer.Ask(ctx, question.String("method"), question.Object("params"))
			if err != nil {
				return nil, err
			}
			answers[key] = rpc.Raw(answer)
		}
		r = r.For(r.Method, r.Params.With("requestState", result["requestState"]).With("inputResponses", nil))
		if len(answers) > 0 {
			r.Params["inputResponses"] = rpc.Raw(answers)
		}
	}
	return nil, rpc.Errorf(rpc.CodeInternal, "The server asked for input %d times without finishing", maxRounds)
}

// legacyPeer writes to one of a legacy client's streams.
type legacyPeer struct {
	front  *Front
	in     *Incoming
	client Client
	out    *reply
}

func (p *legacyPeer) Notify(m *rpc.Message) {
	if p.client.hears(m) {
		p.out.send(m)
	}
}

func (p *legacyPeer) CanAsk(method string) bool { return p.client.answers(method) }

func (p *legacyPeer) Ask(ctx context.Context, method string, params rpc.Object) (rpc.Object, error) {
	if !p.CanAsk(method) {
		return nil, cannotAsk(method)
	}
	id, answered := rpc.Raw(questionPrefix+secret.Random()[:22]), make(chan string, 1)
	if method == elicit && params.String("mode") == "url" && params["elicitationId"] == nil {
		params = params.With("elicitationId", id)
	}
	defer p.front.await(signalName(p.in, "answer", string(id)), func(answer string) {
		select {
		case answered <- answer:
		default:
		}
	})()
	if !p.out.send(&rpc.Message{ID: id, Method: method, Params: params}) {
		return nil, errUnasked
	}
	select {
	case <-ctx.Done():
		if errors.Is(context.Cause(ctx), errWithdrawn) {
			p.out.send(&rpc.Message{Method: cancelled, Params: rpc.Object{"requestId": id}})
		}
		return nil, context.Cause(ctx)
	case answer := <-answered:
		m, err := rpc.Parse([]byte(answer))
		if err == nil && m.Error != nil {
			return nil, m.Error
		} else if err != nil {
			return nil, err
		}
		return m.Result, nil
	}
}

// listenLegacy serves a GET stream. It listens anew when the session's subscriptions change or the server goes away.
func (f *Front) listenLegacy(ctx context.Context, in *Incoming, backend Backend, out *reply) error {
	changed := make(chan struct{}, 1)
	defer f.await(sessionName(in), func(string) {
		select {
		case changed <- struct{}{}:
		default:
		}
	})()
	for wait := time.Second; ; {
		r, state, err := f.legacyRequest(ctx, in)
		if err != nil {
			return err
		}
		listening, stop := context.WithCancel(ctx)
		failed, began := make(chan error, 1), time.Now()
		// The stream opens when the server is ready, so that no change is missed, but does not wait long for that.
		late := time.AfterFunc(2*time.Second, func() { out.open() })
		go func() {
			filter := Filter{Tools: true, Prompts: true, Resources: true, URIs: state.URIs}
			failed <- backend.Listen(listening, r, filter, func() { out.open() }, &legacyPeer{f, in, r.Client, out})
		}()
		select {
		case <-changed:
			stop()
			<-failed //nolint:errcheck // it can only say that it was stopped
			late.Stop()
			continue
		case err = <-failed:
			stop()
			late.Stop()
		}
		out.open()
		if status := refusal.From(err).Reason.Kind().Status; ctx.Err() != nil || r.Borrowed || status == http.StatusUnauthorized || status == http.StatusForbidden {
			return context.Cause(ctx)
		}
		if wait = min(2*wait, time.Minute); time.Since(began) > time.Minute {
			wait = time.Second
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-changed:
		case <-time.After(wait / 2):
		}
	}
}
