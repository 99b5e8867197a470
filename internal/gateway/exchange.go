package gateway

import (
	"context"
	"encoding/binary"
	"encoding/hex"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"time"

	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// statusClientGone is nginx's code for a client that left before there was an answer. It appears only in the log.
const statusClientGone = 499

// exchange is a ResponseWriter that remembers what the log line needs.
type exchange struct {
	http.ResponseWriter
	request *http.Request
	began   time.Time
	visit   httpapi.Visit
	call    *call // nil on other routes

	status  int
	bytes   int64
	refused *refusal.Refusal
	streams *telemetry.Server // whose gauge counts the response, if it is an event stream
}

func newExchange(w http.ResponseWriter, r *http.Request, address string) *exchange {
	var raw [8]byte
	binary.BigEndian.PutUint64(raw[:], rand.Uint64()) // the id is a label, not a secret
	id := hex.EncodeToString(raw[:])
	w.Header()[refusal.RequestIDHeader] = []string{id}
	return &exchange{ResponseWriter: w, request: r, began: time.Now(), visit: httpapi.Visit{RequestID: id, Address: address}}
}

func (x *exchange) WriteHeader(status int) {
	x.status = status
	if c := x.call; c != nil && c.server != nil && x.streams == nil && x.Header()["X-Accel-Buffering"] != nil {
		x.streams = c.server.counters
		x.streams.Streams.Inc()
	}
	x.ResponseWriter.WriteHeader(status)
}

func (x *exchange) Write(p []byte) (int, error) {
	if x.status == 0 {
		x.status = http.StatusOK
	}
	n, err := x.ResponseWriter.Write(p)
	x.bytes += int64(n)
	return n, err
}

// Unwrap lets http.ResponseController reach the connection.
func (x *exchange) Unwrap() http.ResponseWriter { return x.ResponseWriter }

// Refused implements refusal.Recorder.
func (x *exchange) Refused(r *refusal.Refusal) { x.refused = r }

// clip bounds text that a caller chose.
func clip(s string) string { return s[:min(len(s), 200)] }

// logRequest writes the one line of a request. It holds no query string, header value, argument or result.
func (g *Gateway) logRequest(x *exchange, now time.Time) {
	level, path := slog.LevelInfo, x.request.URL.Path
	switch {
	case x.status >= 500 || x.refused != nil && x.refused.Reason.Kind().Status >= 500:
		level = slog.LevelError
	case x.refused != nil && x.refused.Reason != refusal.MissingCredential:
		level = slog.LevelWarn
	case path == "/health" || path == "/ready" || path == "/metrics":
		level = slog.LevelDebug
	}
	ctx, handler := context.Background(), g.log.Handler()
	if !handler.Enabled(ctx, level) {
		return
	}
	var space [20]slog.Attr
	attrs := append(space[:0], slog.Int("status", x.status), slog.String("method", clip(x.request.Method)), slog.String("path", clip(path)))
	text := func(key, value string) {
		if value != "" {
			attrs = append(attrs, slog.String(key, clip(value)))
		}
	}
	if c := x.call; c != nil {
		text("server", c.slug)
		text("rpc", c.envelope.Method)
		text("tool", c.tool())
		if len(c.metadata) > 0 {
			attrs = append(attrs, metadataAttr(c.metadata))
		}
	}
	if who := x.visit.Caller; who != nil {
		text("user", who.Name)
		text("auth", who.Way)
		text("workspace", who.Workspace)
		if who.Key != nil {
			text("key", who.Key.Name)
		}
	}
	if r := x.refused; r != nil {
		attrs = append(attrs, slog.String("reason", string(r.Reason)), slog.String("error", r.Error()))
	}
	attrs = append(attrs, slog.Float64("duration_ms", float64(now.Sub(x.began).Microseconds())/1000), slog.Int64("bytes", x.bytes),
		slog.String("ip", x.visit.Address), slog.String("request_id", x.visit.RequestID))
	if quick, ok := handler.(*telemetry.JSONHandler); ok {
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
