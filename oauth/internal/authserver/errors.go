package authserver

import (
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/pages"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// oauthError is a refusal with its OAuth error code.
type oauthError struct {
	code    string
	refusal *refusal.Refusal
}

func (e *oauthError) Error() string { return e.refusal.Error() }
func (e *oauthError) Unwrap() error { return e.refusal }

func fail(code, format string, args ...any) error {
	return &oauthError{code, refusal.New(refusal.BadRequest, fmt.Sprintf(format, args...), nil)}
}

func invalidClient(cause error) error {
	return &oauthError{"invalid_client", refusal.New(refusal.BadClient, "The client is unknown, or did not authenticate", cause)}
}

// deadGrant turns a refusal of the user or the grant into invalid_grant, at which clients sign in again.
// It leaves a passing failure as it is, since invalid_grant would make them discard a grant that is good.
func deadGrant(err error) error {
	r := refusal.From(err)
	if status := r.Reason.Kind().Status; status != http.StatusUnauthorized && status != http.StatusForbidden {
		return err
	}
	return &oauthError{"invalid_grant", refusal.New(refusal.BadRequest, "The grant is no longer valid; sign in again", err)}
}

func errorCode(err error) string {
	if e, ok := errors.AsType[*oauthError](err); ok && e.refusal == refusal.From(err) {
		return e.code
	}
	switch status := refusal.From(err).Reason.Kind().Status; {
	case status == http.StatusUnauthorized:
		return "invalid_client"
	case status == http.StatusForbidden:
		return "access_denied"
	case status == http.StatusInternalServerError:
		return "server_error"
	case status == http.StatusTooManyRequests || status > http.StatusInternalServerError:
		return "temporarily_unavailable"
	}
	return "invalid_request"
}

// description keeps to the characters that RFC 6749 allows there.
func description(r *refusal.Refusal) string {
	return strings.Map(func(c rune) rune {
		if c < ' ' || c > '~' || c == '"' || c == '\\' {
			return '\''
		}
		return c
	}, r.Description)
}

// endpoint is a handler whose error is written as an OAuth error response.
type endpoint func(w http.ResponseWriter, r *http.Request) error

func (e endpoint) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	err := e(w, r)
	if err == nil {
		return
	}
	refused := refusal.From(err)
	status := pages.Refuse(w, refused)
	if status == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", `Basic realm="mcpgw"`)
	}
	httpapi.WriteJSON(w, status, refusal.Body{Error: errorCode(err), Description: description(refused), RequestID: httpapi.VisitOf(r.Context()).RequestID})
}
