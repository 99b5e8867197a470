package bridge

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
)

const maxRounds = 16

var errCancelled = errors.New("the client has cancelled the request")

func legacyVersions() []string {
	return []string{rpc.LegacyVersion, "2025-06-18", "2025-03-26", "2024-11-05"}
}

func (t *Turn) openLegacy(ctx context.Context) error {
	if t.Method == rpc.Initialize {
		client := Client{Info: t.Params.Object("clientInfo"), Capabilities: t.Params.Object("capabilities"), Version: t.Params.String("protocolVersion")}
		if !slices.Contains(legacyVersions(), client.Version) {
			client.Version = rpc.LegacyVersion
		}
		t.in.Session = relay.Session{ID: newSessionID(client), Own: true}
	} else if version := rpc.First(t.Header, rpc.HeaderVersion); version != "" && !slices.Contains(legacyVersions(), version) {
		return refusal.Newf(refusal.BadRequest, "The protocol version %.20q is not supported", version)
	}
	if !t.in.Session.Own {
		t.Borrowed = t.in.Session.ID != ""
		return nil
	}
	t.Session = signalName(t.Caller.PersonID, t.Route, "session", t.in.Session.ID)
	session, err := t.bridge.clients.get(ctx, &t.Request, t.in.Session.ID)
	if err == nil {
		t.Client = session.client
	}
	return err
}

func (t *Turn) serveLegacy(ctx context.Context, w *relay.Writer, backend Backend) (err error) {
	status := http.StatusAccepted
	switch m := t.in.Envelope; {
	case t.in.Method == http.MethodGet:
		return t.listenLegacy(ctx, w, backend)
	case t.Method == rpc.Initialize:
		about, err := t.initialize(ctx, w, backend)
		return t.reply(w, about, err)
	case t.Method != "":
		return t.callLegacy(ctx, w, backend)
	case t.in.Method == http.MethodDelete:
		status, err = http.StatusNoContent, t.changeSession(ctx, func(s *sessionState) error {
			*s = sessionState{Ended: true, Until: time.Now().Add(24 * time.Hour)}
			return nil
		})
	case m.Method == "":
		err = t.bridge.passAnswer(ctx, t.Caller.PersonID, m.ID, t.in.Body)
	case t.Session == "": // the caller's other clients may be using the same ids
	case m.Method == cancelled:
		err = t.bridge.Signals.send(ctx, t.Session, cancelPrefix+secret.Hash(string(t.params["requestId"])))
	case m.Method == rootsChanged:
		err = t.bridge.Signals.send(ctx, t.Session, rootsChanged)
	}
	if err != nil {
		return err
	}
	return w.Answer(status, nil)
}

func (t *Turn) initialize(ctx context.Context, w *relay.Writer, backend Backend) (rpc.Object, error) {
	about, err := backend.Describe(ctx, &t.Request)
	if err != nil {
		return nil, err
	}
	w.W.Header().Set(rpc.HeaderSession, t.bridge.binder.Bind(t.in.Session, t.in.Binding, t.Caller.PersonID))
	return complete(about).With("protocolVersion", rpc.Raw(t.Client.Version)), nil
}

// complete gives a server's description the members that clients insist on.
func complete(about rpc.Object) rpc.Object {
	if about = about.With("capabilities", about.Object("capabilities").Raw()); about.String("instructions") == "" {
		delete(about, "instructions")
	}
	if about.Object("serverInfo").String("name") == "" {
		about["serverInfo"] = GatewayInfo().Raw()
	}
	return about
}

// changeSession updates the client's session, and tells its streams and its sessions at servers.
func (t *Turn) changeSession(ctx context.Context, change func(*sessionState) error) error {
	if t.Session == "" {
		return nil
	}
	signal, err := t.bridge.clients.change(ctx, &t.Request, change)
	if err != nil {
		return err
	}
	return t.bridge.Signals.send(ctx, t.Session, signal)
}

func (t *Turn) callLegacy(ctx context.Context, w *relay.Writer, backend Backend) error {
	if t.Session != "" {
		defer t.bridge.Signals.Await(t.Session, func(signal string) {
			if id, ok := strings.CutPrefix(signal, cancelPrefix); ok && id == secret.Hash(string(t.in.Envelope.ID)) {
				t.in.Cancel(errCancelled)
			} else if signal == sessionEnded {
				t.in.Cancel(relay.UnknownSession())
			}
		})()
	}
	err := t.answer(w, func(out Sink) (rpc.Object, error) {
		switch t.Method {
		case rpc.Discover, rpc.Listen:
			return nil, NoMethod()
		case rpc.Subscribe, rpc.Unsubscribe:
			if _, err := backend(ctx, &t.Request, out); err != nil {
				return nil, err
			}
			fallthrough
		case rpc.SetLevel:
			return rpc.Object{}, t.changeSession(ctx, stateChange(&t.Request))
		case rpc.Ping:
			return rpc.Object{}, nil
		}
		return t.converse(ctx, backend, out)
	})
	if err != nil && errors.Is(context.Cause(ctx), errCancelled) {
		w.Event(nil) // a cancelled request gets no answer, and only a stream can end without one
		return nil
	}
	return err
}

// converse makes a call, and again with the client's answers for as long as the server says input_required.
func (t *Turn) converse(ctx context.Context, backend Backend, out Sink) (rpc.Object, error) {
	r := &t.Request
	for range maxRounds {
		result, err := backend(ctx, r, out)
		if err != nil {
			return nil, err
		}
		if !result.Has("resultType") {
			return result, nil
		} else if !NeedsInput(result) {
			for _, modern := range []string{"resultType", "ttlMs", "cacheScope"} {
				delete(result, modern)
			}
			return result.WithMeta(rpc.MetaServerInfo, nil), nil
		}
		questions, answers := result.Object("inputRequests"), rpc.Object{}
		for _, key := range slices.Sorted(maps.Keys(questions)) {
			question := questions.Object(key)
			answer, err := t.bridge.ask(ctx, r, &rpc.Message{Method: question.String("method"), Params: question.Object("params")}, out)
			if err != nil {
				return nil, err
			}
			answers[key] = answer.Raw()
		}
		r = r.For(r.Method, r.Params.With("requestState", result["requestState"]).With("inputResponses", nil))
		if len(answers) > 0 {
			r.Params["inputResponses"] = answers.Raw()
		}
	}
	return nil, rpc.Errorf(rpc.CodeInternal, "The server asked for input %d times without finishing", maxRounds)
}
