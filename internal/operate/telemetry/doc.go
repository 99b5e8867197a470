// Package telemetry tells operators what the gateway does: the log, Prometheus metrics, how each call ended,
// and traces. Every metric label has a bounded set of values, and all figures are those of this replica since it started.
//
// There is one OpenTelemetry span for each MCP request, named and described by OpenTelemetry's MCP conventions. Traces are
// set up by the standard OTEL_* variables alone. Without an exporter there is no Tracer, and no cost.
package telemetry
