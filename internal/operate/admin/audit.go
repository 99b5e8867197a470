package admin

import (
	"context"
	"net/http"
	"net/url"
	"time"

	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// AuditFilter selects events. Empty fields select all.
type AuditFilter struct {
	Type, Actor string
	Since       time.Time
}

// ParseAuditFilter reads the query parameters type, actor and since, which is a date or an age such as 24h.
func ParseAuditFilter(query url.Values) (AuditFilter, error) {
	since, err := parseMoment(query, "since")
	return AuditFilter{query.Get("type"), query.Get("actor"), since}, err
}

// parseMoment reads a parameter that is a date or an age. It returns the zero time if there is none.
func parseMoment(query url.Values, name string) (time.Time, error) {
	var age config.Duration
	var date config.Time
	switch text := []byte(query.Get(name)); {
	case len(text) == 0:
		return time.Time{}, nil
	case date.UnmarshalText(text) == nil:
		return date.Std(), nil
	case age.UnmarshalText(text) == nil:
		return time.Now().Add(-age.Std()), nil
	}
	return time.Time{}, refusal.Newf(refusal.BadRequest, "%s must be a date such as 2027-01-31, or an age such as 24h", name)
}

// Audit lists events, newest first.
func (s *Service) Audit(ctx context.Context, r *Reach, f AuditFilter, p Paging) (*Page[audit.Event], error) {
	events, err := s.Trail.List(ctx, p.After, p.Limit+1, func(e *audit.Event) bool {
		return r.covers(e.Workspace) && (f.Type == "" || e.Type == f.Type) && (f.Actor == "" || e.Actor == f.Actor || e.Key == f.Actor) && !e.Time.Before(f.Since)
	})
	return pageOf(events, p, func(e audit.Event) string { return e.ID }), err
}

// AuditEvent returns one event.
func (s *Service) AuditEvent(ctx context.Context, r *Reach, id string) (*audit.Event, error) {
	events, err := s.Trail.List(ctx, id+"\x00", 1, func(*audit.Event) bool { return true })
	if err != nil {
		return nil, err
	}
	if len(events) == 0 || events[0].ID != id || !r.covers(events[0].Workspace) {
		return nil, notFound("event", id)
	}
	return &events[0], nil
}

// ServeAuditCSV sends all the events that the request's filter selects as CSV.
func (s *Service) ServeAuditCSV(w http.ResponseWriter, request *http.Request, r *Reach) error {
	f, err := ParseAuditFilter(request.URL.Query())
	if err != nil {
		return err
	}
	ctx := request.Context()
	page, err := s.Audit(ctx, r, f, Paging{Limit: maxLimit})
	if err != nil {
		return err
	}
	out := startCSV(w, "mcpgw-audit.csv", "id", "time", "type", "actor", "target", "workspace", "server", "address", "detail", "request_id")
	for {
		for _, e := range page.Items {
			// Error reports a failure below.
			_ = writeInert(out, e.ID, e.Time.Format(time.RFC3339), e.Type, e.Actor, e.Target, e.Workspace, e.Server, e.Address, e.Detail, e.RequestID)
		}
		if out.Flush(); page.Next == "" || out.Error() != nil {
			return nil
		}
		if page, err = s.Audit(ctx, r, f, Paging{page.Next, maxLimit}); err != nil {
			panic(http.ErrAbortHandler) // a file that is cut short must not look whole
		}
	}
}
