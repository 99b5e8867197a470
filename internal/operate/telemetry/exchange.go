package telemetry

import (
	"cmp"
	"context"
	"encoding/binary"
	"encoding/hex"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// statusClientGone is nginx's code for a client that left before there was an answer. It appears only in the log.
const statusClientGone = 499

// Exchange is a ResponseWriter that remembers what the log, the metrics and the trace need to know of a request.
type Exchange struct {
	http.ResponseWriter
	Request *http.Request
	Began   time.Time
	Visit   httpapi.Visit
	Refusal *refusal.Refusal
	// Interrupted reports that the refusal ended a request which was under way.
	Interrupted bool

	// These are set on MCP routes, as they become known.
	Server   string
	Counters *Server // nil if there is no such server
	Envelope rpc.Envelope
	Tool     string
	Metadata map[string]string
	Listens  bool
	Span     *Span

	status  int
	bytes   int64
	reply   replyScanner
	payload *Payload
	streams *Server // whose gauge counts the response, if it is an event stream
}

// NewExchange gives the request its id.
func NewExchange(w http.ResponseWriter, r *http.Request, address string) *Exchange {
	var raw [8]byte
	var text [16]byte
	binary.BigEndian.PutUint64(raw[:], rand.Uint64()) // the id is a label, not a secret
	id := string(hex.AppendEncode(text[:0], raw[:]))
	w.Header()[refusal.RequestIDHeader] = []string{id}
	return &Exchange{ResponseWriter: w, Request: r, Began: time.Now(), Visit: httpapi.Visit{RequestID: id, Address: address}}
}

func (x *Exchange) WriteHeader(status int) {
	x.status, x.reply.events = status, x.Header()["X-Accel-Buffering"] != nil
	if x.Counters != nil && x.streams == nil && x.reply.events {
		x.streams = x.Counters
		x.streams.Streams.Inc()
	}
	x.ResponseWriter.WriteHeader(status)
}

func (x *Exchange) Write(p []byte) (int, error) {
	if x.status == 0 {
		x.status = http.StatusOK
	}
	n, err := x.ResponseWriter.Write(p)
	if x.bytes += int64(n); x.Envelope.IsRequest() {
		x.reply.write(p[:n])
	}
	return n, err
}

// Unwrap lets http.ResponseController reach the connection.
func (x *Exchange) Unwrap() http.ResponseWriter { return x.ResponseWriter }

// Refused implements refusal.Recorder.
func (x *Exchange) Refused(r *refusal.Refusal) { x.Refusal = r }

// clip bounds text that a caller chose.
func clip(s string) string { return s[:min(len(s), 200)] }

// Recorder logs, counts and traces requests.
type Recorder struct {
	Log     *slog.Logger
	Metrics *Metrics
	Tracer  *Tracer // nil unless traces are on
}

// Finish records a request that has been answered. It returns a summary, if it was one of MCP.
func (rec *Recorder) Finish(x *Exchange) (call Call, isMCP bool) {
	if x.status == 0 {
		x.status = statusClientGone
	}
	if x.streams != nil {
		x.streams.Streams.Dec()
	}
	now, counters := time.Now(), x.Counters
	if rec.logRequest(x, now); counters == nil { // a name that a stranger made up stays out of the labels
		counters = rec.Metrics.Server("")
	}
	if x.Refusal != nil {
		counters.Refused(x.Refusal.Reason)
	}
	if x.Server == "" {
		return call, false
	}
	call = x.summary(now)
	counters.Observe(&call, now.Sub(x.Began), x.Listens)
	if rec.Tracer != nil {
		if x.Span == nil { // it was refused before it was routed
			_, x.Span = rec.Tracer.Start(x.Request.Context(), x.Request, &x.Envelope, x.Began)
		}
		x.Span.End(clip(x.Server), x.Visit.RequestID, x.status, x.Refusal)
	}
	return call, true
}

func (x *Exchange) summary(now time.Time) Call {
	summary := Call{
		Time: now, Server: detach(x.Server), Method: detach(cmp.Or(x.Envelope.Method, x.Request.Method)), Tool: detach(x.Tool),
		Status: x.status, DurationMS: float64(now.Sub(x.Began).Microseconds()) / 1000, RequestID: x.Visit.RequestID,
	}
	if who := x.Visit.Caller; who != nil {
		summary.User, summary.Email, summary.Workspace = who.Name, who.Claims.VerifiedEmail(), who.Workspace
	}
	if summary.Outcome, summary.Error = x.outcome(); x.Refusal != nil {
		summary.Reason, summary.Error = x.Refusal.Reason, x.Refusal.Description
	}
	return summary
}

// detach clips text that is to be kept, and lets go of the rest of it.
func detach(s string) string {
	if clipped := clip(s); len(clipped) < len(s) {
		s = strings.Clone(clipped)
	}
	return strings.ToValidUTF8(s, "\ufffd")
}

// logRequest writes the one line of a request. It holds no query string, header value, argument or result.
func (rec *Recorder) logRequest(x *Exchange, now time.Time) {
	level, path := slog.LevelInfo, x.Request.URL.Path
	switch {
	case x.status >= 500 || x.Refusal != nil && x.Refusal.Reason.Kind().Status >= 500:
		level = slog.LevelError
	case x.Refusal != nil && x.Refusal.Reason != refusal.MissingCredential:
		level = slog.LevelWarn
	case path == "/health" || path == "/ready" || path == "/metrics":
		level = slog.LevelDebug
	}
	ctx, handler := context.Background(), rec.Log.Handler()
	if !handler.Enabled(ctx, level) {
		return
	}
	var space [20]slog.Attr
	attrs := append(space[:0], slog.Int("status", x.status), slog.String("method", clip(x.Request.Method)), slog.String("path", clip(path)))
	text := func(key, value string) {
		if value != "" {
			attrs = append(attrs, slog.String(key, clip(value)))
		}
	}
	text("server", x.Server)
	text("rpc", x.Envelope.Method)
	if text("tool", x.Tool); len(x.Metadata) > 0 {
		attrs = append(attrs, metadataAttr(x.Metadata))
	}
	if who := x.Visit.Caller; who != nil {
		text("user", who.Name)
		text("auth", who.Way)
		text("workspace", who.Workspace)
		if who.Key != nil {
			text("key", who.Key.Name)
		}
	}
	if r := x.Refusal; r != nil {
		attrs = append(attrs, slog.String("reason", string(r.Reason)), slog.String("error", r.Error()))
	}
	attrs = append(attrs, slog.Float64("duration_ms", float64(now.Sub(x.Began).Microseconds())/1000), slog.Int64("bytes", x.bytes),
		slog.String("ip", x.Visit.Address), slog.String("request_id", x.Visit.RequestID))
	if quick, ok := handler.(*JSONHandler); ok {
		quick.Line(now, level, "request", attrs)
		return
	}
	record := slog.NewRecord(now, level, "request", 0)
	record.AddAttrs(attrs...)
	_ = handler.Handle(ctx, record) // there is nowhere to report a log that fails
}

func metadataAttr(metadata map[string]string) slog.Attr {
	var attrs []slog.Attr
	for _, key := range slices.Sorted(maps.Keys(metadata)) {
		attrs = append(attrs, slog.String(key, metadata[key]))
	}
	return slog.GroupAttrs("metadata", attrs...)
}
