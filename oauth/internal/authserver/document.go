package authserver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"path"
	"strings"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/mcpgw/mcpgw/internal/egress"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/store"
)

var fetchesPerAddress = store.Quota{What: "client documents to fetch for this address", Limit: 60, Window: time.Minute}

// document is a client metadata document that was fetched.
type document struct {
	client *client
	fresh  time.Time // until when
}

var errOtherPage = errors.New("the answer is a redirect, is not JSON, or has a client_id that is not its own URL")

// documentedClient returns the client whose id is the URL of its metadata. If the document cannot be reached, the last
// good copy serves, or else a built-in one. If it is withdrawn or has become invalid, the client is unknown.
func (s *Server) documentedClient(ctx context.Context, id string) (*client, error) {
	cached, ok := s.documents.Get(id)
	if ok && time.Now().Before(cached.fresh) {
		return cached.client, nil
	}
	fetched, err := s.fetchDocument(ctx, id)
	if err == nil {
		s.documents.Add(id, fetched)
		return fetched.client, nil
	}
	if refusal.Is(err, refusal.BadClient) && !isBlocked(id, err) {
		s.documents.Remove(id)
		return nil, cmp.Or(s.retireBuiltIn(ctx, id), err)
	}
	if !ok {
		c, err := s.standIn(ctx, id, err)
		if err != nil {
			return nil, err
		}
		cached = &document{client: c}
	}
	s.documents.Add(id, &document{cached.client, time.Now().Add(time.Minute)})
	return cached.client, nil
}

func (s *Server) fetchDocument(ctx context.Context, id string) (*document, error) {
	u, err := url.Parse(id)
	if err != nil || u.User != nil || strings.Contains(id, "#") || len(u.Path) < 2 || path.Clean(u.Path) != strings.TrimSuffix(u.Path, "/") {
		return nil, invalidClient(errors.New("the URL of a client document needs a path, and no user name, fragment or dot segment"))
	}
	if err := fetchesPerAddress.Take(ctx, s.db, httpapi.Source(httpapi.VisitOf(ctx).Address)); err != nil {
		return nil, err
	}
	r, err := http.NewRequestWithContext(ctx, http.MethodGet, id, nil)
	if err != nil {
		return nil, invalidClient(err)
	}
	reply, err := s.strangers.DoDirect(r)
	if err == nil && reply.Status != http.StatusOK {
		err = &egress.StatusError{URL: id, Status: reply.Status}
	}
	switch {
	case err == nil:
	case errors.Is(err, egress.ErrRefused):
		return nil, invalidClient(err)
	case reply != nil && reply.Status < http.StatusBadRequest:
		return nil, invalidClient(fmt.Errorf("%w: %w", errOtherPage, err))
	case reply != nil && (reply.Status == http.StatusNotFound || reply.Status == http.StatusGone):
		return nil, invalidClient(fmt.Errorf("the client document is withdrawn: %w", err))
	default:
		return nil, unreachable(id, loopbackCallbacks(), err)
	}
	var own struct {
		ClientID string `json:"client_id"`
	}
	if json.Unmarshal(reply.Body, &own) != nil || own.ClientID != id {
		return nil, invalidClient(errOtherPage)
	}
	var m clientMetadata
	if json.Unmarshal(reply.Body, &m) != nil {
		return nil, invalidClient(errors.New("the client document has a field of the wrong type"))
	}
	if m.AuthMethod = cmp.Or(m.AuthMethod, "none"); strings.HasPrefix(m.AuthMethod, "client_secret") {
		return nil, invalidClient(errors.New("a client document cannot use a shared secret"))
	}
	c, err := m.client(documented)
	if err != nil {
		return nil, invalidClient(fmt.Errorf("the client document: %s", err.Error()))
	}
	return &document{c, time.Now().Add(maxAge(reply.Header))}, nil
}

// maxAge follows Cache-Control, up to a day.
func maxAge(h http.Header) time.Duration {
	control := strings.ToLower(h.Get("Cache-Control"))
	if strings.Contains(control, "no-store") || strings.Contains(control, "no-cache") {
		return 0
	}
	seconds := 300
	if _, after, ok := strings.Cut(control, "max-age="); ok {
		_, _ = fmt.Sscanf(after, "%d", &seconds) // keeps the default if it is not a number
	}
	return time.Duration(min(max(seconds, 0), 86400)) * time.Second
}
