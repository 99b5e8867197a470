// Package admin is the administration of a gateway: a Service with one method for each operation, and the HTTP API
// over it. The console calls the same methods, and the commands call the API.
package admin

import (
	"context"
	"net/url"
	"strconv"

	"github.com/mcpgw/mcpgw/internal/access/approvals"
	"github.com/mcpgw/mcpgw/internal/access/pins"
	"github.com/mcpgw/mcpgw/internal/access/switches"
	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/inbound/authn"
	"github.com/mcpgw/mcpgw/internal/inbound/signin"
	"github.com/mcpgw/mcpgw/internal/operate/calllog"
	"github.com/mcpgw/mcpgw/internal/operate/diagnosis"
	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/oauth"
	"github.com/mcpgw/mcpgw/serverauth"
)

// Service administers a gateway under one config. Each operation takes a Reach, which says how much its caller may touch.
type Service struct {
	Config    *config.Config
	Auth      *authn.Authenticator
	Tokens    *oauth.TokenAPI
	Connect   *serverauth.Connector
	SignIn    *signin.Service
	Pins      *pins.Book
	Approvals *approvals.Book
	Board     *switches.Board
	Signer    *serverauth.Signer
	Trail     *audit.Trail
	CallLog   *calllog.Log
	Metrics   *telemetry.Metrics
	Diagnoser *diagnosis.Gateway
	// InCommand reports whether a command has opened the store, with a file that no gateway may have served yet.
	InCommand func() bool
}

// record notes a change. workspace is that of the thing changed, if it has one.
func (s *Service) record(ctx context.Context, kind, target, workspace, detail string) {
	e := httpapi.Event(ctx, kind, target, detail)
	e.Workspace = workspace
	s.Trail.Record(e)
}

func notFound(kind, name string) error {
	return refusal.Newf(refusal.NotFound, "There is no %s named %.128q", kind, name)
}

// addressable refuses a name that no path of the API could hold, so that whatever is made can be removed again.
func addressable(name string) error {
	if name == "." || name == ".." {
		return refusal.Newf(refusal.BadRequest, "The name cannot be %q", name)
	}
	return nil
}

const (
	defaultLimit = 100
	maxLimit     = 1000
)

// Paging asks for up to Limit items after the one that After names.
type Paging struct {
	After string
	Limit int
}

// Page is a part of a list. Next, if set, is the After of the next page.
type Page[T any] struct {
	Items []T    `json:"items"`
	Next  string `json:"next,omitempty"`
}

// ParsePaging reads the query parameters after and limit.
func ParsePaging(query url.Values) (Paging, error) {
	p := Paging{After: query.Get("after"), Limit: defaultLimit}
	if text := query.Get("limit"); text != "" {
		var err error
		if p.Limit, err = strconv.Atoi(text); err != nil || p.Limit < 1 || p.Limit > maxLimit {
			return p, refusal.Newf(refusal.BadRequest, "limit must be a number from 1 to %d", maxLimit)
		}
	}
	return p, nil
}

// pageOf makes a page from up to p.Limit+1 items, of which the last only shows that there are more.
func pageOf[T any](items []T, p Paging, id func(T) string) *Page[T] {
	if len(items) <= p.Limit {
		return &Page[T]{Items: items}
	}
	return &Page[T]{items[:p.Limit], id(items[p.Limit-1])}
}

// pageFrom makes a page from a whole list that is in the order of its ids.
func pageFrom[T any](all []T, p Paging, id func(T) string) *Page[T] {
	for len(all) > 0 && p.After != "" && id(all[0]) <= p.After {
		all = all[1:]
	}
	return pageOf(all, p, id)
}

// Done is the answer to an operation that has nothing else to say.
type Done struct {
	Message string `json:"message"`
}
