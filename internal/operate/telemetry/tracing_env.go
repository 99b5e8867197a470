package telemetry

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"

	"go.opentelemetry.io/contrib/propagators/b3"
	"go.opentelemetry.io/contrib/propagators/jaeger"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/exporters/stdout/stdouttrace"
	"go.opentelemetry.io/otel/propagation"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
)

// This file reads the OTEL_* variables that the SDK leaves to the program. Platforms set them for every program, so a value
// that cannot be honoured is a warning, and no reason not to serve.

// words reads a variable that lists keywords.
func words(name string) (list []string) {
	for word := range strings.SplitSeq(strings.ToLower(os.Getenv(name)), ",") {
		if word = strings.TrimSpace(word); word != "" && !slices.Contains(list, word) {
			list = append(list, word)
		}
	}
	return list
}

// exporters returns none unless the environment names one, or an endpoint.
func exporters(ctx context.Context, log *slog.Logger) (all []sdktrace.SpanExporter, err error) {
	names := words("OTEL_TRACES_EXPORTER")
	if names == nil && os.Getenv("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT")+os.Getenv("OTEL_EXPORTER_OTLP_ENDPOINT") != "" {
		names = []string{"otlp"}
	}
	if slices.Contains(names, "none") || slices.Contains(words("OTEL_SDK_DISABLED"), "true") {
		return nil, nil
	}
	protocol := strings.ToLower(strings.TrimSpace(cmp.Or(os.Getenv("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL"), os.Getenv("OTEL_EXPORTER_OTLP_PROTOCOL"), "http/protobuf")))
	for _, name := range names {
		var exporter sdktrace.SpanExporter
		switch {
		case name == "console":
			exporter, err = stdouttrace.New()
		case name != "otlp":
			log.Warn("an exporter in OTEL_TRACES_EXPORTER is ignored; the gateway has otlp and console", "exporter", name)
			continue
		case protocol == "grpc":
			exporter, err = otlptracegrpc.New(ctx)
		case protocol == "http/json":
			exporter, err = otlptracehttp.New(ctx, otlptracehttp.WithEncoding(otlptracehttp.EncodingJSON))
		case protocol != "http/protobuf":
			log.Warn("OTEL_EXPORTER_OTLP_PROTOCOL is ignored; the gateway has http/protobuf, http/json and grpc", "protocol", protocol)
			fallthrough
		default:
			exporter, err = otlptracehttp.New(ctx)
		}
		if err != nil {
			return nil, fmt.Errorf("OTEL_EXPORTER_OTLP settings: %w", err)
		}
		all = append(all, exporter)
	}
	return all, nil
}

// propagator leaves baggage out unless it is asked for, since that is the caller's own text, and would reach every server.
func propagator(log *slog.Logger) propagation.TextMapPropagator {
	known := map[string]propagation.TextMapPropagator{
		"tracecontext": propagation.TraceContext{}, "baggage": propagation.Baggage{}, "jaeger": jaeger.Jaeger{},
		"b3": b3.New(b3.WithInjectEncoding(b3.B3SingleHeader)), "b3multi": b3.New(b3.WithInjectEncoding(b3.B3MultipleHeader)),
	}
	var all []propagation.TextMapPropagator
	for _, name := range words("OTEL_PROPAGATORS") {
		switch {
		case name == "none":
			return propagation.NewCompositeTextMapPropagator()
		case known[name] == nil:
			log.Warn("a propagator in OTEL_PROPAGATORS is ignored; the gateway has tracecontext, baggage, b3, b3multi and jaeger", "propagator", name)
		default:
			all = append(all, known[name])
		}
	}
	if all == nil {
		return propagation.TraceContext{}
	}
	return propagation.NewCompositeTextMapPropagator(all...)
}
