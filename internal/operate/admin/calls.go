package admin

import (
	"context"
	"encoding/csv"
	"net/http"
	"net/url"
	"slices"
	"strconv"

	"github.com/mcpgw/mcpgw/internal/operate/calllog"
	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// CallFilters lists the query parameters that select calls.
func CallFilters() []string { return []string{"server", "user", "tool", "outcome", "since", "until"} }

// ParseCallFilter reads the parameters in CallFilters, and refused.
func ParseCallFilter(query url.Values) (f calllog.Filter, err error) {
	f = calllog.Filter{Server: query.Get("server"), User: query.Get("user"), Tool: query.Get("tool"), Outcome: telemetry.Outcome(query.Get("outcome"))}
	if f.Outcome != "" && !slices.Contains(telemetry.Outcomes(), f.Outcome) {
		return f, refusal.Newf(refusal.BadRequest, "outcome must be ok, tool_error, refused or failed")
	}
	if refused := query.Get("refused"); refused == "true" || refused == "false" {
		f.Refusal = new(refused == "true")
	} else if refused != "" {
		return f, refusal.Newf(refusal.BadRequest, "refused must be true or false")
	}
	if f.Since, err = parseMoment(query, "since"); err == nil {
		f.Until, err = parseMoment(query, "until")
	}
	return f, err
}

// listCalls leaves out refusals if the request names no filter at all, since clients ask for those with refused=true.
func (s *Service) listCalls(r *http.Request, reach *Reach, p Paging) (*Page[telemetry.Call], error) {
	query := r.URL.Query()
	f, err := ParseCallFilter(query)
	if err != nil {
		return nil, err
	}
	if f.Refusal == nil && !slices.ContainsFunc(CallFilters(), query.Has) {
		f.Refusal = new(false)
	}
	return s.Calls(r.Context(), reach, f, p)
}

// Calls lists calls, newest first.
func (s *Service) Calls(ctx context.Context, r *Reach, f calllog.Filter, p Paging) (*Page[telemetry.Call], error) {
	var calls []telemetry.Call
	f.Covers = r.covers
	err := s.CallLog.Each(ctx, f, p.After, func(c telemetry.Call) bool {
		calls = append(calls, c)
		return len(calls) <= p.Limit
	})
	return pageOf(calls, p, func(c telemetry.Call) string { return c.ID }), err
}

// Call returns one call. It gives out arguments and a result only once the audit trail holds who read them.
func (s *Service) Call(ctx context.Context, r *Reach, id string) (*calllog.Detail, error) {
	call, err := s.CallLog.Get(ctx, calllog.Filter{Covers: r.covers}, id)
	if err != nil {
		return nil, err
	} else if call == nil {
		return nil, notFound("call", id)
	}
	if call.HasPayload {
		s.record(ctx, "payload_read", call.ID, call.Workspace, call.Server+"/"+call.Tool+", called by "+call.User)
		if err := s.Trail.Flush(ctx); err != nil {
			return nil, err
		}
	}
	return call, nil
}

// Summarize adds up the calls within the reach. It returns nil if the call log is off.
func (s *Service) Summarize(ctx context.Context, r *Reach, q calllog.Question) (*calllog.Summary, error) {
	q.Covers = r.covers
	return s.CallLog.Summarize(ctx, q)
}

// ServeCallsCSV sends all the calls that the request selects as CSV, without their payloads.
func (s *Service) ServeCallsCSV(w http.ResponseWriter, r *http.Request, reach *Reach) error {
	f, err := ParseCallFilter(r.URL.Query())
	if err != nil {
		return err
	}
	var out *csv.Writer
	begin := func() {
		if out == nil {
			out = startCSV(w, "mcpgw-calls.csv",
				"id", "time", "server", "method", "tool", "user", "workspace", "outcome", "status", "duration_ms", "reason", "error", "request_id")
		}
	}
	f.Covers = reach.covers
	err = s.CallLog.Each(r.Context(), f, "", func(c telemetry.Call) bool {
		begin()
		return writeInert(out, c.ID, c.Time.Format("2006-01-02T15:04:05.000Z07:00"), c.Server, c.Method, c.Tool, c.User, c.Workspace, string(c.Outcome),
			strconv.Itoa(c.Status), strconv.FormatFloat(c.DurationMS, 'f', -1, 64), string(c.Reason), c.Error, c.RequestID) == nil
	})
	if err != nil && out != nil {
		panic(http.ErrAbortHandler) // a file that is cut short must not look whole
	} else if err == nil {
		begin()
		out.Flush()
	}
	return err
}
