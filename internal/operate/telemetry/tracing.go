package telemetry

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"
	"strconv"
	"strings"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/version"
)

// Tracer makes spans.
type Tracer struct {
	provider   *sdktrace.TracerProvider
	tracer     trace.Tracer
	propagator propagation.TextMapPropagator
}

// NewTracer returns nil if the environment does not ask for traces.
func NewTracer(ctx context.Context, log *slog.Logger) (*Tracer, error) {
	all, err := exporters(ctx, log)
	if len(all) == 0 {
		return nil, err
	}
	service, err := resource.New(ctx, resource.WithTelemetrySDK(),
		resource.WithAttributes(attribute.String("service.name", "mcpgw"), attribute.String("service.version", version.String())), resource.WithFromEnv())
	if err != nil {
		log.Warn("a part of OTEL_RESOURCE_ATTRIBUTES is ignored", "error", err)
	}
	provider := sdktrace.NewTracerProvider(sdktrace.WithResource(service))
	for _, exporter := range all {
		provider.RegisterSpanProcessor(sdktrace.NewBatchSpanProcessor(exporter))
	}
	return &Tracer{provider, provider.Tracer("github.com/mcpgw/mcpgw"), propagator(log)}, nil
}

// Close sends the spans that are still queued.
func (t *Tracer) Close(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
	defer cancel()
	return t.provider.Shutdown(ctx)
}

// Span is the span of one request.
type Span struct{ span trace.Span }

// Start begins the span of a request that arrived at began. Its parent is in the message's _meta, or else in the headers.
func (t *Tracer) Start(ctx context.Context, r *http.Request, e *rpc.Envelope, began time.Time) (context.Context, *Span) {
	carrier := propagation.TextMapCarrier(propagation.HeaderCarrier(r.Header))
	if meta := rpc.ParseObject(e.Meta); meta["traceparent"] != nil {
		carrier = propagation.MapCarrier{"traceparent": meta.String("traceparent"), "tracestate": meta.String("tracestate"), "baggage": meta.String("baggage")}
	}
	name, attrs := cmp.Or(e.Method, r.Method), []attribute.KeyValue{attribute.String("network.transport", "tcp"), attribute.String("network.protocol.name", "http")}
	add := func(key, value string) {
		if value != "" {
			attrs = append(attrs, attribute.String(key, strings.ToValidUTF8(clip(value), "")))
		}
	}
	add("mcp.method.name", e.Method)
	add("mcp.protocol.version", r.Header.Get(rpc.HeaderVersion))
	add("jsonrpc.request.id", strings.Trim(string(e.ID), `"`))
	switch e.Method {
	case rpc.ToolsCall:
		name += " " + e.Name
		add("gen_ai.operation.name", "execute_tool")
		add("gen_ai.tool.name", e.Name)
	case rpc.PromptsGet:
		name += " " + e.Name
		add("gen_ai.prompt.name", e.Name)
	case rpc.ResourcesRead, "resources/subscribe", "resources/unsubscribe":
		add("mcp.resource.uri", withoutSecrets(rpc.ParseObject(e.Params).String("uri")))
	}
	if !trace.SpanContextFromContext(ctx).IsValid() { // a program that embeds the gateway may have a span of its own
		ctx = t.propagator.Extract(ctx, carrier)
	}
	ctx, span := t.tracer.Start(ctx, strings.ToValidUTF8(clip(name), ""),
		trace.WithSpanKind(trace.SpanKindServer), trace.WithTimestamp(began), trace.WithAttributes(attrs...))
	return ctx, &Span{span}
}

// withoutSecrets cuts a URI to its scheme if it may hold a password, and otherwise drops its query and parameters.
func withoutSecrets(uri string) string {
	if strings.Contains(uri, "@") {
		return uri[:strings.IndexByte(uri, ':')+1]
	}
	return uri[:strings.IndexAny(uri+"?", "?#;=")]
}

// Inject makes the span in ctx the parent of what the upstream does. It goes in a header, since the body is not changed.
func (t *Tracer) Inject(ctx context.Context, h http.Header) {
	t.propagator.Inject(ctx, propagation.HeaderCarrier(h))
}

// End finishes the span. refused may be nil.
func (s *Span) End(server, requestID string, status int, refused *refusal.Refusal) {
	s.span.SetAttributes(attribute.String("mcpgw.server", server), attribute.String("mcpgw.request_id", requestID), attribute.Int("http.response.status_code", status))
	if refused != nil {
		s.span.SetAttributes(attribute.String("error.type", string(refused.Reason)))
		s.span.SetStatus(codes.Error, strings.ToValidUTF8(refused.Description, ""))
		if code := refused.Reason.Kind().RPCCode; code != 0 {
			s.span.SetAttributes(attribute.String("rpc.response.status_code", strconv.Itoa(code)))
		}
	} else if status >= 500 {
		s.span.SetAttributes(attribute.String("error.type", strconv.Itoa(status)))
		s.span.SetStatus(codes.Error, "")
	}
	s.span.End()
}
