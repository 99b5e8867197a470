package commands

import (
	"context"
	"net"
	"net/http"
	"strings"
	"testing"

	collector "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	"google.golang.org/grpc"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

type grpcSink struct {
	collector.UnimplementedTraceServiceServer
	got gwtest.Buffer
}

func (s *grpcSink) Export(_ context.Context, r *collector.ExportTraceServiceRequest) (*collector.ExportTraceServiceResponse, error) {
	_, err := s.got.Write([]byte(r.String()))
	return &collector.ExportTraceServiceResponse{}, err
}

func TestTheStandardVariablesChooseExportersAndPropagators(t *testing.T) {
	t.Parallel()
	up, sink := gwtest.NewUpstream(t, nil), gwtest.NewUpstream(t, func(http.ResponseWriter, *http.Request) {})
	ln, err := (&net.ListenConfig{}).Listen(t.Context(), "tcp", "127.0.0.1:0")
	gwtest.Must(t, err)
	server, overGRPC := grpc.NewServer(), &grpcSink{}
	collector.RegisterTraceServiceServer(server, overGRPC)
	go func() { _ = server.Serve(ln) }()
	defer server.Stop()
	// traced returns the gateway's output, and which headers of a trace the upstream got.
	traced := func(env ...string) (output, headers string) {
		s := newSite(t, withKey+"servers: {up: {url: "+up.URL+"}}", append([]string{"OTEL_EXPORTER_OTLP_ENDPOINT=" + sink.URL}, env...)...)
		s.serve()
		s.Post("/up/mcp", key, `{"jsonrpc":"2.0","id":1,"method":"resources/read","params":{"uri":"db://host/table;password=hush?key=hush"}}`, "Baggage", "a=b").Want(200)
		s.stop()
		for _, name := range []string{"Traceparent", "Baggage", "B3"} {
			if up.Last().Header.Get(name) != "" {
				headers += name
			}
		}
		wantNone(t, "the output", s.process.Output.String(), "hush", "internal_logging")
		return s.process.Output.String(), headers
	}
	output, headers := traced("OTEL_TRACES_EXPORTER=Console, otlp,zipkin", "OTEL_EXPORTER_OTLP_PROTOCOL=http/json", "OTEL_EXPORTER_OTLP_HEADERS=Authorization: hush")
	if !strings.Contains(output, `"Name":"resources/read"`) || !strings.Contains(sink.Last().Body, `"db://host/table"`) || !strings.Contains(output, "zipkin") || headers != "Traceparent" {
		t.Errorf("passed on %q, exported %s and printed %s", headers, sink.Last().Body, output)
	}
	if _, headers = traced("OTEL_PROPAGATORS=none"); headers != "" {
		t.Errorf("with no propagator, passed on %q", headers)
	}
	_, headers = traced("OTEL_PROPAGATORS=baggage,B3", "OTEL_EXPORTER_OTLP_PROTOCOL=grpc", "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT=http://"+ln.Addr().String())
	if headers != "BaggageB3" || !strings.Contains(overGRPC.got.String(), "mcp.resource.uri") {
		t.Errorf("passed on %q, and exported %s", headers, overGRPC.got.String())
	}
}
