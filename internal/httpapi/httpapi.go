// Package httpapi holds what the gateway's own endpoints share: reading small bodies, writing JSON, and the facts about a
// request that the gateway has worked out.
package httpapi

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/memory"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// MaxBody is the size of the largest request to an OAuth, token or admin endpoint.
const MaxBody = 64 << 10

// Visit is what is known of a request beyond its own fields.
type Visit struct {
	RequestID string
	Address   string // the client's, behind any trusted proxies
	// Caller is set by the handler that authenticates the request, for the log.
	Caller *caller.Caller
}

type visitKey struct{}

// WithVisit returns ctx with v attached.
func WithVisit(ctx context.Context, v *Visit) context.Context {
	return context.WithValue(ctx, visitKey{}, v)
}

// VisitOf returns the visit of the request that ctx belongs to, or an empty one.
func VisitOf(ctx context.Context) *Visit {
	if v, ok := ctx.Value(visitKey{}).(*Visit); ok {
		return v
	}
	return &Visit{}
}

// Event returns an audit event that is filled in from the visit.
func Event(ctx context.Context, kind, target, detail string) audit.Event {
	v := VisitOf(ctx)
	e := audit.Event{Type: kind, Target: target, Detail: detail, Address: v.Address, RequestID: v.RequestID}
	if c := v.Caller; c != nil {
		e.Actor, e.Workspace, e.Source = c.Name, c.Workspace, c.Line()+"/own/"
		if c.Key != nil {
			e.Key, e.Source = c.Key.Name, e.Source+c.Key.Name
		}
	} else {
		e.Source = audit.Strangers + Source(v.Address) + "/"
	}
	return e
}

// Source returns what an address is counted under. An IPv6 client has a whole /64 to itself.
func Source(address string) string {
	if ip, err := netip.ParseAddr(address); err == nil && ip.Is6() {
		return netip.PrefixFrom(ip.WithZone(""), 64).Masked().Addr().String()
	}
	return address
}

// ReadBody reads a body of up to limit bytes, against the share of memory in ctx. setting names the limit for the caller.
func ReadBody(ctx context.Context, r *http.Request, limit int64, setting string) ([]byte, error) {
	body, tooLong, err := memory.ReadUpTo(ctx, memory.Request, r.Body, r.ContentLength, limit)
	switch {
	case refusal.Is(err, refusal.Busy):
		if r.Header["Expect"] == nil { // most clients read no answer before they have sent everything
			_, _ = io.CopyN(io.Discard, r.Body, limit)
		}
		return nil, err
	case errors.Is(err, os.ErrDeadlineExceeded):
		return nil, refusal.Newf(refusal.SlowBody, "The request body did not arrive within limits.body_timeout")
	case err != nil:
		return nil, refusal.New(refusal.BadRequest, "The request body ended early", err)
	case tooLong != nil:
		return nil, refusal.Newf(refusal.TooLarge, "The request body is larger than %s (%d bytes)", setting, limit)
	}
	return body, nil
}

// ReadJSON decodes a small body, in which an unknown name is an error. An empty body leaves into as it is.
func ReadJSON[T any](r *http.Request, into *T) error {
	body, err := ReadBody(r.Context(), r, MaxBody, "this endpoint takes")
	if err != nil || len(bytes.TrimSpace(body)) == 0 {
		return err
	}
	err = json.Unmarshal(body, into, json.RejectUnknownMembers(true))
	if semantic, ok := errors.AsType[*json.SemanticError](err); ok && errors.Is(err, json.ErrUnknownName) {
		return refusal.Newf(refusal.BadRequest, "The body has the unknown field %.100q", semantic.JSONPointer)
	} else if ok {
		return refusal.Newf(refusal.BadRequest, "The body's field %.100q has a value of the wrong type or form", semantic.JSONPointer)
	} else if err != nil {
		return refusal.Newf(refusal.BadRequest, "The body is not valid JSON")
	}
	return nil
}

// ReadForm reads a small form, or a JSON object in its place, whose arrays become text with spaces between the members.
func ReadForm(r *http.Request) (url.Values, error) {
	body, err := ReadBody(r.Context(), r, MaxBody, "this endpoint takes")
	if err != nil {
		return nil, err
	}
	form := url.Values{}
	if bytes.HasPrefix(bytes.TrimSpace(body), []byte("{")) {
		var fields claims.Set
		fields, err = claims.Parse(body)
		for name := range fields {
			form.Set(name, strings.Join(fields.Strings(name), " "))
		}
	} else {
		form, err = url.ParseQuery(string(body))
	}
	if err != nil {
		return nil, refusal.Newf(refusal.BadRequest, "The body is neither a form nor a JSON object")
	}
	return form, nil
}

// WriteJSON sends a value that must not be cached.
func WriteJSON[T any](w http.ResponseWriter, status int, value T) {
	body, err := json.Marshal(value, json.Deterministic(true), jsontext.AllowInvalidUTF8(true))
	if err != nil {
		refusal.Write(w, err, nil)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_, _ = w.Write(append(body, '\n'))
}

// Handler is a handler whose error is written as a refusal.
type Handler func(w http.ResponseWriter, r *http.Request) error

func (h Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if err := h(w, r); err != nil {
		if refusal.From(err).Reason.Kind().Status == http.StatusUnauthorized {
			w.Header().Set("WWW-Authenticate", `Bearer realm="mcpgw"`)
		}
		refusal.Write(w, err, nil)
	}
}
