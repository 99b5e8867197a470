package admin

import (
	"context"
	"encoding/csv"
	"net/http"
	"net/url"
	"strings"
	"time"
	"unicode"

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
	f := AuditFilter{Type: query.Get("type"), Actor: query.Get("actor")}
	var age config.Duration
	var date config.Time
	switch since := []byte(query.Get("since")); {
	case len(since) == 0:
	case date.UnmarshalText(since) == nil:
		f.Since = date.Std()
	case age.UnmarshalText(since) == nil:
		f.Since = time.Now().Add(-age.Std())
	default:
		return f, refusal.Newf(refusal.BadRequest, "since must be a date such as 2027-01-31, or an age such as 24h")
	}
	return f, nil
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

// ExportAudit sends all the events that the filter selects as CSV.
func (s *Service) ExportAudit(ctx context.Context, w http.ResponseWriter, r *Reach, f AuditFilter) error {
	page, err := s.Audit(ctx, r, f, Paging{Limit: maxLimit})
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "text/csv; charset=utf-8")
	w.Header().Set("Content-Disposition", `attachment; filename="mcpgw-audit.csv"`)
	w.Header().Set("Cache-Control", "no-store")
	out := csv.NewWriter(w)
	_ = out.Write([]string{"id", "time", "type", "actor", "target", "workspace", "server", "address", "detail", "request_id"})
	for {
		for _, e := range page.Items {
			row := []string{e.ID, e.Time.Format(time.RFC3339), e.Type, e.Actor, e.Target, e.Workspace, e.Server, e.Address, e.Detail, e.RequestID}
			for i := range row {
				row[i] = inert(row[i])
			}
			_ = out.Write(row) // Error reports it below
		}
		if out.Flush(); page.Next == "" || out.Error() != nil {
			return nil
		}
		if page, err = s.Audit(ctx, r, f, Paging{page.Next, maxLimit}); err != nil {
			panic(http.ErrAbortHandler) // a file that is cut short must not look whole
		}
	}
}

// inert keeps a spreadsheet from taking a cell for a formula, and a terminal from taking it for commands.
func inert(cell string) string {
	cell = strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return ' '
	}, cell)
	if trimmed := strings.TrimSpace(cell); trimmed != "" && strings.ContainsRune("=+-@", rune(trimmed[0])) {
		return "'" + cell
	}
	return cell
}
