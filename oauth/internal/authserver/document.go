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
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

var fetchesPerAddress = store.Quota{What: "client documents to fetch for this address", Limit: 60, Window: time.Minute}

// document is a client metadata document that was fetched.
type document struct {
	client *client
	fresh  time.Time // until when
}

// documentedClient returns the client whose id is the URL of its metadata. If the document cannot be reached,
// the last good copy serves; if it is withdrawn or has become invalid, the client is unknown.
func (s *Server) documentedClient(ctx context.Context, id string) (*client, error) {
	cached, ok := s.documents.Get(id)
	if ok && time.Now().Before(cached.fresh) {
		return cached.client, nil
	}
	fetched, err := s.fetchDocument(ctx, id)
	if refusal.Is(err, refusal.BadClient) {
		s.documents.Remove(id)
		return nil, err
	}
	if err != nil {
		stored, storeErr := s.lastGood.Get(ctx, secret.Hash(id))
		if ok {
			stored = cached.client
		}
		if stored == nil {
			return nil, cmp.Or(storeErr, err)
		}
		fetched = &document{stored, time.Now().Add(time.Minute)}
	}
	s.documents.Add(id, fetched)
	return fetched.client, nil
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
	case errors.Is(err, egress.ErrRefused), err != nil && reply != nil && (reply.Status < 400 || reply.Status == 404 || reply.Status == 410):
		return nil, invalidClient(err)
	case err != nil:
		return nil, refusal.New(refusal.IdPUnavailable, "The app's client metadata document cannot be fetched; "+
			"the operator can pin it in oauth.clients", err).After(5 * time.Second)
	}
	var m clientMetadata
	if json.Unmarshal(reply.Body, &m) != nil || m.ClientID != id {
		return nil, invalidClient(errors.New("the client document is not JSON, or its client_id is not its own URL"))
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
